"""The training loop: advance a solver, check its gap, and decide when to stop."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from .._objective.certificate import Check, certify, certify_together, evaluate
from .._objective.intercept import empty_model
from .._objective.problem import Point, Problem
from .._utils.threads import stop_if_abandoned
from .._utils.types import Floats
from .history import Record
from .warm_start import Opening

State = Mapping[str, Floats]
T = TypeVar("T")
# A run that pauses for others: with a point that it wants checked, or with None before it goes on.
Pausing = Generator[tuple[Problem, Point] | None, Check | None, T]


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_epochs: int
    check_every: int | None


class Solver(ABC):
    """The state of one run on one problem."""

    name: str
    # Whether the answer is the best candidate checked, rather than the latest.
    keeps_best = True
    # Whether its checks are worth making even when no gap can stop the run.
    learns_from_checks = True
    # Whether it is small enough to wait for other problems' solvers, and be checked with them.
    checks_together = False
    # Whether it has done all it can: rounding stops it or, with no penalty, it seems to be there.
    finished = False

    @property
    @abstractmethod
    def check_due(self) -> bool:
        """Whether the solver wants its candidate checked, and then `review` called."""

    @abstractmethod
    def advance(self, budget: int) -> int:
        """Take up to `budget` steps, stopping early if a check falls due. Return the count."""

    @abstractmethod
    def candidate(self) -> Point:
        """Return the solver's point. It will not change the weights; a check copies the pulls."""

    @abstractmethod
    def review(self, check: Check, gap: float, wanted_gap: float) -> "Solver":
        """Learn the check, the best gap so far and the gap that will do. Return who goes on."""

    def state(self) -> State:
        """Return what a later run needs, beside the answer and its pulls, to go on from here."""
        return {}


@dataclass(frozen=True)
class Run:
    best: Check  # the answer, and the best lower bound
    records: list[Record]
    solver: Solver | None  # the last one, if any was needed
    converged: bool


class Observer(NamedTuple):
    head_start: float  # the seconds that the run's clock shows when it begins
    # Told the epochs done and the latest record, at least once an epoch.
    report: Callable[[float, Record], None]
    # Shown the solver after each whole epoch, and told their number.
    keep: Callable[[Solver, int], None]


def train(
    problem: Problem,
    make_solver: Callable[[Opening | None], Solver],
    start: Point | Opening | None,
    stopping: Stopping,
    observer: Observer,
    epochs_done: int = 0,
) -> Pausing[Run]:
    """Return the model and a record of each check. A `start` that is a point is checked first."""
    started, report = time.perf_counter() - observer.head_start, observer.report
    n_rows = problem.rows.n_rows  # an epoch is this many steps
    last_step = stopping.max_epochs * n_rows
    interval = (stopping.check_every or stopping.max_epochs) * n_rows
    # An L1 penalty may leave no weights at all. Checking that first gives exact zeros.
    empty = certify(problem, empty_model(problem)) if start is None and problem.l1 else None
    best = certify(problem, start) if isinstance(start, Point) else empty
    if best is None or math.isinf(best.primal.objective):
        best, records, epochs_done = None, [_zero_record(problem)], 0
        opening = start if isinstance(start, Opening) and start.objective < math.inf else None
    else:
        records = [Record(0, best.primal.objective, best.gap, time.perf_counter() - started)]
        if epochs_done:
            records.append(records[0]._replace(epoch=epochs_done))
        converged = _within(problem, best, stopping.tol)
        if (converged and stopping.tol > 0) or epochs_done >= stopping.max_epochs:
            return Run(best, records, None, converged)
        opening = Opening.at(best)

    solver, n_steps = make_solver(opening), epochs_done * n_rows
    if empty is None and problem.l1 and not solver.keeps_best:
        empty = certify(problem, empty_model(problem))
    while True:
        stop_if_abandoned()
        n_steps += solver.advance(n_rows - n_steps % n_rows)
        if n_steps % n_rows == 0 and n_steps < last_step:
            observer.keep(solver, n_steps // n_rows)
        due = (stopping.tol > 0 or solver.learns_from_checks) and solver.check_due
        if not (due or n_steps % interval == 0 or n_steps == last_step):
            report(n_steps / n_rows, records[-1])
            continue

        together, point = solver.checks_together, solver.candidate()
        check = (yield problem, point) if together else certify(problem, point)
        assert check is not None
        model = _better(check, best if solver.keeps_best else empty)
        if math.isinf(model.primal.objective):
            raise ValueError(
                f"the weights overflowed within {math.ceil(n_steps / n_rows)} epoch(s): the steps "
                "are too large, or X, y and alpha are too extreme for float64"
            )
        proof = check if best is None or check.dual.bound >= best.dual.bound else best
        best, seconds = Check(model.primal, proof.dual, model.scores), time.perf_counter() - started
        records.append(Record(n_steps / n_rows, best.primal.objective, best.gap, seconds))
        report(n_steps / n_rows, records[-1])
        converged = _within(problem, best, stopping.tol)
        if n_steps == last_step or (converged and stopping.tol > 0):
            return Run(best, records, solver, converged)
        if due:
            solver = solver.review(check, best.gap, stopping.tol * best.primal.objective)
            if solver.finished and stopping.tol > 0:
                return Run(best, records, solver, not problem.penalised)
        if together:
            yield None  # a run that has ended must read its solver's state before others move it


def in_lockstep(runs: list[Pausing[T]]) -> list[T]:
    """Take turns at runs on the same rows, so that one pass over those serves all their checks."""
    results: dict[int, T] = {}
    replies: dict[int, Check | None] = dict.fromkeys(range(len(runs)))
    while replies:
        wanted = {}
        for k in list(replies):
            try:
                if request := runs[k].send(replies.pop(k)):
                    wanted[k] = request
                replies[k] = None
            except StopIteration as end:
                results[k] = end.value
        replies.update(zip(wanted, certify_together(list(wanted.values())), strict=True))
    return [results[k] for k in range(len(runs))]


def _within(problem: Problem, check: Check, tol: float) -> bool:
    return check.primal.within(check.dual.bound, tol, problem.usual_loss)


def _better(latest: Check, rival: Check | None) -> Check:
    return latest if rival is None or latest.primal.beats(rival.primal) else rival


def _zero_record(problem: Problem) -> Record:
    objective = math.log(2) if problem.loss.logistic else 1.0
    if not problem.loss.one_sided:
        objective = evaluate(problem, np.zeros(1), 0, np.zeros(problem.rows.n_rows)).objective
    return Record(0, objective, objective if problem.penalised else math.inf, 0)

"""The training loop: advance a solver, check its gap, and decide when to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from .certificate import Primal, certify
from .history import Record
from .problem import Problem, Solver


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_epochs: int
    check_every: int | None


def train(
    problem: Problem,
    solver: Solver,
    stopping: Stopping,
    started: float,
    report: Callable[[float, Record], None],
) -> tuple[Primal, list[Record]]:
    """Return the model and a record of each check, timed from the clock reading `started`.

    `report` is told the epochs done and the latest record, at least once an epoch.
    """
    n_rows = problem.rows.n_rows  # an epoch is this many steps
    last_step = stopping.max_epochs * n_rows
    interval = (stopping.check_every or stopping.max_epochs) * n_rows
    heeds_solver = stopping.tol > 0 or solver.learns_from_checks
    answer: Primal | None = None
    n_steps, lower_bound = 0, 0.0
    records = [Record(epoch=0, objective=1, gap=1, time=0)]  # the zero model, where all runs start

    while True:
        n_steps += solver.advance(n_rows - n_steps % n_rows)
        due = heeds_solver and solver.check_due
        if not (due or n_steps % interval == 0 or n_steps == last_step):
            report(n_steps / n_rows, records[-1])
            continue

        primal, bound, scores = certify(problem, *solver.candidate())
        if math.isinf(primal.objective):
            raise ValueError(
                f"the weights overflowed within {math.ceil(n_steps / n_rows)} epoch(s): the steps "
                "are too large, or X and alpha are too extreme for float64"
            )
        if answer is None or not solver.keeps_best or primal.objective <= answer.objective:
            answer = primal
        lower_bound = max(lower_bound, bound)
        gap, wanted_gap = answer.gap(lower_bound), stopping.tol * answer.objective
        records.append(
            Record(n_steps / n_rows, answer.objective, gap, time.perf_counter() - started)
        )
        report(n_steps / n_rows, records[-1])
        if gap <= wanted_gap or n_steps == last_step:
            return answer, records
        if due:
            solver.review(scores, gap, wanted_gap)

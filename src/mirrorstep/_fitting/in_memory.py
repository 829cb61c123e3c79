"""From checked data and options to a fitted model: one run for each class, at any penalty."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from .._kernels.core.rows import Rows
from .._models.checkpoint import Checkpoints, Ledger, Standing, describe_fit
from .._objective.certificate import Check, evaluate
from .._objective.problem import Point, Problem
from .._objective.products import multiply
from .._objective.statistics import Survey
from .._objective.targets import Labels
from .._solvers.history import Record, combine_records
from .._solvers.loop import Observer, Pausing, Solver, State, in_lockstep, train
from .._solvers.progress import reporter
from .._solvers.warm_start import Opening
from .._utils.memory import require_weights
from .._utils.seeds import draw_seed
from .._utils.threads import in_threads, stop_if_abandoned
from .._utils.types import Floats
from .one_vs_rest import Group, Start, first_solver, form_groups
from .options import Options

T = TypeVar("T")
# A solver and its certificate hold about this many vectors of the weights' size at once.
_WORKING_VECTORS = 12


@dataclass(frozen=True)
class Fit:
    model: Start
    history: dict[str, Floats]
    solver: str
    converged: bool
    checks: Sequence[Check] = ()  # each problem's last, if remembered

    @classmethod
    def of(
        cls,
        model: Start,
        runs: Sequence[tuple[list[Record], str, bool]],
        tol: float,
        started: float,
    ) -> "Fit":
        """Each problem's run is its records, its last solver and whether it converged."""
        records, names, converged = map(list, zip(*runs, strict=True))
        history = combine_records(records)
        if len(runs) > 1:  # the classes' clocks overlap
            history["time"] *= (time.perf_counter() - started) / (history["time"][-1] or 1)
        in_sum = history["gap"][-1] <= tol * history["objective"][-1]
        solver = "newton" if "newton" in names else names[0]
        return cls(model, history, solver, bool(in_sum or all(converged)))

    @property
    def objective(self) -> float:
        return float(self.history["objective"][-1])

    @property
    def gap(self) -> float:
        return float(self.history["gap"][-1])

    @property
    def n_iter(self) -> int:
        return math.ceil(float(self.history["epoch"][-1]))


class _Outcome(NamedTuple):
    """What is kept of one problem's run, beside its weights."""

    records: list[Record]
    solver: str
    converged: bool
    check: Check | None
    memory: State


@dataclass
class Task:
    rows: Rows
    labels: Labels
    options: Options
    rng: np.random.Generator
    surveys: list[Survey] = field(init=False)  # one for each thread, since solvers write to them

    def __post_init__(self) -> None:
        n_problems, n_features = self.labels.n_problems, self.rows.n_features
        n_threads = min(self.options.n_threads, n_problems)
        require_weights(n_problems + n_threads * _WORKING_VECTORS, n_features)
        data = self.rows, self.labels.shares, self.options.fit_intercept, self.threads_a_problem
        self.surveys = [Survey(*data) for _ in range(n_threads)]

    @property
    def threads_a_problem(self) -> int:
        return self.options.n_threads if self.labels.n_problems == 1 else 1

    @property
    def survey(self) -> Survey:
        return self.surveys[0]

    def problem(self, k: int, l1: float, l2: float) -> Problem:
        options, targets, shares = self.options, self.labels.targets(k), self.labels.shares
        return Problem(
            self.rows,
            targets,
            shares,
            options.loss,
            l1,
            l2,
            options.fit_intercept,
            self.threads_a_problem,
        )

    def solve(
        self,
        alpha: float,
        start: Start | None,
        *,
        remember: bool,
        verbose: bool,
        started: float,
        guess: Callable[[int, Problem], Opening] | None = None,
        ledger: Ledger | None = None,
    ) -> Fit:
        """Train to the tolerance. If `remember`, keep all that a later run can use.

        `guess` may give a better opening than `start` for each problem, by its number.
        """
        labels, options, stopping = self.labels, self.options, self.options.stopping
        coef = np.empty((labels.n_problems, self.rows.n_features))
        intercept = np.empty(len(coef))

        def solve_one(group: Group, lane: int) -> Pausing[_Outcome]:
            k, problem = group.classes[lane], group.problems[lane]
            point: Point | Opening | None = None
            if start is not None and start.covers([k]):
                point = guess(k, problem) if guess else start.point(k, self.rows.n_rows)

            def keep(solver: Solver, epochs: int) -> None:
                if ledger and ledger.wants(k):
                    ledger.enter(group.standings(lane, solver, epochs))

            observer = Observer(preparation if k == 0 else 0, partial(report, k), keep)
            make_solver = partial(group.solver, lane, remember)
            done = start.epochs_of(k) if start else 0
            run = yield from train(problem, make_solver, point, stopping, observer, done)
            coef[k], intercept[k] = run.best.primal.coef, run.best.primal.intercept
            if ledger:
                epochs, pulls = math.ceil(run.records[-1].epoch), {"pulls": run.best.dual.pulls}
                ledger.enter({k: Standing(coef[k], intercept[k], epochs, pulls)}, may_write=False)
            name = run.solver.name if run.solver else first_solver(options, problem, group.survey)
            if not remember:
                return _Outcome(run.records, name, run.converged, None, {})
            state = start.memory_of(k) if start else {}
            state = {**(run.solver.state() if run.solver else state), "pulls": run.best.dual.pulls}
            return _Outcome(run.records, name, run.converged, run.best, state)

        def solve_group(group: Group) -> list[_Outcome]:
            return in_lockstep([solve_one(group, lane) for lane in range(len(group.classes))])

        preparation = time.perf_counter() - started
        with reporter(verbose, len(coef), stopping) as report:
            outcomes = self._in_groups(solve_group, options, options.strengths(alpha), start)
        memory = [outcome.memory for outcome in outcomes] * remember
        model = Start(coef, intercept, memory, self.survey.n_weighted, labels.mean_weight)
        fit = Fit.of(model, [outcome[:3] for outcome in outcomes], stopping.tol, started)
        return replace(fit, checks=[outcome.check for outcome in outcomes if outcome.check])

    def open_ledger(
        self, checkpoints: Checkpoints, alpha: float, start: Start | None
    ) -> tuple[Start | None, Ledger]:
        """Return where to start, which is the checkpoint if there is one to resume from."""
        labels, shape = self.labels, (self.rows.n_rows, self.rows.n_features)
        standings = [Standing(np.zeros(shape[1]), 0, 0, {})] * labels.n_problems
        if start is not None:
            models = enumerate(zip(start.coef, start.intercept, strict=True))
            standings = [Standing(*model, 0, start.memory_of(k)) for k, model in models]
        fit = describe_fit(self.options, alpha, *shape, labels.classes)
        with checkpoints.saved(fit, labels.n_problems) as saved:
            if saved:
                standings = saved.standings(with_pulls=True)
                coef, intercept, epochs, memory = zip(*standings, strict=True)
                start = Start(np.array(coef), np.array(intercept), memory, epochs=epochs)
        return start, Ledger(checkpoints, standings)

    def _in_groups(
        self,
        work: Callable[[Group], list[T]],
        options: Options,
        strengths: tuple[float, float],
        start: Start | None,
    ) -> list[T]:
        """Share out the groups among the threads, and return the results for each class."""
        labels, first = self.labels, self.problem(0, *strengths)
        seeds = [draw_seed(self.rng) for _ in range(labels.n_problems)]
        groups = form_groups(options, first, self.survey, labels.n_problems)

        def work_on(number: int, thread: int) -> list[T]:
            classes, survey = groups[number], self.surveys[thread]
            problems = [self.problem(k, *strengths) if k else first for k in classes]
            known = start if start and start.covers(classes) else None
            return work(Group(classes, problems, labels, survey, options, seeds, known))

        return list(chain.from_iterable(in_threads(work_on, len(groups), len(self.surveys))))

    def take_batch(self, alpha: float, start: Start | None, started: float) -> Fit:
        """Run one epoch of a primal solver over rows that are part of a stream."""
        labels, n_rows, options = self.labels, self.survey.n_weighted, self.options
        name = "sbda" if options.solver == "sbda" else "smd"
        l1, l2 = replace(options, solver=name).strengths(alpha)
        if options.solver not in ("smd", "sbda") and l1 == 0:  # an average would blur L1's zeros
            options = replace(options, primal={**options.primal, "average": "linear"})
        # Weights count against the mean of all so far, so that they compare across batches.
        n_seen, mean_weight = (start.n_seen, start.mean_weight) if start else (0, 0)
        n_seen += n_rows
        mean_weight += (labels.mean_weight - mean_weight) * (n_rows / n_seen)
        if not 0 < mean_weight < math.inf:
            raise ValueError("the sample weights times the class weights do not fit in float64")

        coef = np.empty((labels.n_problems, self.rows.n_features))
        intercept = np.empty(len(coef))

        def take_group(group: Group) -> list[tuple[float, State]]:
            for descent in group.descents:
                descent.row_weights *= labels.mean_weight / mean_weight
                while descent.n_taken < n_rows:
                    stop_if_abandoned()
                    descent.take(descent.next_count(descent.n_taken, n_rows))
            part = slice(group.classes.start, group.classes.stop)
            coefs, intercepts = zip(*(each.models for each in group.descents), strict=True)
            np.concatenate(coefs, out=coef[part])
            np.concatenate(intercepts, out=intercept[part])
            scores = multiply(self.rows, coef[part], group.problems[0].n_threads)
            models = map(evaluate, group.problems, coef[part], intercept[part], scores)
            states = chain.from_iterable(each.states for each in group.descents)
            return [(model.objective, state) for model, state in zip(models, states, strict=True)]

        options = replace(options, solver=name)
        objectives, memory = zip(
            *self._in_groups(take_group, options, (l1, l2), start), strict=True
        )
        objective = sum(objectives)
        if math.isinf(objective):
            raise ValueError("the weights overflowed: the steps are too large for this batch")
        history = combine_records([[Record(1, objective, math.inf, time.perf_counter() - started)]])
        return Fit(Start(coef, intercept, memory, n_seen, mean_weight), history, name, False)

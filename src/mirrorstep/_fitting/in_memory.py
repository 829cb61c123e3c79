"""Fitting rows that are in memory: one run for each class, at any penalty."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.core.rows import Rows
from .._models.checkpoint import CheckpointBuffer, Checkpoints, Snapshot
from .._models.model import SamplesSeen
from .._models.schema import DUAL_COEF, SolverState, describe_fit
from .._objective.certificate import certify, certify_together, evaluate
from .._objective.design import as_rows
from .._objective.diagnostics import diagnose
from .._objective.duality import Check, Dual
from .._objective.intercept import null_model
from .._objective.penalties import Penalty
from .._objective.problem import Point, Problem, run_passes
from .._objective.statistics import MemoryStats
from .._objective.targets import Targets
from .._solvers.base import Coroutine, Solver
from .._solvers.history import Record
from .._solvers.loop import Observer, Outcome, in_lockstep, train
from .._solvers.warm_start import WarmStart
from .._utils.memory import require_weights
from .._utils.seeds import draw_seed
from .._utils.threads import in_threads
from .multiclass import ClassesInMemory
from .observers import observing
from .one_vs_rest import ClassGroup, form_groups
from .options import Options
from .request import FitRequest, Start
from .result import Fit, RunReport

T = TypeVar("T")
# A solver and its certificate hold about this many vectors of the weights' size at once.
_WORKING_VECTORS = 12


def fit_in_memory(
    request: FitRequest, X: Any, y: ArrayLike, sample_weight: ArrayLike | None
) -> Fit:
    with np.errstate(
        all="ignore"
    ):  # overflow is found by the certificate, and reported as an error
        context = FitContext.of(request.options, request.rng, X, y, sample_weight)
        options, rows, start, buffer = request.options, context.rows, None, None
        alpha = request.alpha(rows.n_rows)
        if request.start is not None:
            start = Start.of(request.start, rows.n_features, context.targets, options.fit_intercept)
        if request.checkpoints:
            start, buffer = context.resume(request.checkpoints, alpha, start)
        keeps_state = bool(options.parameters["warm_start"])
        fit = context.solve(alpha, start, request.started, keeps_state=keeps_state, buffer=buffer)
    fit.model.parameters["alpha"] = alpha
    return replace(fit, n_rows=rows.n_rows)


class _Kept(NamedTuple):
    report: RunReport
    check: Check | None = None
    state: SolverState | None = None


@dataclass
class FitContext:
    """Checked data and options, which the fits of a path share."""

    rows: Rows
    targets: Targets
    options: Options
    rng: np.random.Generator

    def __post_init__(self) -> None:
        options, targets = self.options, self.targets
        options.check_width(self.rows.n_features)
        n_threads = min(options.n_threads, targets.n_problems)
        require_weights(targets.n_problems + n_threads * _WORKING_VECTORS, self.rows.n_features)
        self.threads_a_problem = options.n_threads if targets.n_problems == 1 else 1
        data = self.rows, targets.row_weights, options.fit_intercept, self.threads_a_problem
        # One for each thread, since solvers write to their caches.
        self.thread_stats = [MemoryStats(*data) for _ in range(n_threads)]
        self.stats = self.thread_stats[0]

    @classmethod
    def of(
        cls,
        options: Options,
        rng: np.random.Generator,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
    ) -> Self:
        rows = as_rows(X, options.n_threads)
        targets = options.targets(y, rows.n_rows, sample_weight)
        targets.require_weight()
        return cls(rows, targets, options, rng)

    def problem(self, k: int, penalty: Penalty) -> Problem:
        options, targets = self.options, self.targets
        spec = options.loss, penalty, options.fit_intercept, targets.stats_of(k)
        data = self.rows, targets.of_problem(k), targets.row_weights
        return Problem(*spec, *data, self.threads_a_problem)

    def has_one_side(self, k: int) -> bool:
        """Whether an intercept alone fits problem k, since one of its two sides has no weight."""
        options = self.options
        return options.classify and options.fit_intercept and min(self.targets.sides(k)) == 0

    def solve(
        self,
        alpha: float,
        start: Start | None,
        started: float,
        *,
        keeps_state: bool = False,
        final: bool = True,
        guess: Callable[[int, Problem], WarmStart] | None = None,
        buffer: CheckpointBuffer | None = None,
    ) -> Fit:
        """Train to the tolerance. With `keeps_state`, keep all that a later run can use.

        Only a `final` fit, whose model a user gets, is diagnosed and calls back. `guess` may give a
        better start than `start` for each problem, by its number.
        """
        targets, options = self.targets, self.options
        if options.multiclass_loss(targets):
            return self._solve_classes(alpha, start, started, keeps_state, final, buffer)
        coef, intercept = (
            np.empty((targets.n_problems, self.rows.n_features)),
            np.empty(targets.n_problems),
        )

        def solve_one(group: ClassGroup, output: int) -> Coroutine[_Kept]:
            k, problem = group.classes[output], group.problems[output]

            def after_epoch(solver: Solver, epochs: int) -> None:
                if buffer and buffer.wants(k):
                    buffer.enter(group.snapshots(output, solver, epochs))

            observer = observers.of(k, preparation if k == 0 else 0, after_epoch)
            if self.has_one_side(k):
                run = _constant(problem, positive=targets.sides(k)[1] > 0)
            else:
                point: Point | WarmStart | None = None
                if start is not None and start.covers([k]):
                    point = guess(k, problem) if guess else start.point(k, self.rows.n_rows)
                done = start.epochs_of(k) if start else 0
                run = yield from _train(group, output, point, done, observer, keeps_state)
            best, duals = run.best, {DUAL_COEF: run.best.dual.dual_coef}
            coef[k], intercept[k] = best.primal.coef, best.primal.intercept
            if buffer:
                snapshot = Snapshot(coef[k], intercept[k], math.ceil(run.records[-1].epoch), duals)
                buffer.enter({k: snapshot}, may_write=False)
            name, diagnosis = run.solver.name if run.solver else group.first_solver(output), None
            if final:
                sides = targets.sides(k) if options.classify else None
                diagnosis = run_passes(diagnose(problem, group.stats, best, sides), problem)
            report = RunReport(run.records, name, run.converged, run.interrupted, diagnosis)
            if not keeps_state:
                return _Kept(report)
            state = run.solver.state() if run.solver else start.state_of(k) if start else {}
            return _Kept(report, best, {**state, **duals})

        def solve_group(group: ClassGroup) -> list[_Kept]:
            runs = [solve_one(group, output) for output in range(len(group.classes))]
            return in_lockstep(runs, _serve_checks, len(runs))

        preparation = time.perf_counter() - started
        with observing(options, targets, final=final) as observers:
            kept = self.in_groups(solve_group, options.penalty(alpha), start)
        seen = SamplesSeen(self.stats.n_weighted, targets.mean_weight)
        reports = [each.report for each in kept]
        fit = Fit.of(
            options, targets.classes, coef, intercept, reports, seen, started, targets.multi_output
        )
        fit.model.solver_states = [each.state for each in kept if each.state]
        return replace(fit, checks=[each.check for each in kept if each.check])

    def classes_at(self, penalty: Penalty) -> ClassesInMemory:
        """Return the problem of a loss over all classes."""
        return ClassesInMemory(self.options, self.targets, self.stats, penalty)

    def _solve_classes(
        self,
        alpha: float,
        start: Start | None,
        started: float,
        keeps_state: bool,
        final: bool,
        buffer: CheckpointBuffer | None,
    ) -> Fit:
        targets, options = self.targets, self.options
        problem = self.classes_at(options.penalty(alpha))
        with observing(options, targets, final=final) as observers:
            result, states = problem.solve(start, observers, self.rng, started, final, buffer)
        seen = SamplesSeen(self.stats.n_weighted, targets.mean_weight)
        model = targets.classes, result.coef, result.intercept
        fit = Fit.of(options, *model, [result.report], seen, started)
        if not keeps_state:
            return fit
        fit.model.solver_states = states
        return replace(fit, checks=[problem.by_feature(result.check)])

    def resume(
        self, checkpoints: Checkpoints, alpha: float, start: Start | None
    ) -> tuple[Start | None, CheckpointBuffer]:
        """Return where to start, which is the checkpoint if there is one to resume from."""
        options, targets, rows = self.options, self.targets, self.rows
        snapshots = [Snapshot(np.zeros(rows.n_features), 0, 0, {})] * targets.n_problems
        if start is not None:
            models = enumerate(zip(start.coef, start.intercept, strict=True))
            snapshots = [Snapshot(*model, 0, start.state_of(k)) for k, model in models]
        spec = options.loss, options.penalty(alpha), options.fit_intercept
        multiclass = options.multiclass_loss(targets) is not None
        fit = describe_fit(*spec, rows.n_rows, rows.n_features, targets.classes, multiclass)
        with checkpoints.begin(fit, targets.n_problems) as checkpoint:
            if checkpoint:
                start = Start.resuming(snapshots := checkpoint.snapshots(with_duals=True))
        return start, CheckpointBuffer(checkpoints, snapshots)

    def in_groups(
        self, work: Callable[[ClassGroup], list[T]], penalty: Penalty, start: Start | None
    ) -> list[T]:
        """Share out the groups of classes among the threads, and return each class's result."""
        targets, first = self.targets, self.problem(0, penalty)
        seeds = [draw_seed(self.rng) for _ in range(targets.n_problems)]
        groups = form_groups(self.options, first, self.stats, targets.n_problems)

        def work_on(number: int, thread: int) -> list[T]:
            classes, stats = groups[number], self.thread_stats[thread]
            problems = [self.problem(k, penalty) if k else first for k in classes]
            known = start if start and start.covers(classes) else None
            return work(ClassGroup(classes, problems, targets, stats, self.options, seeds, known))

        return list(chain.from_iterable(in_threads(work_on, len(groups), len(self.thread_stats))))


def _train(
    group: ClassGroup,
    output: int,
    start: Point | WarmStart | None,
    epochs_done: int,
    observer: Observer,
    keeps_state: bool,
) -> Coroutine[Outcome]:
    """A `start` that is a point is checked first."""
    problem, check, began = group.problems[output], None, time.perf_counter()
    if isinstance(start, Point):
        check = certify(problem, start)
    elif (
        start is None and problem.penalty.l1
    ):  # it may leave no weights, and this gives exact zeros
        check = certify(
            problem, null_model(problem), refined=len(problem.penalty.zero_factors) == 0
        )
    first: Check | float
    warm: WarmStart | None
    if check is not None and check.primal.objective < math.inf:
        first, warm = check, WarmStart.at(check)
    else:
        first, epochs_done = _objective_at_zero(problem), 0
        warm = start if isinstance(start, WarmStart) and start.objective < math.inf else None
    observer = observer._replace(time_offset=observer.time_offset + time.perf_counter() - began)
    stopping = group.options.stopping
    return train(
        problem,
        lambda: group.solver(output, warm, keeps_state),
        first,
        stopping,
        observer,
        epochs_done,
    )


def _objective_at_zero(problem: Problem) -> float:
    if problem.loss.margin_based:
        return float(problem.loss.value(np.ones(1), np.zeros(1))[0])
    return evaluate(
        problem, np.zeros(problem.rows.n_features), 0, np.zeros(problem.rows.n_rows)
    ).objective


def _constant(problem: Problem, positive: bool) -> Outcome:
    """The answer when all rows with weight are on one side. The logistic loss has no optimum."""
    coef, zeros = np.zeros(problem.rows.n_features), np.zeros(problem.rows.n_rows)
    primal = evaluate(problem, coef, problem.loss.safe_margin * (1 if positive else -1), zeros)
    check = Check(primal, Dual(0 if problem.penalty else -math.inf, 0, dual_coef=zeros, XTu=coef))
    return Outcome(check, [Record(0, primal.objective, check.gap, 0)], None, converged=True)


def _serve_checks(requests: Mapping[int, tuple[Problem, Point]]) -> dict[int, Check]:
    return dict(zip(requests, certify_together(list(requests.values())), strict=True))

"""Fitting rows that are in shards, on a disk or on a cluster."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._models.checkpoint import Snapshot
from .._models.model import SamplesSeen
from .._models.schema import DUAL_COEF, describe_fit
from .._objective.diagnostics import diagnose
from .._objective.duality import Primal
from .._objective.penalties import Penalty
from .._objective.statistics import widen
from .._shards.jobs import DualsLost, Job, Jobs, Shards, as_jobs
from .._shards.problem import ShardedSpec
from .._shards.statistics import ShardedStats, Summary
from .._solvers.auto import WORKING_VECTORS, ShardedPlan
from .._solvers.base import Solver
from .._solvers.loop import in_lockstep, train
from .._utils.memory import require_weights
from .._utils.seeds import draw_seed
from .observers import Observers, observing
from .request import FitRequest, Start
from .result import Fit, RunReport


def check_sharded(request: FitRequest) -> None:
    if (solver := request.options.solver) in ("smd", "sbda"):
        raise ValueError(
            f"solver={solver!r} and its options need the rows in memory, or partial_fit. "
            "Use 'auto', 'dual' or 'newton'"
        )


def sharded_spec(request: FitRequest, summary: Summary, penalty: Penalty) -> ShardedSpec:
    require_weights(WORKING_VECTORS, summary.n_features)
    options, class_weight = request.options, request.options.parameters.get("class_weight")
    return ShardedSpec.of(summary, options.loss, penalty, options.fit_intercept, class_weight)


@dataclass
class CountedRows:
    """The model has no weights for the first `skipped` columns."""

    summary: Summary
    index_base: int | None = None  # if the columns are numbered as in svmlight files
    names: Any = None

    @property
    def skipped(self) -> int:
        return self.index_base or 0

    @classmethod
    def of_files(cls, summary: Summary, index_base: int | None, request: FitRequest) -> Self:
        """Files do not say how many features there are, so others may know of more."""
        start, factors = request.start, request.options.factors
        if index_base is None and start is not None:
            index_base = start.index_base
        if index_base is None:
            index_base = int(not summary.uses_first_column)
        if index_base and summary.uses_first_column:
            raise ValueError("the files use index 0, but the model's indices start at 1")
        width = max(start.n_features if start else 1, 1 if factors is None else len(factors))
        return cls(summary.widened(index_base + width), index_base)


def fit_shards(
    request: FitRequest,
    data: CountedRows,
    place: Callable[[ShardedSpec], Shards],
    centred_intercepts: Sequence[float] = (),
) -> Fit:
    """`centred_intercepts` are those of a first epoch of SDCA, if the shards have had one."""
    options, summary = request.options, data.summary
    alpha, n_features = request.alpha(summary.n_rows), summary.n_features - data.skipped
    options.check_width(n_features)
    penalty = padded = options.penalty(alpha)
    if penalty.factors is not None:
        padded = replace(penalty, factors=np.pad(penalty.factors, (data.skipped, 0), "maximum"))
    with np.errstate(
        all="ignore"
    ):  # overflow is found by the certificate, and reported as an error
        spec = sharded_spec(request, summary, padded)
        targets, shards = spec.encoded, place(spec)
        require_weights(2 * targets.n_problems + WORKING_VECTORS, spec.n_features)
        snapshots = _first_snapshots(request, data, spec, centred_intercepts)
        if checkpoints := request.checkpoints:
            shape = summary.n_rows, n_features, targets.classes
            described = describe_fit(options.loss, penalty, options.fit_intercept, *shape)
            with checkpoints.begin(described, targets.n_problems) as checkpoint:
                if checkpoint:
                    snapshots = checkpoint.snapshots(with_duals=False)
                    shards.restore_duals(checkpoint)
        with observing(options, targets, data.skipped) as observers:
            results = _Training(request, data, spec, shards, snapshots, observers).run()

        coef = np.array([primal.coef[data.skipped :] for primal, _ in results])
        intercept = np.array([primal.intercept for primal, _ in results])
        # A row of `targets` is a whole class.
        classes = [None] if targets.classes is None else targets.classes.tolist()
        n_seen = sum(summary.weighted[label] for label in classes)
        seen = SamplesSeen(n_seen, targets.mean_weight * len(classes) / n_seen)
        reports = [report for _, report in results]
        fit = Fit.of(options, targets.classes, coef, intercept, reports, seen, request.started)
    model = fit.model
    model.parameters["alpha"], model.index_base, model.feature_names = (
        alpha,
        data.index_base,
        data.names,
    )
    if data.names is None and request.start and request.start.n_features == n_features:
        model.feature_names = request.start.feature_names
    return replace(fit, n_rows=summary.n_rows)


def _first_snapshots(
    request: FitRequest, data: CountedRows, spec: ShardedSpec, centred_intercepts: Sequence[float]
) -> list[Snapshot]:
    n_features = spec.n_features - data.skipped
    if (model := request.start) is None:
        intercepts = centred_intercepts or [spec.initial_intercept] * spec.encoded.n_problems
        return [
            Snapshot(np.zeros(n_features), x, int(bool(centred_intercepts)), {}) for x in intercepts
        ]
    names = model.feature_names
    if not (names is None or data.names is None or np.array_equal(names, data.names)):
        raise ValueError("cannot go on from a model whose columns have other names")
    # Files may use more features than the model knows of; a matrix must have the same.
    known = n_features if data.index_base is None else model.n_features
    start = Start.of(model, known, spec.encoded, spec.fit_intercept)
    models = zip(start.coef, start.intercept.tolist(), strict=True)
    return [Snapshot(widen(coef, n_features), intercept, 0, {}) for coef, intercept in models]


class _Training:
    """The runs of all the problems, and the passes that serve them."""

    def __init__(
        self,
        request: FitRequest,
        data: CountedRows,
        spec: ShardedSpec,
        shards: Shards,
        snapshots: list[Snapshot],
        observers: Observers,
    ) -> None:
        self.request, self.skipped, self.spec, self.shards = request, data.skipped, spec, shards
        self.snapshots, self.observers, self.advanced = snapshots, observers, False
        options, self.stats = request.options, ShardedStats(data.summary, spec.fit_intercept)
        how = options.solver, spec, self.stats, shards.sequential, options.stopping.tol
        self.plan = ShardedPlan(*how)

    def run(self) -> list[tuple[Primal, RunReport]]:
        checkpoints = self.request.checkpoints
        runs = [self._train(k, draw_seed(self.request.rng)) for k in range(len(self.snapshots))]
        results = in_lockstep(runs, self._serve, self.plan.runs_at_once)
        if checkpoints and checkpoints.keeps_last:
            checkpoints.write(self._with_duals())
        return results

    def _train(self, k: int, seed: int) -> Jobs[tuple[Primal, RunReport]]:
        def after_epoch(solver: Solver, epochs: int) -> None:
            coef, intercept, _ = solver.candidate()
            self.snapshots[k] = Snapshot(coef[self.skipped :], intercept, epochs, solver.state())
            self.advanced = True

        request, spec, start = self.request, self.spec, self.snapshots[k]
        start = start._replace(coef=np.pad(start.coef, (self.skipped, 0)))
        solver = self.plan.solver(start, request.start is not None, np.random.default_rng(seed))
        first = yield from solver.check()
        observer = self.observers.of(k, time.perf_counter() - request.started, after_epoch)
        stopping = request.options.stopping
        run = yield from train(spec, lambda: solver, first, stopping, observer, start.epochs)
        last = run.solver or solver
        after_epoch(last, math.ceil(run.records[-1].epoch))
        sides = spec.encoded.sides(k) if request.options.classify else None
        while True:
            try:
                diagnosis = yield from as_jobs(diagnose(spec, self.stats, run.best, sides))
            except DualsLost:
                continue
            return run.best.primal, RunReport(
                run.records, last.name, run.converged, run.interrupted, diagnosis
            )

    def _serve(self, jobs: Mapping[int, Job]) -> Mapping[int, Any]:
        checkpoints = self.request.checkpoints
        if checkpoints and self.advanced and checkpoints.due():
            checkpoints.write(self._with_duals())
        self.advanced = False
        try:
            return self.shards.run(jobs)
        except DualsLost:
            return {k: DualsLost() for k in jobs}

    def _with_duals(self) -> list[Snapshot]:
        snapshots = self.snapshots.copy()
        for k, snapshot in enumerate(snapshots):
            if dual_coef := self.shards.dual_coef(k):
                snapshots[k] = snapshot._replace(state={**snapshot.state, DUAL_COEF: dual_coef})
        return snapshots

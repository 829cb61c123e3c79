"""Newton's method and L-BFGS for a loss over all classes, by `../newton/sharded.py`.

To that solver the model is one long vector of weights, in which the intercepts are unpenalised
weights of a column of ones. The columns are centred, so they stand for the scores at the mean row.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._kernels.multiclass import envelope
from ..._objective.duality import Check
from ..._objective.multiclass.candidate import MulticlassCandidate
from ..._objective.multiclass.certificate import certify_classes
from ..._objective.multiclass.duals import laplacian, probabilities
from ..._objective.multiclass.hessian import couplings, design, from_couplings
from ..._objective.multiclass.losses import MulticlassLoss, row_sums
from ..._objective.multiclass.problem import LabelledRows, RowBlock
from ..._objective.problem import EMPTY, NO_COLUMNS, Point
from ..._objective.statistics import ColumnStats, DataStats
from ..._objective.targets import Targets
from ..._shards.certificate import SignedSums
from ..._shards.jobs import Job, Jobs
from ..._shards.problem import ShardedSpec
from ..._utils.simd import instruction_set
from ..._utils.types import Floats
from ..auto import LBFGS_STEPS
from ..newton.constants import COLLAPSE
from ..newton.curvature import Curvature, ExactHessian
from ..newton.jobs import Derivatives
from ..newton.lbfgs import Lbfgs
from ..newton.sharded import ShardedNewtonSolver
from ..newton.smoothing import Smoothing, natural_mu
from .constants import RIDGE_DAMPING
from .jobs import MulticlassJob, reading
from .kronecker import KroneckerLbfgs, measure_covariance
from .setting import Setting


class _RowSums(NamedTuple):
    values: Floats  # as `envelope.derivatives` gives them
    dual_sums: Floats
    curvature: float
    couplings: Floats


@dataclass(frozen=True)
class EvaluateClasses(MulticlassJob):
    """As `../newton/jobs.py` has it. For L-BFGS, `gram` is at most the Hessian in the scores."""

    loss: MulticlassLoss
    model: Floats
    centre: Floats
    mu: float
    method: str
    last_mu: float | None

    @property
    def moves_duals(self) -> bool:
        return self.last_mu is not None

    def _curvature(self, block: RowBlock, u: Floats) -> tuple[float, Floats]:
        """Return the mean diagonal entry of the Hessian in the scores, and the couplings."""
        a, weights = self.loss.curvatures(probabilities(block.codes, u), self.mu), block.row_weights
        totals = row_sums(a)
        traces = np.maximum(totals - row_sums(a * a) / totals, 0)
        coupled = EMPTY
        if self.method == "hessian":
            listed = np.flatnonzero(weights * (traces > 0))
            Z = design(block, listed, np.arange(len(self.centre)), self.centre)
            coupled = couplings(Z, weights[listed], a[listed])
        elif self.method == "kronecker":
            coupled = (a.T * (weights / totals)) @ a
        return float(weights @ traces) / block.n_classes, coupled

    def on(self, data: LabelledRows, dual_coef: Floats, n_parallel: int = 1) -> Derivatives:
        table = data.table(self.model)

        def work(block: RowBlock) -> _RowSums:
            scores = block.scores(table)
            if self.last_mu is not None:
                dual_coef[block.span] = block.derivatives(scores, dual_coef, self.last_mu)[0]
            u, values = block.derivatives(scores, dual_coef, self.mu)
            return _RowSums(values, block.add(u), *self._curvature(block, u))

        order = {"hessian": self.model.size, "kronecker": data.n_classes}.get(self.method, 0)
        sums, XTu, _ = data.add_up(work, transposed=True, order=order)
        gram = sums.couplings
        if self.method == "hessian":
            gram = from_couplings(gram, data.n_classes)[np.tri(len(gram), dtype=bool)]
        elif self.method == "kronecker":
            gram = laplacian(gram)
        centred = np.vstack([XTu - np.outer(self.centre, sums.dual_sums), sums.dual_sums]).ravel()
        first_moment = np.zeros(len(centred)) if self.method == "hessian" else EMPTY
        loss, smoothing_gap, proximal_term = sums.values.tolist()
        rest = centred, SignedSums(0, 0, 0), sums.curvature, first_moment, gram
        return Derivatives(loss, smoothing_gap, proximal_term, *rest)


@dataclass(frozen=True)
class SlopesOfClasses(MulticlassJob):
    model: Floats
    move: Floats
    mu: float
    steps: Floats

    def on(self, data: LabelledRows, dual_coef: Floats, n_parallel: int = 1) -> Floats:
        table, move, avx2 = (
            data.table(self.model),
            data.table(self.move),
            instruction_set() == "avx2",
        )

        def work(block: RowBlock) -> Floats:
            rows = block.codes, block.row_weights, block.scores(table), dual_coef[block.span]
            return envelope.slopes_along(*rows, self.mu, avx2, block.scores(move), self.steps)

        return data.add_up(work).sums


class _FlatStats(DataStats):
    def __init__(self, setting: Setting) -> None:
        stats, self.setting = setting.stats, setting
        width = (stats.n_features + 1) * setting.spec.n_classes
        super().__init__(stats.n_rows, stats.n_weighted, stats.n_entries, width, False)

    def _measure_columns(self) -> ColumnStats:
        spec, columns = self.setting.spec, self.setting.stats.columns
        variances = spec.repeated(np.append(columns.variances, spec.fit_intercept))
        return ColumnStats(np.zeros(len(variances)), variances, EMPTY)

    def norm_over_n(self, centred: bool) -> float:
        return self.setting.stats.norm_over_n(centred)


def _flat_spec(setting: Setting) -> ShardedSpec:
    spec, n_features = setting.spec, setting.stats.n_features
    penalty, classes = spec.penalty, np.arange(spec.n_classes)
    if penalty and (spec.fit_intercept or penalty.factors is not None):
        factors = np.append(penalty.times_factors(np.ones(n_features)), 0)
        penalty = replace(penalty, factors=spec.repeated(factors))
    targets, centre = (
        Targets(classes, classes, spec.shares, 1),
        np.zeros((n_features + 1) * len(classes)),
    )
    return ShardedSpec(spec.loss, penalty, False, None, classes, targets, spec.shares, centre)


class MulticlassNewtonSolver(ShardedNewtonSolver):
    """`method` is "hessian", or L-BFGS from a diagonal ("lbfgs") or a "kronecker" product."""

    def __init__(self, setting: Setting, model: Floats, method: str) -> None:
        self.setting, self.method, self.centre = setting, method, setting.stats.columns.centre
        point = np.vstack([model[:-1], model[-1] + self.centre @ model[:-1]]).ravel()
        flat = _flat_spec(setting), _FlatStats(setting)
        super().__init__(*flat, point, 0, setting.tol, None, exact=method == "hessian")
        self.smoothed_objective = self.spec.null_loss

    def epoch(self) -> Jobs[None]:
        """Smoothing begins again once the objective is on another scale."""
        spec, objective = self.spec, self.objective
        if (
            self.smoothing.mu
            and spec.penalty
            and 0 < objective < self.smoothed_objective / COLLAPSE
        ):
            self.smoothing = Smoothing(spec.loss, natural_mu(spec, objective))
            self.smoothed_objective = objective
            yield from self.start()
        yield from super().epoch()

    @property
    def check_due(self) -> bool:
        """Without a rival to weigh, the first checks that are due by the count teach nothing."""
        if self.rival is None and self._n_epochs == self._next_check < LBFGS_STEPS[0]:
            self._next_check *= 2
        return super().check_due

    def _make_curvature(self) -> Jobs[Curvature]:
        terms = self.spec, self.stats, NO_COLUMNS
        if self.method == "lbfgs":
            return Lbfgs(*terms)
        if self.method == "hessian":
            curvature = ExactHessian(*terms)
            if self.spec.penalty.l2:
                curvature.damping = curvature.most_damping = RIDGE_DAMPING
            return curvature
        covariance = yield from reading(measure_covariance(self.setting.stats))
        return KroneckerLbfgs(*terms, covariance, self.setting.spec.n_classes)

    def _as_model(self, point: Floats) -> Floats:
        model = point[:-1].reshape(-1, self.setting.spec.n_classes).copy()
        model[-1] -= self.centre @ model[:-1]
        return model

    def _evaluate(self, point: Floats, last_mu: float | None = None) -> Job:
        loss, model = self.setting.spec.multiclass_loss, self._as_model(point)
        return EvaluateClasses(loss, model, self.centre, self.smoothing.mu, self.method, last_mu)

    def _line_slopes(self, move: Floats, steps: Floats) -> Job:
        line = self._as_model(self.point), self._as_model(move)
        return SlopesOfClasses(*line, self.smoothing.mu, steps)

    def model(self) -> Floats:
        """Adding a number to all classes' scores changes no loss, so what is free sums to zero."""
        spec, model = self.setting.spec, self._as_model(self.point)
        free = np.append(spec.penalty.unpenalised(len(self.centre)), -1)
        model[free] -= model[free][:, spec.shares > 0].mean(axis=1, keepdims=True)
        return model

    def candidate(self) -> Point:
        return Point(self.model(), 0)

    def _certify(self) -> Jobs[Check]:
        spec = self.setting.spec
        candidate = MulticlassCandidate(spec.multiclass_loss, self.model(), self.smoothing.mu)
        wide = self.n_stalled > 0  # rounding in such columns is what stalls it
        return reading(certify_classes(spec, candidate, self.tol, wide, rescale=True))

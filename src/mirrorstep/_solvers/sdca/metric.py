"""A proximal term in a diagonal metric, which makes SDCA blind to the scales of the columns.

A step on row i is damped by q_i = |x_i|^2 / (l2 n). On raw counts or one-hot fields q_i is large,
nearly all of it from frequent features, which are just those that the data determine well. So the
solver adds  sum_j D_j (w_j - c_j)^2 / 2  to the objective, with D_j = kappa mean_i x_ij^2 / gamma
for the loss's inverse curvature gamma. The weights and the damping become

    w_j = soft_threshold(XTu_j + D_j c_j, l1) / (l2 + D_j),    q_i = sum_j x_ij^2 / (n (l2 + D_j))

After a sweep the centre c moves to w, and the dual variables stay. That is an inexact proximal
point method (Rockafellar, "Monotone Operators and the Proximal Point Algorithm"). Its fixed point
is the original optimum, and u is a dual point of the original problem, so the certificate is
unchanged. It needs no L2 part.

The gap has two parts. The rows' part closes faster at a large kappa, and the penalty's at a small
one, so kappa follows their ratio, as in the residual balancing of ADMM. Under an L1 part, weights
outside a working set are held at zero, and so add nothing to q_i.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._kernels.core.rows import Rows
from ..._objective.penalties import Penalty, soft_threshold
from ..._objective.problem import NO_COLUMNS, Problem, ProblemSpec
from ..._objective.projection import MAX_WIDE_COLUMNS
from ..._objective.statistics import ColumnStats, MemoryStats
from ..._utils.types import Floats, Integers
from ..estimate import penalty_gap
from .parameters import (
    BALANCE_POWER,
    CONSTRAINED_CURVATURE,
    ENTERING,
    FEW_KEPT,
    FIRST_WORKING_SET,
    IN_MEMORY,
    MAX_KAPPA_FACTOR,
    MIN_RENUMBERED,
    MOMENTUM_FACTOR,
    NEGLIGIBLE_DAMPING,
    SAFEGUARD_FACTOR,
    WIDE_CONDITION,
    WIDE_RATIO,
    WIDE_ROWS,
    MetricTuning,
    unit_of,
)


class ProximalMetric:
    """The kernel keeps  v = (XTu + D c) / unit,  and the weights are `scales` times its soft
    threshold. `scales` changes in place. Only `columns` have a D or a c. They are at `places` in
    the kernel's vectors.

    A vector with an entry for each column may instead be a matrix with such a row for each class.

    If `may_centre`, columns that every row stores are centred on `offsets`.
    """

    def __init__(
        self,
        spec: ProblemSpec,
        stats: ColumnStats,
        n_rows: int,
        may_centre: bool,
        tuning: MetricTuning,
    ) -> None:
        penalty, (means, variances, density) = spec.penalty, stats
        self.unit, self.inverse_curvature = unit_of(penalty), spec.inverse_curvature
        self.threshold, self.n_rows = penalty.l1 / self.unit, n_rows
        centred = (density > 1 - 1e-9) & (means * means > variances) & may_centre
        self.offsets = np.where(centred, means, 0) if centred.any() else None
        means = means if self.offsets is None else means - self.offsets
        squares = variances + means * means

        if penalty.l1:
            self.columns = screen(
                penalty.l1 / max(spec.loss.upper, -spec.loss.lower), squares, density
            )
            self.scales = np.zeros(len(means), np.float32)
        else:
            damping = tuning.max_kappa * squares / spec.inverse_curvature
            self.columns = np.flatnonzero(damping > NEGLIGIBLE_DAMPING * penalty.l2_weights)
            self.scales = _float32(penalty.over_factors(np.ones(len(means))))
        self.n_features, self.places, self.kernel_offsets = len(means), self.columns, self.offsets
        factors = None if penalty.factors is None else penalty.factors[self.columns]
        own = Penalty(penalty.l1, penalty.l2, factors)
        self.spec = ProblemSpec(spec.loss, own, spec.fit_intercept, spec.target_stats)
        self.means, self.squares = means[self.columns], squares[self.columns]
        self.other_squares = 0 if penalty.l1 else float(np.delete(squares, self.columns).sum())
        wide = _wide_places(self.spec, self.squares, self.other_squares)
        self.wide = wide[density[self.columns[wide]] * n_rows > WIDE_ROWS]
        self.kappa = self.max_kappa = tuning.max_kappa
        self.tuning, self.momentum = tuning, tuning.momentum
        self.screens = penalty.l1 > 0
        self.centre, self.last_coef, self.D = np.zeros((3, len(self.columns)))

    def renumber(self, rows: Rows) -> Rows:
        """Return the rows for the kernel, with the screened columns merged if that pays."""
        n_kept = len(self.columns)
        few = rows.n_features >= MIN_RENUMBERED and n_kept < FEW_KEPT * rows.n_features
        if not (self.screens and rows.sparse and few):
            return rows
        self.places, self.scales = np.arange(n_kept), np.zeros(n_kept + 1, np.float32)
        if self.offsets is not None:
            self.kernel_offsets = np.append(self.offsets[self.columns], 0)
        numbers = np.full(rows.n_features, n_kept, np.int32)
        numbers[self.columns] = self.places
        return rows.renumbered(numbers)

    @property
    def _renumbered(self) -> bool:
        return len(self.scales) < self.n_features

    def start(self, coef: Floats | None, XTu: Floats | None) -> None:
        """Begin at zero; or at these weights, whose dual variables have this XTu."""
        if coef is None or XTu is None:
            working = np.zeros(len(self.columns), bool)
            working[np.argsort(-self.squares)[: int(FIRST_WORKING_SET * self.n_rows) + 1]] = True
            self._set_scales(working)
        else:
            self.centre = self.last_coef = coef[..., self.columns]
            self._set_scales(self._working_set(XTu[..., self.columns]))

    def _working_set(self, XTu: Floats) -> NDArray[np.bool_]:
        wanted = (self.last_coef != 0) | (np.abs(XTu) > ENTERING * self.spec.penalty.l1)
        return np.asarray(np.atleast_2d(wanted).any(axis=0))

    def _set_scales(self, working: NDArray[np.bool_]) -> None:
        l2 = self.spec.penalty.l2_weights
        scales = _float32(self.unit / (l2 + self.kappa * self.squares / self.inverse_curvature))
        self.D = self.unit / scales.astype(np.float64) - l2  # exactly that of the rounded scales
        self.scales[self.places] = scales * working if self.screens else scales

    @property
    def mean_norm(self) -> float:
        """A row's mean squared length in the metric."""
        return self.other_squares + float(self.squares @ self.scales[self.places])

    def v(self, XTu: Floats) -> Floats:
        """`XTu` is that of the centred rows."""
        v = (np.append(XTu[self.columns], 0) if self._renumbered else XTu) / self.unit
        v[..., self.places] += self.D * self.centre / self.unit
        return v

    def centred(self, XTu: Floats, dual_sum: Floats | float) -> Floats:
        return XTu if self.offsets is None else XTu - dual_sum * self.offsets

    def coef(self, v: NDArray[Any]) -> Floats:
        coef = np.multiply(
            self.scales, soft_threshold(v, self.threshold) if self.threshold else v, dtype=float
        )
        if self._renumbered:
            kept, coef = coef[:-1], np.zeros(self.n_features)
            coef[self.columns] = kept
        return np.asarray(coef + 0.0 if self.threshold else coef)  # without negative zeros

    def score_at_offsets(self, coef: Floats) -> float:
        return 0 if self.offsets is None else float(coef @ self.offsets)

    def _own(self, v: NDArray[Any]) -> tuple[Floats, Floats]:
        """Return the weights and XTu in `columns`."""
        own = v[..., self.places].astype(np.float64)
        coef = self.scales[self.places] * soft_threshold(own, self.threshold)
        return coef, self.unit * own - self.D * self.centre

    def gap(self, v: NDArray[Any], dual_sum: float, objective: float) -> float:
        """Estimate the penalty's part of the gap, once the dual variables have a mean of zero."""
        if len(self.columns) == 0:
            return 0
        (coef, XTu), spec = self._own(v), self.spec
        XTu -= dual_sum * self.means
        # In these columns the check will move the dual variables to match the weights.
        constrained = np.append(spec.penalty.zero_factors, self.wide)
        errors = XTu[constrained]
        if len(self.wide):
            XTu[self.wide] = spec.penalty.nearest_subgradient(coef, XTu)[self.wide]
            errors[-len(self.wide) :] -= XTu[self.wide]
        cost = np.sum(errors * errors / self.squares[constrained]) * spec.inverse_curvature
        return penalty_gap(spec, coef, XTu, objective) + float(cost) / CONSTRAINED_CURVATURE

    def balance(self, row_gap: float, penalty_gap: float, epochs: float) -> None:
        """Choose the next kappa, after so many epochs at this one."""
        ratio = self.tuning.balance * row_gap / penalty_gap if penalty_gap > 0 else np.inf
        factor = np.clip(max(ratio, 0) ** BALANCE_POWER, 1 / MAX_KAPPA_FACTOR, MAX_KAPPA_FACTOR)
        if np.isfinite(factor):
            self.kappa = min(self.kappa * float(factor) ** min(2 * epochs, 1), self.max_kappa)

    def recentre(self, v: NDArray[Any]) -> None:
        """Move the centre to the weights, take on the next kappa, and change `v` to match."""
        coef, XTu = self._own(v)
        self.centre = coef + self.momentum * (coef - self.last_coef) if self.momentum else coef
        self.last_coef = coef
        self._set_scales(self._working_set(XTu))
        v[..., self.places] = (XTu + self.D * self.centre) / self.unit

    def retreat(self) -> None:
        """The safeguard, for whenever the gap fails to fall.

        With an L2 part the method then tends to plain SDCA, which converges. Without one it would
        tend to no step at all, and Newton's method is there to take over.
        """
        self.momentum *= MOMENTUM_FACTOR
        if self.spec.penalty.l2:
            self.max_kappa = SAFEGUARD_FACTOR * self.max_kappa
            self.kappa = min(self.kappa, self.max_kappa)
            self.screens &= self.max_kappa > SAFEGUARD_FACTOR**4 * self.tuning.max_kappa


def columns_for_metric(penalty: Penalty, stats: MemoryStats) -> ColumnStats:
    """A sample of the rows shows which columns are frequent. Under an L1 part, or a factor of zero,
    the rare ones need a D as well.
    """
    return stats.columns if penalty.l1 or penalty.factors is not None else stats.sampled_columns


def metric_for(problem: Problem, stats: MemoryStats) -> ProximalMetric:
    columns, ordered = columns_for_metric(problem.penalty, stats), problem.rows.n_unordered == 0
    return ProximalMetric(problem, columns, stats.n_weighted, ordered, IN_MEMORY)


def screen(least_size: float, squares: Floats, density: Floats) -> Integers:
    """Return the columns whose mean |x| may exceed `least_size`.

    If that is l1 over the loss's steepest slope, the others have no weight at the optimum.
    """
    return np.flatnonzero(squares * density > least_size**2)


def _wide_places(spec: ProblemSpec, squares: Floats, other_squares: float) -> Integers:
    """Find the few penalised columns that dwarf all the others, as a price does beside words.

    The least error in such a column's XTu would be most of the gap, and would drive kappa to zero.
    """
    if len(squares) == 0:
        return NO_COLUMNS
    widest = np.argpartition(-squares, min(MAX_WIDE_COLUMNS, len(squares)) - 1)[:MAX_WIDE_COLUMNS]
    others = max(np.delete(squares, widest).sum() + other_squares, squares[widest].min())
    least = max(
        WIDE_RATIO * others, WIDE_CONDITION * unit_of(spec.penalty) * spec.inverse_curvature
    )
    return np.setdiff1d(widest[squares[widest] > least], spec.penalty.zero_factors)


def _float32(scales: Floats) -> NDArray[np.float32]:
    return np.where(scales > 0, scales.clip(1e-36, 1e36), 0).astype(np.float32)

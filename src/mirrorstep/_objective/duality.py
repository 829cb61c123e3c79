"""The two sides of a duality gap, from sums over the rows, with their rounding errors.

For any dual variables u_i in the loss's dual range, and XTu = sum_i row_weight_i u_i x_i, Fenchel
duality says that the optimum is at least

    sum_i row_weight_i dual_loss(u_i) - penalty*(XTu)

provided that sum_i row_weight_i u_i = 0 if there is an intercept. Here dual_loss(u) = -loss*(-u),
and a star marks a conjugate. The rows may have been summed in any order, and in several shards.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from .._kernels.linear.certificate import accurate_dot, dual_sums, mean_dual_loss, mean_loss
from .._utils.types import Floats
from .penalties import Penalty
from .problem import EMPTY, Problem, ProblemSpec

UNIT_ROUNDOFF = 2.0**-53
# Squares of numbers below this underflow, so every computed length is raised by it.
UNDERFLOW = 1e-150
# A costlier bound on rounding errors is worth a pass over X if the cheap one takes this much of the
# gap.
NOTICEABLE = 0.1
# The scales of the dual variables at which a shard evaluates its dual loss. The best scale is
# known only after the pass, and it is nearly always close to 1.
KNOTS = 0.9, 0.999, 1.0

# From a scale in (0, 1] of the dual variables to at most their mean dual loss, and the sum of the
# sizes of its terms.
DualLoss = Callable[[float], tuple[float, float]]


def _empty() -> Floats:
    return EMPTY


@dataclass(frozen=True)
class Primal:
    """A model. Its exact objective is within `error` of `objective`."""

    coef: Floats
    intercept: float
    objective: float
    error: float
    scores: Floats = field(default_factory=_empty)  # X @ coef, if the rows are in memory

    def gap(self, lower_bound: float) -> float:
        return math.nextafter((self.objective - lower_bound) + self.error, math.inf)

    def beats(self, rival: Self) -> bool:
        # Rounding alone must not bring weights into the null model.
        handicap = 0 if rival.coef.any() else self.error + rival.error
        return self.objective + handicap <= rival.objective


@dataclass(frozen=True)
class Dual:
    """A lower bound on the optimum, which dual variables prove once multiplied by `scale`."""

    bound: float  # minus infinity if there is no penalty
    scale: float
    rounding_loss: float = 0  # how much higher the bound might be, had the sums been exact
    # For each entry of XTu, the most that rounding may have hidden, and its size with that added.
    XTu_error: Floats | float = 0
    XTu_size: Floats | float = 0
    # If the rows are in memory, the dual variables that the proof began with, and their XTu.
    dual_coef: Floats = field(default_factory=_empty)
    XTu: Floats = field(default_factory=_empty)


@dataclass(frozen=True)
class Check:
    """One evaluation of the duality gap."""

    primal: Primal
    dual: Dual

    @property
    def gap(self) -> float:
        return self.primal.gap(self.dual.bound)

    def within(self, tol: float, null_loss: float) -> bool:
        """No gap can be a fraction of an objective of zero, so a fit exact to rounding will do."""
        exact = self.primal.objective <= self.primal.error <= 1e-12 * null_loss
        return self.gap <= tol * self.primal.objective or exact


def plain_error(n_terms: int) -> float:
    """Bound the error of a sum of products in any order, relative to the sum of their sizes."""
    return 1.01 * (n_terms + 6) * UNIT_ROUNDOFF


def compensated_error(n_terms: int) -> float:
    """The same for a compensated sum (Ogita, Rump and Oishi), with a few roundings to spare."""
    return 8 * UNIT_ROUNDOFF + plain_error(n_terms) ** 2


def length_bound(vector: Floats) -> float:
    """Bound a vector's length from above."""
    squared = accurate_dot(vector, vector)
    return math.sqrt(squared * (1 + compensated_error(len(vector)))) + UNDERFLOW


class LossSums(NamedTuple):
    loss: float
    error: float
    n_rows: int

    @classmethod
    def of(cls, problem: Problem, scores: Floats, intercept: float, score_errors: Floats) -> Self:
        weights = problem.row_weights
        score_errors += sys.float_info.min * problem.rows.longest  # products that underflow
        sums = mean_loss(problem.loss, problem.targets, weights, scores, intercept, score_errors)
        return cls(*sums, len(scores))

    @classmethod
    def plain(cls, problem: Problem, coef: Floats, intercept: float, scores: Floats) -> Self:
        """For scores that were summed without compensation."""
        rows = problem.rows
        errors = rows.norm_bounds + UNDERFLOW
        errors *= length_bound(coef) * plain_error(rows.longest)
        return cls.of(problem, scores, intercept, errors)

    def primal(
        self, penalty: Penalty, coef: Floats, intercept: float, merge_error: float = 0
    ) -> Primal:
        """`merge_error` is the relative error of adding the shards' sums."""
        objective = self.loss + penalty.value(coef)
        error = 1.01 * self.error + merge_error * self.loss if merge_error else self.error
        # Terms that underflow, then relative errors. The 16 covers those in the rows' weights and
        # in the constants of the loss and the penalty.
        error += float(np.max(penalty.l2_weights, initial=penalty.l2)) * UNDERFLOW**2
        error += self.n_rows * sys.float_info.min
        error += 16 * compensated_error(self.n_rows + len(coef)) * objective
        if not math.isfinite(objective + error):
            return Primal(coef, intercept, math.inf, math.inf)
        return Primal(coef, intercept, objective, error)


class DualSums(NamedTuple):
    """Sums over the rows, times their weights."""

    size: float  # of |u|
    dual_sum: float  # of u; zero without an intercept, since it then need not vanish
    norm_bound: float  # of |u| times a bound on the row's length
    n_rows: int
    n_terms: int  # the most that an entry of XTu has

    @classmethod
    def of(cls, problem: Problem, dual_coef: Floats) -> Self:
        rows = problem.rows
        size, total, norm_bound, count = dual_sums(problem.row_weights, dual_coef, rows.norm_bounds)
        dual_sum = total if problem.fit_intercept else 0
        return cls(size, dual_sum, norm_bound, len(dual_coef), count + rows.n_unordered)

    def error(self, merge_error: float) -> float:
        """Of these sums and the dual loss, relative to the sizes of their terms."""
        return compensated_error(self.n_rows) + merge_error


def exact_dual_loss(problem: Problem, dual_coef: Floats) -> DualLoss:
    terms = problem.loss, problem.targets, problem.row_weights, dual_coef
    return lambda scale: mean_dual_loss(*terms, scale)


def tabulate_dual_loss(problem: Problem, dual_coef: Floats) -> Floats:
    """Return a table that adds up over shards, for `interpolate_dual_loss`."""
    return np.array(list(map(exact_dual_loss(problem, dual_coef), KNOTS)))


def interpolate_dual_loss(table: Floats) -> DualLoss:
    """The dual loss is concave in the scale, and zero at zero, so its chords lie below it."""

    def dual_loss(scale: float) -> tuple[float, float]:
        value, size = (float(np.interp(scale, [0, *KNOTS], [0, *column])) for column in table.T)
        return value, size

    return dual_loss


def plain_dual(
    spec: ProblemSpec, sums: DualSums, dual_loss: DualLoss, XTu: Floats, merge_error: float = 0
) -> Dual:
    """Return the bound for an `XTu` that was summed without compensation."""
    if not spec.penalty:
        return Dual(-math.inf, 1)
    if not UNDERFLOW < sums.size < math.inf:
        return Dual(0, 0)
    if len(spec.penalty.zero_factors):  # their entries of XTu must be exactly zero
        return Dual(0, 1, rounding_loss=math.inf)
    # The dual variables sum to zero only up to rounding. Reducing those of the heavier sign by at
    # most this fraction would make it exact, and the bound is for that point.
    reduction = 2.01 * (abs(sums.dual_sum) / sums.size + sums.error(merge_error))
    reduction *= spec.fit_intercept
    relative_error = reduction + (plain_error(sums.n_terms) + merge_error)
    error = relative_error * (1.01 * sums.norm_bound + UNDERFLOW)
    return lower_bound(spec.penalty, sums, dual_loss, XTu, error, reduction, merge_error)


def lower_bound(
    penalty: Penalty,
    sums: DualSums,
    dual_loss: DualLoss,
    XTu: Floats,
    error: Floats | float,
    reduction: float,
    merge_error: float,
) -> Dual:
    """Return the bound at the best multiple of dual variables that satisfy all the equalities.

    Each of them falls short of the one that was summed by at most the fraction `reduction`. Their
    XTu is within `error` of that given, entry by entry; or in length, if `error` is a number.
    """
    sum_error = sums.error(merge_error)

    def least_dual_loss(scale: float) -> float:
        # It is concave and zero at zero, so reducing a variable by a fraction loses no more.
        value, size = dual_loss(scale)
        return value - (reduction + 2 * sum_error) * size - sums.n_rows * sys.float_info.min

    # Each way gives the bound, its scale, and the bound had all rounding errors been against us.
    ways = [(0.0, 0.0, 0.0)]
    by_entry = isinstance(error, np.ndarray)
    sizes = np.abs(XTu) + (error + UNDERFLOW) if penalty.l1 or by_entry else EMPTY
    least_sizes = np.maximum(np.abs(XTu) - error, 0) if penalty.l1 or by_entry else EMPTY
    if penalty.l2:
        if by_entry:
            longest, shortest = (length_bound(penalty.excess(v)) for v in (sizes, least_sizes))
        else:
            length = length_bound(penalty.excess(XTu))
            spread = float(error) / math.sqrt(penalty.least_factor)
            longest, shortest = length + spread, max(length - spread, 0)
        value = least_dual_loss(1)
        bound, scale = _best_scale(value, longest, penalty.l2)
        ways.append((bound, scale, _best_scale(value, shortest, penalty.l2)[0]))
    if penalty.l1:
        scale = penalty.dual_scale(sizes) * (1 - 8 * UNIT_ROUNDOFF)
        if scale > UNDERFLOW and 0 < (bound := least_dual_loss(scale)) < math.inf:
            ways.append((bound, scale, bound * penalty.dual_scale(least_sizes) / scale))
    bound, scale, _ = max(ways)
    rounding_loss = max(hoped for _, _, hoped in ways) - bound
    # The factor covers these few operations, and rounding in the weights and the constants.
    return Dual(bound * (1 - 8 * sum_error), scale, rounding_loss, error, sizes)


def _best_scale(dual_loss: float, length: float, l2: float) -> tuple[float, float]:
    """Maximise  s dual_loss - s^2 length^2 / (2 l2)  over s in [0, 1]. Return it, and s."""
    quadratic = length * (length / l2)
    if not (quadratic < math.inf and 0 < dual_loss < math.inf):
        return 0, 0
    scale = dual_loss / quadratic if quadratic > dual_loss else 1
    return scale * (dual_loss - scale * quadratic / 2), scale

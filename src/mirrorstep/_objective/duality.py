"""The two sides of a duality gap, from sums over the rows, with their rounding errors.

For any pulls u_i in the loss's range, and v = sum_i share_i u_i x_i, the optimum is at least

    sum_i share_i worth(u_i) - |soft(v, l1)|^2 / (2 l2)

provided that sum_i share_i u_i = 0 if there is an intercept. The last term is zero if no entry of v
exceeds l1, and that is required if l2 is zero. The rows may have been summed in several parts.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.linear.certificate import accurate_dot, mean_loss
from .._utils.types import Floats
from .problem import Problem, penalty

_ROUNDING = 2.0**-53
# Squares of numbers below this underflow, so every computed length is raised by it.
_UNDERFLOW = 1e-150
# A costlier bound on rounding errors is worth a pass over X if the cheap one takes this much of the
# gap.
NOTICEABLE = 0.1


@dataclass(frozen=True)
class Primal:
    """A model. Its exact objective is within `error` of `objective`."""

    coef: Floats
    intercept: float
    objective: float
    error: float

    def gap(self, lower_bound: float) -> float:
        return math.nextafter((self.objective - lower_bound) + self.error, math.inf)

    def within(self, lower_bound: float, tol: float, usual_loss: float) -> bool:
        """No gap can be a fraction of an objective of zero, so a fit exact to rounding will do."""
        exact = self.objective <= self.error <= 1e-12 * usual_loss
        return self.gap(lower_bound) <= tol * self.objective or exact

    def beats(self, rival: "Primal") -> bool:
        # Rounding alone must not bring weights into an empty model.
        handicap = 0 if rival.coef.any() else self.error + rival.error
        return self.objective + handicap <= rival.objective


class PullSums(NamedTuple):
    """Sums over the rows, weighted by their shares."""

    total: float  # of the pulls' sizes
    net: float  # of the pulls
    reach: float  # of their sizes times the rows' magnitudes
    n_rows: int


class Bound(NamedTuple):
    value: float  # below the optimum; minus infinity if there is no penalty
    scale: float  # of the pulls that prove it
    blur: Floats | float = 0  # the most that rounding may have hidden of each entry of v
    forfeit: float = 0  # how much higher the bound would be, had v been exact


def plain_error(n_terms: int) -> float:
    """Bound the error of a sum of products in any order, relative to the sum of their sizes."""
    return 1.01 * (n_terms + 6) * _ROUNDING


def compensated_error(n_terms: int) -> float:
    """The same for a compensated sum (Ogita, Rump and Oishi), with a few roundings to spare."""
    return 8 * _ROUNDING + plain_error(n_terms) ** 2


def _length(vector: Floats) -> float:
    """Bound a vector's length from above."""
    squared = accurate_dot(vector, vector)
    return math.sqrt(squared * (1 + compensated_error(len(vector)))) + _UNDERFLOW


def sum_losses(
    problem: Problem, coef: Floats, intercept: float, scores: Floats, sizes: Floats | None
) -> tuple[float, float]:
    """Return the rows' loss and its error. Compensated scores come with their terms' `sizes`."""
    rows = problem.rows
    score_error = (plain_error if sizes is None else compensated_error)(rows.longest)
    if sizes is None:
        sizes = (rows.magnitudes + _UNDERFLOW) * _length(coef)
    sizes += sys.float_info.min * rows.longest  # a product that underflows
    return mean_loss(
        problem.loss, problem.targets, problem.shares, scores, intercept, sizes, score_error
    )


def add_penalty(
    coef: Floats, intercept: float, loss: float, error: float, l1: float, l2: float, n_rows: int
) -> Primal:
    objective = loss + penalty(coef, l1, l2)
    # Terms that underflow, then relative errors. The 16 covers those in the shares and strengths.
    error += l2 * _UNDERFLOW**2 + n_rows * sys.float_info.min
    error += 16 * compensated_error(n_rows + len(coef)) * objective
    if not math.isfinite(objective + error):
        return Primal(coef, intercept, math.inf, math.inf)
    return Primal(coef, intercept, objective, error)


def sum_pulls(problem: Problem, pulls: Floats) -> PullSums:
    """`net` is zero without an intercept, since the pulls then need not balance."""
    shares, sizes = problem.shares, np.abs(pulls)
    net = accurate_dot(shares, pulls) if problem.fit_intercept else 0
    reach = accurate_dot(shares * sizes, problem.rows.magnitudes)
    return PullSums(accurate_dot(shares, sizes), net, reach, len(pulls))


@dataclass(frozen=True)
class Witness:
    """All that a lower bound needs to know of pulls in the loss's range."""

    sums: PullSums
    sum_error: float  # of those sums and of `worth`, relative to the sizes of their terms
    # At most the pulls' worth at a scale in (0, 1], and the sum of the sizes of its terms.
    worth: Callable[[float], tuple[float, float]]
    combination: Floats
    # Relative to each column's sum of absolute terms. Unless `column_sizes` gives those, the rows'
    # lengths bound them all.
    combination_error: float
    column_sizes: Floats | None

    def lower_bound(self, l1: float, l2: float, balanced: bool) -> Bound:
        sums, sum_error, combination = self.sums, self.sum_error, self.combination
        if not (l1 > 0 or l2 > 0):
            return Bound(-math.inf, 1)
        if not _UNDERFLOW < sums.total < math.inf:
            return Bound(0, 0)

        # The pulls balance only up to rounding. Shrinking the heavier sign by a fraction of at most
        # `imbalance` would balance them exactly; the bound is for that exactly feasible point.
        imbalance = 2.01 * (abs(sums.net) / sums.total + sum_error) if balanced else 0.0
        reach = 1.01 * sums.reach + _UNDERFLOW
        errors = imbalance * reach, (imbalance + self.combination_error) * reach

        def worth(scale: float) -> float:
            # It is concave and zero at zero, so shrinking a pull by a fraction loses no more.
            value, size = self.worth(scale)
            return value - (imbalance + 2 * sum_error) * size - sums.n_rows * sys.float_info.min

        # Each way gives (bound, scale, the bound had the combination been exact).
        ways = [(0.0, 0.0, 0.0)]
        if l2 > 0:
            length = _length(combination - combination.clip(-l1, l1) if l1 else combination)
            value = worth(1)
            (ideal, _), (bound, scale) = (_best_scale(value, length + e, l2) for e in errors)
            ways.append((bound, scale, ideal))
        blur: Floats | float = errors[1] + _UNDERFLOW
        if self.column_sizes is not None:
            blur = 1.01 * (imbalance + self.combination_error) * self.column_sizes + _UNDERFLOW
        if l1 > 0 and (largest := float((np.abs(combination) + blur).max())) < math.inf:
            scale = l1 / max(largest, l1) * (1 - 8 * _ROUNDING)
            if scale > _UNDERFLOW and 0 < (bound := worth(scale)) < math.inf:
                widest = l1 / max(float(np.abs(combination).max()), l1)
                ways.append((bound, scale, bound * widest / scale))
        bound, scale, _ = max(ways)
        forfeit = max(ideal for _, _, ideal in ways) - bound
        # The factor covers these few operations, and rounding in the shares and strengths.
        return Bound(bound * (1 - 8 * sum_error), scale, blur, forfeit)


def _best_scale(worth: float, length: float, l2: float) -> tuple[float, float]:
    """Maximise  scale worth - scale^2 length^2 / (2 l2)  over [0, 1]. Return it, and the scale."""
    quadratic = length * (length / l2)
    if not (quadratic < math.inf and 0 < worth < math.inf):
        return 0, 0
    scale = worth / quadratic if quadratic > worth else 1
    return scale * (worth - scale * quadratic / 2), scale

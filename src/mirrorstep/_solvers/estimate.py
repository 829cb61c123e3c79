"""Parts of a solver's own estimate of the gap, by which it asks for a check. They prove nothing."""

import numpy as np

from .._kernels.linear.certificate import accurate_dot
from .._objective.problem import ProblemSpec
from .._objective.statistics import DataStats
from .._utils.types import Floats


def penalty_gap(spec: ProblemSpec, coef: Floats, XTu: Floats, mean_loss: float) -> float:
    """Return the penalty's Fenchel-Young gap: with XTu as it is, or scaled into the dual range."""
    loss, penalty, gaps = spec.loss, spec.penalty, []
    if len(penalty.zero_factors):
        XTu = XTu.copy()
        XTu[penalty.zero_factors] = 0
    product = accurate_dot(XTu, coef)
    if penalty.l2:
        gaps.append(penalty.conjugate(XTu) - product)
    if penalty.l1:
        scale = penalty.dual_scale(XTu)
        # Where no dual variable rests at an outer bound, scaling them costs only in second order.
        order = 2 if loss.strictly_convex or not loss.lipschitz else 1
        gaps.append(mean_loss * (1 - scale) ** order - scale * product)
    return max(penalty.value(coef) + min(gaps), 0)


def unpenalised_gap(
    spec: ProblemSpec, stats: DataStats, XTu: Floats, dual_sum: float, curvature: float
) -> float:
    """Return about what steps in the unpenalised weights would gain, were those uncorrelated."""
    if len(columns := spec.penalty.zero_factors) == 0:
        return 0
    centre, variances = stats.columns.centre[columns], stats.columns.variances[columns]
    slopes = (XTu[columns] - dual_sum * centre)[variances > 0]
    return float(np.sum(slopes * slopes / variances[variances > 0])) / curvature

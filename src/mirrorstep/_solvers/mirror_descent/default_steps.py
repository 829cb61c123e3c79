"""The step sizes that mirror descent takes from the data, and their constants."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._objective.problem import Problem
from ..._rules.blocks import Blocks
from ...steps import InverseSqrt, SelfTuned, StepRule

# The intercept is a constant column whose square is this part of a row's mean squared length. It is
# small because every row shares the intercept, and its noise.
INTERCEPT_SCALE = 0.03
# This multiple of l2 over the curvature is added to that. It keeps steps of 1 / (l2 t) from dying
# away before the intercept, which has no penalty to curve it, has arrived.
INTERCEPT_FLOOR = 16
# Without strong convexity, the first step is this many times the one that fits a typical row.
CONVEX_STEP = 16
# The square root of the factor in the first self-tuned step. Gradients that grow with the residual
# feed on their own noise, and get the second.
BOUNDED_STEP, GROWING_STEP = 2, 0.7


class StepScales(NamedTuple):
    """What the default steps take from the data. A run keeps those of its first rows."""

    radius: float  # the greatest row length, each row times its weight over the mean weight
    mean_square: float  # of the rows' lengths
    inverse_curvature: float  # the problem's
    horizon: float  # the steps planned

    @classmethod
    def of(cls, problem: Problem, max_epochs: int) -> Self:
        weights, squares = problem.row_weights, problem.rows.squared_norms
        n_rows = int(np.count_nonzero(weights > 0))
        radius = n_rows * float(np.max(weights * np.sqrt(squares)))
        mean_square = accurate_dot(weights, squares)
        return cls(radius, mean_square, problem.inverse_curvature, max_epochs * n_rows)


def intercept_rate(problem: Problem, scales: StepScales) -> float:
    """Return the factor on the intercept's steps."""
    if not problem.fit_intercept:
        return 0
    floor = INTERCEPT_FLOOR * problem.penalty.l2 * scales.inverse_curvature
    return INTERCEPT_SCALE * scales.mean_square + floor or 1


def _representable(step: float) -> float:
    return min(max(float(step), 1e-300), 1e300)


def convex_rule(scales: StepScales) -> StepRule:
    """Return steps for an objective that is not strongly convex."""
    first = CONVEX_STEP * scales.inverse_curvature / (scales.mean_square or 1)
    return InverseSqrt(_representable(first))


def tuned_rule(
    step: StepRule | None, problem: Problem, scales: StepScales, blocks: Blocks
) -> StepRule:
    """Fill in what a self-tuned rule leaves to the solver: the blocks' effect and the first step.

    For the hinge, |w*| <= 1 / sqrt(l2). With weighted rows no longer than r, Proposition 1 of
    Majlesinasab, Yousefian and Pourhabib gives eta_0 = 4 p_min sum_i (1 / p_i) / (r + sqrt(l2))^2.
    Other losses are put on the hinge's scale by their curvature.
    """
    l2 = problem.penalty.l2
    if step is None:
        step = SelfTuned(l2) if l2 else convex_rule(scales)
    if type(step) is not SelfTuned:
        return step
    rarest = float(blocks.probabilities.min())
    first = step.eta0
    if first is None:
        ratios = float(np.sum(rarest / blocks.probabilities))
        gradient_bound = scales.radius / math.sqrt(scales.inverse_curvature)
        gradient_bound += math.sqrt(l2 or step.mu)
        factor = GROWING_STEP if problem.loss.smooth and problem.loss.upper > 1 else BOUNDED_STEP
        first = _representable(ratios * np.square(factor / gradient_bound))
        # The weights are not projected onto a ball, so the limit stays that of a single block.
        first = min(first, 0.5 / max(l2, step.mu))
    return SelfTuned(rarest * step.mu, first)

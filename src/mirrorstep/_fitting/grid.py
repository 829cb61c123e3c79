"""A grid of penalties that suits the data."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .._kernels.linear.certificate import accurate_dot
from .._objective.certificate import Check, certify
from .._objective.intercept import empty_model
from .._objective.problem import Problem
from .._utils.checks import check_integer, check_reals
from .._utils.types import Floats
from .in_memory import Task

# An L2 penalty never empties a model. It starts where the weights can gain at most this share of
# the objective.
LEAST_GAIN = 0.05
# How far down the grid reaches, with an L1 part and without.
L1_SPAN, L2_SPAN = 1e-2, 1e-4
# For the weak end, no column counts as more than so many times as wide as the narrow ones, which
# hold this share of X's non-zeros.
WIDEST, NARROW = 5, 0.02


def choose_alphas(task: Task, alphas: ArrayLike) -> Floats:
    """Return the given penalties, or that many from the data. The strongest comes first."""
    if task.options.l1_ratio is None:
        raise ValueError("penalty=None has no alpha to vary")
    if isinstance(alphas, Integral):
        grid = np.geomspace(*_ends(task), check_integer("alphas", alphas))
    else:
        grid = check_reals("alphas", alphas)
        if grid.ndim != 1:
            raise ValueError(f"alphas must be a count or a list of penalties, got {alphas!r}")
    for alpha in grid:
        task.options.strengths(float(alpha))
    return np.array(np.sort(grid)[::-1])


def _ends(task: Task) -> tuple[float, float]:
    """The weak end is measured as if wide columns did not drown the others."""
    ratio, (variances, filled) = task.options.l1_ratio or 0, task.survey.spread
    if not (varying := (variances > 0) & (filled > 0)).any():
        return 1, L2_SPAN
    widths = np.sqrt(variances[varying] / filled[varying])  # being rare does not make one narrow
    narrow = np.quantile(widths, NARROW, weights=filled[varying], method="inverted_cdf")
    capped = np.zeros(len(variances))
    capped[varying] = np.minimum(WIDEST * narrow / widths, 1)

    strongest = weakest = 0.0
    for k in range(task.labels.n_problems):
        problem = task.problem(k, ratio, 1 - ratio)
        check = certify(problem, empty_model(problem))
        slopes = check.dual.combination * varying
        strongest = max(strongest, _emptying(problem, check, slopes))
        weakest = max(weakest, _emptying(problem, check, capped * slopes))
    span = L1_SPAN if ratio else L2_SPAN
    if ratio and task.survey.n_weighted > len(variances):
        span /= 10
    if not 1e-290 < span * weakest <= strongest < math.inf:
        return 1, span  # X says nothing about y, so any penalty will do
    return strongest, span * weakest


def _emptying(problem: Problem, check: Check, slopes: Floats) -> float:
    """Return an alpha that leaves the model empty, or nearly so. The problem's own alpha is 1."""
    if problem.l1:
        return float(np.abs(slopes).max()) / problem.l1 * (1 + 1e-9)
    return accurate_dot(slopes, slopes) / (2 * LEAST_GAIN * check.primal.objective or math.inf)

"""Where a warm solver begins: at a point that was checked, or at a guess from a path's last two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.linear.losses import feasible_pulls
from .._objective.certificate import Check
from .._objective.problem import Problem
from .._utils.types import Floats

# About how far from the optimum a guess along a path is, relative to its objective.
_GUESS_ERROR = 0.02


class Opening(NamedTuple):
    """Nothing here is a proof."""

    coef: Floats
    intercept: float
    scores: Floats  # X @ coef
    objective: float  # roughly
    gap: float
    pulls: Floats  # in the loss's range
    combination: Floats  # X^T (shares * pulls)

    @classmethod
    def at(cls, check: Check) -> "Opening":
        primal, dual = check.primal, check.dual
        model = primal.coef, primal.intercept, check.scores, primal.objective, check.gap
        return cls(*model, dual.scale * dual.pulls, dual.scale * dual.combination)


def extrapolate(
    problem: Problem, earlier: Check, latest: Check, alphas: Sequence[float]
) -> Opening:
    """Guess the answer at the third penalty from those at the first two.

    A lasso's path is piecewise linear in alpha, and so are the pulls at a kink. Otherwise pulls
    move like its logarithm while the penalty is strong, and like alpha itself once it is weak.
    Scores and sums are linear in what is extrapolated, so only rows with clipped pulls are read.
    """
    curved = problem.loss.smooth and not problem.l1
    before, after = np.diff(np.sqrt(alphas) if curved else alphas)
    ahead = min(float(after / before), 1)
    # With only an L2 penalty, it is alpha times the weights that follows the pulls.
    first, second = (1, 1) if problem.l1 else (alphas[0] / alphas[2], alphas[1] / alphas[2])

    def onward(old: Floats, new: Floats) -> Floats:
        return new + ahead * (new - old)

    coef = onward(first * earlier.primal.coef, second * latest.primal.coef)
    scores = onward(first * earlier.scores, second * latest.scores)
    intercept = (1 + ahead) * latest.primal.intercept - ahead * earlier.primal.intercept
    free = onward(earlier.dual.pulls, latest.dual.pulls)
    pulls = feasible_pulls(problem.loss, problem.targets, problem.shares, free, False)
    combination = onward(earlier.dual.combination, latest.dual.combination)
    combination += problem.combine(problem.shares * (pulls - free))
    objective = latest.primal.objective
    return Opening(coef, intercept, scores, objective, _GUESS_ERROR * objective, pulls, combination)

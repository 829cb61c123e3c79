"""Where a warm solver begins: at a point that was checked, or at a guess from a path's last two."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._objective.duality import Check
from .._objective.problem import Problem
from .._utils.types import Floats

# About how far from the optimum a guess along a path is, relative to its objective.
_GUESS_ERROR = 0.02


class WarmStart(NamedTuple):
    """Nothing here is a proof."""

    coef: Floats
    intercept: float
    scores: Floats  # X @ coef
    objective: float  # roughly
    gap: float
    dual_coef: Floats  # in the loss's dual range
    XTu: Floats

    @classmethod
    def at(cls, check: Check) -> Self:
        primal, dual = check.primal, check.dual
        model = primal.coef, primal.intercept, primal.scores, primal.objective, check.gap
        return cls(*model, dual.scale * dual.dual_coef, dual.scale * dual.XTu)


def extrapolate(
    problem: Problem, earlier: Check, latest: Check, alphas: Sequence[float]
) -> WarmStart:
    """Guess the answer at the third penalty from those at the first two.

    A lasso's path is piecewise linear in alpha, and so are the dual variables at a kink. Otherwise
    those move like its logarithm while the penalty is strong, and like alpha itself once it is
    weak.
    Scores and XTu are linear in what is extrapolated, so only rows that are clipped are read.
    Extrapolation of a higher order brings no more guesses within the tolerance.
    """
    penalty = problem.penalty
    curved = problem.loss.smooth and not penalty.l1
    before, after = np.diff(np.sqrt(alphas) if curved else alphas)
    ahead = min(float(after / before), 1)
    # With only an L2 penalty on every weight, it is alpha times the weights that follows XTu.
    proportional = not penalty.l1 and len(penalty.zero_factors) == 0
    first, second = (alphas[0] / alphas[2], alphas[1] / alphas[2]) if proportional else (1, 1)

    def onward(old: Floats, new: Floats) -> Floats:
        return new + ahead * (new - old)

    coef = onward(first * earlier.primal.coef, second * latest.primal.coef)
    scores = onward(first * earlier.primal.scores, second * latest.primal.scores)
    intercept = (1 + ahead) * latest.primal.intercept - ahead * earlier.primal.intercept
    unclipped = onward(earlier.dual.dual_coef, latest.dual.dual_coef)
    dual_coef = problem.clip_duals(unclipped)
    XTu = onward(earlier.dual.XTu, latest.dual.XTu) + problem.XTu(dual_coef - unclipped)
    objective = latest.primal.objective
    return WarmStart(coef, intercept, scores, objective, _GUESS_ERROR * objective, dual_coef, XTu)

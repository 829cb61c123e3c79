"""The constants of dual ascent on a problem, whether its rows are swept alone or jointly."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.linear.sdca import make_variables
from ..._objective.losses import Loss
from ..._objective.problem import Problem
from ..._objective.statistics import Centring, Survey

# The first sweep is a stochastic primal start if a row's whole pull moves its own margin by less
# than this on average: |x|^2 / (alpha n). The start acts as if some rows had gone before it.
STRONG_PENALTY = 1 / 8
HEAD_START = 0.05
# The augmented Lagrangian's least stiffness, as a fraction of a typical row's squared length.
SOFTEST = 0.02
# Weights in float32 serve down to this relative gap.
FLOAT32_GAP = 1e-4


class Terms(NamedTuple):
    """`_kernels/ascent.pxd` says what they mean."""

    loss: Loss
    shrinkage: float = 0  # l1 / l2
    centre_norm: float = 0  # squared
    # The least, first and greatest stiffness: zeros if there is no intercept.
    softest: float = 0
    stiffness: float = 0
    stiffest: float = 0
    head_start: float = 0

    @classmethod
    def of(cls, problem: Problem, survey: Survey, cold: bool) -> "Terms":
        centring = centring_for(problem, survey)
        strong = cold and own_effect(problem, survey) < STRONG_PENALTY
        return cls(
            problem.loss,
            problem.l1 / problem.l2,
            centring.centre_norm,
            *_stiffnesses(problem, centring.typical, survey.n_weighted),
            HEAD_START * survey.n_weighted if strong else 0,
        )


def centring_for(problem: Problem, survey: Survey) -> Centring:
    return survey.uncentred if problem.l1 else survey.centred


def own_effect(problem: Problem, survey: Survey) -> float:
    """Return how far a typical row's pull moves its own score, in typical residuals."""
    return centring_for(problem, survey).mean_effect / problem.l2 / problem.stiffness


def variables_of(problem: Problem, survey: Survey) -> NDArray[np.void]:
    centring = centring_for(problem, survey)
    lengths = centring.squared_norms, centring.along_centre
    return make_variables(problem.targets, problem.shares, problem.l2, *lengths)


def gap_left(problem: Problem, survey: Survey) -> float:
    """Return about how much of the gap that a sweep meets is left after it.

    A smooth loss loses most of it, and the more the less a row's pull moves its own score.
    """
    return max(0.6 - 0.6 / (1 + own_effect(problem, survey)), 0.03) if problem.loss.smooth else 1


def _stiffnesses(problem: Problem, typical: float, n_rows: int) -> tuple[float, float, float]:
    if not problem.fit_intercept:
        return 0, 0, 0
    # At a stiffness of `strength` n, one row's pull moves the intercept by a typical residual. A
    # strong penalty leaves nothing else to move it, so the stiffness must be able to approach that.
    strength = problem.l2 * problem.stiffness
    least = max(SOFTEST * typical, 1e-12 * strength)
    return least, max(least, strength * math.sqrt(n_rows)), max(typical, strength * n_rows)


def suits_float32(problem: Problem, survey: Survey) -> bool:
    """Whether the weights will be far inside its range, and no sum of pulls cancels much."""
    centring, typical = centring_for(problem, survey), survey.uncentred.typical
    if not all(1e-10 < size < 1e10 for size in (problem.l2, problem.residual, problem.stiffness)):
        return False
    return (
        1e-10 < typical <= survey.longest_square < 1e10
        and centring.centre_norm <= 10 * centring.typical
        and survey.longest_square < 1e3 * typical
        and own_effect(problem, survey) < 100
    )

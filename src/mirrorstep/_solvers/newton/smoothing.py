"""The augmented Lagrangian method, which smooths a loss's kinks and keeps the optimum where it is.

A proximal term  mu (u - multiplier)^2 / 2  on each dual variable turns the loss into a shifted
Moreau envelope. Once Newton steps have nearly solved that smooth problem, the multipliers move to
the dual variables found, and mu falls. Li, Sun and Toh, "A Highly Efficient Semismooth Newton
Augmented Lagrangian Method for Solving Lasso Problems", has the scheme for the other side.
"""

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.losses import SmoothedLoss
from ..._objective.losses import Loss
from ..._objective.problem import Problem, ProblemSpec
from ..._utils.types import Floats
from .constants import (
    COLD_MU,
    COLLAPSE,
    EASY_FACTOR,
    EASY_STEPS,
    FAIR_FACTOR,
    FAIR_STEPS,
    MIN_MU,
    SOLVED,
)


def proximal_term(mu: float, row_weights: Floats, dual_coef: Floats, multipliers: Floats) -> float:
    moves = dual_coef - multipliers
    return mu / 2 * accurate_dot(row_weights * moves, moves)


def natural_mu(spec: ProblemSpec, objective: float) -> float:
    """A tiny objective, as on separable data, means tiny dual variables, which need a large mu."""
    if spec.penalty and 0 < objective < spec.null_loss / COLLAPSE:
        return spec.inverse_curvature * min(0.1 * spec.null_loss / objective, 1e30)
    return spec.inverse_curvature


class Smoothing:
    """The schedule of mu, which begins at a `fraction` of its `natural` size.

    A loss that is smooth enough as it is gets a mu of zero.
    """

    def __init__(self, loss: Loss, natural: float, fraction: float = COLD_MU) -> None:
        self.loss, self.natural = loss, natural
        self.mu = fraction * natural if loss.smoothable and natural > 4 * loss.smoothing else 0
        self.n_steps = 0  # since the multipliers were updated

    @property
    def max_curvature(self) -> float:
        return self.loss.max_curvature(self.mu)

    def solved(self, predicted_decrease: float, proximal_term: float) -> bool:
        return predicted_decrease <= SOLVED * proximal_term

    def decrease(self) -> None:
        """Go on to the next smooth problem."""
        easy, fair = self.n_steps <= EASY_STEPS, self.n_steps <= FAIR_STEPS
        mu = max(
            (EASY_FACTOR if easy else FAIR_FACTOR if fair else 1) * self.mu, MIN_MU * self.natural
        )
        self.mu, self.n_steps = mu if mu > self.loss.smoothing else 0, 0


class AugmentedLagrangian(Smoothing):
    """The schedule with its multipliers, for rows in memory and an objective of the given size."""

    def __init__(
        self,
        problem: Problem,
        objective: float,
        multipliers: Floats | None = None,
        fraction: float = COLD_MU,
    ) -> None:
        self.problem, self.objective = problem, objective
        super().__init__(problem.loss, natural_mu(problem, objective), fraction)
        self._centre_on(np.zeros(problem.rows.n_rows) if multipliers is None else multipliers)

    def _centre_on(self, multipliers: Floats) -> None:
        problem, self.multipliers = self.problem, multipliers
        terms = problem.loss, problem.targets, problem.row_weights
        self.smoothed = SmoothedLoss(*terms, multipliers, self.mu)

    def needs_restart(self, objective: float) -> bool:
        collapsed = objective < self.objective / COLLAPSE
        return collapsed and bool(self.problem.penalty) and self.loss.smoothable

    def proximal_term(self, dual_coef: Floats) -> float:
        return proximal_term(self.mu, self.problem.row_weights, dual_coef, self.multipliers)

    def update(self, dual_coef: Floats) -> None:
        self.decrease()
        self._centre_on(dual_coef)

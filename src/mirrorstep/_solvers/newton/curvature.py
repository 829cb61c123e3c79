"""The quadratic model of Newton's method on shards, and its form with the exact Hessian.

A point is the weights followed by the score at the centre, which decouples the intercept.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._objective.statistics import DataStats
from ..._shards.problem import ShardedSpec
from ..._utils.types import Floats, Integers
from .active_set import solve_dense
from .constants import FIRST_DAMPING
from .jobs import Derivatives


class Curvature(ABC):
    """The `fixed` weights do not move, and nor do those of constant columns."""

    def __init__(self, spec: ShardedSpec, stats: DataStats, fixed: Integers) -> None:
        self.variances = np.append(stats.columns.variances, float(spec.fit_intercept))
        self.movable = self.variances > 0
        self.movable[fixed] = False
        strengths = spec.penalty.l1_weights, spec.penalty.l2_weights
        self.l1, self.l2 = (np.append(np.full(spec.n_features, each), 0.0) for each in strengths)

    @abstractmethod
    def direction(self, point: Floats, gradient: Floats, here: Derivatives, most: float) -> Floats:
        """Return the move that minimises the model. `most` is the loss's greatest curvature."""

    @abstractmethod
    def learn(self, step: float, move: Floats, gradient_change: Floats) -> None:
        """Take note that `step` times the last direction was taken; zero if it was no use."""


class ExactHessian(Curvature):
    """Where few rows have curvature it is singular, so it is damped until whole steps succeed."""

    damping, most_damping = FIRST_DAMPING, 1.0

    def direction(self, point: Floats, gradient: Floats, here: Derivatives, most: float) -> Floats:
        width, used = len(point) - 1, np.flatnonzero(self.movable[:-1])
        matrix = np.zeros((width, width))
        matrix[np.tri(width, dtype=bool)] = here.gram
        matrix[np.diag_indices(width)] += (self.l2 + self.damping * most * self.variances)[:-1]
        # Eliminate the intercept by a Schur complement. Centring on the rows' mean under their
        # curvature, as in memory, would need that mean first, and so another pass.
        inverse = self.variances[-1] / (here.curvature + self.damping * most)
        coupling = inverse * here.first_moment
        if inverse:
            matrix -= np.tril(np.outer(coupling, here.first_moment))
        slopes, move = gradient[:-1] - coupling * gradient[-1], np.zeros(width + 1)
        if len(used):
            matrix = np.asfortranarray(matrix[np.ix_(used, used)])
            move[used] = solve_dense(matrix, slopes[used], point[used], self.l1[used], 10**9)
        move[-1] = -inverse * gradient[-1] - coupling @ move[:-1]
        return move

    def learn(self, step: float, move: Floats, gradient_change: Floats) -> None:
        factor = 0.1 if step > 0.7 else 1 if step > 0.2 else 1 / max(step, 0.01)
        self.damping = min(max(factor * self.damping, 1e-15), self.most_damping)

"""Two quadratic models of the objective: from the Hessian itself, and from recent gradients.

A point is the weights followed by the score at the centre, which decouples the intercept.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._shards.problem import Goal, Sizes
from ..._utils.types import Floats, Integers
from .active_set import solve_dense
from .jobs import Reading

# The bounds on the pairs of steps and gradients that are kept, and the bytes that they may take.
FEWEST_PAIRS, MOST_PAIRS, PAIR_BYTES = 10, 100, 1 << 25
# The accelerated proximal steps that minimise a model with an L1 part.
PROXIMAL_STEPS = 60


class Curvature(ABC):
    def __init__(self, goal: Goal, sizes: Sizes) -> None:
        self.goal = goal
        self.variances = np.append(sizes.variances, float(goal.fit_intercept))
        self.free = self.variances > 0
        self.l1, self.l2 = (np.append(np.full(goal.n_features, s), 0) for s in (goal.l1, goal.l2))

    @abstractmethod
    def direction(self, point: Floats, gradient: Floats, here: Reading, most: float) -> Floats:
        """Return the move that minimises the model. `most` is the loss's greatest curvature."""

    @abstractmethod
    def learn(self, step: float, move: Floats, gradient_change: Floats) -> None:
        """Take note that `step` times the last direction was taken; zero if it was no use."""


class Hessian(Curvature):
    """Where few rows are curved it is singular, so it is damped until whole steps succeed."""

    damping = 1e-6

    def direction(self, point: Floats, gradient: Floats, here: Reading, most: float) -> Floats:
        width, used = len(point) - 1, np.flatnonzero(self.free[:-1])
        matrix = np.zeros((width, width))
        matrix[np.tril_indices(width)] = here.gram
        matrix[np.diag_indices(width)] += (self.l2 + self.damping * most * self.variances)[:-1]
        # Eliminate the intercept.
        inverse = self.variances[-1] / (here.curvature + self.damping * most)
        coupling = inverse * here.first_moment
        matrix -= np.tril(np.outer(coupling, here.first_moment))
        slopes, move = gradient[:-1] - coupling * gradient[-1], np.zeros(width + 1)
        if len(used):
            matrix = np.asfortranarray(matrix[np.ix_(used, used)])
            move[used] = solve_dense(matrix, slopes[used], point[used], self.l1[used], 10**9)
        move[-1] = -inverse * gradient[-1] - coupling @ move[:-1]
        return move

    def learn(self, step: float, move: Floats, gradient_change: Floats) -> None:
        factor = 0.1 if step > 0.7 else 1 if step > 0.2 else 1 / max(step, 0.01)
        self.damping = min(max(factor * self.damping, 1e-15), 1)


def count_pairs(n_features: int) -> int:
    return min(max(PAIR_BYTES // (16 * n_features), FEWEST_PAIRS), MOST_PAIRS)


class Secants(Curvature):
    """Limited-memory BFGS over the columns' variances, in the compact form of Byrd, Nocedal and
    Schnabel. With an L1 part it is the proximal quasi-Newton method of Lee, Sun and Saunders.
    """

    def __init__(self, goal: Goal, sizes: Sizes) -> None:
        super().__init__(goal, sizes)
        self.moves: list[Floats] = []
        self.changes: list[Floats] = []

    def direction(self, point: Floats, gradient: Floats, here: Reading, most: float) -> Floats:
        diagonal = self.l2 + max(here.curvature, 1e-6 * most) * self.variances
        diagonal[~self.free] = 1
        if self.moves:
            change = self.changes[-1]
            diagonal *= (change @ (change / diagonal)) / (change @ self.moves[-1])
        if self.goal.l1:
            return self._proximal(point, gradient, diagonal)
        move, factors = -gradient, []
        for earlier, change in zip(self.moves[::-1], self.changes[::-1], strict=True):
            factors.append((earlier @ move) / (earlier @ change))
            move -= factors[-1] * change
        move /= diagonal
        for earlier, change, factor in zip(self.moves, self.changes, factors[::-1], strict=True):
            move += (factor - (change @ move) / (earlier @ change)) * earlier
        return move

    def _proximal(self, point: Floats, gradient: Floats, diagonal: Floats) -> Floats:
        used = np.flatnonzero(self.free & ((point != 0) | (np.abs(gradient) > self.l1)))
        # In these units the model's matrix is  I + basis^T diag(bends) basis.
        unit = np.sqrt(diagonal)
        basis, bends = self._low_rank(unit, used)
        start, slopes, l1 = (point * unit)[used], (gradient / unit)[used], (self.l1 / unit)[used]
        step = 1 / (1 + bends.max(initial=0))
        now, ahead, age = start, start, 0
        for _ in range(PROXIMAL_STEPS if len(bends) else 1):
            moved = ahead - start
            free = ahead - step * (slopes + moved + (bends * (basis @ moved)) @ basis)
            new = free - free.clip(-step * l1, step * l1)
            age = 0 if (ahead - new) @ (new - now) > 0 else age + 1
            now, ahead = new, new + age / (age + 3) * (new - now)
        move = np.zeros(len(point))
        move[used] = np.where(now == 0, -point[used], (now - start) / unit[used])
        return move

    def _low_rank(self, unit: Floats, used: Integers) -> tuple[Floats, Floats]:
        """Return orthonormal rows over the `used` columns, and the model's excess along each."""
        if not self.moves:
            return np.zeros((0, len(used))), np.zeros(0)
        moves, changes = np.array(self.moves) * unit, np.array(self.changes) / unit
        products = moves @ changes.T
        lower = np.tril(products, -1)
        middle = np.block([[moves @ moves.T, lower], [lower.T, -np.diag(products.diagonal())]])
        sizes = np.sqrt(np.abs(middle.diagonal()))
        frame, triangle = np.linalg.qr(np.vstack([moves[:, used], changes[:, used]]).T / sizes)
        core = np.linalg.lstsq(middle / sizes / sizes[:, None], triangle.T)[0]
        bends, turns = np.linalg.eigh(-triangle @ core)
        return (frame @ turns).T, np.maximum(bends, 1e-9 - 1)

    def learn(self, step: float, move: Floats, gradient_change: Floats) -> None:
        if not step:
            self.moves, self.changes = [], []
        elif 1e-200 < move @ gradient_change < 1e200:
            kept = 1 - (FEWEST_PAIRS if self.goal.l1 else count_pairs(len(move)))
            self.moves = [*self.moves[kept:], move]
            self.changes = [*self.changes[kept:], gradient_change]

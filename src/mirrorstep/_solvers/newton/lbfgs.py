"""Limited-memory BFGS (L-BFGS), with the columns' variances as its first guess of the Hessian.

Liu and Nocedal, "On the Limited Memory BFGS Method for Large Scale Optimization". With an L1 part
it is a proximal quasi-Newton method, on the compact form of Byrd, Nocedal and Schnabel,
"Representations of Quasi-Newton Matrices and Their Use in Limited Memory Methods".
"""

from collections.abc import Callable

import numpy as np

from ..._objective.penalties import Penalty
from ..._objective.statistics import DataStats
from ..._shards.problem import ShardedSpec
from ..._utils.types import Floats, Integers
from .constants import MAX_PAIRS, MIN_PAIRS, PAIR_BYTES, PROXIMAL_STEPS
from .curvature import Curvature
from .jobs import Derivatives


def count_pairs(n_features: int) -> int:
    return min(max(PAIR_BYTES // (16 * n_features), MIN_PAIRS), MAX_PAIRS)


class Lbfgs(Curvature):
    def __init__(self, spec: ShardedSpec, stats: DataStats, fixed: Integers) -> None:
        super().__init__(spec, stats, fixed)
        self.has_l1 = spec.penalty.l1 > 0
        self.moves: list[Floats] = []
        self.changes: list[Floats] = []  # of the gradient

    def _diagonal(self, here: Derivatives, most: float) -> Floats:
        diagonal: Floats = self.l2 + max(here.curvature, 1e-6 * most) * self.variances
        diagonal[~self.movable] = 1
        return diagonal

    def _first_guess(self, here: Derivatives, most: float) -> Callable[[Floats], Floats]:
        """Return the product with the inverse of the first guess of the Hessian."""
        diagonal = self._diagonal(here, most)
        return lambda vector: vector / diagonal

    def direction(self, point: Floats, gradient: Floats, here: Derivatives, most: float) -> Floats:
        solve, scale = self._first_guess(here, most), 1.0
        if self.moves:
            change = self.changes[-1]
            scale = float((change @ solve(change)) / (change @ self.moves[-1]))
        if self.has_l1:
            return self._proximal(point, gradient, here, most, scale)
        move, factors = -gradient, []  # the two-loop recursion
        for earlier, change in zip(self.moves[::-1], self.changes[::-1], strict=True):
            factors.append((earlier @ move) / (earlier @ change))
            move -= factors[-1] * change
        move = solve(move) / scale
        for earlier, change, factor in zip(self.moves, self.changes, factors[::-1], strict=True):
            move += (factor - (change @ move) / (earlier @ change)) * earlier
        return move

    def _scaled_model(
        self, here: Derivatives, most: float, scale: float, used: Integers
    ) -> tuple[Floats, Callable[[Floats], Floats], float, int]:
        """Return units for the weights. In those, over the `used` columns, return the product with
        the model's matrix, its greatest eigenvalue, and the steps of FISTA that it takes.
        """
        unit = np.sqrt(scale * self._diagonal(here, most))
        basis, eigenvalues = self._low_rank(unit, used)

        def product(vector: Floats) -> Floats:
            return np.asarray(vector + (eigenvalues * (basis @ vector)) @ basis)

        n_steps = PROXIMAL_STEPS if len(eigenvalues) else 1
        return unit, product, 1 + float(eigenvalues.max(initial=0)), n_steps

    def _proximal(
        self, point: Floats, gradient: Floats, here: Derivatives, most: float, scale: float
    ) -> Floats:
        """Minimise the model by FISTA, restarted whenever its momentum leads uphill."""
        used = np.flatnonzero(self.movable & ((point != 0) | (np.abs(gradient) > self.l1)))
        unit, product, greatest, n_steps = self._scaled_model(here, most, scale, used)
        start, slopes = (point * unit)[used], (gradient / unit)[used]
        lasso, step = Penalty(1, 0, (self.l1 / unit)[used]), 1 / greatest
        now, ahead, age = start, start, 0
        for _ in range(n_steps):
            downhill = ahead - step * (slopes + product(ahead - start))
            new = lasso.prox(downhill, step)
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
        eigenvalues, eigenvectors = np.linalg.eigh(-triangle @ core)
        return (frame @ eigenvectors).T, np.maximum(eigenvalues, 1e-9 - 1)

    def learn(self, step: float, move: Floats, gradient_change: Floats) -> None:
        if not step:
            self.moves, self.changes = [], []
        elif 1e-200 < move @ gradient_change < 1e200:
            kept = 1 - (MIN_PAIRS if self.has_l1 else count_pairs(len(move)))
            self.moves = [*self.moves[kept:], move]
            self.changes = [*self.changes[kept:], gradient_change]

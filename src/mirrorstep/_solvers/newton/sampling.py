"""A subsampled Hessian: the outer products of a few times as many rows as it has columns.

Rows are drawn by importance: their curvature times their squared length in standardised columns.
That stands in for the leverage score, so a rare column or an outlier is not missed. Gradients stay
exact, so a poor sample can slow a fit but cannot move its optimum.

Xu, Yang, Roosta-Khorasani, Ré and Mahoney, "Sub-sampled Newton Methods with Non-uniform Sampling".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels.linear import hessian
from ..._kernels.linear.certificate import accurate_dot
from ..._objective.linalg import dense_cost, factorise, scaled_gram
from ..._objective.statistics import MemoryStats
from ..._utils.types import Floats, Integers
from .constants import (
    ENLARGEMENT,
    FLOAT32_COST,
    FORCING,
    LASSO_OVERSAMPLING,
    LEAST_EIGENVALUE,
    LEAST_SAMPLED_COST,
    MAX_DRIFT,
    OVERSAMPLING,
    ROW_COST,
    SAMPLED_SHARE,
)

Solve = Callable[[Floats], Floats]


class Plan(NamedTuple):
    cost: float  # of one subproblem; infinite if sampling does not pay
    size: int  # the rows to draw


def plan_sample(
    n_rows: int, width: int, one_pass: float, lasso: bool, growth: float = 1, float32: bool = True
) -> Plan:
    """Balance the cost of a sample against that of the passes that make up for its errors."""
    exact, best = dense_cost(n_rows, width), Plan(math.inf, 0)
    if not LEAST_SAMPLED_COST < exact < math.inf:
        return best
    for oversampling in [LASSO_OVERSAMPLING] if lasso else OVERSAMPLING:
        size = int(min(growth * oversampling * width, n_rows))
        # Each pass multiplies the error by about the square root of width / size.
        n_passes = 1 if size == n_rows else 0.5 + 2 * math.log(FORCING) / math.log(width / size)
        cost = dense_cost(size * (FLOAT32_COST if float32 else 1), width)
        best = min(best, Plan(cost + n_passes * one_pass + ROW_COST * n_rows, size))
    return best if best.cost < SAMPLED_SHARE * (exact + one_pass) else Plan(math.inf, 0)


def inclusion_probabilities(importance: Floats, size: int) -> Floats:
    """Return probabilities in proportion to importance, but at most 1, that sum to about `size`."""
    certain = np.zeros(len(importance), bool)
    for _ in range(4):  # what the cap takes from some rows goes to the others
        rest = max(float(importance.sum(where=~certain)), 1e-300)
        probabilities = np.fmin(importance / rest * max(size - int(certain.sum()), 1), 1)
        probabilities[certain] = 1
        certain = probabilities == 1
    return probabilities


@dataclass
class _Factor:
    weights: Floats
    working: Integers
    ridge: Floats
    solve: Solve


class HessianSampler:
    """It begins small and in float32, and gives up each economy that proves false."""

    def __init__(self, stats: MemoryStats) -> None:
        self.stats, self.growth, self.float32 = stats, 1.0, True
        self._kept: _Factor | None = None

    def plan(self, n_active: int, width: int, one_pass: float, lasso: bool) -> Plan:
        return plan_sample(n_active, width, one_pass, lasso, self.growth, self.float32)

    def reject(self) -> None:
        """The last sample was too poor. After a few of these, no plan pays."""
        self.growth, self.float32, self._kept = self.growth * ENLARGEMENT, False, None

    def give_up(self) -> None:
        self.growth, self.float32, self._kept = math.inf, False, None

    def is_even(self, weights: Floats) -> bool:
        """Whether all rows have the same curvature: for least squares, or at any cold start."""
        even = weights.sum() * self.stats.row_weights
        return bool(even.any() and (np.abs(weights - even) <= 1e-9 * even).all())

    def matrix(
        self, weights: Floats, working: Integers, centre: Floats, ridge: Floats, size: int
    ) -> Floats:
        """Return the lower triangle of a sample of the Hessian, with the ridge added."""
        stats = self.stats
        if self.is_even(weights):  # then all classes and penalties share it
            key = size, self.float32, working.tobytes()
            if stats.for_newton.get("key") != key:
                gram = self._gram(stats.row_weights, working, stats.columns.centre, size)
                stats.for_newton.update(key=key, gram=gram)
            matrix: Floats = weights.sum() * stats.for_newton["gram"]
        else:
            matrix = self._gram(weights, working, centre, size)
        matrix[np.diag_indices_from(matrix)] += ridge
        return matrix

    def preconditioner(
        self, weights: Floats, working: Integers, centre: Floats, ridge: Floats, size: int
    ) -> Solve | None:
        """Return a solver for that matrix, or for the last one if it will still do.

        None if the sample has no curvature in some column, which could then never move.
        """
        kept, self._kept = self._kept, None
        if kept and np.array_equal(kept.working, working) and np.array_equal(kept.ridge, ridge):
            leverage = self._leverage()
            drift = accurate_dot(leverage, np.abs(weights - kept.weights))
            if drift <= MAX_DRIFT * accurate_dot(leverage, weights):
                # Only once, since a few rows could go on drifting unseen among the rest.
                self._kept = None if drift else kept
                return kept.solve
        del kept
        matrix = self.matrix(weights, working, centre, ridge, size)
        roots = np.sqrt(matrix.diagonal())
        if not ((roots > 0) & (roots < math.inf)).all():
            return None
        solve = factorise(matrix, LEAST_EIGENVALUE / 10 if self.float32 else 0)
        if self.float32 and not _least_eigenvalue(solve, roots) > LEAST_EIGENVALUE:
            self.float32 = False
            return self.preconditioner(weights, working, centre, ridge, size)
        self._kept = _Factor(weights, working, ridge, solve)
        return solve

    def _inverse_variances(self) -> Floats:
        variances = self.stats.columns.variances
        return np.divide(1, variances, out=np.zeros(len(variances)), where=variances > 1e-300)

    def _leverage(self) -> Floats:
        stats = self.stats
        if "leverage" not in stats.for_newton:
            norms = hessian.scaled_norms(
                stats.rows, self._inverse_variances(), stats.columns.centre
            )
            # Rows without weight count in no variance, so theirs may overflow. The 1 is for rows
            # at the centre, which moves with the curvature.
            stats.for_newton["leverage"] = 1 + np.fmin(norms, 1e100)
        leverage: Floats = stats.for_newton["leverage"]
        return leverage

    def _gram(self, weights: Floats, working: Integers, centre: Floats, size: int) -> Floats:
        rows = self.stats.rows
        probabilities = inclusion_probabilities(weights * self._leverage(), size)
        # The same draws in every fit: its seed has no effect, and its classes can share a sample.
        drawn = np.flatnonzero(np.random.default_rng(0).random(rows.n_rows) < probabilities)
        variances = self.stats.columns.variances[working]
        deviations = np.sqrt(np.where(variances > 0, variances, 1))
        scaled = weights[drawn] / probabilities[drawn]
        return scaled_gram(rows, drawn, scaled, working, centre, deviations, self.float32)


def _least_eigenvalue(solve: Solve, roots: Floats) -> float:
    """Estimate it by inverse iteration, for the matrix over these roots of its diagonal."""
    vector, length = np.random.default_rng(0).standard_normal(len(roots)), 1.0
    for _ in range(3):
        vector = roots * solve(roots * vector / length)
        length = math.sqrt(accurate_dot(vector, vector))
    return 1 / length if length > 0 else 0

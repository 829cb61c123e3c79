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
from ..._objective.linalg import (
    can_factorise,
    dense_cost,
    factorise,
    scaled_gram,
    sparse_column_gram,
)
from ..._objective.statistics import MemoryStats
from ..._utils.types import Floats, Integers
from .constants import (
    ENLARGEMENT,
    FLOAT32_COST,
    FORCING,
    LASSO_OVERSAMPLING,
    LASSO_PASSES,
    LEAST_EIGENVALUE,
    LEAST_SAMPLED_COST,
    MAX_DRIFT,
    NEGLIGIBLE_COST,
    OVERSAMPLING,
    ROW_COST,
    SAMPLED_SHARE,
    SLOW_PASSES,
)

Solve = Callable[[Floats], Floats]


class HessianPlan(NamedTuple):
    """How to form a Hessian."""

    cost: float  # of the whole subproblem
    sparse: bool  # whether from the non-zeros, and not from dense panels
    size: int = 0  # the rows to draw; zero for the exact Hessian
    n_passes: float = 0  # that conjugate gradients should then take


def plan_hessian(
    n_rows: int,
    width: int,
    one_pass: float,
    sparse_row: float,
    lasso: bool,
    growth: float = 1,
    float32: bool = True,
) -> HessianPlan:
    """Return the cheapest way, given the costs of a Hessian's product and of a row's non-zeros.

    A sample's cost is balanced against that of the passes that make up for its errors.
    """
    if not can_factorise(width):
        return HessianPlan(math.inf, False)
    factorising = dense_cost(0, width)
    dense_row = dense_cost(1, width) - factorising
    sparse = sparse_row < dense_row and n_rows * dense_row > NEGLIGIBLE_COST
    exact = HessianPlan(factorising + n_rows * (sparse_row if sparse else dense_row), sparse)
    if exact.cost < LEAST_SAMPLED_COST or growth == math.inf:
        return exact
    row = min(sparse_row, dense_row * (FLOAT32_COST if float32 else 1))
    sizes = [oversampling * width * 1.0 for oversampling in OVERSAMPLING]
    if lasso:  # a step takes a few passes anyway, so the sample may as well cost as many
        sizes = [max(LASSO_OVERSAMPLING * width, LASSO_PASSES * one_pass / row)]
    plans = []
    for size in (int(min(growth * size, n_rows)) for size in sizes):
        # Each pass multiplies the error by about the square root of width / size.
        n_passes = 1 if size == n_rows else 0.5 + 2 * math.log(FORCING) / math.log(width / size)
        cost = factorising + size * row + n_passes * one_pass + ROW_COST * n_rows
        plans.append(HessianPlan(cost, row == sparse_row, size, n_passes))
    return min(plans) if min(plans).cost < SAMPLED_SHARE * (exact.cost + one_pass) else exact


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
        self._reused = False  # whether the last preconditioner was made for other weights

    def plan(
        self, n_active: int, width: int, one_pass: float, sparse_row: float, lasso: bool
    ) -> HessianPlan:
        return plan_hessian(n_active, width, one_pass, sparse_row, lasso, self.growth, self.float32)

    def review(self, plan: HessianPlan, n_passes: int) -> None:
        """Learn how many passes conjugate gradients took with the last preconditioner."""
        if n_passes > SLOW_PASSES * plan.n_passes:
            self._kept = None
            self.growth *= 1 if self._reused else math.sqrt(ENLARGEMENT)

    def reject(self) -> None:
        """The last preconditioner or sample was of no use. Three times is too often."""
        if self._reused:
            self._kept, self._reused = None, False
        elif self.growth > ENLARGEMENT:
            self.give_up()
        else:
            self._kept, self.growth = None, self.growth * ENLARGEMENT

    def give_up(self) -> None:
        self.growth, self.float32, self._kept = math.inf, False, None

    def is_even(self, weights: Floats) -> bool:
        """Whether all rows have the same curvature: for least squares, or at any cold start."""
        even = weights.sum() * self.stats.row_weights
        return bool(even.any() and (np.abs(weights - even) <= 1e-9 * even).all())

    def matrix(
        self, weights: Floats, working: Integers, centre: Floats, ridge: Floats, plan: HessianPlan
    ) -> Floats:
        """Return the lower triangle of a sample of the Hessian, with the ridge added."""
        stats = self.stats
        if self.is_even(weights):  # then all classes and penalties share it
            key = plan.size, plan.sparse, self.float32, working.tobytes()
            if stats.for_newton.get("key") != key:
                gram = self._gram(stats.row_weights, working, stats.columns.centre, plan)
                stats.for_newton.update(key=key, gram=gram)
            matrix: Floats = weights.sum() * stats.for_newton["gram"]
        else:
            matrix = self._gram(weights, working, centre, plan)
        matrix[np.diag_indices_from(matrix)] += ridge
        return matrix

    def preconditioner(
        self, weights: Floats, working: Integers, centre: Floats, ridge: Floats, plan: HessianPlan
    ) -> Solve | None:
        """Return a solver for that matrix, or for the last one if it will still do.

        None if the sample has no curvature in some column, which could then never move.
        """
        kept, self._kept, self._reused = self._kept, None, False
        if kept and np.array_equal(kept.working, working) and np.array_equal(kept.ridge, ridge):
            leverage = self._leverage()
            drift = accurate_dot(leverage, np.abs(weights - kept.weights))
            if drift <= MAX_DRIFT * accurate_dot(leverage, weights):
                # Only once, since a few rows could go on drifting unseen among the rest.
                self._kept, self._reused = None if drift else kept, drift > 0
                return kept.solve
        del kept
        matrix = self.matrix(weights, working, centre, ridge, plan)
        if not _has_curvature(matrix):
            return None
        if not (solve := self._factorise(matrix, plan)):
            return self.preconditioner(weights, working, centre, ridge, plan)
        self._kept = _Factor(weights, working, ridge, solve)
        return solve

    def model(
        self, weights: Floats, working: Integers, centre: Floats, ridge: Floats, plan: HessianPlan
    ) -> Floats | None:
        """Return that matrix to stand in for the Hessian itself, or None likewise."""
        matrix = self.matrix(weights, working, centre, ridge, plan)
        if not _has_curvature(matrix):
            return None
        if self.float32 and not plan.sparse and not self._factorise(matrix.copy("F"), plan):
            return self.model(weights, working, centre, ridge, plan)
        return matrix

    def _factorise(self, matrix: Floats, plan: HessianPlan) -> Solve | None:
        """If float32's rounding may hide the least eigenvalues, give it up and return None."""
        if plan.sparse or not self.float32:
            return factorise(matrix)
        roots = np.sqrt(matrix.diagonal())
        solve = factorise(matrix, LEAST_EIGENVALUE / 10)
        self.float32 = _least_eigenvalue(solve, roots) > LEAST_EIGENVALUE
        return solve if self.float32 else None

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

    def _gram(
        self, weights: Floats, working: Integers, centre: Floats, plan: HessianPlan
    ) -> Floats:
        rows = self.stats.rows
        probabilities = inclusion_probabilities(weights * self._leverage(), plan.size)
        # The same draws in every fit: its seed has no effect, and its classes can share a sample.
        drawn = np.flatnonzero(np.random.default_rng(0).random(rows.n_rows) < probabilities)
        if plan.sparse:
            return sparse_column_gram(rows, drawn, weights / probabilities, working, centre)
        variances = self.stats.columns.variances[working]
        deviations = np.sqrt(np.where(variances > 0, variances, 1))
        scaled = weights[drawn] / probabilities[drawn]
        return scaled_gram(rows, drawn, scaled, working, centre, deviations, self.float32)


def _has_curvature(matrix: Floats) -> bool:
    return bool(((matrix.diagonal() > 0) & (matrix.diagonal() < math.inf)).all())


def _least_eigenvalue(solve: Solve, roots: Floats) -> float:
    """Estimate it by inverse iteration, for the matrix over these roots of its diagonal."""
    vector, length = np.random.default_rng(0).standard_normal(len(roots)), 1.0
    for _ in range(3):
        vector = roots * solve(roots * vector / length)
        length = math.sqrt(accurate_dot(vector, vector))
    return 1 / length if length > 0 else 0

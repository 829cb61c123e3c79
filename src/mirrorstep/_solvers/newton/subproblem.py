"""Newton's quadratic subproblem, and three ways to solve it.

The intercept is eliminated by centring the rows on their mean, weighted by curvature. That leaves

    <gradient, d> + sum_i weight_i <x_i - centre, d>^2 / 2 + sum_j ridge_j d_j^2 / 2 + <l1, |w + d|>

in the change d of a working set of the weights w. The ridge is the L2 penalty's, plus `damping`
times the column's variance. No way of solving it minds the columns' scales or offsets.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels.linear import hessian
from ..._kernels.linear.certificate import accurate_dot
from ..._objective.linalg import can_factorise, column_gram, dense_cost
from ..._objective.problem import Problem
from ..._objective.products import add_up
from ..._objective.statistics import MemoryStats
from ..._utils.types import Floats, Integers
from .active_set import solve_dense
from .constants import FIRST_PASSES, FORCING, MAX_PASSES, NEAR, NEGLIGIBLE_COST


@dataclass(frozen=True)
class Subproblem:
    coef: Floats
    working: Integers
    l1: Floats  # for each working column
    gradient: Floats  # in all the weights, of the loss and the L2 penalty, before centring
    intercept_gradient: float
    weights: Floats  # each row's curvature, times its weight
    total: float  # of those
    damping: float
    tolerance: float  # slopes of an L1 problem that need not be reduced


class Direction(NamedTuple):
    change: Floats  # of the working weights
    scores: Floats  # X @ change
    along_centre: float  # <centre, change>
    final: bool = False  # whether the slopes were near the tolerance, and were brought down to it


class InnerSolver:
    """Takes the cheapest way for each subproblem, and learns what the iterative ways cost."""

    def __init__(self, problem: Problem, stats: MemoryStats, seed: int) -> None:
        self.problem, self.stats, self.seed = problem, stats, seed
        self.passes: float = FIRST_PASSES
        self.spent = 0.0

    def solve(self, sub: Subproblem) -> Direction:
        rows, active = self.problem.rows, np.flatnonzero(sub.weights)  # rows that have curvature
        width, part = len(sub.working), len(active) / rows.n_rows
        if width == 0:
            return Direction(np.zeros(0), np.zeros(rows.n_rows), 0)
        one_pass = 2 * part * rows.n_entries + 16 * width
        direct = dense_cost(len(active), width) + 2 * one_pass
        by_columns = self.problem.penalty.l1 > 0
        dense = rows.n_entries == rows.n_rows * rows.n_features
        if by_columns and not dense:
            one_pass = 2 * part * self.stats.column_cache.counts[sub.working].sum() + 16 * width
        elif by_columns:
            one_pass *= width / rows.n_features
        # A copy of dense columns would take more memory than their Hessian.
        smaller = by_columns and dense and width <= rows.n_rows / 2 and can_factorise(width)
        if smaller or direct <= self.passes * one_pass + NEGLIGIBLE_COST:
            self.spent += direct * (5 if by_columns else 1)
            return self._factorise(sub, active)
        most = min(direct / one_pass, MAX_PASSES)
        if by_columns:
            direction, passes = self._coordinate_descent(sub, most, one_pass / 2)
        else:
            direction, passes = self._conjugate_gradients(sub, active, most)
        self.spent += passes * one_pass
        self.passes = passes if passes < most else 4 * max(self.passes, most)
        return direction

    def _plain_centre(self) -> Floats:
        stats = self.stats
        return stats.columns.centre if self.problem.fit_intercept else np.zeros(stats.n_features)

    def _centre(self, sub: Subproblem) -> Floats:
        if self.problem.fit_intercept and sub.total > 0:
            return self.problem.rmatvec(sub.weights / sub.total)
        return self._plain_centre()

    def _ridge(self, sub: Subproblem) -> Floats:
        penalty = self.problem.penalty
        ridge = penalty.times_factors(np.full(len(sub.working), float(penalty.l2)), sub.working)
        if sub.damping == 0:
            return ridge
        return ridge + sub.damping * self.stats.columns.variances[sub.working]

    def _through_rows(self, sub: Subproblem, change: Floats, centre: Floats) -> Direction:
        padded = np.zeros(len(sub.coef))
        padded[sub.working] = change
        return Direction(change, self.problem.matvec(padded), accurate_dot(centre, padded))

    def _hessian_times(
        self, sub: Subproblem, active: Integers, vector: Floats, centre: Floats
    ) -> Floats:
        rows, along_centre = self.problem.rows, accurate_dot(centre, vector)

        def part(start: int, stop: int) -> Floats:
            return hessian.product(rows, active[start:stop], sub.weights, vector, along_centre)

        return add_up(rows, part, len(active), self.problem.n_threads)

    def _factorise(self, sub: Subproblem, active: Integers) -> Direction:
        working, centre = sub.working, self._centre(sub)
        matrix = column_gram(self.problem.rows, active, sub.weights, working, centre)
        matrix[np.diag_indices_from(matrix)] += self._ridge(sub)
        gradient = (sub.gradient - sub.intercept_gradient * centre)[working]
        change = solve_dense(matrix, gradient, sub.coef[working], sub.l1, len(active))
        return self._through_rows(sub, change, centre)

    def _conjugate_gradients(
        self, sub: Subproblem, active: Integers, most: float
    ) -> tuple[Direction, float]:
        """Solve with the diagonal as the preconditioner. Without an L1 part only."""
        rows, working, centre = self.problem.rows, sub.working, self._centre(sub)
        ridge, inverse = np.zeros((2, rows.n_features))
        ridge[working] = self._ridge(sub)
        diagonal = (hessian.diagonal(rows, sub.weights, centre)[0] + ridge)[working]
        inverse[working] = np.where(diagonal > 0, 1 / diagonal, 0)
        residual = sub.intercept_gradient * centre - sub.gradient
        change, direction = np.zeros(rows.n_features), inverse * residual
        size = accurate_dot(direction, residual)
        enough, passes = FORCING**2 * size, 0
        while size > enough and passes < most:
            image = self._hessian_times(sub, active, direction, centre)
            image += ridge * direction
            passes += 1
            if not (curvature := accurate_dot(direction, image)) > 0:
                break
            change += size / curvature * direction
            residual -= size / curvature * image
            scaled = inverse * residual
            size, before = accurate_dot(scaled, residual), size
            direction = scaled + size / before * direction
        return self._through_rows(sub, change[working], centre), passes

    def _gather(self, sub: Subproblem) -> None:
        """Copy the working columns, and some that are about to enter, to spare another pass."""
        cache, penalty = self.stats.column_cache, self.problem.penalty
        if cache.gathered[sub.working].all():
            return
        slopes = penalty.over_factors(np.abs(sub.gradient))
        likely = np.flatnonzero(~cache.gathered & (slopes > penalty.l1 / 2))
        likely = likely[np.argsort(-slopes[likely])]
        likely = likely[cache.counts[likely].cumsum() <= cache.counts[sub.working].sum() / 2]
        cache.gather(np.union1d(sub.working, likely))

    def _coordinate_descent(
        self, sub: Subproblem, most: float, entries: float
    ) -> tuple[Direction, float]:
        """Solve on a column-wise copy of the working columns."""
        problem, working, cache = self.problem, sub.working, self.stats.column_cache
        self._gather(sub)
        sums, squares = cache.weigh(working, sub.weights)
        mean = sums / sub.total if sub.total > 0 else self._plain_centre()[working]
        centre = mean * problem.fit_intercept
        ridge = self._ridge(sub) + 1e-14 * squares  # the second term is what cancellation hides
        curvatures = np.maximum(squares - sums * mean, 0) + ridge
        curvatures[curvatures == 0] = math.inf
        gradient, coef = sub.gradient[working] - sub.intercept_gradient * centre, sub.coef[working]
        slopes = np.where(
            coef, np.abs(gradient + sub.l1 * np.sign(coef)), np.abs(gradient) - sub.l1
        )
        steepest = float(slopes.max())
        final = steepest < NEAR * sub.tolerance and len(working) < len(coef[coef != 0]) * 2 + 64
        # A column of small values is judged beside its own scale, or one of large values would hide
        # it. One of large values is judged as it is, since that is how the certificate sees it.
        scales = np.sqrt(self.stats.columns.variances[working] if sub.damping else curvatures)
        targets = np.fmin(steepest, scales * np.max(slopes / scales, initial=0, where=scales > 0))
        self.seed = (self.seed + 1) % 2**64
        new, spent, reached = cache.descend(
            working,
            sub.weights,
            sub.total,
            mean,
            curvatures,
            ridge,
            gradient,
            coef,
            sub.l1,
            problem.fit_intercept,
            np.maximum(0 if final else FORCING * targets, np.full(len(coef), sub.tolerance)),
            int(most * entries),
            self.seed,
        )
        change = new - coef
        moved, passes = cache.matvec(working, change), spent / entries if reached else most
        return Direction(change, moved, accurate_dot(centre, change), final and reached), passes

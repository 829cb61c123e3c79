"""The KKT system of an interior-point step, solved through its smaller side.

Given each row's `u` and `scaling`, and each working column's `residual` and `ridge`, it finds the
change d of the weights and the shift of the intercept for which, with

    moved_i = <x_i, d> + shift    and    new_i = u_i - scaling_i moved_i,

ridge d = residual + sum_i row_weight_i new_i x_i, and the new dual variables have a mean of zero
if there is an intercept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._objective.linalg import (
    column_gram,
    dense_cost,
    factorise,
    is_sparse,
    row_gram,
    row_gram_cost,
)
from ..._objective.problem import Problem
from ..._objective.statistics import MemoryStats
from ..._utils.types import Floats, Integers


class KktSolution(NamedTuple):
    change: Floats
    shift: float
    moved: Floats
    dual_coef: Floats


Solve = Callable[[Floats, Floats], KktSolution]  # from the dual variables and the residuals


@dataclass(frozen=True)
class KktSystem:
    """Vectors have an entry for each listed row, or for each working column."""

    problem: Problem
    stats: MemoryStats
    listed: Integers
    working: Integers

    @property
    def row_weights(self) -> Floats:
        return self.problem.row_weights[self.listed]

    def padded(self, values: Floats) -> Floats:
        """Return a vector over all rows."""
        result = np.zeros(self.problem.rows.n_rows)
        result[self.listed] = values
        return result

    def all_weights(self, values: Floats) -> Floats:
        """Return a vector over all columns."""
        coef = np.zeros(self.problem.rows.n_features)
        coef[self.working] = values
        return coef

    def scores_of(self, change: Floats) -> Floats:
        return self.problem.matvec(self.all_weights(change))[self.listed]

    def factorise(self, scaling: Floats, ridge: Floats) -> Solve:
        by_columns, by_rows = system_costs(self.problem, len(self.listed), len(self.working))
        return (self._by_columns if by_columns <= by_rows else self._by_rows)(scaling, ridge)

    def _by_columns(self, scaling: Floats, ridge: Floats) -> Solve:
        rows, working, row_weights = self.problem.rows, self.working, self.row_weights
        weights = self.padded(row_weights * scaling)
        total, centred = float(weights.sum()), self.problem.fit_intercept
        centre = rows.rmatvec(weights / total) if centred else np.zeros(rows.n_features)
        matrix = column_gram(rows, self.listed, weights, working, centre)
        matrix[np.diag_indices_from(matrix)] += ridge
        inverse = factorise(matrix)

        def solve(u: Floats, residuals: Floats) -> KktSolution:
            dual_sum = accurate_dot(row_weights, u) if centred else 0
            XTu = rows.rmatvec(self.padded(row_weights * u)) - dual_sum * centre
            change = inverse(XTu[working] + residuals)
            shift = dual_sum / total - accurate_dot(centre[working], change)
            moved = self.scores_of(change) + shift
            return KktSolution(change, shift, moved, u - scaling * moved)

        return solve

    def _by_rows(self, scaling: Floats, ridge: Floats) -> Solve:
        rows, working, centred = self.problem.rows, self.working, self.problem.fit_intercept
        centre = np.zeros(rows.n_features) if is_sparse(rows) else self.stats.columns.centre
        gram, row_weights = (
            row_gram(rows, self.listed, self.all_weights(1 / ridge), centre),
            self.row_weights,
        )
        gram[np.diag_indices_from(gram)] += 1 / (row_weights * scaling)
        # Centring left a null direction. Filling it only renames a part of the shift.
        filling = float(np.median(gram.diagonal())) / len(gram) if centred else 0
        gram += filling
        inverse = factorise(gram)
        of_ones = inverse(np.ones(len(gram)))

        def solve(u: Floats, residuals: Floats) -> KktSolution:
            change, factors, shift = residuals / ridge, np.zeros(len(u)), 0.0
            moved = self.scores_of(change)
            for _ in range(3):  # iterative refinement, which repairs the first round's cancellation
                wanted = (u - factors / row_weights) / scaling - moved - shift
                offset = float(wanted.mean()) if centred else 0
                more = inverse(wanted - offset)
                level = float((more.sum() + factors.sum()) / of_ones.sum()) if centred else 0
                more -= level * of_ones
                extra = (rows.rmatvec(self.padded(more)) - more.sum() * centre)[working] / ridge
                factors, change = factors + more, change + extra
                shift += (
                    offset + level + filling * more.sum() - accurate_dot(centre[working], extra)
                )
                moved = self.scores_of(change)
            return KktSolution(change, shift, moved + shift, factors / row_weights)

        return solve


def system_costs(problem: Problem, n_rows: int, n_columns: int) -> tuple[float, float]:
    """Return what it costs to factorise a matrix for the columns, and one for the rows."""
    all_penalised = problem.penalty and len(problem.penalty.zero_factors) == 0
    by_rows = row_gram_cost(problem.rows, n_rows) if all_penalised else math.inf
    return dense_cost(n_rows, n_columns), by_rows

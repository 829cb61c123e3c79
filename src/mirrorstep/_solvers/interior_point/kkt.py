"""The linear system of an interior-point step, solved through its smaller side.

Given each row's `pull` and `rate`, and each working column's `force` and `ridge`, it finds the
change d of the weights and the shift of the intercept for which, with

    moved_i = <x_i, d> + shift    and    new_i = pull_i - rate_i moved_i,

ridge d = force + sum_i share_i new_i x_i, and the new pulls balance if there is an intercept.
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
from ..._objective.statistics import Survey
from ..._utils.types import Floats, Integers


class Solution(NamedTuple):
    change: Floats
    shift: float
    moved: Floats
    pulls: Floats


Solve = Callable[[Floats, Floats], Solution]  # from the pulls and the forces


@dataclass(frozen=True)
class System:
    """Vectors have an entry for each listed row, or for each working column."""

    problem: Problem
    survey: Survey
    listed: Integers
    working: Integers

    @property
    def shares(self) -> Floats:
        return self.problem.shares[self.listed]

    def padded(self, values: Floats) -> Floats:
        """Return a vector over all rows."""
        result = np.zeros(self.problem.rows.n_rows)
        result[self.listed] = values
        return result

    def scores_of(self, change: Floats) -> Floats:
        coef = np.zeros(self.problem.rows.n_features)
        coef[self.working] = change
        return self.problem.multiply(coef)[self.listed]

    def factorise(self, rates: Floats, ridge: Floats) -> Solve:
        by_columns, by_rows = system_costs(self.problem, len(self.listed), len(self.working))
        return (self._by_columns if by_columns <= by_rows else self._by_rows)(rates, ridge)

    def _by_columns(self, rates: Floats, ridge: Floats) -> Solve:
        rows, working, weights = self.problem.rows, self.working, self.padded(self.shares * rates)
        total, centred = float(weights.sum()), self.problem.fit_intercept
        centre = rows.combine(weights / total) if centred else np.zeros(rows.n_features)
        hessian = column_gram(rows, self.listed, weights, working, centre)
        hessian[np.diag_indices_from(hessian)] += ridge
        inverse = factorise(hessian)

        def solve(pulls: Floats, forces: Floats) -> Solution:
            imbalance = accurate_dot(self.shares, pulls) if centred else 0
            combination = rows.combine(self.padded(self.shares * pulls)) - imbalance * centre
            change = inverse(combination[working] + forces)
            shift = imbalance / total - accurate_dot(centre[working], change)
            moved = self.scores_of(change) + shift
            return Solution(change, shift, moved, pulls - rates * moved)

        return solve

    def _by_rows(self, rates: Floats, ridge: Floats) -> Solve:
        rows, working, centred = self.problem.rows, self.working, self.problem.fit_intercept
        centre = np.zeros(rows.n_features) if is_sparse(rows) else self.survey.mean
        scales = np.zeros(rows.n_features)
        scales[working] = 1 / ridge
        gram = row_gram(rows, self.listed, scales, centre)
        gram[np.diag_indices_from(gram)] += 1 / (self.shares * rates)
        # Centring left a null direction. Filling it only renames a part of the shift.
        filling = float(np.median(gram.diagonal())) / len(gram) if centred else 0
        gram += filling
        inverse = factorise(gram)
        of_ones = inverse(np.ones(len(gram)))

        def solve(pulls: Floats, forces: Floats) -> Solution:
            change, factors, shift = forces / ridge, np.zeros(len(pulls)), 0.0
            moved = self.scores_of(change)
            for _ in range(3):  # later rounds repair the first's cancellation
                wanted = (pulls - factors / self.shares) / rates - moved - shift
                offset = float(wanted.mean()) if centred else 0
                more = inverse(wanted - offset)
                level = float((more.sum() + factors.sum()) / of_ones.sum()) if centred else 0
                more -= level * of_ones
                extra = (rows.combine(self.padded(more)) - more.sum() * centre)[working] / ridge
                factors, change = factors + more, change + extra
                shift += (
                    offset + level + filling * more.sum() - accurate_dot(centre[working], extra)
                )
                moved = self.scores_of(change)
            return Solution(change, shift, moved + shift, factors / self.shares)

        return solve


def system_costs(problem: Problem, n_rows: int, n_columns: int) -> tuple[float, float]:
    """Return what it costs to factorise a matrix for the columns, and one for the rows."""
    by_rows = row_gram_cost(problem.rows, n_rows) if problem.penalised else math.inf
    return dense_cost(n_rows, n_columns), by_rows

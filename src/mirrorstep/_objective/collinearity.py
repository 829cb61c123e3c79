"""Unpenalised columns that are combinations of each other, as a full set of indicators is.

The optimum is then not unique, and a Newton step would follow rounding errors along the null space.
So solvers hold the dependent columns still, and return the solution of least Euclidean norm.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._kernels.linear import hessian
from .._utils.types import Floats, Integers
from .linalg import column_gram, dense_cost, dependent_columns, panels
from .problem import Passes, Problem, ProblemSpec
from .statistics import DataStats

# A column is dependent if the others explain it to this relative accuracy, or to within this many
# roundings of the values in X.
ACCURACY, ROUNDINGS = 1e-10, 8
# A Gram matrix resolves only the square root of float64's accuracy. So it names candidates, which
# leave between these parts of their square unexplained, and a second pass judges them.
LEAST_UNEXPLAINED, MOST_UNEXPLAINED = 1e-10, 1e-4
# The search may cost this many passes over X, plus what takes no time. Beyond that, solvers work
# without a factorisation, and do not stray along the null space.
MAX_PASSES, NEGLIGIBLE_COST = 80, 1e8


@dataclass(frozen=True)
class NullSpace:
    dependent: Integers
    columns: Integers  # those that were searched
    basis: Floats  # orthonormal, with a row for each of `columns`
    centre: Floats

    def shortest(self, coef: Floats, intercept: float) -> tuple[Floats, float]:
        """Return the model with the same scores whose weights have the least norm."""
        if len(self.dependent) == 0:
            return coef, intercept
        change, coef = self.basis @ (coef[self.columns] @ self.basis), coef.copy()
        coef[self.columns] -= change
        return coef, intercept + float(self.centre @ change)


TRIVIAL = NullSpace(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros(0))


def find_null_space(spec: ProblemSpec, stats: DataStats) -> Passes[NullSpace]:
    columns = spec.penalty.unpenalised(stats.n_features)
    cost = dense_cost(stats.n_weighted, len(columns))
    if len(columns) < 2 or cost > MAX_PASSES * stats.n_entries + NEGLIGIBLE_COST:
        return TRIVIAL
    if len(columns) not in stats.null_spaces:
        stats.null_spaces[len(columns)] = yield from _search(columns, stats)
    null_space: NullSpace = stats.null_spaces[len(columns)]
    return null_space


def _search(columns: Integers, stats: DataStats) -> Passes[NullSpace]:
    centre, variances, _ = stats.columns
    if len(columns := columns[variances[columns] > 0]) < 2:
        return TRIVIAL
    deviations = np.sqrt(variances[columns])
    noise = ROUNDINGS * stats.resolution * np.hypot(centre[columns], deviations)
    unexplained = np.clip(4 * np.max(noise / deviations) ** 2, LEAST_UNEXPLAINED, MOST_UNEXPLAINED)
    candidates, vectors = dependent_columns((yield partial(_gram, columns, centre)), unexplained)
    if len(candidates) == 0:
        return TRIVIAL
    squares = yield partial(_squared_scores, columns, centre, vectors)
    confirmed = np.sqrt(squares) <= (noise + ACCURACY * deviations) @ np.abs(vectors)
    vectors = vectors[:, confirmed]
    # Entries that are only rounding would be magnified where the columns' scales differ.
    effects = np.abs(vectors) * deviations[:, None]
    vectors[effects < 1e-13 * effects.max(axis=0)] = 0
    basis = np.linalg.qr(vectors)[0]
    return NullSpace(columns[candidates[confirmed]], columns, basis, centre[columns])


def _gram(columns: Integers, centre: Floats, problem: Problem, dual_coef: Floats) -> Floats:
    weights = problem.row_weights
    return column_gram(problem.rows, np.flatnonzero(weights), weights, columns, centre)


def _squared_scores(
    columns: Integers, centre: Floats, vectors: Floats, problem: Problem, dual_coef: Floats
) -> Floats:
    weights, total = problem.row_weights, np.zeros(vectors.shape[1])
    for listed in panels(np.flatnonzero(weights), len(columns)):
        panel = hessian.factor(problem.rows, listed, weights, columns, centre)
        total += np.square(panel @ vectors).sum(axis=0)
    return total

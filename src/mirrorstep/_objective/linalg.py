"""Forming and factorising  H = sum_i weight_i (x_i - centre) (x_i - centre)^T + diag(ridge).

X is read a panel at a time, and never copied whole.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from .._kernels.core.rows import Rows
from .._kernels.linear import hessian as curvature
from .._utils.types import Floats, Integers

# The largest matrix that is ever formed (134 MB), and the entries of X read into it at a time.
LARGEST, PANEL = 4096, 1 << 16


def dense_cost(n_terms: float, order: int) -> float:
    """Return the cost of summing so many outer products and factorising; infinity if too large.

    Costs are counted in entries of X read by a sparse product.
    """
    return n_terms * order * (1 + order / 40) + order**3 / 50 if order <= LARGEST else math.inf


def row_gram_cost(rows: Rows, n_listed: int) -> float:
    sparse = dense_cost(0, n_listed) + n_listed**2 / 2 * (rows.n_entries / rows.n_rows + 10)
    return min(dense_cost(rows.n_features, n_listed), sparse if is_sparse(rows) else math.inf)


def is_sparse(rows: Rows) -> bool:
    return rows.n_entries < rows.n_rows * rows.n_features / 16


def column_gram(
    rows: Rows, listed: Integers, weights: Floats, columns: Integers, centre: Floats
) -> Floats:
    """Return the lower triangle of H without the ridge, for the listed rows and columns."""
    gram = np.zeros((len(columns), len(columns)), order="F")
    height = max(PANEL // len(columns), 256)
    for first in range(0, len(listed), height):
        panel = curvature.factor(rows, listed[first : first + height], weights, columns, centre)
        gram = dsyrk(1, panel.T, 1, gram, lower=True, overwrite_c=True)
    return gram


def row_gram(rows: Rows, listed: Integers, scales: Floats, centre: Floats) -> Floats:
    """Return the lower triangle of (X - centre) diag(scales) (X - centre)^T for the listed rows.

    The centre must be zero if `is_sparse(rows)`.
    """
    if is_sparse(rows):
        return curvature.row_products(rows, listed, scales).T
    gram, ones = np.zeros((len(listed), len(listed)), order="F"), np.ones(rows.n_rows)
    used, width = np.flatnonzero(scales), max(PANEL // len(listed), 256)
    for first in range(0, len(used), width):
        columns = used[first : first + width]
        panel = curvature.factor(rows, listed, ones, columns, centre) * np.sqrt(scales[columns])
        gram = dsyrk(1, panel.T, 1, gram, trans=True, lower=True, overwrite_c=True)
    return gram


def equilibrate(matrix: Floats) -> Floats:
    """Scale the matrix in place to a unit diagonal. Return the scales: 0 where it is unusable."""
    scales = np.sqrt(matrix.diagonal())
    scales = np.where((scales > 0) & (scales < np.inf), 1 / scales, 0)
    matrix *= scales
    matrix *= scales[:, None]
    if not np.isfinite(matrix).all():
        matrix[:], scales[:] = 0, 0
    np.fill_diagonal(matrix, 1)
    return scales


def factorise(matrix: Floats) -> Callable[[Floats], Floats]:
    """Return a solver for the positive semidefinite matrix, whose lower triangle is destroyed.

    The diagonal is raised as far as rounding makes necessary.
    """
    scales, jitter = equilibrate(matrix), 1e-14
    while True:
        raised = matrix.copy(order="F")
        np.fill_diagonal(raised, 1 + jitter)
        try:
            factor = cho_factor(raised, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            jitter *= 100
        else:
            return lambda vector: scales * cho_solve(factor, scales * vector, check_finite=False)

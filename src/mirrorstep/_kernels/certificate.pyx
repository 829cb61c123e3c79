"""The sums that a duality gap is made of, with rounding errors that can be bounded."""

from . cimport hinge
from .rows cimport Row, Rows, entry_column, entry_value, get_row, poll_signals

import numpy as np


cdef inline void accumulate(double* total, double* lost, double term) noexcept nogil:
    """Add `term` to `total`, and the exact rounding error of that to `lost` (Knuth's TwoSum)."""
    cdef double before = total[0]
    cdef double after = before + term
    cdef double taken = after - before
    total[0] = after
    lost[0] += (before - (after - taken)) + (term - taken)


def accurate_dot(const double[::1] left not None, const double[::1] right not None):
    """Return `left @ right`, summed with compensation and without BLAS threads."""
    if left.shape[0] != right.shape[0]:
        raise ValueError("the two vectors differ in length")
    cdef double total = 0, lost = 0
    cdef Py_ssize_t k
    with nogil:
        for k in range(left.shape[0]):
            accumulate(&total, &lost, left[k] * right[k])
    return total + lost


def mean_loss(const double[::1] scores, double intercept, const double[::1] signs,
              const double[::1] shares):
    """Return sum_i share_i loss(sign_i (score_i + intercept)), summed with compensation."""
    cdef double total = 0, lost = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(scores.shape[0]):
            accumulate(&total, &lost, shares[i] * hinge.loss(signs[i] * (scores[i] + intercept)))
    return total + lost


def multiply_and_combine(Rows rows not None, const double[::1] coef, const double[::1] factors):
    """Return `X @ coef` and `X.T @ factors` from one pass over the rows."""
    results = np.empty(rows.n_rows), np.zeros(rows.n_features)
    cdef double[::1] scores = results[0], total = results[1]
    cdef Py_ssize_t i, work = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            row = get_row(&rows.matrix, i)
            scores[i] = rows.matrix.ops.dot(&row, &coef[0], NULL)
            if factors[i] != 0:
                rows.matrix.ops.add(&row, factors[i], &total[0])
            poll_signals(&work, &row)
    return results


def combine_accurately(Rows rows not None, const double[::1] factors):
    """Return `X.T @ factors`, summed with compensation."""
    result = np.zeros((rows.n_features, 2))
    cdef double[:, ::1] sums = result
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, j, k, work = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            if factors[i] != 0:
                row = get_row(&rows.matrix, i)
                for k in range(row.length):
                    j = entry_column(&row, k, storage)
                    accumulate(&sums[j, 0], &sums[j, 1], factors[i] * entry_value(&row, k, storage))
                poll_signals(&work, &row)
    return result[:, 0] + result[:, 1]

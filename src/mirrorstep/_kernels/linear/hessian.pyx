"""The matrix  sum_i weight_i (x_i - centre) (x_i - centre)^T,  from the rows as they lie.

Rows of weight zero are not read.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from ..core.rows cimport Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals
from .penalty cimport soft_threshold

import numpy as np


def diagonal(Rows rows not None, const double[::1] weights, const double[::1] centre):
    """Return the diagonal, and for each column the weight of the rows in which it is not zero."""
    result = np.zeros((rows.n_features, 2))
    cdef double[:, ::1] sums = result
    cdef double[::1] merged = np.zeros(rows.n_features if rows.n_unordered else 0)
    cdef const Matrix* X = &rows.matrix
    cdef int storage = X.storage
    cdef bint may_repeat = rows.n_unordered
    cdef Py_ssize_t i, j, k, work = 0
    cdef double weight, value, total = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            weight = weights[i]
            if weight == 0:
                continue
            total += weight
            row = get_row(X, i)
            if may_repeat:
                X.ops.add(&row, 1, &merged[0], NULL)
            for k in range(row.length):
                j, value = entry_column(&row, k, storage), entry_value(&row, k, storage)
                if may_repeat:
                    value, merged[j] = merged[j], 0
                sums[j, 0] += (value != 0) * weight * (value - centre[j]) * (value - centre[j])
                sums[j, 1] += (value != 0) * weight
            poll_signals(&work, &row)
    # A full column has summed the same weights as `total`, so exactly nothing is added to it.
    return result[:, 0] + (total - result[:, 1]) * np.square(centre), result[:, 1].copy()


def product(Rows rows not None, const int64_t[::1] listed, const double[::1] weights,
            const double[::1] vector, double along_centre):
    """Return  sum_i weight_i (<x_i, vector> - along_centre) x_i  over the listed rows.

    That is the matrix times `vector`, if the centre is the weighted mean.
    """
    result = np.zeros(rows.n_features)
    cdef double[::1] total = result
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t t, count = listed.shape[0], work = 0
    cdef Row row, upcoming
    with nogil:
        for t in range(count):
            row, upcoming = get_row(X, listed[t]), get_row(X, listed[min(t + 2, count - 1)])
            X.ops.add(&row, weights[listed[t]]
                      * (X.ops.dot(&row, &vector[0], &upcoming) - along_centre), &total[0], NULL)
            poll_signals(&work, &row)
    return result


def factor(Rows rows not None, const int64_t[::1] listed, const double[::1] weights,
           const int64_t[::1] columns, const double[::1] centre):
    """Return  sqrt(weight_i) (x_i - centre)[columns]  for the listed rows, as a dense array."""
    result = np.empty((listed.shape[0], columns.shape[0]))
    cdef double[:, ::1] out = result
    cdef const Matrix* X = &rows.matrix
    cdef bint sparse = X.starts != NULL
    cdef double[::1] scattered = np.zeros(rows.n_features if sparse else 0)
    cdef int storage = X.storage
    cdef Py_ssize_t t, j, k
    cdef double root
    cdef Row row
    with nogil:
        for t in range(listed.shape[0]):
            row, root = get_row(X, listed[t]), sqrt(weights[listed[t]])
            if sparse:
                X.ops.add(&row, 1, &scattered[0], NULL)
            for k in range(columns.shape[0]):
                j = columns[k]
                out[t, k] = root * ((scattered[j] if sparse else entry_value(&row, j, storage))
                                    - centre[j])
            if sparse:
                for k in range(row.length):
                    scattered[entry_column(&row, k, storage)] = 0
    return result


def descend(const double[:, ::1] matrix, double[::1] gradient, double[::1] coef,
            const double[::1] l1, Py_ssize_t n_sweeps):
    """Run coordinate descent on a lasso whose Hessian has a unit diagonal, in place."""
    cdef Py_ssize_t _sweep, j, k
    cdef double target, change
    with nogil:
        for _sweep in range(n_sweeps):
            for j in range(coef.shape[0]):
                target = soft_threshold(coef[j] - gradient[j], l1[j])
                change, coef[j] = target - coef[j], target
                if change != 0:
                    for k in range(coef.shape[0]):
                        gradient[k] += change * matrix[j, k]


def row_products(Rows rows not None, const int64_t[::1] listed, const double[::1] scales):
    """Return the upper triangle of  X diag(scales) X^T  for the listed rows."""
    result = np.zeros((listed.shape[0], listed.shape[0]))
    cdef double[:, ::1] out = result
    cdef double[::1] scaled = np.zeros(rows.n_features)
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t s, t, j, k, work = 0
    cdef Row row, other
    with nogil:
        for s in range(listed.shape[0]):
            row = get_row(X, listed[s])
            for k in range(row.length):
                j = entry_column(&row, k, X.storage)
                scaled[j] += scales[j] * entry_value(&row, k, X.storage)
            for t in range(s, listed.shape[0]):
                other = get_row(X, listed[t])
                out[s, t] = X.ops.dot(&other, &scaled[0], NULL)
                poll_signals(&work, &other)
            for k in range(row.length):
                scaled[entry_column(&row, k, X.storage)] = 0
    return result

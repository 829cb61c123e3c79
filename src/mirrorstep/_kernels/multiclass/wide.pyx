"""Products of a range of the rows with the weights of all classes."""

from ..core.multivector cimport PACK_BYTES, poll_outputs
from ..core.rows cimport Matrix, Row, Rows, get_row, row_ahead

import numpy as np


def new_weights(Py_ssize_t n_features, Py_ssize_t n_classes, dtype):
    """Return zeros that start on a cache line, with a row for each feature, and spare columns."""
    size = np.dtype(dtype).itemsize
    width = (n_classes * size + PACK_BYTES - 1) // PACK_BYTES * PACK_BYTES // size
    padded = np.zeros(n_features * width + 64, dtype)
    skipped = (64 - padded.ctypes.data % 64) // size
    return padded[skipped:skipped + n_features * width].reshape(n_features, width)


def dense_block(Rows rows not None, Py_ssize_t start, Py_ssize_t stop):
    """Return some dense rows in float64, for BLAS."""
    return np.asarray(rows._owners[0][start:stop], np.float64)


cdef int check_range(Rows rows, Py_ssize_t start, Py_ssize_t count, Py_ssize_t n_classes,
                     const WideTable* table) except -1:
    if not (0 <= start <= start + count <= rows.n_rows and n_classes <= table.width):
        raise ValueError("the rows or the classes are out of range")
    return 0


def scores_of(Rows rows not None, weights, Py_ssize_t n_classes, Py_ssize_t start, Py_ssize_t stop):
    """Return `X[start:stop] @ weights[:, :n_classes]`."""
    cdef WideTable table = as_table(weights, rows)
    check_range(rows, start, stop - start, n_classes, &table)
    result = np.empty((stop - start, n_classes))
    cdef double[:, ::1] scores = result
    cdef double[::1] products = np.empty(table.width)
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i, k, work = 0
    cdef Row row, upcoming
    with nogil:
        for i in range(start, stop):
            row, upcoming = get_row(X, i), row_ahead(X, i, stop)
            table_dot(&table, &row, X.storage, 0, &products[0], &upcoming)
            for k in range(n_classes):
                scores[i - start, k] = products[k]
            poll_outputs(&work, &row, n_classes)
    return result


def add_rows(Rows rows not None, const double[:, ::1] factors not None, Py_ssize_t start, totals):
    """Add `X[start:start + len(factors)].T @ factors` to the first columns of `totals`."""
    cdef WideTable table = as_table(totals, rows)
    check_range(rows, start, factors.shape[0], factors.shape[1], &table)
    cdef double[::1] multiples = np.zeros(table.width)
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i, k, work = 0
    cdef Row row
    with nogil:
        for i in range(factors.shape[0]):
            row = get_row(X, start + i)
            for k in range(factors.shape[1]):
                multiples[k] = factors[i, k]
            table_add(&table, &row, X.storage, &multiples[0])
            poll_outputs(&work, &row, factors.shape[1])

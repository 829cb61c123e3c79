"""Products of a range of the rows with the weights of all classes."""

from ..core.multivector cimport PACK_BYTES, poll_outputs
from ..core.rows cimport Matrix, Row, Rows, get_row, row_ahead

import numpy as np


cdef extern from "panel.h" nogil:
    ctypedef struct Panel "ms_panel":
        const double* numbers
        Py_ssize_t n_rows, n_columns, row_step, column_step

    ctypedef struct PanelOps "ms_panel_ops":
        Panel (*read)(const Row* first, int storage, Py_ssize_t row_stride, Py_ssize_t count,
                      double* room) noexcept nogil
        void (*multiply_add)(const Panel* panel, const double* table, double* totals,
                             Py_ssize_t width) noexcept nogil

    const PanelOps* select_panel_ops "ms_select_panel_ops"(bint avx2)


cdef enum:
    PANEL_ROWS = 32  # dense rows that are read at a time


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
    if table.item_size != sizeof(double):
        raise ValueError("expected a table in double precision")
    return 0


cdef int dense_product(Rows rows, Py_ssize_t start, double[:, ::1] by_row, const WideTable* table,
                       bint transposed) except -1:
    """Add `X @ table` to `by_row`; or if `transposed`, `X.T @ by_row` to the table."""
    cdef const Matrix* X = &rows.matrix
    cdef const PanelOps* ops = select_panel_ops(X.avx2)
    cdef Py_ssize_t n_held = min(by_row.shape[0] + 1, <int> PANEL_ROWS)
    cdef double[::1] room = np.empty(n_held * (rows.n_features + 16))
    cdef double* by_feature = <double*> table.numbers
    cdef Py_ssize_t i, number, work = 0
    cdef Panel panel
    cdef Row row
    with nogil:
        for number in range((by_row.shape[0] + PANEL_ROWS - 1) // PANEL_ROWS):
            i = number * PANEL_ROWS
            row = get_row(X, start + i)
            panel = ops.read(&row, X.storage, X.row_stride,
                             min(by_row.shape[0] - i, <int> PANEL_ROWS), &room[0])
            if transposed:
                panel = Panel(panel.numbers, panel.n_columns, panel.n_rows, panel.column_step,
                              panel.row_step)
                ops.multiply_add(&panel, &by_row[i, 0], by_feature, table.width)
            else:
                ops.multiply_add(&panel, by_feature, &by_row[i, 0], table.width)
            poll_outputs(&work, &row, PANEL_ROWS * table.width)
    return 0


def scores_of(Rows rows not None, weights, Py_ssize_t n_classes, Py_ssize_t start, Py_ssize_t stop):
    """Return `X[start:stop] @ weights[:, :n_classes]`."""
    cdef WideTable table = as_table(weights, rows)
    check_range(rows, start, stop - start, n_classes, &table)
    if not rows.sparse:
        result = np.zeros((stop - start, table.width))
        dense_product(rows, start, result, &table, False)
        return np.ascontiguousarray(result[:, :n_classes])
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
    if not rows.sparse:
        padded = np.zeros((factors.shape[0], table.width))
        padded[:, :factors.shape[1]] = factors
        dense_product(rows, start, padded, &table, True)
        return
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

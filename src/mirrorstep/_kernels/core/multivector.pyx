"""Products of the rows with several vectors at once, and the way into and out of a table."""

cimport cython
from libc.math cimport fabs, fabsf

from .rows cimport Matrix, Row, Rows, get_row, row_ahead

import numpy as np

MAX_WIDTH = MAX_OUTPUTS


cdef int find_starts(const double** starts, vectors, Py_ssize_t size) except -1:
    """Point at each of the vectors, which the caller keeps alive."""
    cdef const double[::1] vector
    if len(vectors) > MAX_OUTPUTS:
        raise ValueError("there are more vectors than outputs")
    for k in range(len(vectors)):
        vector = vectors[k]
        if vector is None or vector.shape[0] != size:
            raise ValueError(f"expected vectors of length {size}")
        starts[k] = &vector[0] if size else NULL
    return 0


def fill_table(double[:, ::1] table not None, vectors):
    """Copy vector k into output k."""
    cdef const double* starts[MAX_OUTPUTS]
    cdef Py_ssize_t j, k, piece, n_outputs = len(vectors), size = table.shape[0]
    if n_outputs > table.shape[1]:
        raise ValueError("the table has too few outputs")
    vectors = [np.require(vector, np.float64, ["C", "A"]) for vector in vectors]
    find_starts(starts, vectors, size)
    with nogil:
        for piece in range(count_pieces(size)):
            for k in range(n_outputs):
                for j in range(piece * PIECE, min((piece + 1) * PIECE, size)):
                    table[j, k] = starts[k][j]


def read_table(cython.floating[:, ::1] table not None, Py_ssize_t n_outputs):
    """Return the first outputs, as the rows of a new array."""
    if not 0 <= n_outputs <= table.shape[1]:
        raise ValueError("the table has too few outputs")
    result = np.empty((n_outputs, table.shape[0]), np.asarray(table).dtype)
    cdef cython.floating[:, ::1] vectors = result
    cdef Py_ssize_t j, k, piece, size = table.shape[0]
    with nogil:
        for piece in range(count_pieces(size)):
            for k in range(n_outputs):
                for j in range(piece * PIECE, min((piece + 1) * PIECE, size)):
                    vectors[k, j] = table[j, k]
    return result


@cython.final
cdef class MultiVector:
    """Two or more weight vectors for the given rows, side by side in float64."""

    cdef Rows rows
    cdef Table table
    cdef object numbers
    cdef Py_ssize_t count

    def __cinit__(self, Rows rows not None, vectors):
        self.rows, self.count = rows, len(vectors)
        self.numbers = multi_table(&self.table, rows, self.count)
        fill_table(self.numbers, vectors)

    def matvec(self, double[:, :] scores not None, Py_ssize_t start, Py_ssize_t stop):
        """Set `scores[start:stop]` to those rows' products with the vectors."""
        if not (0 <= start and stop <= self.rows.n_rows == scores.shape[0]
                and scores.shape[1] == self.count):
            raise ValueError("the scores do not match the rows and the vectors")
        cdef const Matrix* X = &self.rows.matrix
        cdef const TableOps* ops = select_table_ops(False, X.avx2)
        cdef double products[MAX_OUTPUTS]
        cdef Py_ssize_t i, k, work = 0
        cdef Row row, upcoming
        with nogil:
            for i in range(start, stop):
                row, upcoming = get_row(X, i), row_ahead(X, i, stop)
                ops.dot(&row, X.storage, &self.table, 0, products, &upcoming)
                for k in range(self.count):
                    scores[i, k] = products[k]
                poll_outputs(&work, &row, self.count)


def float32_matvecs(Rows rows not None, weights, Py_ssize_t n_outputs):
    """Return `(X @ weights[:, :n_outputs]).T` for a table of floats, worked out in float64."""
    cdef Table table = view_table(weights, rows.n_features)
    if not 0 <= n_outputs <= table.width:
        raise ValueError("the table has too few outputs")
    result = np.empty((n_outputs, rows.n_rows))
    cdef double[:, ::1] scores = result
    cdef const Matrix* X = &rows.matrix
    cdef const TableOps* ops = select_table_ops(False, X.avx2)
    cdef double products[PIECE][MAX_OUTPUTS]
    cdef Py_ssize_t i, k, piece, first, stop, work = 0
    cdef Row row, upcoming
    with nogil:
        for piece in range(count_pieces(rows.n_rows)):
            first, stop = piece * PIECE, min((piece + 1) * PIECE, rows.n_rows)
            for i in range(first, stop):
                row, upcoming = get_row(X, i), row_ahead(X, i, rows.n_rows)
                ops.dot_float32(&row, X.storage, &table, products[i - first], &upcoming)
                poll_outputs(&work, &row, n_outputs)
            for k in range(n_outputs):
                for i in range(first, stop):
                    scores[k, i] = products[i - first][k]
    return result


def column_sums(const cython.floating[:, ::1] table not None, double threshold):
    """Return a row of each output's sum of squares after a soft threshold, and one of sizes."""
    result = np.zeros((2, table.shape[1]))
    cdef double[::1] squares = result[0], sizes = result[1]
    cdef Py_ssize_t j, k
    cdef double excess
    with nogil:
        for j in range(table.shape[0]):
            for k in range(table.shape[1]):
                excess = fabs(table[j, k]) - threshold
                excess = (excess + fabs(excess)) / 2  # NaN stays NaN
                squares[k] += excess * excess
                sizes[k] += excess
    return result


def prune_table(const float[:, ::1] table not None, double below):
    """Return a copy without the weights whose size is less than `below`."""
    cdef Table unused
    result = new_table(&unused, table.shape[0], table.shape[1], np.float32)
    cdef float[:, ::1] pruned = result
    cdef Py_ssize_t j, k
    # The least float that is not below it.
    least = np.float32(min(below, np.finfo(np.float32).max))
    cdef float limit = least if float(least) >= below else np.nextafter(least, np.float32("inf"))
    with nogil:
        for j in range(table.shape[0]):
            for k in range(table.shape[1]):
                pruned[j, k] = table[j, k] if fabsf(table[j, k]) >= limit else 0
    return result


def multi_rmatvec(Rows rows not None, const double[::1] row_weights not None, dual_coefs):
    """Return `(row_weights * dual_coefs) @ X`, for two or more vectors of dual variables."""
    if row_weights.shape[0] != rows.n_rows:
        raise ValueError("the weights do not match the rows")
    cdef const double* starts[MAX_OUTPUTS]
    find_starts(starts, dual_coefs, rows.n_rows)
    cdef const Matrix* X = &rows.matrix
    cdef const TableOps* ops = select_table_ops(False, X.avx2)
    cdef Py_ssize_t i, k, count = len(dual_coefs), work = 0
    cdef double multiples[MAX_OUTPUTS]
    cdef Table table
    cdef Row row
    numbers = multi_table(&table, rows, count)
    with nogil:
        for k in range(MAX_OUTPUTS):
            multiples[k] = 0
        for i in range(rows.n_rows):
            row = get_row(X, i)
            for k in range(count):
                multiples[k] = row_weights[i] * starts[k][i]
            ops.add(&row, X.storage, &table, multiples)
            poll_outputs(&work, &row, count)
    return read_table(numbers, count)


cdef multi_table(Table* table, Rows rows, Py_ssize_t count):
    if count < 2:
        raise ValueError("a single vector needs no table")
    return new_table(table, rows.n_features, count, np.float64)

"""Products of the rows with several vectors at once, and the way into and out of a table."""

cimport cython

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

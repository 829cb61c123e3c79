"""How often sparse rows use each column, and merging the columns that only one row uses."""

cimport cython
from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t

from .rows cimport Row, Rows, entry_column, entry_value, get_row, poll_signals

import numpy as np

# The square of a smaller value may underflow, so its column is never merged.
cdef double TINY = 1e-100


def mark_columns(Rows rows not None, unsigned char[::1] marks not None, Py_ssize_t most):
    """Set the zeroed marks of the columns that have an entry, and return how many those are.

    It gives up once they are more than `most`.
    """
    if marks.shape[0] != rows.n_features:
        raise ValueError("the marks do not match the columns")
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, j, k, count = 0, work = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            row = get_row(&rows.matrix, i)
            for k in range(row.length):
                j = entry_column(&row, k, storage)
                count += 1 - marks[j]
                marks[j] = 1
            if count > most:
                break
            poll_signals(&work, &row)
    return count


def find_singletons(Rows rows not None):
    """Return whether each column has exactly one entry, and that not tiny."""
    result = np.zeros(rows.n_features, np.uint8)
    cdef unsigned char[::1] counts = result
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, j, k, work = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            row = get_row(&rows.matrix, i)
            for k in range(row.length):
                j = entry_column(&row, k, storage)
                counts[j] = min(counts[j] + 1 + (fabs(entry_value(&row, k, storage)) < TINY), 2)
            poll_signals(&work, &row)
    return result == 1


def merge_singletons(Rows rows not None, singletons):
    """Give each row that has singleton columns one column in their place, with their length.

    Returns the new matrix as CSR arrays, in which those columns come last; and for each old column,
    its new number and its value over the new one.
    """
    cdef const unsigned char[::1] single = singletons.view(np.uint8)
    if not single.shape[0] == rows.n_features < 2**31 - rows.n_rows:
        raise ValueError("the singletons do not match the columns")
    matrix = (np.empty(rows.n_entries), np.empty(rows.n_entries, np.int32),
              np.zeros(rows.n_rows + 1, np.int64))
    columns = np.cumsum(~singletons, dtype=np.int32) - 1, np.ones(rows.n_features)
    cdef double[::1] values = matrix[0], factors = columns[1]
    cdef int32_t[::1] indices = matrix[1], numbers = columns[0]
    cdef int64_t[::1] starts = matrix[2], own = np.empty(rows.longest + 1, np.int64)
    cdef int32_t next_column = numbers[rows.n_features - 1] + 1
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, j, k, n_own, end = 0, work = 0
    cdef double squares, value
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            row, n_own, squares = get_row(&rows.matrix, i), 0, 0
            for k in range(row.length):  # without a branch, which could not be predicted
                j = entry_column(&row, k, storage)
                values[end], indices[end], own[n_own] = entry_value(&row, k, storage), numbers[j], k
                end += 1 - single[j]
                n_own += single[j]
            for k in range(n_own):
                value = entry_value(&row, own[k], storage)
                squares += value * value
            if n_own:
                values[end], indices[end] = sqrt(squares), next_column
                for k in range(n_own):
                    j = entry_column(&row, own[k], storage)
                    numbers[j] = next_column
                    factors[j] = entry_value(&row, own[k], storage) / values[end]
                end += 1
                next_column += 1
            starts[i + 1] = end
            poll_signals(&work, &row)
    return (matrix[0][:end], matrix[1][:end], matrix[2]), *columns


def expand(const cython.floating[::1] coef not None, const int32_t[::1] numbers not None,
           const double[::1] factors not None, double[::1] out not None):
    """Set `out` to `factors * coef[numbers]`."""
    if not numbers.shape[0] == factors.shape[0] == out.shape[0] or coef.shape[0] == 0:
        raise ValueError("the numbers do not match the columns")
    cdef size_t last = coef.shape[0] - 1
    cdef Py_ssize_t j
    with nogil:
        for j in range(out.shape[0]):
            out[j] = factors[j] * coef[min(<size_t> numbers[j], last)]

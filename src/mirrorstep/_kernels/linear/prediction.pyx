"""Scores of many outputs, from dense or sparse weights, and the best of them."""

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from ..core.rows cimport (
    Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals, prefetch,
)

import numpy as np

from ..core.rows import measure_nothing

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL  # 2^64 over the golden ratio, which scatters integers
cdef enum:
    AHEAD = 16  # a weight that is read out of order is fetched so many weights early


def row_range(Rows rows not None, Py_ssize_t start, Py_ssize_t stop):
    """Return a view of some consecutive rows. They keep the measures of the whole."""
    if not 0 <= start < stop <= rows.n_rows:
        raise ValueError("the rows are out of range")
    values, indices, starts = rows._owners
    if rows.sparse:
        starts = np.asarray(starts)[start:stop + 1]
        values, indices = values[starts[0]:starts[stop - start]], indices[starts[0]:]
        indices, starts = indices[:len(values)], starts - starts[0]
    else:
        values = values[start:stop]
    cdef Rows part = Rows(values, indices, starts, rows.n_features, rows.matrix.avx2,
                          measure_nothing)
    part.squared_norms = rows.squared_norms[start:stop]
    part.norm_bounds = rows.norm_bounds[start:stop]
    part.longest, part.n_unordered = rows.longest, min(rows.n_unordered, part.n_entries)
    return part


def narrowed(Rows rows not None):
    """Return the columns in which sparse rows have entries, and the rows with only those."""
    if not (rows.sparse and rows.n_entries):
        raise ValueError("expected sparse rows with some entries")
    used = np.zeros(rows.n_features, bool)
    used[rows._owners[1]] = True
    columns, numbers = np.flatnonzero(used), np.zeros(rows.n_features, np.int32)
    numbers[columns] = np.arange(len(columns))
    return columns, rows.renumbered(numbers)


def dot_products(Rows rows not None, const double[:, ::1] coef not None,
                 double[:, ::1] scores not None, Py_ssize_t start, Py_ssize_t stop):
    """Set `scores[start:stop]` to `X[start:stop] @ coef.T`, with no copy of the weights."""
    check_scores(rows, coef.shape[0], coef.shape[1], scores, start, stop)
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i, k, work = 0
    cdef Row row, nothing = get_row(X, 0)
    nothing.length = 0
    with nogil:
        for k in range(coef.shape[0]):
            for i in range(start, stop):
                row = get_row(X, i)
                scores[i, k] = X.ops.dot(&row, &coef[k, 0], &nothing)
                poll_signals(&work, &row)


cdef int check_scores(Rows rows, Py_ssize_t n_outputs, Py_ssize_t n_features,
                      double[:, ::1] scores, Py_ssize_t start, Py_ssize_t stop) except -1:
    if n_features != rows.n_features:
        raise ValueError(f"expected {rows.n_features} coefficients, got {n_features}")
    if not (0 <= start and stop <= rows.n_rows == scores.shape[0] and scores.shape[1] == n_outputs):
        raise ValueError("the scores do not match the rows and the weights")
    return 0


@cython.final
cdef class InvertedIndex:
    """For each feature, where its weights are in a CSR matrix that has a row for each output.

    It holds no weights itself, and its size does not depend on the number of columns.
    The caller vouches that `starts` ascend from 0 to the number of `columns`.
    """

    cdef const int64_t[::1] starts
    # An open-addressed hash table. A slot has a feature or -1, and the range of its postings.
    cdef int64_t[:, ::1] slots
    cdef int shift
    # Each posting's output, and its place within that output's row.
    cdef uint32_t[::1] outputs, offsets
    cdef readonly Py_ssize_t n_features, n_weights
    cdef readonly double mean_postings  # of the feature of a weight drawn at random

    def __cinit__(self, const int64_t[::1] starts not None, columns, Py_ssize_t n_features):
        self.starts, self.n_features, self.n_weights = starts, n_features, len(columns)
        if max(len(starts), np.diff(starts).max(initial=0)) >> 32:
            raise ValueError("coef_ has too many rows, or too many weights in a row")
        features, counts = np.unique(columns, return_counts=True)
        if len(features) and not 0 <= features[0] <= features[len(features) - 1] < n_features:
            raise ValueError(f"coef_ has a column index outside its {n_features} columns")
        self.mean_postings = np.square(counts, dtype=float).sum() / max(self.n_weights, 1)
        n_bits = (2 * len(features) + 1).bit_length()
        self.slots, self.shift = np.full((1 << n_bits, 3), -1, np.int64), 64 - n_bits
        self.outputs, self.offsets = np.empty((2, self.n_weights), np.uint32)
        self.enter_features(features.astype(np.int64), np.cumsum(counts) - counts)
        for k in range(len(starts) - 1):
            self.enter_output(k, np.array(columns[starts[k]:starts[k + 1]], np.int64))

    cdef inline int64_t* slot_of(self, int64_t feature) noexcept nogil:
        """The feature's slot; or an empty one, whose range is empty too."""
        cdef uint64_t place = (<uint64_t> feature * GOLDEN) >> self.shift
        while self.slots[place, 0] != feature and self.slots[place, 0] >= 0:
            place = (place + 1) & (self.slots.shape[0] - 1)
        return &self.slots[place, 0]

    cdef void enter_features(self, const int64_t[::1] features,
                             const int64_t[::1] firsts) noexcept:
        cdef Py_ssize_t t
        cdef int64_t* slot
        for t in range(features.shape[0]):
            slot = self.slot_of(features[t])
            slot[0], slot[1], slot[2] = features[t], firsts[t], firsts[t]

    cdef void enter_output(self, uint32_t output, const int64_t[::1] columns) noexcept:
        cdef Py_ssize_t t
        cdef int64_t* slot
        for t in range(columns.shape[0]):
            slot = self.slot_of(columns[t])
            self.outputs[slot[2]], self.offsets[slot[2]] = output, t
            slot[2] += 1

    cdef inline int64_t place_of(self, int64_t posting) noexcept nogil:
        return self.starts[self.outputs[posting]] + self.offsets[posting]

    def by_feature(self, const double[::1] weights not None):
        """Return the matrix's weights in the order of the postings, in which they read faster."""
        if weights.shape[0] < self.n_weights:
            raise ValueError("the weights do not match the index")
        result = np.empty(self.n_weights)
        cdef double[::1] ordered = result
        cdef Py_ssize_t t
        with nogil:
            for t in range(self.n_weights):
                prefetch(&weights[self.place_of(min(t + AHEAD, self.n_weights - 1))])
                ordered[t] = weights[self.place_of(t)]
        return result

    def products(self, Rows rows not None, const double[::1] weights not None, bint by_feature,
                 double[:, ::1] scores not None, Py_ssize_t start, Py_ssize_t stop):
        """Set `scores[start:stop]` to those rows' products with the weights of each output."""
        check_scores(rows, self.starts.shape[0] - 1, self.n_features, scores, start, stop)
        if weights.shape[0] < self.n_weights:
            raise ValueError("the weights do not match the index")
        cdef const Matrix* X = &rows.matrix
        cdef Py_ssize_t i, k, t, first, last, work = 0
        cdef const int64_t* slot
        cdef double* own
        cdef double value
        cdef Row row
        with nogil:
            for i in range(start, stop):
                row, own = get_row(X, i), &scores[i, 0]
                for k in range(scores.shape[1]):
                    own[k] = 0
                for k in range(row.length):
                    value = entry_value(&row, k, X.storage)
                    if value == 0:
                        continue
                    slot = self.slot_of(entry_column(&row, k, X.storage))
                    first, last = slot[1], slot[2]
                    if by_feature:
                        for t in range(first, last):
                            own[self.outputs[t]] += value * weights[t]
                    else:
                        for t in range(first, last):
                            prefetch(&weights[self.place_of(min(t + AHEAD, last - 1))])
                            own[self.outputs[t]] += value * weights[self.place_of(t)]
                    work += last - first
                poll_signals(&work, &row)


def best_places(const double[:, :] scores not None, Py_ssize_t count):
    """Return the places of each row's highest scores, best first. The earlier place wins a tie.

    This is an insertion sort, for a small `count`.
    """
    if not 0 < count <= scores.shape[1]:
        raise ValueError("the count is out of range")
    result = np.empty((scores.shape[0], count), np.intp)
    cdef Py_ssize_t[:, ::1] places = result
    cdef double[::1] best = np.empty(count)
    cdef Py_ssize_t i, k, t
    with nogil:
        for i in range(scores.shape[0]):
            for k in range(scores.shape[1]):
                if k >= count and scores[i, k] <= best[count - 1]:
                    continue
                t = min(k, count - 1)
                while t and best[t - 1] < scores[i, k]:
                    best[t], places[i, t] = best[t - 1], places[i, t - 1]
                    t -= 1
                best[t], places[i, t] = scores[i, k], k
    return result

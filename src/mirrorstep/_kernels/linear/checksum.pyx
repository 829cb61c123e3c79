"""A checksum of weights to which zeros add nothing, so that they need not be read.

It is a multilinear hash (Carter and Wegman, 1979), modulo 2^64. Each 32-bit half of a weight is
multiplied by a key for its place within a span of the row, and each span's sum by a key of its own.
Pickles hold these sums, so they must not change.
"""

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

import numpy as np

ctypedef fused Index:
    int32_t
    int64_t

cdef enum:
    SPAN = 1024  # halves


cdef inline uint64_t odd_key(uint64_t number) noexcept nogil:
    """SplitMix64's output function (Steele, Lea and Flood, 2014)."""
    cdef uint64_t bits = (number + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return (bits ^ (bits >> 31)) | 1


cdef inline uint64_t span_key(uint64_t row, uint64_t place) noexcept nogil:
    return odd_key(odd_key(row) + place // SPAN)


cdef uint32_t KEYS[SPAN]
KEYS[:] = [<uint32_t> odd_key(place) for place in range(SPAN)]


cdef inline uint64_t hash_span(const uint32_t* halves, const uint32_t* keys,
                               Py_ssize_t count) noexcept nogil:
    cdef uint64_t total = 0
    cdef Py_ssize_t t
    for t in range(count):
        total += <uint64_t> halves[t] * keys[t]
    return total


cdef inline uint64_t hash_weight(const uint32_t* halves, uint64_t row,
                                 uint64_t column) noexcept nogil:
    return hash_span(halves, &KEYS[2 * column % SPAN], 2) * span_key(row, 2 * column)


cdef as_halves(weights):
    return np.require(weights, np.float64, ["C", "A"]).view(np.uint32)


def hash_dense(coef, const int64_t[::1] columns=None):
    """Return the checksum of a 2-D array. If `columns` are given, the others count as zeros."""
    cdef const uint32_t[:, ::1] halves = as_halves(coef)
    cdef Py_ssize_t k, t, first, size = halves.shape[1]
    cdef uint64_t total = 0
    if columns is not None and len(columns):
        if not 0 <= np.min(columns) <= np.max(columns) < size // 2:
            raise ValueError("the columns are out of range")
    with nogil:
        for k in range(halves.shape[0]):
            if columns is not None:
                for t in range(columns.shape[0]):
                    total += hash_weight(&halves[k, 2 * columns[t]], k, columns[t])
                continue
            for t in range((size + SPAN - 1) // SPAN):
                first = t * SPAN
                total += (hash_span(&halves[k, first], KEYS, min(<Py_ssize_t> SPAN, size - first))
                          * span_key(k, first))
    return total


def hash_sparse(values, const Index[::1] columns not None, const Index[::1] starts not None):
    """Return the same for a CSR matrix without repeats. The caller vouches for `starts`."""
    cdef const uint32_t[::1] halves = as_halves(values)
    cdef Py_ssize_t k, t
    cdef uint64_t total = 0
    with nogil:
        for k in range(starts.shape[0] - 1):
            for t in range(starts[k], starts[k + 1]):
                total += hash_weight(&halves[2 * t], k, columns[t])
    return total

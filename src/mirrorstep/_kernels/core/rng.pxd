# The private random generator: SplitMix64 (Steele, Lea and Flood). Its whole state is one word.

from libc.math cimport log, sqrt
from libc.stdint cimport int64_t, uint64_t


cdef extern from "compiler.h" nogil:
    uint64_t multiply_high "ms_multiply_high"(uint64_t a, uint64_t b)


cdef inline uint64_t random_word(uint64_t* state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t word = state[0]
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef inline int64_t random_below(uint64_t* state, uint64_t bound) noexcept nogil:
    """Draw from 0, ..., bound - 1, with a bias of at most bound / 2^64."""
    return multiply_high(random_word(state), bound)


cdef inline void shuffle_items(uint64_t* state, int64_t* items, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k, other
    for k in range(count - 1, 0, -1):
        other = random_below(state, k + 1)
        items[k], items[other] = items[other], items[k]


cdef inline void shuffle_runs(uint64_t* state, const int64_t* items, Py_ssize_t count,
                              Py_ssize_t run, int64_t* shuffled) noexcept nogil:
    """Cut the items into runs from a random place, and write the runs in a random order."""
    cdef Py_ssize_t k, place, start, n_runs = count // run, rest = count % run
    cdef Py_ssize_t first = random_below(state, count)
    for k in range(n_runs):
        shuffled[k] = k
    shuffle_items(state, shuffled, n_runs)
    # From the end, so that no run's number is overwritten before it is read.
    for k in range(n_runs, -1, -1):
        start = first + run * (shuffled[k] if k < n_runs else k)
        for place in range(start, start + (run if k < n_runs else rest)):
            shuffled[k * run + place - start] = items[place if place < count else place - count]


cdef inline void normal_pair(uint64_t* state, double* pair) noexcept nogil:
    """Draw two independent standard normal numbers, by Marsaglia's polar method."""
    cdef double u = 0, v = 0, squared = 0
    while not 0 < squared < 1:
        u = <int64_t> random_word(state) * (1.0 / 9223372036854775808.0)
        v = <int64_t> random_word(state) * (1.0 / 9223372036854775808.0)
        squared = u * u + v * v
    squared = sqrt(-2 * log(squared) / squared)
    pair[0], pair[1] = u * squared, v * squared

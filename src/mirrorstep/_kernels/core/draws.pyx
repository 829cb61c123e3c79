"""Random rows and blocks for a chunk of steps. `rng` is the generator's state: one uint64."""

from libc.stdint cimport int64_t, uint64_t

from .rng cimport multiply_high, random_below, random_word, shuffle_items

import numpy as np


def shuffle(uint64_t[::1] rng, int64_t[::1] items):
    """Permute `items` in place."""
    with nogil:
        shuffle_items(&rng[0], &items[0], items.shape[0])


def uniform(uint64_t[::1] rng, Py_ssize_t bound, Py_ssize_t count):
    """Draw `count` independent integers below `bound`."""
    result = np.empty(count, np.int64)
    cdef int64_t[::1] drawn = result
    cdef Py_ssize_t k
    with nogil:
        for k in range(count):
            drawn[k] = random_below(&rng[0], bound)
    return result


def weighted(uint64_t[::1] rng, const double[::1] cumulative, const int64_t[::1] guide,
             Py_ssize_t count):
    """Draw `count` independent indices from a cumulative distribution that ends at exactly 1.

    `guide[k]` is the index that the uniform number `k / len(guide)` selects. Starting the search
    there takes constant expected time.
    """
    result = np.empty(count, np.int64)
    cdef int64_t[::1] drawn = result
    cdef Py_ssize_t k, index
    cdef uint64_t word
    cdef double level
    with nogil:
        for k in range(count):
            word = random_word(&rng[0])
            level = (word >> 11) * (1.0 / 9007199254740992.0)
            index = guide[multiply_high(word, guide.shape[0])]
            while cumulative[index] <= level:
                index += 1
            drawn[k] = index
    return result

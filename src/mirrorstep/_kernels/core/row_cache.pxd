cimport cython
from libc.stdint cimport int32_t, int64_t

from .rows cimport Matrix, Rows


@cython.final
cdef class RowCache:
    cdef readonly Rows rows
    cdef readonly Py_ssize_t capacity, n_threads
    # The copies, as a row-major matrix: the slots, and then a tile for each thread.
    cdef Matrix matrix
    cdef char[:, ::1] copies
    cdef int32_t[::1] slots  # of each row; -1 if it has none
    cdef int64_t[::1] owners  # of each slot; -1 if it has none
    # For each slot, the last call of `keep` that wanted its row; and where eviction goes on from.
    cdef int64_t[::1] last_wanted
    cdef int64_t n_calls
    cdef Py_ssize_t hand

    cdef int keep(self, const int64_t* wanted, Py_ssize_t count) except -1 nogil
    cdef Py_ssize_t locate(self, const int64_t* wanted, Py_ssize_t count, Py_ssize_t thread,
                           int64_t* places) noexcept nogil
    cdef void copy(self, const int64_t* listed, char** places, int count) noexcept nogil

"""Contiguous copies of some rows of a column-major matrix, for solvers that step row by row.

Where it lies, such a row takes a cache line for each entry. Neighbours share those lines, so they
are copied together into a small tile just before their steps. Rows that are scattered, and wanted
again and again, are kept in slots, as in the kernel cache of an SVM solver.
"""

cimport cython
from libc.stdint cimport INT32_MAX, int64_t

from .blocks cimport COPIED_ROWS, Block, get_block, is_column_major, poll_block, select_block_ops
from .rows cimport MS_DENSE, MS_FLOAT32, Matrix, Rows, ms_select_row_ops

import numpy as np


@cython.final
cdef class RowCache:
    """It has `capacity` slots. `n_threads` may call `locate` at once, but only one `keep`."""

    def __cinit__(self, Rows rows not None, Py_ssize_t capacity, Py_ssize_t n_threads):
        if not (is_column_major(rows) and 0 <= capacity < INT32_MAX and n_threads > 0):
            raise ValueError("expected column-major rows, a capacity and a number of threads")
        self.rows, self.capacity, self.n_threads = rows, capacity, n_threads
        cdef Py_ssize_t item_size = 4 if rows.float32 else 8
        # An odd number of half cache lines, lest a tile's rows compete for one set of the cache.
        cdef Py_ssize_t pitch = 32 * ((rows.n_features * item_size + 31) // 32 | 1)
        cdef Py_ssize_t size = (capacity + n_threads * COPIED_ROWS) * pitch
        room = np.empty(size + 64, np.int8)  # to begin at a cache line
        self.copies = room[-room.ctypes.data % 64:][:size].reshape(-1, pitch)
        self.slots = np.full(rows.n_rows, -1, np.int32)
        self.owners, self.last_wanted = np.full((2, capacity), -1, np.int64)
        cdef Matrix* X = &self.matrix
        X[0] = rows.matrix
        X.storage = MS_DENSE | rows.matrix.storage & MS_FLOAT32
        X.ops = ms_select_row_ops(X.storage, X.avx2)
        X.values, X.row_stride, X.value_stride = &self.copies[0, 0], pitch, item_size

    cdef int keep(self, const int64_t* wanted, Py_ssize_t count) except -1 nogil:
        """Give slots to these distinct rows, first to last, at the expense only of other rows."""
        cdef Py_ssize_t t, room = self.capacity, work = 0
        cdef int64_t listed[COPIED_ROWS]
        cdef char* places[COPIED_ROWS]
        cdef int n_listed = 0
        cdef Block block = get_block(&self.rows.matrix, 0, COPIED_ROWS)
        self.n_calls += 1
        for t in range(count):
            if self.slots[wanted[t]] >= 0:
                self.last_wanted[self.slots[wanted[t]]] = self.n_calls
                room -= 1
        for t in range(count):
            if self.slots[wanted[t]] >= 0 or room == 0:
                continue
            while self.last_wanted[self.hand] == self.n_calls:
                self.hand = self.hand + 1 if self.hand + 1 < self.capacity else 0
            if self.owners[self.hand] >= 0:
                self.slots[self.owners[self.hand]] = -1
            self.owners[self.hand], self.slots[wanted[t]] = wanted[t], self.hand
            self.last_wanted[self.hand] = self.n_calls
            listed[n_listed], places[n_listed] = wanted[t], &self.copies[self.hand, 0]
            n_listed += 1
            room -= 1
            if n_listed == COPIED_ROWS:
                self.copy(listed, places, n_listed)
                n_listed = 0
                poll_block(&work, &block)
        self.copy(listed, places, n_listed)
        return 0

    cdef Py_ssize_t locate(self, const int64_t* wanted, Py_ssize_t count, Py_ssize_t thread,
                           int64_t* places) noexcept nogil:
        """Set `places` to the rows' numbers in `matrix`, until the thread's tile is full.

        Return how many were set. They hold until the thread's next call.
        """
        cdef Py_ssize_t t = 0, tile = self.capacity + thread * COPIED_ROWS
        cdef int64_t listed[COPIED_ROWS]
        cdef char* addresses[COPIED_ROWS]
        cdef int n_listed = 0
        while t < count and n_listed < COPIED_ROWS:
            places[t] = self.slots[wanted[t]]
            if places[t] < 0:
                places[t] = tile + n_listed
                listed[n_listed], addresses[n_listed] = wanted[t], &self.copies[places[t], 0]
                n_listed += 1
            t += 1
        self.copy(listed, addresses, n_listed)
        return t

    cdef void copy(self, const int64_t* listed, char** places, int count) noexcept nogil:
        cdef Block block = get_block(&self.rows.matrix, 0, self.rows.n_rows)
        if count:
            select_block_ops(self.matrix.avx2).copy_rows(&block, listed, places, count)

"""An undo log for arrays with a row for each feature, at the cost of the features that change."""

from libc.stdint cimport uintptr_t
from libc.string cimport memcpy

from .rows cimport Matrix, Row, Rows, entry_column, get_row, prefetch

import numpy as np

# Features are saved this many places after they are asked for from memory.
cdef Py_ssize_t AHEAD = 16


cdef class Journal:
    """Keeps features' rows of the `arrays` as they were when first saved. Empty arrays are ignored.

    Without arrays, it is a set of features. Its memory is touched only as far as it is used.
    """

    def __cinit__(self, Py_ssize_t n_features, arrays=()):
        self.arrays = [array for array in map(np.asarray, arrays) if array.size]
        if len(self.arrays) > MAX_ARRAYS or not all(
            len(array) == n_features and array.flags.carray for array in self.arrays
        ):
            raise ValueError("a journal takes a few contiguous arrays, with a row for each feature")
        self.n_arrays, width = len(self.arrays), 0
        for k, array in enumerate(self.arrays):
            self.starts[k] = <char*> <uintptr_t> array.ctypes.data
            self.widths[k] = array.nbytes // n_features
            width += self.widths[k]
        self.is_saved = np.zeros(n_features, np.uint8)
        self.saved = np.empty(n_features + 1, np.int64)
        size = (n_features + 1) * max(width, 1)
        memory = np.empty(size + 64, np.uint8)  # to start on a cache line
        self.copies = memory[-memory.ctypes.data % 64:][:size].reshape(n_features + 1, -1)

    cdef void save(self, Py_ssize_t j) noexcept nogil:
        if not self.is_saved[j]:
            self.is_saved[j] = self.marked = True
            self.append(j)

    cdef void append(self, Py_ssize_t j) noexcept nogil:
        """`save`, for a caller that keeps its own marks. Each feature may come only once."""
        self.saved[self.n_saved] = j
        exchange(self, self.n_saved, False)
        self.n_saved += 1

    cpdef clear(self):
        cdef Py_ssize_t k
        for k in range(self.n_saved if self.marked else 0):
            self.is_saved[self.saved[k]] = False
        self.n_saved, self.marked = 0, False

    def restart(self, Rows rows not None):
        """Forget what was saved, and save every feature that these rows may have. Return those."""
        if rows.n_features != self.is_saved.shape[0]:
            raise ValueError(f"expected {self.is_saved.shape[0]} features, got {rows.n_features}")
        cdef const Matrix* X = &rows.matrix
        cdef unsigned char* is_saved = &self.is_saved[0]
        cdef int64_t* saved = &self.saved[0]
        cdef Py_ssize_t i, j, k, count = 0
        cdef Row row
        self.clear()
        self.marked = True
        if rows.n_entries >= 4 * rows.n_features or not rows.sparse:  # cheaper than looking
            count = rows.n_features
            for j in range(count):
                is_saved[j], saved[j] = True, j
        else:
            for i in range(rows.n_rows):
                row = get_row(X, i)
                for k in range(row.length):
                    saved[count] = j = entry_column(&row, k, X.storage)
                    count += not is_saved[j]
                    is_saved[j] = True
        self.n_saved = count
        for k in range(count):
            for i in range(self.n_arrays):
                prefetch(self.starts[i] + saved[min(k + AHEAD, count - 1)] * self.widths[i])
            exchange(self, k, False)
        return np.array(self.saved[:count])

    def undo(self):
        """Put back all that was saved."""
        cdef Py_ssize_t k
        for k in range(self.n_saved):
            exchange(self, k, True)


cdef inline void exchange(Journal journal, Py_ssize_t place, bint back) noexcept nogil:
    """Copy a saved feature's rows into the journal, or back."""
    cdef char* copy = <char*> &journal.copies[place, 0]
    cdef char* own
    cdef int k
    for k in range(journal.n_arrays):
        own = journal.starts[k] + journal.saved[place] * journal.widths[k]
        memcpy(own if back else copy, copy if back else own, journal.widths[k])
        copy += journal.widths[k]

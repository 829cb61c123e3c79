"""One view of a matrix's rows, checked in the pass that measures them."""

from libc.math cimport isfinite, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t, uintptr_t

from .blocks cimport (
    Block, add_row_norms, add_rows, add_scores, block_rows, get_block, has_blocks, is_column_major,
    poll_block, reads_blocks,
)
from .summation cimport accumulate

from functools import partial

import numpy as np


def cpu_has_avx2():
    return ms_cpu_has_avx2()


def measure_nothing(work, n_rows, n_entries):
    return []


cdef const char* address(array) except? NULL:
    return <const char*> <uintptr_t> array.__array_interface__["data"][0]


cdef class Rows:
    """The rows of a dense array (`indices` is None) or of a CSR matrix, without a copy.

    The caller vouches for dtypes, alignment and `starts`. Values and indices are checked here.
    `in_parts(work, n_rows, n_entries)` returns `work(start, stop)` for ranges that cover the rows.

    Attributes
    ----------
    squared_norms
        Each row's squared length.
    norm_bounds
        For each row, a bound on its length if all its stored values were positive: the scale of
        rounding errors. It exceeds the length only where a column may repeat.
    longest, n_entries, n_unordered
        The most entries in a row, all entries, and those in rows whose columns do not increase.
    inexact_repeats
        Whether some row repeats a column with values whose sum must be rounded.
    column_major
        Whether each column is contiguous, and long enough for passes to read it so.
    """

    def __cinit__(self, values, indices, const int64_t[::1] starts, Py_ssize_t n_features,
                  bint avx2, in_parts):
        cdef Matrix* X = &self.matrix
        self._owners = values, indices, starts
        self.n_features = X.n_features = n_features
        X.values = address(values)
        if indices is None:
            self.n_rows = len(values)
            X.row_stride, X.value_stride = values.strides
            X.storage = MS_DENSE if X.value_stride == values.itemsize else MS_STRIDED
        else:
            self.n_rows = len(starts) - 1
            X.starts = &starts[0]
            X.indices = address(indices)
            X.value_stride = values.itemsize
            X.index_size = indices.itemsize
            X.storage = MS_CSR32 if X.index_size == 4 else MS_CSR64
        self.float32 = values.itemsize == 4
        if self.float32:
            X.storage |= MS_FLOAT32
        X.avx2 = avx2 and ms_cpu_has_avx2()
        X.ops = ms_select_row_ops(X.storage, X.avx2)
        self.sparse, self.strided = indices is not None, X.storage & ~MS_FLOAT32 == MS_STRIDED
        self.n_entries = starts[self.n_rows] if self.sparse else self.n_rows * n_features
        self.squared_norms, self.norm_bounds = np.empty(self.n_rows), np.empty(self.n_rows)

        unordered = np.zeros(self.n_rows, np.uint8)
        scan = self._scan_blocks if is_column_major(self) else partial(self._scan, unordered)
        for fault, longest, n_unordered in in_parts(scan, self.n_rows, self.n_entries):
            if fault:
                raise ValueError(fault)
            self.longest = max(self.longest, longest)
            self.n_unordered += n_unordered
        if self.n_unordered:
            self._merge_repeats(unordered)

    @property
    def column_major(self):
        return is_column_major(self)

    def renumbered(self, const int32_t[::1] numbers not None):
        """Return sparse rows with column j moved to `numbers[j]`. Only the indices are copied.

        They keep these rows' measures, so a column that several share must count for nothing.
        """
        cdef const Matrix* X = &self.matrix
        cdef int32_t[::1] indices = np.empty(self.n_entries, np.int32)
        cdef Row entries = get_row(X, 0)
        cdef Py_ssize_t k
        if not self.sparse or numbers.shape[0] != self.n_features or np.min(numbers) < 0:
            raise ValueError("the numbers do not match the columns")
        with nogil:
            for k in range(self.n_entries):
                indices[k] = numbers[entry_column(&entries, k, X.storage)]
        values, _, starts = self._owners
        cdef Rows rows = Rows(values, np.asarray(indices), starts, np.max(numbers) + 1, X.avx2,
                              measure_nothing)
        rows.squared_norms, rows.norm_bounds = self.squared_norms, self.norm_bounds
        rows.longest, rows.n_unordered = self.longest, self.n_unordered
        return rows

    def _scan(self, unsigned char[::1] unordered, Py_ssize_t start, Py_ssize_t stop):
        """Measure some rows. Return their first fault or None, `longest` and `n_unordered`."""
        cdef double[::1] squared_norms = self.squared_norms, norm_bounds = self.norm_bounds
        cdef const Matrix* X = &self.matrix
        cdef Py_ssize_t i, longest = 0, n_unordered = 0, work = 0
        cdef int ascending
        cdef double bound
        cdef Row row
        with nogil:
            for i in range(start, stop):
                row = get_row(X, i)
                bound = squared_norms[i] = X.ops.scan_in_order(&row, &ascending)
                if not ascending:
                    unordered[i] = True
                    n_unordered += row.length
                    bound *= row.length  # Cauchy-Schwarz, should all entries share a column
                if not (isfinite(bound) and columns_in_range(X, &row, ascending)):
                    with gil:
                        return describe_fault(X, &row, i), 0, 0
                norm_bounds[i] = sqrt(bound)
                longest = max(longest, row.length)
                poll_signals(&work, &row)
        return None, longest, n_unordered

    def _scan_blocks(self, Py_ssize_t start, Py_ssize_t stop):
        """The same for column-major rows."""
        cdef double[::1] squared_norms = self.squared_norms, norm_bounds = self.norm_bounds
        cdef const double[::1] zeros = np.zeros(self.n_features), ones = np.ones(self.n_features)
        cdef const Matrix* X = &self.matrix
        cdef Py_ssize_t i, count, work = 0
        cdef Block block
        cdef Row row
        squared_norms[start:stop] = 0
        with nogil:
            while start < stop:
                count = min(block_rows(X, False), stop - start)
                block = get_block(X, start, count)
                add_row_norms(X, &block, &zeros[0], &ones[0], &squared_norms[start])
                for i in range(start, start + count):
                    if not isfinite(squared_norms[i]):
                        row = get_row(X, i)
                        with gil:
                            return describe_fault(X, &row, i), 0, 0
                    norm_bounds[i] = sqrt(squared_norms[i])
                start += count
                poll_block(&work, &block)
        return None, self.n_features, 0

    cdef int _merge_repeats(self, const unsigned char[::1] unordered) except -1:
        """Measure again the rows in which a column may repeat, with repeats summed."""
        cdef double[::1] squared_norms = self.squared_norms
        # A hash table of one row's columns, at most a quarter full: its size is the row's, not X's.
        cdef int bits = int(4 * min(self.longest, self.n_features)).bit_length()
        cdef int64_t[::1] columns = np.full(1 << int(bits), -1, np.int64)
        cdef double[::1] sums = np.zeros(columns.shape[0])
        cdef Py_ssize_t[::1] slots = np.empty(self.longest, np.intp)
        cdef const Matrix* X = &self.matrix
        cdef Py_ssize_t i, k, slot, work = 0
        cdef double total, lost
        cdef Row row
        with nogil:
            for i in range(self.n_rows):
                if unordered[i]:
                    row = get_row(X, i)
                    for k in range(row.length):
                        slots[k] = slot = claim_slot(&columns[0], bits,
                                                     entry_column(&row, k, X.storage))
                        lost = 0
                        accumulate(&sums[slot], &lost, entry_value(&row, k, X.storage))
                        self.inexact_repeats |= lost != 0
                    total = 0
                    for k in range(row.length):
                        slot = slots[k]
                        total += sums[slot] * sums[slot]
                        sums[slot], columns[slot] = 0, -1
                    squared_norms[i] = total
                    poll_signals(&work, &row)
        return 0

    def matvec(self, const double[::1] coef not None, Py_ssize_t start=0, stop=None):
        """Return `X[start:stop] @ coef` in float64."""
        if coef.shape[0] != self.n_features:
            raise ValueError(f"expected {self.n_features} coefficients, got {coef.shape[0]}")
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        if reads_blocks(self, 1, 1):
            return self.block_matvecs(np.reshape(coef, (1, -1)), start, stop)[0]
        result = np.empty(max(stop - start, 0))
        cdef double[::1] scores = result
        cdef Py_ssize_t i, work = 0
        cdef Row row, upcoming
        with nogil:
            for i in range(scores.shape[0]):
                row = get_row(&self.matrix, start + i)
                upcoming = row_ahead(&self.matrix, start + i, self.n_rows)
                scores[i] = self.matrix.ops.dot(&row, &coef[0], &upcoming)
                poll_signals(&work, &row)
        return result

    def rmatvec(self, const double[::1] factors not None, Py_ssize_t start=0, stop=None):
        """Return `X.T @ factors` over the rows `start:stop`, reading those with a factor."""
        if factors.shape[0] != self.n_rows:
            raise ValueError(f"expected {self.n_rows} factors, got {factors.shape[0]}")
        start, stop, _ = slice(start, stop).indices(self.n_rows)
        result = np.zeros(self.n_features)
        cdef double[::1] total = result
        cdef const Py_ssize_t[::1] listed = start + np.flatnonzero(
            np.asarray(factors)[start:stop] != 0)
        cdef Py_ssize_t t, count = listed.shape[0], work = 0
        if count and reads_blocks(self, count, stop - start):
            return self.block_rmatvecs(np.reshape(factors, (1, -1)), start, stop)[0]
        cdef Row row, upcoming
        with nogil:
            for t in range(count):
                row = get_row(&self.matrix, listed[t])
                upcoming = get_row(&self.matrix, listed[min(t + ROW_AHEAD, count - 1)])
                self.matrix.ops.add(&row, factors[listed[t]], &total[0], &upcoming)
                poll_signals(&work, &row)
        return result

    def block_matvecs(self, const double[:, ::1] coefs not None, Py_ssize_t start, Py_ssize_t stop):
        """Return `coefs @ X[start:stop].T`, from one pass over blocks of dense rows."""
        check_blocks(self, start, stop, coefs.shape[1] == self.n_features)
        result = np.zeros((coefs.shape[0], max(stop - start, 0)))
        cdef double[:, ::1] scores = result
        cdef const Matrix* X = &self.matrix
        cdef Py_ssize_t k, i = start, work = 0
        cdef Py_ssize_t most = block_rows(X, coefs.shape[0] > 1)
        cdef Block block
        with nogil:
            while i < stop:
                block = get_block(X, i, min(most, stop - i))
                for k in range(coefs.shape[0]):
                    add_scores(X, &block, &coefs[k, 0], &scores[k, i - start])
                    poll_block(&work, &block)
                i += most
        return result

    def block_rmatvecs(self, const double[:, ::1] factors not None, Py_ssize_t start,
                       Py_ssize_t stop):
        """Return `factors[:, start:stop] @ X[start:stop]`, likewise."""
        check_blocks(self, start, stop, factors.shape[1] == self.n_rows)
        result = np.zeros((factors.shape[0], self.n_features))
        cdef double[:, ::1] totals = result
        cdef const Matrix* X = &self.matrix
        cdef Py_ssize_t k, i = start, work = 0
        cdef Py_ssize_t most = block_rows(X, factors.shape[0] > 1)
        cdef Block block
        with nogil:
            while i < stop:
                block = get_block(X, i, min(most, stop - i))
                for k in range(factors.shape[0]):
                    add_rows(X, &block, &factors[k, i], &totals[k, 0])
                    poll_block(&work, &block)
                i += most
        return result


cdef int check_blocks(Rows rows, Py_ssize_t start, Py_ssize_t stop, bint fits) except -1:
    if not (has_blocks(rows) and fits and 0 <= start and stop <= rows.n_rows):
        raise ValueError("expected a range of contiguous dense rows, and vectors that match them")
    return 0


cdef inline Py_ssize_t claim_slot(int64_t* columns, int bits, int64_t column) noexcept nogil:
    """Find or add a column in a table of 2^bits, by Fibonacci hashing and linear probing."""
    cdef uint64_t slot = <uint64_t> column * 0x9E3779B97F4A7C15ULL >> (64 - bits)
    while (columns[slot] != -1) & (columns[slot] != column):
        slot = (slot + 1) & ((<uint64_t> 1 << bits) - 1)
    columns[slot] = column
    return slot


cdef inline bint column_in_range(const Matrix* X, const Row* row, Py_ssize_t k) noexcept nogil:
    return <uint64_t> entry_column(row, k, X.storage) < <uint64_t> X.n_features


cdef inline bint columns_in_range(const Matrix* X, const Row* row, bint ascending) noexcept nogil:
    cdef Py_ssize_t k
    if ascending and row.length:
        return column_in_range(X, row, 0) and column_in_range(X, row, row.length - 1)
    for k in range(row.length):
        if not column_in_range(X, row, k):
            return False
    return True


cdef str describe_fault(const Matrix* X, const Row* row, Py_ssize_t i):
    cdef Py_ssize_t k
    for k in range(row.length):
        column, value = entry_column(row, k, X.storage), entry_value(row, k, X.storage)
        if not column_in_range(X, row, k):
            return (f"X is a broken CSR matrix: row {i} has column index {column}, "
                    f"but there are {X.n_features} columns")
        if not isfinite(value):
            kind = "NaN" if value != value else "infinity"
            return f"X contains {kind} at row {i}, column {column}"
    return f"X has values too large for float64: the squares in row {i} overflow. Rescale the data"

"""Coordinate descent over a working set of columns, which are gathered from the rows on demand.

It minimises Newton's model of an L1-penalised problem in the change d of the weights w,

    <gradient, d> + sum_i weight_i <x_i - mean, d>^2 / 2 + sum_j ridge_j d_j^2 / 2 + <l1, |w + d|>

where `mean` is the weighted mean row. Centring is implicit, so a step costs the column's non-zeros
in rows of positive weight.

Without an intercept the model has one more term, total <mean, d>^2 / 2, which ties all columns
together and would slow the descent several times over. A step sees only a small part of it. The
rest acts through a multiplier that is updated after each sweep.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t

from ..core.rng cimport shuffle_items
from ..core.rows cimport (
    MS_CSR32, Matrix, Row, RowOps, Rows, entry_column, entry_value, get_row, ms_cpu_has_avx2,
    ms_select_row_ops, poll_signals,
)
from .penalty cimport soft_threshold

import numpy as np

# The part of that term that steps see couples the columns about as if they were this many copies.
cdef double COUPLING = 15
# A step is not taken if its slope is below this fraction of the accuracy.
cdef double NEGLIGIBLE = 0.3


cdef struct Column:
    double* values  # NULL until gathered
    int32_t* rows
    int64_t length
    int64_t n_weighted  # the entries in rows of positive weight, which come first


cdef inline Row as_row(const Column* column, Py_ssize_t length) noexcept nogil:
    return Row(<const char*> column.values, <const char*> column.rows, length, 8)


cdef inline void add_weighted(const Column* column, double factor, const double* weights,
                              double* total) noexcept nogil:
    cdef const double* values = column.values
    cdef const int32_t* rows = column.rows
    cdef Py_ssize_t i, k, lane, count = column.n_weighted
    cdef double terms[4]
    for k in range(0, count - 3, 4):  # loads first: no row repeats, but a compiler cannot know
        for lane in range(4):
            i = rows[k + lane]
            terms[lane] = total[i] + factor * values[k + lane] * weights[i]
        for lane in range(4):
            total[rows[k + lane]] = terms[lane]
    for k in range(count & ~3, count):
        total[rows[k]] += factor * values[k] * weights[rows[k]]


cdef class ColumnCache:
    """The columns of `rows` gathered so far."""

    cdef Rows rows
    cdef const RowOps* ops
    cdef Column* columns
    cdef list _owners
    cdef readonly object counts  # of each column's stored entries
    cdef readonly object gathered

    def __cinit__(self, Rows rows not None, bint avx2):
        if rows.n_rows >= 1 << 31:
            raise ValueError("an L1 penalty on this many columns needs fewer than 2^31 rows")
        cdef int64_t[:, ::1] table = np.zeros((rows.n_features, 4), np.int64)
        self.rows, self._owners, self.columns = rows, [table], <Column*> &table[0, 0]
        self.ops = ms_select_row_ops(MS_CSR32, avx2 and ms_cpu_has_avx2())
        self.gathered = np.zeros(rows.n_features, bool)
        self.counts = np.zeros(rows.n_features, np.int64)
        cdef int64_t[::1] counts = self.counts
        cdef int storage = rows.matrix.storage
        cdef Py_ssize_t i, k, work = 0
        cdef Row row
        with nogil:
            for i in range(rows.n_rows):
                row = get_row(&rows.matrix, i)
                for k in range(row.length):
                    counts[entry_column(&row, k, storage)] += 1
                poll_signals(&work, &row)

    def gather(self, wanted):
        """Read, in one pass over the rows, those of the columns that are not yet here."""
        cdef const int64_t[::1] new = wanted[~self.gathered[wanted]], counts = self.counts
        if new.shape[0] == 0:
            return
        size = self.counts[new].sum() + 1
        cdef double[::1] values = np.empty(size)
        cdef int32_t[::1] indices = np.empty(size, np.int32)
        cdef unsigned char[::1] is_new = np.zeros(self.rows.n_features, np.uint8)
        cdef int64_t[::1] found = np.empty(self.rows.longest + 1, np.int64)
        cdef const Matrix* X = &self.rows.matrix
        cdef int storage = X.storage
        cdef bint may_repeat = self.rows.n_unordered
        cdef Py_ssize_t i, k, n_found, start = 0, work = 0
        cdef double value
        cdef Column* column
        cdef Row row
        self._owners += values, indices
        with nogil:
            for k in range(new.shape[0]):
                self.columns[new[k]] = Column(&values[start], &indices[start], 0, 0)
                start += counts[new[k]]
                is_new[new[k]] = True
            for i in range(self.rows.n_rows):
                row, n_found = get_row(X, i), 0
                for k in range(row.length):  # without a branch, which could not be predicted
                    found[n_found] = k
                    n_found += is_new[entry_column(&row, k, storage)]
                for k in range(n_found):
                    column = &self.columns[entry_column(&row, found[k], storage)]
                    value = entry_value(&row, found[k], storage)
                    if may_repeat and column.length and column.rows[column.length - 1] == i:
                        column.values[column.length - 1] += value
                    elif value != 0:
                        column.values[column.length], column.rows[column.length] = value, i
                        column.length += 1
                poll_signals(&work, &row)
        self.gathered[new] = True

    def weigh(self, const int64_t[::1] working, const double[::1] weights):
        """Return the columns' weighted sums and sums of squares, and ready them for `descend`."""
        result = np.zeros((2, working.shape[0]))
        cdef double[:, ::1] sums = result
        cdef bint all_weighted = np.all(weights)
        cdef Py_ssize_t t, k, kept, work = 0
        cdef double first, second, value
        cdef int32_t i
        cdef Column column
        cdef Row row
        with nogil:
            for t in range(working.shape[0]):
                column, first, second = self.columns[working[t]], 0, 0
                kept = column.length if all_weighted else 0
                for k in range(kept, column.length):
                    i, value = column.rows[k], column.values[k]
                    column.rows[k], column.values[k] = column.rows[kept], column.values[kept]
                    column.rows[kept], column.values[kept] = i, value
                    kept += weights[i] != 0
                for k in range(kept):
                    value = weights[column.rows[k]] * column.values[k]
                    first += value
                    second += value * column.values[k]
                self.columns[working[t]].n_weighted = kept
                sums[0, t], sums[1, t] = first, second
                row = as_row(&column, column.length)
                poll_signals(&work, &row)
        return result

    def matvec(self, const int64_t[::1] working, const double[::1] coef):
        """Return `X[:, working] @ coef`."""
        result = np.zeros(self.rows.n_rows)
        cdef double[::1] total = result
        cdef Py_ssize_t t, work = 0
        cdef Row row
        with nogil:
            for t in range(working.shape[0]):
                if coef[t] != 0:
                    row = as_row(&self.columns[working[t]], self.columns[working[t]].length)
                    self.ops.add(&row, coef[t], &total[0], NULL)
                    poll_signals(&work, &row)
        return result

    def descend(self, const int64_t[::1] working, const double[::1] weights, double total,
                const double[::1] mean, const double[::1] curvatures, const double[::1] ridge,
                const double[::1] gradient, const double[::1] start, const double[::1] l1,
                bint centred, const double[::1] accuracy, int64_t budget, uint64_t seed):
        """Return the new weights w + d, the entries read, and whether `accuracy` was reached.

        It is reached when a sweep over all columns meets no slope above its own. Between such
        sweeps, weights at zero are left out. `total` is that of the weights, and `curvatures` are
        the centred model's diagonal. The other arrays follow the order of `working`.
        """
        result = np.array(start)
        cdef double[::1] coef = result, moved = np.zeros(self.rows.n_rows)  # weight_i <x_i, d>
        cdef int64_t[::1] active = np.arange(working.shape[0])
        cdef Py_ssize_t s, t, kept, n_active = working.shape[0], work = 0
        cdef int64_t spent = 0
        cdef double along_mean = 0, slope, curvature, change, target, error
        cdef double heaviest = np.max(weights), bearable = np.fmin.reduce(accuracy / np.abs(mean))
        cdef double even_weight = heaviest if np.isin(weights, (0, heaviest)).all() else 0
        cdef double coupling = 0, deferred = 0, multiplier = 0
        cdef bint reached = False, accurate
        cdef const Column* column
        cdef Row row
        if not centred:
            coupling = min(total, COUPLING / np.sum(np.square(mean) / curvatures))
            deferred = total - coupling
        with nogil:
            while spent < budget and not reached:
                if spent > budget // 2:  # plain descent is slower, but sure
                    coupling, deferred, multiplier = coupling + deferred, 0, 0
                shuffle_items(&seed, &active[0], n_active)
                accurate, kept = True, 0
                for s in range(n_active):
                    t = active[s]
                    column = &self.columns[working[t]]
                    row = as_row(column, column.n_weighted)
                    slope = (gradient[t] + self.ops.dot(&row, &moved[0], NULL)
                             + mean[t] * (multiplier + (coupling - total) * along_mean)
                             + ridge[t] * (coef[t] - start[t]))
                    curvature = curvatures[t] + coupling * mean[t] * mean[t]
                    target = soft_threshold(coef[t] - slope / curvature, l1[t] / curvature)
                    change = target - coef[t]
                    error = fabs(change) * curvature if change else 0
                    accurate &= error <= accuracy[t]
                    if error > NEGLIGIBLE * accuracy[t] or (change != 0 and target == 0):
                        coef[t] = target
                        along_mean += change * mean[t]
                        if even_weight:
                            self.ops.add(&row, change * even_weight, &moved[0], NULL)
                        else:
                            add_weighted(column, change, &weights[0], &moved[0])
                    if target != 0 or fabs(slope) > 0.9 * l1[t]:
                        active[s], active[kept] = active[kept], t
                        kept += 1
                    spent += row.length + 16
                    poll_signals(&work, &row)
                if deferred > 0:
                    error = deferred * along_mean - multiplier
                    multiplier += error * coupling / total
                    accurate &= not fabs(error) > bearable
                reached = accurate and n_active == working.shape[0]
                n_active = kept if kept and not accurate else working.shape[0]
        return result, spent, reached

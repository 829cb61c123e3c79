"""The matrix  sum_i weight_i (x_i - centre) (x_i - centre)^T,  from the rows as they lie.

Rows of weight zero are not read, unless they lie among others in a dense block.
"""

from cython cimport floating
from libc.stdint cimport int64_t, uint16_t
from libc.string cimport memset

from ..core.blocks cimport (
    Block, add_column_norms, add_row_norms, add_rows, add_scores, block_rows, get_block,
    has_blocks, is_column_major, poll_block, reads_blocks,
)
from ..core.rows cimport (
    ROW_AHEAD, Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals, prefetch_entry,
)
from .penalty cimport soft_threshold

import numpy as np


def diagonal(Rows rows not None, const double[::1] weights, const double[::1] centre):
    """Return the diagonal, and for each column the weight of the rows in which it is not zero."""
    if has_blocks(rows):
        return dense_diagonal(rows, weights, centre)
    result = np.zeros((rows.n_features, 2))
    cdef double[:, ::1] sums = result
    cdef double[::1] merged = np.zeros(rows.n_features if rows.n_unordered else 0)
    cdef const Matrix* X = &rows.matrix
    cdef int storage = X.storage
    cdef bint may_repeat = rows.n_unordered
    cdef Py_ssize_t i, j, k, work = 0
    cdef double weight, value, total = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            weight = weights[i]
            if weight == 0:
                continue
            total += weight
            row = get_row(X, i)
            if may_repeat:
                X.ops.add(&row, 1, &merged[0], NULL)
            for k in range(row.length):
                j, value = entry_column(&row, k, storage), entry_value(&row, k, storage)
                if may_repeat:
                    value, merged[j] = merged[j], 0
                sums[j, 0] += (value != 0) * weight * (value - centre[j]) * (value - centre[j])
                sums[j, 1] += (value != 0) * weight
            poll_signals(&work, &row)
    # A full column has summed the same weights as `total`, so exactly nothing is added to it.
    return result[:, 0] + (total - result[:, 1]) * np.square(centre), result[:, 1].copy()


cdef dense_diagonal(Rows rows, const double[::1] weights, const double[::1] centre):
    results = np.zeros(rows.n_features), np.zeros(rows.n_features)
    cdef double[::1] sums = results[0], density = results[1]
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i = 0, most = block_rows(X, False), work = 0
    cdef Block block
    with nogil:
        while i < rows.n_rows:
            block = get_block(X, i, min(most, rows.n_rows - i))
            add_column_norms(X, &block, &centre[0], &weights[i], &sums[0], &density[0])
            i += most
            poll_block(&work, &block)
    return results


def scaled_norms(Rows rows not None, const double[::1] scales, const double[::1] centre):
    """Return  sum_j scale_j (x_ij - centre_j)^2  for each row. If sparse, offsets cost digits."""
    result = np.zeros(rows.n_rows)
    cdef double[::1] sums = result
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i = 0, j, k, most = block_rows(X, False), work = 0
    cdef double value, at_zero = np.sum(np.square(centre) * scales)
    cdef double[::1] merged = np.zeros(rows.n_features if rows.n_unordered else 0)
    cdef bint may_repeat = rows.n_unordered
    cdef Block block
    cdef Row row
    if not has_blocks(rows):
        with nogil:
            for i in range(rows.n_rows):
                row, sums[i] = get_row(X, i), at_zero
                if may_repeat:
                    X.ops.add(&row, 1, &merged[0], NULL)
                for k in range(row.length):
                    j, value = entry_column(&row, k, X.storage), entry_value(&row, k, X.storage)
                    if may_repeat:
                        value, merged[j] = merged[j], 0
                    sums[i] += scales[j] * value * (value - 2 * centre[j])
                poll_signals(&work, &row)
        return np.maximum(result, 0)
    with nogil:
        while i < rows.n_rows:
            block = get_block(X, i, min(most, rows.n_rows - i))
            add_row_norms(X, &block, &centre[0], &scales[0], &sums[i])
            i += most
            poll_block(&work, &block)
    return result


def product(Rows rows not None, const int64_t[::1] listed, const double[::1] weights,
            const double[::1] vector, double along_centre, double[::1] scores=None):
    """Return  sum_i weight_i (<x_i, vector> - along_centre) x_i  over the listed rows.

    That is the matrix times `vector`, if the centre is the weighted mean. The rows must be in
    order, and those between them have no weight. If given `scores`, it sets theirs to
    <x_i, vector>.
    """
    result = np.zeros(rows.n_features)
    cdef double[::1] total = result
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t t, count = listed.shape[0], work = 0
    cdef bint keeps_scores = scores is not None
    cdef double score
    cdef Row row, upcoming
    if count and reads_blocks(rows, count, listed[count - 1] - listed[0]):
        return product_by_blocks(
            rows, listed[0], listed[count - 1] + 1, weights, vector, along_centre, scores)
    with nogil:
        for t in range(count):
            row, upcoming = get_row(X, listed[t]), get_row(X, listed[min(t + 2, count - 1)])
            score = X.ops.dot(&row, &vector[0], &upcoming)
            X.ops.add(&row, weights[listed[t]] * (score - along_centre), &total[0], NULL)
            if keeps_scores:
                scores[listed[t]] = score
            poll_signals(&work, &row)
    return result


cdef product_by_blocks(Rows rows, Py_ssize_t start, Py_ssize_t stop, const double[::1] weights,
                       const double[::1] vector, double along_centre, double[::1] scores):
    result = np.zeros(rows.n_features)
    cdef const Matrix* X = &rows.matrix
    cdef double[::1] total = result, factors = np.zeros(block_rows(X, True))
    cdef bint keeps_scores = scores is not None
    cdef Py_ssize_t t, count, work = 0
    cdef double weight
    cdef Block block
    with nogil:
        while start < stop:
            count = min(factors.shape[0], stop - start)
            block = get_block(X, start, count)
            for t in range(count):
                factors[t] = 0
            add_scores(X, &block, &vector[0], &factors[0])
            for t in range(count):
                if keeps_scores:
                    scores[start + t] = factors[t]
                weight = weights[start + t]  # a row without one may have an infinite score
                factors[t] = weight * (factors[t] - along_centre) if weight else 0
            add_rows(X, &block, &factors[0], &total[0])
            start += count
            poll_block(&work, &block)
    return result


def factor(Rows rows not None, const int64_t[::1] listed, const double[::1] weights,
           const int64_t[::1] columns, const double[::1] centre):
    """Return  sqrt(weight_i) (x_i - centre)[columns]  for the listed rows, in the order of X."""
    return panel(rows, listed, np.sqrt(np.asarray(weights)[listed]), columns, centre,
                 np.ones(columns.shape[0]), False)


def panel(Rows rows not None, const int64_t[::1] listed, const double[::1] row_scales,
          const int64_t[::1] columns, const double[::1] centre, const double[::1] column_scales,
          bint float32):
    """Return  (X - centre)[listed, columns],  with each of its rows and columns scaled.

    It is column-major if X is. Entries are rounded to `float32` only at the end. They should then
    be about 1 in size: those under 1e-16 become zero, since subnormal numbers are slow.
    """
    cdef bint by_columns = is_column_major(rows)
    shape = listed.shape[0], columns.shape[0]
    result = np.empty(shape, np.float32 if float32 else np.float64, "F" if by_columns else "C")
    if result.size == 0:
        return result
    cdef Selection chosen = Selection(
        &listed[0], &row_scales[0], &columns[0], &column_scales[0], NULL)
    cdef const double[::1] centres = np.asarray(centre)[columns]
    chosen.centres = &centres[0]
    if by_columns and float32:
        fill_columns[float](rows, &chosen, result.T)
    elif by_columns:
        fill_columns[double](rows, &chosen, result.T)
    elif float32:
        fill_rows[float](rows, &chosen, result)
    else:
        fill_rows[double](rows, &chosen, result)
    return result


cdef struct Selection:
    const int64_t* rows
    const double* row_scales
    const int64_t* columns
    const double* column_scales
    const double* centres  # of those columns


cdef inline void store(floating* place, double value) noexcept nogil:
    if floating is float:
        place[0] = <float> ((value + 1) - 1)
    else:
        place[0] = value


cdef int fill_rows(Rows rows, const Selection* chosen, floating[:, ::1] out) except -1:
    """Unless few columns are picked, a row is added to zeros: that reads any storage quickly."""
    cdef const Matrix* X = &rows.matrix
    cdef double[::1] scattered = np.zeros(rows.n_features)
    cdef Py_ssize_t t, k, width = out.shape[1]
    cdef const int64_t* columns = chosen.columns
    cdef const double* centres = chosen.centres
    cdef const double* scales = chosen.column_scales
    cdef bint whole = width == rows.n_features
    cdef bint picks = not rows.sparse and 4 * width < rows.n_features
    cdef double scale
    cdef double* values = &scattered[0]
    cdef floating* line
    cdef Row row, upcoming
    with nogil:
        for k in range(width):
            whole &= columns[k] == k
        for t in range(out.shape[0]):
            row, scale, line = get_row(X, chosen.rows[t]), chosen.row_scales[t], &out[t, 0]
            upcoming = get_row(X, chosen.rows[min(t + 1, out.shape[0] - 1)])
            if picks:
                for k in range(width):
                    values[columns[k]] = entry_value(&row, columns[k], X.storage)
            else:
                X.ops.add(&row, 1, values, &upcoming)
            if whole:  # which a compiler can vectorise
                for k in range(width):
                    store(line + k, scale * (values[k] - centres[k]) * scales[k])
            else:
                for k in range(width):
                    store(line + k, scale * (values[columns[k]] - centres[k]) * scales[k])
            if rows.sparse:
                for k in range(row.length):
                    values[entry_column(&row, k, X.storage)] = 0
            elif not picks:
                memset(values, 0, rows.n_features * sizeof(double))
    return 0


cdef int fill_columns(Rows rows, const Selection* chosen, floating[:, ::1] out) except -1:
    cdef const Matrix* X = &rows.matrix
    cdef int storage = X.storage
    cdef Py_ssize_t t, k
    cdef double value, centre, scale
    cdef Row column, upcoming
    with nogil:
        for k in range(out.shape[0]):
            column = get_column(X, chosen.columns[k], rows.n_rows)
            upcoming = get_column(X, chosen.columns[min(k + 1, out.shape[0] - 1)], rows.n_rows)
            centre, scale = chosen.centres[k], chosen.column_scales[k]
            for t in range(out.shape[1]):
                value = entry_value(&column, chosen.rows[t], storage)
                prefetch_entry(&upcoming, chosen.rows[t], storage)
                store(&out[k, t], chosen.row_scales[t] * (value - centre) * scale)
    return 0


cdef inline Row get_column(const Matrix* X, Py_ssize_t j, Py_ssize_t n_rows) noexcept nogil:
    """A column of a strided matrix, read as its rows are."""
    return Row(X.values + j * X.value_stride, NULL, n_rows, X.row_stride)


cdef inline void add_outer_product(double* out, Py_ssize_t width, double* sums, double weight,
                                   int64_t* places, double* values,
                                   Py_ssize_t count) noexcept nogil:
    """Add each pair of a row's entries once. `places` and `values` have room for three more.

    Four lines of the matrix go together, since the ends of short loops are mispredicted.
    """
    cdef Py_ssize_t a, b, lane, place
    cdef double* lines[4]
    cdef double weighted[4]
    cdef double value
    for a in range(count, count + 3):
        places[a], values[a] = 0, 0
    for a in range(0, count, 4):
        for lane in range(4):
            lines[lane], weighted[lane] = out + places[a + lane] * width, weight * values[a + lane]
            sums[places[a + lane]] += weighted[lane]
        for b in range(a):
            place, value = places[b], values[b]
            for lane in range(4):
                lines[lane][place] += weighted[lane] * value
        for lane in range(4):
            for b in range(lane + 1):
                lines[lane][places[a + b]] += weighted[lane] * values[a + b]


def sparse_gram(Rows rows not None, const int64_t[::1] listed, const double[::1] weights,
                const int64_t[::1] columns, const double[::1] shifts):
    """Return the lower triangle of  sum_i weight_i z_i z_i^T,  and  sum_i weight_i z_i.

    Here z_i = x_i[columns] - shifts, for the listed rows. A row costs the square of its number of
    entries in those columns, where every column with a shift counts as one.
    """
    cdef Py_ssize_t width = columns.shape[0]
    if not 0 < width < 1 << 16:
        raise ValueError("expected some columns, and few enough for a dense matrix")
    results = np.zeros((width, width)), np.zeros(width)
    cdef double[:, ::1] out = results[0]
    cdef double[::1] sums = results[1], merged = np.zeros(width), values = np.empty(width + 3)
    places = np.full(rows.n_features, width, np.uint16)  # narrow, to stay in the cache
    places[columns] = np.arange(width)
    cdef const uint16_t[::1] place_of = places
    cdef const int64_t[::1] shifted = np.flatnonzero(shifts).astype(np.int64)
    cdef int64_t[::1] found = np.empty(rows.longest + width + 3, np.int64)
    cdef const Matrix* X = &rows.matrix
    cdef int storage = X.storage
    cdef Py_ssize_t t, j, k, a, b, n_found, count, work = 0
    cdef Row row, upcoming
    with nogil:
        for t in range(listed.shape[0]):
            row, n_found, count = get_row(X, listed[t]), 0, 0
            upcoming = get_row(X, listed[min(t + ROW_AHEAD, listed.shape[0] - 1)])
            for k in range(0, upcoming.length, 8):
                prefetch_entry(&upcoming, k, storage)
            for k in range(row.length):  # without a branch, which could not be predicted
                found[n_found] = k
                n_found += place_of[entry_column(&row, k, storage)] < width
            for k in range(n_found):
                j = place_of[entry_column(&row, found[k], storage)]
                merged[j] += entry_value(&row, found[k], storage)
                found[k] = j
            for k in range(shifted.shape[0]):
                j = found[n_found + k] = shifted[k]
                merged[j] -= shifts[j]
            for k in range(n_found + shifted.shape[0]):  # a column's repeats find it cleared
                j = found[k]
                if merged[j] != 0:
                    found[count], values[count], merged[j] = j, merged[j], 0
                    count += 1
            add_outer_product(&out[0, 0], width, &sums[0], weights[listed[t]], &found[0],
                              &values[0], count)
            row.length += count * count // 2
            poll_signals(&work, &row)
        for a in range(width):  # a pair is above the diagonal if it came out of order
            for b in range(a):
                out[b, a] += out[a, b]
                out[a, b] = 0
    return results[0].T, results[1]


def descend(const double[:, ::1] matrix, double[::1] gradient, double[::1] coef,
            const double[::1] l1, Py_ssize_t n_sweeps):
    """Run coordinate descent on a lasso whose Hessian has a unit diagonal, in place."""
    cdef Py_ssize_t _sweep, j, k
    cdef double target, change
    with nogil:
        for _sweep in range(n_sweeps):
            for j in range(coef.shape[0]):
                target = soft_threshold(coef[j] - gradient[j], l1[j])
                change, coef[j] = target - coef[j], target
                if change != 0:
                    for k in range(coef.shape[0]):
                        gradient[k] += change * matrix[j, k]


def row_products(Rows rows not None, const int64_t[::1] listed, const double[::1] scales):
    """Return the upper triangle of  X diag(scales) X^T  for the listed rows."""
    result = np.zeros((listed.shape[0], listed.shape[0]))
    cdef double[:, ::1] out = result
    cdef double[::1] scaled = np.zeros(rows.n_features)
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t s, t, j, k, work = 0
    cdef Row row, other
    with nogil:
        for s in range(listed.shape[0]):
            row = get_row(X, listed[s])
            for k in range(row.length):
                j = entry_column(&row, k, X.storage)
                scaled[j] += scales[j] * entry_value(&row, k, X.storage)
            for t in range(s, listed.shape[0]):
                other = get_row(X, listed[t])
                out[s, t] = X.ops.dot(&other, &scaled[0], NULL)
                poll_signals(&work, &other)
            for k in range(row.length):
                scaled[entry_column(&row, k, X.storage)] = 0
    return result

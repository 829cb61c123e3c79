"""The sums that a duality gap is made of, with rounding errors that can be bounded.

Compensated sums and products follow Ogita, Rump and Oishi, "Accurate Sum and Dot Product".
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, fma

from ..core.blocks cimport (
    Block, add_rows, add_scores, block_rows, get_block, poll_block, reads_blocks,
)
from ..core.rows cimport Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals
from ..core.summation cimport accumulate
from . cimport loss as formulas
from .loss cimport Loss

import numpy as np


def accurate_dot(const double[::1] left not None, const double[::1] right not None):
    """Return `left @ right`, summed with compensation and without BLAS threads."""
    if left.shape[0] != right.shape[0]:
        raise ValueError("the two vectors differ in length")
    cdef double[4] totals = [0, 0, 0, 0], lost = [0, 0, 0, 0]
    cdef Py_ssize_t k, lane, whole = left.shape[0] & ~3
    with nogil:
        for k in range(0, whole, 4):  # four sums side by side, which a compiler can vectorise
            for lane in range(4):
                accumulate(&totals[lane], &lost[lane], left[k + lane] * right[k + lane])
        for k in range(whole, left.shape[0]):
            accumulate(&totals[0], &lost[0], left[k] * right[k])
        for lane in range(1, 4):
            accumulate(&totals[0], &lost[0], totals[lane])
            lost[0] += lost[lane]
    return totals[0] + lost[0]


def mean_loss(loss, const double[::1] targets, const double[::1] row_weights,
              const double[::1] scores, double intercept, const double[::1] score_errors):
    """Return sum_i weight_i loss(score_i + intercept), and the most it could be off by.

    That is if the scores are off by `score_errors`. It leaves out relative errors of a few
    roundings in each term.
    """
    cdef Loss constants = formulas.as_loss(loss)
    cdef double total = 0, lost = 0, error = 0, score, term, radius
    cdef Py_ssize_t i
    with nogil:
        for i in range(scores.shape[0]):
            if row_weights[i] == 0:
                continue
            score = scores[i] + intercept
            term = formulas.value(&constants, targets[i], score)
            accumulate(&total, &lost, row_weights[i] * term)
            radius = score_errors[i] + 2 * DBL_EPSILON * (fabs(score) + fabs(targets[i] - score))
            error += row_weights[i] * formulas.steepest_slope(
                &constants, targets[i], score, term, radius) * radius
    return total + lost, 1.01 * error


def mean_dual_loss(loss, const double[::1] targets, const double[::1] row_weights,
                   const double[::1] dual_coef, double scale):
    """Return sum_i weight_i dual_loss(scale u_i), and the same sum of the sizes of its terms."""
    cdef Loss constants = formulas.as_loss(loss)
    cdef double total = 0, lost = 0, sizes = 0, u, term
    cdef Py_ssize_t i
    with nogil:
        for i in range(dual_coef.shape[0]):
            u = scale * dual_coef[i]
            term = formulas.dual_loss(&constants, targets[i], u)
            accumulate(&total, &lost, row_weights[i] * term)
            sizes += row_weights[i] * formulas.dual_loss_size(&constants, targets[i], u, term)
    return total + lost, 1.01 * sizes


def dual_sums(const double[::1] row_weights, const double[::1] dual_coef,
              const double[::1] norm_bounds):
    """Return compensated, weighted sums of |u|, u and |u| norm_bound; and count the non-zero u."""
    if not row_weights.shape[0] == dual_coef.shape[0] == norm_bounds.shape[0]:
        raise ValueError("each row needs one weight, dual variable and length")
    cdef double[3] totals = [0, 0, 0], lost = [0, 0, 0]
    cdef Py_ssize_t i, count = 0
    cdef double term
    with nogil:
        for i in range(dual_coef.shape[0]):
            term = row_weights[i] * dual_coef[i]
            accumulate(&totals[0], &lost[0], fabs(term))
            accumulate(&totals[1], &lost[1], term)
            accumulate(&totals[2], &lost[2], fabs(term) * norm_bounds[i])
            count += dual_coef[i] != 0
    return totals[0] + lost[0], totals[1] + lost[1], totals[2] + lost[2], count


def matvec_and_rmatvec(Rows rows not None, const double[::1] coef, const double[::1] factors,
                       Py_ssize_t start=0):
    """Return `X @ coef` and `X.T @ factors` from one pass, over a row for each of the factors."""
    if not 0 <= start <= rows.n_rows - factors.shape[0]:
        raise ValueError("the factors do not match the rows")
    if reads_blocks(rows, 1, 1):
        return both_by_blocks(rows, coef, factors, start)
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i, count = factors.shape[0], work = 0
    results = np.empty(count), np.zeros(rows.n_features)
    cdef double[::1] scores = results[0], total = results[1]
    cdef const float[::1] coef32 = exact_float32(coef) if rows.sparse else None
    cdef bint float32 = coef32 is not None
    cdef const void* weights = <const void*> &coef32[0] if float32 else <const void*> &coef[0]
    cdef Row row
    with nogil:
        for i in range(count):
            row = get_row(X, start + i)
            if X.starts != NULL:
                scores[i] = X.ops.dot_and_add(&row, weights, float32, factors[i], &total[0])
            else:
                scores[i] = X.ops.dot(&row, &coef[0], NULL)
                if factors[i] != 0:
                    X.ops.add(&row, factors[i], &total[0], NULL)
            poll_signals(&work, &row)
    return results


cdef both_by_blocks(Rows rows, const double[::1] coef, const double[::1] factors, Py_ssize_t start):
    """The terms are those of a pass by rows. The bounds on rounding hold for any order of them."""
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i = 0, count = factors.shape[0], most = block_rows(X, True), work = 0
    results = np.zeros(count), np.zeros(rows.n_features)
    cdef double[::1] scores = results[0], total = results[1]
    cdef Block block
    with nogil:
        while i < count:
            block = get_block(X, start + i, min(most, count - i))
            add_scores(X, &block, &coef[0], &scores[i])
            add_rows(X, &block, &factors[i], &total[0])
            i += most
            poll_block(&work, &block)
    return results


cdef exact_float32(const double[::1] coef):
    """Return the weights as float32, which halves their room in the cache; None if any changes."""
    result = np.empty(coef.shape[0], np.float32)
    cdef float[::1] coef32 = result
    cdef Py_ssize_t j, n_changed = 0
    with nogil:
        for j in range(coef.shape[0]):
            coef32[j] = <float> coef[j]
            n_changed += coef32[j] != coef[j]
    return None if n_changed else result


def accurate_matvec(Rows rows not None, const double[::1] coef, double intercept):
    """Return `X @ coef + intercept` as if in twice the precision, and the sums of the terms' sizes.

    So an intercept that cancels large offsets of the columns costs the scores no digits.
    """
    result = np.zeros((2, rows.n_rows))
    cdef double[::1] scores = result[0], sizes = result[1]
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, k, work = 0
    cdef double value, weight, term, total, lost, size
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            row, total, lost, size = get_row(&rows.matrix, i), intercept, 0, fabs(intercept)
            for k in range(row.length):
                value, weight = entry_value(&row, k, storage), coef[entry_column(&row, k, storage)]
                term = value * weight
                accumulate(&total, &lost, term)
                lost += fma(value, weight, -term)  # exactly what the product lost
                size += fabs(term)
            scores[i], sizes[i] = total + lost, size
            poll_signals(&work, &row)
    return result[0], result[1]


cdef struct ColumnSums:
    double total
    double lost
    double size
    # Of the rows that store an entry in the column: the sum of their factors, their number, and
    # one more than the index of the last.
    double factors
    double factors_lost
    double n_rows
    double next_row


def accurate_rmatvec(Rows rows not None, const double[::1] factors, const double[::1] centre):
    """Return `(X - centre).T @ factors`, compensated, and the same sums of the terms' sizes.

    The centre is subtracted entry by entry, so a column's offset adds nothing to its size unless
    some row stores no entry there.
    """
    result = np.zeros((rows.n_features, sizeof(ColumnSums) // sizeof(double)))
    cdef double[:, ::1] table = result
    cdef ColumnSums* column
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, j, k, n_rows = 0, work = 0
    cdef double value, term, total = 0, lost = 0, size = 0
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            if factors[i] == 0:
                continue
            row = get_row(&rows.matrix, i)
            accumulate(&total, &lost, factors[i])
            size += fabs(factors[i])
            n_rows += 1
            for k in range(row.length):
                j, value = entry_column(&row, k, storage), entry_value(&row, k, storage)
                column = <ColumnSums*> &table[j, 0]
                if column.next_row <= i:  # else the column is repeated in this row
                    value -= centre[j]
                    accumulate(&column.factors, &column.factors_lost, factors[i])
                    column.n_rows += 1
                    column.next_row = i + 1
                term = factors[i] * value
                accumulate(&column.total, &column.lost, term)
                column.size += fabs(term)
            poll_signals(&work, &row)
        for j in range(rows.n_features):
            column = <ColumnSums*> &table[j, 0]
            if column.n_rows < n_rows:  # the other rows have a zero there
                term = centre[j] * ((column.factors + column.factors_lost) - (total + lost))
                accumulate(&column.total, &column.lost, term)
                column.size += 2 * fabs(centre[j]) * size
    return result[:, 0] + result[:, 1], result[:, 2].copy()

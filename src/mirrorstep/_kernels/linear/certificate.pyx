"""The sums that a duality gap is made of, with rounding errors that can be bounded."""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport fabs

from . cimport loss as losses
from .loss cimport Loss
from ..core.rows cimport Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals, row_ahead
from ..core.summation cimport accumulate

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


def mean_loss(loss, const double[::1] targets, const double[::1] shares, const double[::1] scores,
              double intercept, const double[::1] sizes, double error_per_size):
    """Return sum_i share_i loss(score_i + intercept), and the most it could be off by.

    That is if score i is off by `error_per_size * sizes[i]`. It leaves out relative errors of a few
    roundings in each term.
    """
    cdef Loss kind = losses.as_loss(loss)
    cdef double total = 0, lost = 0, error = 0, score, term, shift, beyond, slope
    cdef Py_ssize_t i
    with nogil:
        for i in range(scores.shape[0]):
            if shares[i] == 0:
                continue
            score = scores[i] + intercept
            term = losses.value(&kind, targets[i], score)
            accumulate(&total, &lost, shares[i] * term)
            shift = error_per_size * sizes[i]
            shift += 2 * DBL_EPSILON * (fabs(score) + fabs(targets[i] - score))
            # The loss's greatest slope within `shift` of the score.
            if kind.logistic:
                slope = min(2 * term + DBL_MIN, 1.0) if shift < 0.5 else 1
            else:
                beyond = losses.excess(&kind, targets[i], score) + shift
                slope = (beyond > 0) * kind.cap if kind.smoothing == 0 else min(
                    max(beyond, 0.0) / kind.smoothing, kind.cap)
            error += shares[i] * slope * shift
    return total + lost, 1.01 * error


def mean_worth(loss, const double[::1] targets, const double[::1] shares, const double[::1] pulls,
               double scale):
    """Return sum_i share_i worth(scale pull_i), and the same sum of the sizes of its terms."""
    cdef Loss kind = losses.as_loss(loss)
    cdef double total = 0, lost = 0, sizes = 0, pull, term
    cdef Py_ssize_t i
    with nogil:
        for i in range(pulls.shape[0]):
            pull = scale * pulls[i]
            term = losses.worth(&kind, targets[i], pull)
            accumulate(&total, &lost, shares[i] * term)
            if not kind.logistic:
                term = fabs(pull) * (fabs(targets[i]) + kind.tube + kind.smoothing * fabs(pull))
            sizes += shares[i] * term
    return total + lost, 1.01 * sizes


def multiply_accurately(Rows rows not None, const double[::1] coef):
    """Return `X @ coef`, summed with compensation, and the same sums of the terms' sizes."""
    result = np.zeros((2, rows.n_rows))
    cdef double[::1] scores = result[0], sizes = result[1]
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, k, work = 0
    cdef double term, total, lost, size
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            row, total, lost, size = get_row(&rows.matrix, i), 0, 0, 0
            for k in range(row.length):
                term = entry_value(&row, k, storage) * coef[entry_column(&row, k, storage)]
                accumulate(&total, &lost, term)
                size += fabs(term)
            scores[i], sizes[i] = total + lost, size
            poll_signals(&work, &row)
    return result[0], result[1]


def multiply_and_combine(Rows rows not None, const double[::1] coef, const double[::1] factors,
                         Py_ssize_t start=0):
    """Return `X @ coef` and `X.T @ factors` from one pass, over a row for each of the factors."""
    if not 0 <= start <= rows.n_rows - factors.shape[0]:
        raise ValueError("the factors do not match the rows")
    cdef const Matrix* X = &rows.matrix
    cdef Py_ssize_t i, count = factors.shape[0], work = 0
    results = np.empty(count), np.zeros(rows.n_features)
    cdef double[::1] scores = results[0], total = results[1]
    cdef const float[::1] narrow = exactly_narrowed(coef) if rows.sparse else None
    cdef bint wide = narrow is None
    cdef Row row, upcoming
    with nogil:
        for i in range(count):
            row, upcoming = get_row(X, start + i), row_ahead(X, start + i, start + count)
            scores[i] = (X.ops.dot(&row, &coef[0], &upcoming) if wide
                         else X.ops.dot_narrow(&row, &narrow[0], 0, &upcoming))
            if factors[i] != 0:
                upcoming = row_ahead(X, start + i + 1, start + count)
                X.ops.add(&row, factors[i], &total[0], &upcoming)
            poll_signals(&work, &row)
    return results


cdef exactly_narrowed(const double[::1] coef):
    """Return the weights as float32, which halves their room in the cache; None if any changes."""
    result = np.empty(coef.shape[0], np.float32)
    cdef float[::1] narrow = result
    cdef Py_ssize_t j, n_changed = 0
    with nogil:
        for j in range(coef.shape[0]):
            narrow[j] = <float> coef[j]
            n_changed += narrow[j] != coef[j]
    return None if n_changed else result


def combine_accurately(Rows rows not None, const double[::1] factors):
    """Return `X.T @ factors`, summed with compensation, and the same sums of the terms' sizes."""
    result = np.zeros((rows.n_features, 3))
    cdef double[:, ::1] sums = result
    cdef int storage = rows.matrix.storage
    cdef Py_ssize_t i, j, k, work = 0
    cdef double term
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            if factors[i] != 0:
                row = get_row(&rows.matrix, i)
                for k in range(row.length):
                    j = entry_column(&row, k, storage)
                    term = factors[i] * entry_value(&row, k, storage)
                    accumulate(&sums[j, 0], &sums[j, 1], term)
                    sums[j, 2] += fabs(term)
                poll_signals(&work, &row)
    return result[:, 0] + result[:, 1], result[:, 2]

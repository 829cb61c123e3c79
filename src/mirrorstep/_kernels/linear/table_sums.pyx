"""The sums over the rows that a duality gap is made of, for several classifiers in one pass.

Output k has the target 1 in the rows whose `labels` have bit k set, and -1 in the others. The terms
and their compensated sums are those of `certificate.pyx`. Most of a rare label's are exactly zero,
so each row first lists the outputs whose are not.
"""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint32_t

from ..core.multivector cimport (
    MAX_OUTPUTS, Table, TableOps, new_table, poll_outputs, select_table_ops, view_table,
)
from ..core.rows cimport Matrix, Row, Rows, get_row, row_ahead
from ..core.summation cimport accumulate
from . cimport loss as formulas
from .loss cimport LOGISTIC, Loss

import numpy as np

# A computed margin that is this far beyond 1, after its error, is truly beyond it.
cdef double CLEARANCE = 1e-9

cdef enum:
    # The rows of `dual_sums`: `mean_dual_loss`'s two, then the sums of `DualSums`.
    DUAL_LOSS, DUAL_LOSS_SIZE, SIZE, SUM, NORM_BOUND, N_TERMS, N_SUMS


cdef inline double target(uint32_t labels, Py_ssize_t k) noexcept nogil:
    return 2 * <int> (labels >> k & 1) - 1


cdef inline Py_ssize_t list_nonzero(const float* u, Py_ssize_t n_outputs,
                                    int* listed) noexcept nogil:
    cdef Py_ssize_t k, count = 0
    for k in range(n_outputs):
        listed[count] = k
        count += u[k] != 0
    return count


cdef inline double shifted(const Loss* loss, double y, double u, double shift) noexcept nogil:
    u = formulas.clip_dual(loss, y, u)
    return formulas.clip_dual(loss, y, u - shift * formulas.mobility(loss, u)) if shift else u


def mean_losses(Rows rows not None, loss, const uint32_t[::1] labels not None,
                const double[::1] row_weights not None, weights,
                const double[::1] intercepts not None, const double[::1] error_rates not None):
    """Return a row of each output's mean loss, and one of the most that each could be off by.

    `weights` is a table of floats. Output k's scores are off by at most `error_rates[k]` times the
    bounds on the rows' lengths.
    """
    cdef Table table = view_table(weights, rows.n_features)
    cdef Py_ssize_t n_outputs = intercepts.shape[0]
    if not (labels.shape[0] == row_weights.shape[0] == rows.n_rows and loss.margin_based
            and error_rates.shape[0] == n_outputs <= table.width):
        raise ValueError("expected a classifier for each intercept, on these rows")
    result = np.zeros((3, n_outputs))
    cdef double[::1] totals = result[0], errors = result[1], lost = result[2]
    cdef const double[::1] norm_bounds = rows.norm_bounds
    cdef const Matrix* X = &rows.matrix
    cdef const TableOps* ops = select_table_ops(False, X.avx2)
    cdef Loss constants = formulas.as_loss(loss)
    cdef double products[MAX_OUTPUTS]
    cdef int listed[MAX_OUTPUTS]
    cdef double y, score, term, radius, norm_bound, least_margin
    cdef double greatest_rate = np.max(error_rates), underflow = DBL_MIN * rows.longest
    cdef Py_ssize_t i, k, t, count, work = 0
    cdef Row row, upcoming
    with nogil:
        for i in range(rows.n_rows):
            if row_weights[i] == 0:
                continue
            row, upcoming = get_row(X, i), row_ahead(X, i, rows.n_rows)
            ops.dot_float32(&row, X.storage, &table, products, &upcoming)
            norm_bound, count = norm_bounds[i] + 1e-150, 0  # its square may have underflowed
            least_margin = INFINITY if constants.family == LOGISTIC else (
                (1 + greatest_rate * norm_bound) * (1 + CLEARANCE))
            for k in range(n_outputs):
                listed[count] = k
                count += not target(labels[i], k) * (products[k] + intercepts[k]) > least_margin
            for t in range(count):
                k = listed[t]
                y, score = target(labels[i], k), products[k] + intercepts[k]
                term = formulas.value(&constants, y, score)
                accumulate(&totals[k], &lost[k], row_weights[i] * term)
                radius = error_rates[k] * norm_bound + underflow
                radius += 2 * DBL_EPSILON * (fabs(score) + fabs(y - score))
                errors[k] += row_weights[i] * formulas.steepest_slope(&constants, y, score, term,
                                                                      radius) * radius
            poll_outputs(&work, &row, n_outputs)
    return np.array([result[0] + result[2], 1.01 * result[1]])


def dual_sides(loss, const uint32_t[::1] labels not None, const double[::1] row_weights not None,
               const float[:, ::1] dual_coef not None, const double[::1] shifts not None):
    """Move each output's dual variables down by its shift times their mobility, within their range.

    Return three rows of weighted sums: of the negative ones' sizes, of the positive ones, and of
    the mobilities.
    """
    cdef Py_ssize_t i, k, t, n_outputs = shifts.shape[0]
    if not (labels.shape[0] == row_weights.shape[0] == dual_coef.shape[0]
            and n_outputs <= min(dual_coef.shape[1], <Py_ssize_t> MAX_OUTPUTS)):
        raise ValueError("the dual variables do not match the rows and the outputs")
    result = np.zeros((3, n_outputs))
    cdef double[:, ::1] sums = result
    cdef Loss constants = formulas.as_loss(loss)
    cdef int listed[MAX_OUTPUTS]
    cdef double u
    with nogil:
        for i in range(dual_coef.shape[0]):
            for t in range(list_nonzero(&dual_coef[i, 0], n_outputs, listed)):
                k = listed[t]
                u = shifted(&constants, target(labels[i], k), dual_coef[i, k], shifts[k])
                sums[<int> (u > 0), k] += row_weights[i] * fabs(u)
                sums[2, k] += row_weights[i] * formulas.mobility(&constants, u)
    return result


def dual_sums(Rows rows not None, loss, const uint32_t[::1] labels not None,
              const double[::1] row_weights not None, const float[:, ::1] dual_coef not None,
              const double[::1] shifts not None, const double[:, ::1] scales not None):
    """Shift the dual variables as `dual_sides` does, and multiply each side by its scale in [0, 1].

    Return the table of their XTu. Also return a row for each output, of its weighted sums: the dual
    loss and the sizes of its terms; |u|, u, and |u| times the bound on the row's length. Last comes
    the number of its non-zeros.
    """
    cdef Py_ssize_t i, k, t, count, n_outputs = shifts.shape[0], work = 0
    if not (labels.shape[0] == row_weights.shape[0] == dual_coef.shape[0] == rows.n_rows
            and scales.shape[0] == 2 and 2 <= scales.shape[1] == n_outputs <= dual_coef.shape[1]):
        raise ValueError("the dual variables do not match the rows and the outputs")
    cdef Table table
    XTu = new_table(&table, rows.n_features, n_outputs, np.float64)
    result = np.zeros((2, n_outputs, N_SUMS))
    cdef double[:, ::1] sums = result[0], lost = result[1]
    cdef const double[::1] norm_bounds = rows.norm_bounds
    cdef const Matrix* X = &rows.matrix
    cdef const TableOps* ops = select_table_ops(False, X.avx2)
    cdef Loss constants = formulas.as_loss(loss)
    cdef double factors[MAX_OUTPUTS]
    cdef int listed[MAX_OUTPUTS]
    cdef double y, u, term, weight
    cdef Row row
    with nogil:
        for i in range(rows.n_rows):
            count, weight = list_nonzero(&dual_coef[i, 0], n_outputs, listed), row_weights[i]
            if count == 0 or weight == 0:
                continue
            for k in range(MAX_OUTPUTS):
                factors[k] = 0
            for t in range(count):
                k = listed[t]
                y = target(labels[i], k)
                u = shifted(&constants, y, dual_coef[i, k], shifts[k]) * scales[<int> (y > 0), k]
                factors[k], term = weight * u, formulas.dual_loss(&constants, y, u)
                accumulate(&sums[k, DUAL_LOSS], &lost[k, DUAL_LOSS], weight * term)
                accumulate(&sums[k, SIZE], &lost[k, SIZE], fabs(factors[k]))
                accumulate(&sums[k, SUM], &lost[k, SUM], factors[k])
                sums[k, DUAL_LOSS_SIZE] += weight * formulas.dual_loss_size(&constants, y, u, term)
                sums[k, NORM_BOUND] += fabs(factors[k]) * norm_bounds[i]
                sums[k, N_TERMS] += 1
            row = get_row(X, i)
            ops.add(&row, X.storage, &table, factors)
            poll_outputs(&work, &row, n_outputs)
    result[0, :, [DUAL_LOSS_SIZE, NORM_BOUND]] *= 1.01  # they were summed without compensation
    return XTu, result[0] + result[1]

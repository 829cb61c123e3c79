"""The formulas of `loss.pxd`, for all the rows at once."""

from ..core.summation cimport accumulate
from . cimport loss as formulas
from .loss cimport Loss

import numpy as np

LINEAR_QUADRATIC, LOGISTIC = int(formulas.LINEAR_QUADRATIC), int(formulas.LOGISTIC)

ctypedef double (*Formula)(const Loss* loss, double y, double argument) noexcept nogil


cdef each_row(Formula formula, loss, const double[::1] targets, const double[::1] arguments):
    if targets.shape[0] != arguments.shape[0]:
        raise ValueError("each row needs one target")
    result = np.empty(arguments.shape[0])
    cdef double[::1] out = result
    cdef Loss constants = formulas.as_loss(loss)
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = formula(&constants, targets[i], arguments[i])
    return result


cdef double mobility(const Loss* loss, double y, double u) noexcept nogil:
    return formulas.mobility(loss, u)


def values(loss, targets, scores):
    return each_row(formulas.value, loss, targets, scores)


def neg_gradients(loss, targets, scores):
    return each_row(formulas.neg_gradient, loss, targets, scores)


def dual_losses(loss, targets, dual_coef):
    return each_row(formulas.dual_loss, loss, targets, dual_coef)


def mobilities(loss, targets, dual_coef):
    return each_row(mobility, loss, targets, dual_coef)


def prox_conjugates(loss, const double[::1] targets, const double[::1] scores,
                    const double[::1] dual_coef, double q):
    if not targets.shape[0] == scores.shape[0] == dual_coef.shape[0]:
        raise ValueError("each row needs one target, score and dual variable")
    result = np.empty(scores.shape[0])
    cdef double[::1] out = result
    cdef Loss constants = formulas.as_loss(loss)
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = formulas.prox_conjugate(&constants, targets[i], scores[i], dual_coef[i], q)
    return result


def feasible_duals(loss, const double[::1] targets, const double[::1] row_weights,
                   const double[:] given, bint balanced):
    """Return dual variables near those given, in range and, if `balanced`, with a mean of zero.

    The dual objective is flattest in those that lie inside their range, so they move first.
    Scaling down the heavier sign removes whatever is left of the mean, up to rounding.
    """
    result = np.empty(given.shape[0])
    cdef double[::1] u = result
    cdef Loss constants = formulas.as_loss(loss)
    cdef double mean = 0, total_mobility = 0, shift = 0
    cdef double sides[2]
    cdef double lost[2]
    cdef Py_ssize_t i
    with nogil:
        for i in range(u.shape[0]):
            u[i] = formulas.clip_dual(&constants, targets[i], given[i]) if row_weights[i] else 0
            if balanced:
                mean += row_weights[i] * u[i]
                total_mobility += row_weights[i] * formulas.mobility(&constants, u[i])
        if balanced:
            if total_mobility > 0:
                shift = mean / total_mobility
            sides[0] = sides[1] = lost[0] = lost[1] = 0
            for i in range(u.shape[0]):
                u[i] = formulas.clip_dual(&constants, targets[i],
                                          u[i] - shift * formulas.mobility(&constants, u[i]))
                accumulate(&sides[0], &lost[0], row_weights[i] * max(-u[i], 0.0))
                accumulate(&sides[1], &lost[1], row_weights[i] * max(u[i], 0.0))
            sides[0] += lost[0]
            sides[1] += lost[1]
            mean = min(sides[0], sides[1])
            for i in range(2):
                sides[i] = mean / sides[i] if sides[i] > mean else 1
            for i in range(u.shape[0]):
                u[i] *= sides[u[i] > 0]
    return result


cdef class SmoothedLoss:
    """The weighted mean of  max over u of  dual_loss(u) - u score - mu (u - multiplier)^2 / 2.

    That is the augmented Lagrangian's loss: a Moreau envelope, shifted by the `multipliers`. With
    `mu` zero it is the loss itself, which must then be smooth.
    """

    cdef Loss loss
    cdef const double[::1] targets, row_weights
    cdef const double[::1] multipliers
    cdef readonly double mu

    def __cinit__(self, loss, targets, row_weights, multipliers=None, double mu=0):
        self.loss, self.targets, self.row_weights = formulas.as_loss(loss), targets, row_weights
        self.multipliers, self.mu = multipliers, mu

    cdef inline double dual(self, const Loss* loss, Py_ssize_t i, double score,
                            double* curvature) noexcept nogil:
        return formulas.smoothed_neg_gradient(
            loss, self.targets[i], score, self.multipliers[i] if self.mu else 0, self.mu, curvature)

    def derivatives(self, const double[::1] scores):
        """Return each row's dual variable, and its curvature times its weight; and the true mean
        loss, with the part of the duality gap that is due to smoothing.
        """
        result = np.empty((2, scores.shape[0]))
        cdef double[::1] u = result[0], hessian_weights = result[1]
        cdef Loss loss = self.loss
        cdef double total = 0, gap = 0, curvature, value
        cdef Py_ssize_t i
        with nogil:
            for i in range(scores.shape[0]):
                u[i] = self.dual(&loss, i, scores[i], &curvature)
                hessian_weights[i] = self.row_weights[i] * curvature
                value = formulas.value(&loss, self.targets[i], scores[i])
                total += self.row_weights[i] * value
                if self.mu:
                    value -= formulas.dual_loss(&loss, self.targets[i], u[i]) - u[i] * scores[i]
                    gap += self.row_weights[i] * value
        return result[0], result[1], total, gap

    def along(self, const double[::1] scores, const double[::1] direction, double step):
        """Return the first two derivatives in `step`, at `scores + step * direction`."""
        cdef Loss loss = self.loss
        cdef double slope = 0, total = 0, curvature, weight
        cdef Py_ssize_t i
        with nogil:
            for i in range(scores.shape[0]):
                weight = self.row_weights[i] * direction[i]
                slope -= weight * self.dual(&loss, i, scores[i] + step * direction[i], &curvature)
                total += weight * direction[i] * curvature
        return slope, total

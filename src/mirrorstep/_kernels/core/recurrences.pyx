"""Step sizes that depend on those before. Each function returns the next of them."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

import numpy as np


def self_tuned(double step, double decay, Py_ssize_t count):
    """eta <- eta (1 - decay eta)"""
    result = np.empty(count)
    cdef double[::1] steps = result
    cdef Py_ssize_t k
    with nogil:
        for k in range(count):
            step *= 1 - decay * step
            steps[k] = step
    return result


def nesterov(double step, double strong_convexity, Py_ssize_t count):
    """a <- (sqrt(a^4 + 4 a^2) - a^2) / 2 for a = mu eta, in a form that does not cancel."""
    result = np.empty(count)
    cdef double[::1] steps = result
    cdef Py_ssize_t k
    cdef double a
    with nogil:
        for k in range(count):
            a = strong_convexity * step
            step *= 2 / (a + sqrt(a * a + 4))
            steps[k] = step
    return result


def dual_averaging(const double[::1] inverse_gammas, const double[::1] coefficients,
                   const int64_t[::1] drawn, double alpha, double[:, ::1] blocks):
    """Return the steps and decay factors by which mirror descent does dual averaging with L2.

    `coefficients` are the weights a_s of the subgradients g_s.

    A block's weights are -(sum of a_s g_s) / c, with c = gamma + alpha (sum of a_s). So a
    step multiplies them by the old c over the new, and subtracts g times a_t over the new c.
    `blocks` holds each block's sum of the a_s and its c, zeros at first, and is brought up to date.
    """
    result = np.empty((2, drawn.shape[0]))
    cdef double[::1] steps = result[0], decays = result[1]
    cdef Py_ssize_t k
    cdef double* block
    cdef double divisor
    with nogil:
        for k in range(drawn.shape[0]):
            block = &blocks[drawn[k], 0]
            block[0] += coefficients[k]
            divisor = 1 / inverse_gammas[k] + alpha * block[0]
            steps[k] = coefficients[k] / divisor
            decays[k] = block[1] / divisor if block[1] else 1
            block[1] = divisor
    return result

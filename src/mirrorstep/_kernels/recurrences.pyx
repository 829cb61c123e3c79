"""Step sizes that depend on the one before. Each function returns the next `count` of them."""

from libc.math cimport sqrt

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

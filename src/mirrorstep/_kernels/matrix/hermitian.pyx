"""Whole matrices to and from the packed form, in one pass each."""

from libc.math cimport fabs

from .packing cimport entry, set_entry

import numpy as np


def pack(const double[:, :] real not None, const double[:, :] imaginary):
    """Pack the Hermitian part of a square matrix, whose `imaginary` part may be None.

    Also return the largest part of any entry, and the size and place of the worst asymmetry.
    """
    cdef Py_ssize_t row, column, worst_row = 0, worst_column = 0, n = real.shape[0]
    cdef double[::1] packed = np.empty(n * n)
    cdef double here, opposite, skew, largest = 0, worst = 0
    cdef double complex value = 0
    cdef bint is_complex = imaginary is not None
    for row in range(n):
        for column in range(row, n):
            here, opposite = real[row, column] / 2, real[column, row] / 2
            value.real, skew = here + opposite, fabs(here - opposite)
            largest = max(largest, fabs(here), fabs(opposite))
            if is_complex:
                here, opposite = imaginary[row, column] / 2, imaginary[column, row] / 2
                value.imag, skew = here - opposite, max(skew, fabs(here + opposite))
                largest = max(largest, fabs(here), fabs(opposite))
            if skew > worst:
                worst, worst_row, worst_column = skew, row, column
            set_entry(&packed[0], n, row, column, value)
    return packed.base, 2 * largest, 2 * worst, worst_row, worst_column


def unpack(const double[::1] packed not None, Py_ssize_t n, bint is_complex):
    result = np.empty((n, n), complex if is_complex else float)
    cdef double[:, ::1] parts = result.view(float)
    cdef Py_ssize_t row, column
    cdef double complex value
    for row in range(n):
        for column in range(n):
            value = entry(&packed[0], n, row, column)
            if is_complex:
                parts[row, 2 * column], parts[row, 2 * column + 1] = value.real, value.imag
            else:
                parts[row, column] = value.real
    return result

"""Block-coordinate ascent on the dual of the sparse inverse covariance problem:

    maximise log det W,  where  |W - S| <= penalty  off the diagonal, and the diagonal is fixed

The best column j, given the rest V, is V b for the solution b of the lasso

    minimise  b^T V b / 2 - S_j^T b + sum_k penalty_jk |b_k|

and -b is then column j of the precision over its diagonal entry. Coordinate descent solves the
lasso. When that is slow, as it is for nearly collinear variables, linear solves finish it.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t

from ..core.lapack cimport solve_positive
from ..core.rows cimport ms_cpu_has_avx2
from ..convex.threshold cimport clip
from ..core.vector cimport VectorOps, ms_select_vector_ops

import numpy as np


cdef enum:
    # A column whose lasso is not solved in so many rounds waits for the next sweep.
    MAX_ROUNDS = 50
    # A linear solve on m active coordinates costs about m^2 / (SOLVE_SPEEDUP p) passes over them.
    # A round tries that many passes, and MIN_PASSES more, before it turns to one.
    MIN_PASSES = 3
    SOLVE_SPEEDUP = 8


cdef class ColumnAscent:
    """`W` must start positive definite, and is changed in place. Row j of `regressions` is b."""

    cdef const double[:, ::1] S, penalty
    cdef double[:, ::1] W
    cdef readonly object regressions
    cdef double[:, ::1] B
    cdef double[::1] fitted, system, target  # V b; the linear system on the non-zero b_k
    cdef int64_t[::1] active
    cdef Py_ssize_t p
    cdef const VectorOps* ops

    def __cinit__(self, S, penalty, W, bint avx2):
        self.S, self.penalty, self.W, self.p = S, penalty, W, len(S)
        self.B = self.regressions = np.zeros((self.p, self.p))
        self.fitted, self.target = np.empty((2, self.p))
        self.system, self.active = np.empty(self.p * self.p), np.empty(self.p, np.int64)
        self.ops = ms_select_vector_ops(avx2 and ms_cpu_has_avx2())

    def sweep(self, double accuracy):
        """Update each column, to within `tolerance` for this `accuracy`."""
        cdef Py_ssize_t j
        for j in range(self.p):
            with nogil:
                self.update(j, accuracy)
            PyErr_CheckSignals()

    cdef int update(self, Py_ssize_t j, double accuracy) except -1 nogil:
        cdef double* b = &self.B[j, 0]
        cdef double* fitted = &self.fitted[0]
        cdef Py_ssize_t k, _round, _pass, n_active
        cdef double limit
        for k in range(self.p):
            fitted[k] = 0
        for k in range(self.p):
            if b[k]:
                self.ops.add(fitted, fitted, b[k], &self.W[k, 0], self.p)

        for _round in range(MAX_ROUNDS):
            if self.descend(j, NULL, self.p) <= self.tolerance(j, accuracy):
                for k in range(self.p):
                    if k != j:
                        self.W[j, k] = self.W[k, j] = self.S[j, k] + clip(
                            fitted[k] - self.S[j, k], -self.penalty[j, k], self.penalty[j, k])
                break
            n_active, limit = self.list_active(b), self.tolerance(j, accuracy)
            for _pass in range(MIN_PASSES + n_active * n_active // (SOLVE_SPEEDUP * self.p)):
                if self.descend(j, &self.active[0], n_active) <= limit:
                    break
            else:
                self.solve_active(j)
        return 0  # a column that was not solved stays as it was, so W stays positive definite

    cdef double tolerance(self, Py_ssize_t j, double accuracy) noexcept nogil:
        """Return `accuracy` times the error in V b that would make W singular, or its rounding."""
        cdef double unexplained = self.W[j, j], size = 1
        cdef Py_ssize_t k
        for k in range(self.p):
            unexplained -= self.B[j, k] * self.fitted[k]
            size += fabs(self.B[j, k])
        return max(accuracy * unexplained / size, 1e-15 * size)

    cdef Py_ssize_t list_active(self, const double* b) noexcept nogil:
        cdef Py_ssize_t k, count = 0
        for k in range(self.p):
            self.active[count] = k
            count += b[k] != 0
        return count

    cdef void assign(self, Py_ssize_t j, Py_ssize_t k, double value) noexcept nogil:
        self.ops.add(&self.fitted[0], &self.fitted[0], value - self.B[j, k], &self.W[k, 0], self.p)
        self.B[j, k] = value

    cdef double descend(self, Py_ssize_t j, const int64_t* listed, Py_ssize_t count) noexcept nogil:
        """Take a pass over the listed coordinates, or all. Return the largest change."""
        cdef double value, largest = 0
        cdef Py_ssize_t place, k
        for place in range(count):
            k = listed[place] if listed else place
            value = self.S[j, k] - self.fitted[k] + self.W[k, k] * self.B[j, k]
            value -= clip(value, -self.penalty[j, k], self.penalty[j, k])
            if k != j and (value or self.B[j, k]):
                value /= self.W[k, k]
                largest = max(largest, fabs(value - self.B[j, k]))
                self.assign(j, k, value)
        return largest

    cdef int solve_active(self, Py_ssize_t j) except -1 nogil:
        """Move to the best b with these signs, dropping each coordinate that reaches zero."""
        cdef double* b = &self.B[j, 0]
        cdef double* target = &self.target[0]
        cdef Py_ssize_t row, column, k, count, blocking = 0
        cdef double step
        while blocking >= 0:
            count, step, blocking = self.list_active(b), 1, -1
            for column in range(count):
                k = self.active[column]
                target[column] = self.S[j, k] - copysign(self.penalty[j, k], b[k])
                for row in range(column, count):
                    self.system[column * count + row] = self.W[k, self.active[row]]
            if count == 0 or not solve_positive(count, &self.system[0], target):
                break
            for row in range(count):
                k = self.active[row]
                if target[row] * b[k] < 0 and self.penalty[j, k] > 0:
                    if b[k] / (b[k] - target[row]) < step:
                        step, blocking = b[k] / (b[k] - target[row]), k
            for row in range(count):
                k = self.active[row]
                self.assign(j, k, 0 if k == blocking else b[k] + step * (target[row] - b[k]))
        return 0

"""The von Neumann mirror map, d(X) = tr(X log X - X), on packed Hermitian matrices.

    trace p            X = p exp(Y) / tr exp(Y)
    trace at most p    X = p exp(Y) / (1 + tr exp(Y)),  the 1 being a slack eigenvalue's
    the whole cone     X = exp(Y)

Y is the state. A logarithm is taken only of a start.
"""

from libc.math cimport exp, fabs, isfinite, log, sqrt

from ..core cimport lapack
from .jacobi cimport diagonalise
from ..convex.maps cimport MirrorMap
from .packing cimport entry, set_entry

import numpy as np

from ..core.faults import EvaluationError

# Matrices up to this order use Jacobi's method, because LAPACK's overhead would dominate.
TINY = 6


cdef class Spectrum:
    """The eigenvalues and eigenvectors of one matrix at a time, in memory allocated once."""

    cdef Py_ssize_t n
    cdef bint is_complex, tiny
    cdef double[::1] values, vectors, workspace
    cdef bint complex_vectors

    def __cinit__(self, Py_ssize_t n, bint is_complex):
        self.n, self.is_complex, self.tiny = n, is_complex, n <= TINY
        self.complex_vectors = is_complex or self.tiny
        self.workspace = np.empty(lapack.workspace_size(n, self.complex_vectors))
        self.values, self.vectors = np.empty(n), np.empty(n * n * (1 + self.complex_vectors))

    cdef double load(self, const double* packed, double* matrix) noexcept nogil:
        """Unpack into `matrix`, and return the size of the largest entry."""
        cdef Py_ssize_t row, column, n = self.n
        cdef double complex value
        cdef double largest = 0
        for column in range(n):
            for row in range(0 if self.tiny else column, n):
                value = entry(packed, n, row, column)
                if not self.is_complex:
                    value.imag = 0
                largest = max(largest, fabs(value.real) + fabs(value.imag))
                if self.complex_vectors:
                    (<double complex*> matrix)[column * n + row] = value
                else:
                    matrix[column * n + row] = value.real
        return largest

    cdef int decompose(self, const double* packed) except -1 nogil:
        cdef double* values = &self.values[0]
        cdef double* vectors = &self.vectors[0]
        cdef double* workspace = &self.workspace[0]
        cdef double largest
        cdef Py_ssize_t k
        if self.tiny:
            largest = self.load(packed, workspace)
            if largest < 1e100 and diagonalise(<double complex*> workspace,
                                               <double complex*> vectors, values, self.n, largest):
                return 0
        self.load(packed, vectors)
        lapack.eigh(self.n, self.complex_vectors, vectors, values, workspace,
                    self.workspace.shape[0])
        for k in range(self.n):
            if not isfinite(values[k]):
                overflow()
        return 0

    cdef void compose(self, double* packed) noexcept nogil:
        """Pack the matrix with these eigenvectors and the non-negative `values`. Spends both."""
        cdef Py_ssize_t row, column, k, rank = 0, n = self.n
        cdef Py_ssize_t height = n * (1 + self.complex_vectors)
        cdef double* vectors = &self.vectors[0]
        cdef double* result = &self.workspace[0]
        cdef double complex* columns = <double complex*> vectors
        cdef double complex value
        # Terms below this cannot show in the sum, and subnormal ones would be slow.
        cdef double root, least = 1e-40 * self.top()
        for column in range(n):
            if self.values[column] > least:
                root = sqrt(self.values[column])
                for k in range(height):
                    vectors[rank * height + k] = root * vectors[column * height + k]
                rank += 1
        if not self.tiny:
            lapack.gram(n, rank, self.is_complex, vectors, result)
        for column in range(n):
            for row in range(column, n):
                value = 0
                if self.tiny:
                    for k in range(rank):
                        value = value + columns[k * n + row] * columns[k * n + column].conjugate()
                elif self.is_complex:
                    value = (<double complex*> result)[column * n + row]
                else:
                    value.real = result[column * n + row]
                if not self.is_complex:
                    value.imag = 0
                set_entry(packed, n, row, column, value)

    cdef double top(self) noexcept nogil:
        cdef double largest = self.values[0]
        cdef Py_ssize_t k
        for k in range(self.n):
            largest = max(largest, self.values[k])
        return largest

    cdef double bottom(self) noexcept nogil:
        cdef double least = self.values[0]
        cdef Py_ssize_t k
        for k in range(self.n):
            least = min(least, self.values[k])
        return least


cdef class VonNeumannMap(MirrorMap):
    """A `trace` of 0 stands for the whole cone. Needs l1 = l2 = 0.

    It is real, and reads only the symmetric part of what it is given, until `make_complex`.
    """

    cdef readonly Py_ssize_t n
    cdef double trace
    cdef bint at_most
    cdef Spectrum spectrum

    def __init__(self, n, trace, at_most):
        MirrorMap.__init__(self, n * n)
        self.n, self.trace, self.at_most, self.euclidean = n, trace, at_most, False
        self.spectrum = Spectrum(n, False)

    @property
    def is_complex(self):
        return self.spectrum.is_complex

    def make_complex(self):
        if not self.spectrum.is_complex:
            self.spectrum = Spectrum(self.n, True)

    cdef int solve(self, double* dual, double* primal, Py_ssize_t first, Py_ssize_t count,
                   double l1, double l2) except -1 nogil:
        cdef double* values = &self.spectrum.values[0]
        cdef double top = 0, mass = 0
        cdef Py_ssize_t k
        self.spectrum.decompose(dual)
        if self.trace:
            top = max(self.spectrum.top(), 0) if self.at_most else self.spectrum.top()
        for k in range(self.n):
            values[k] = exp(values[k] - top)
            mass += values[k]
        if not isfinite(2 * mass):
            overflow()
        if self.at_most:
            mass += exp(-top)
        for k in range(self.n if self.trace else 0):
            values[k] *= self.trace / mass
            if not self.at_most:
                dual[k * self.n + k] = (dual[k * self.n + k] - top) + log(self.trace / mass)
        self.spectrum.compose(primal)
        return 0

    cdef int map_to_dual(self, const double* primal, double* dual, Py_ssize_t first,
                         Py_ssize_t count) except -1 nogil:
        cdef double* values = &self.spectrum.values[0]
        cdef double least, shift, slack = self.trace
        cdef Py_ssize_t k
        self.spectrum.decompose(primal)
        # An eigenvalue below the rounding of the largest might as well be that.
        least = max(1e-17 * self.spectrum.top(), 1e-300)
        for k in range(self.n):
            slack -= values[k]
            values[k] = log(max(values[k], least))
        shift = self.spectrum.bottom()
        for k in range(self.n):
            values[k] -= shift
        if self.at_most:
            shift -= log(max(slack, least))
        self.spectrum.compose(dual)
        for k in range(self.n):
            dual[k * self.n + k] += shift
        return 0

    cdef double squared_dual_norm(self, const double* gradient, Py_ssize_t first,
                                  Py_ssize_t count) except -1 nogil:
        # The spectral norm; where the trace is fixed, after adding the best multiple of I.
        self.spectrum.decompose(gradient)
        cdef double size, top = self.spectrum.top(), bottom = self.spectrum.bottom()
        size = (top - bottom) / 2 if self.trace and not self.at_most else max(top, -bottom)
        return size * size


cdef int overflow() except -1 with gil:
    raise EvaluationError("the matrix overflowed float64. The steps are too large for this "
                          "problem, or it has no minimum")

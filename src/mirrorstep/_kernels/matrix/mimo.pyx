"""The mapping of the MIMO game, on packed covariances X_j:

    F_i = -H_ii^H W_i^-1 H_ii,    W_i = I + sum_j H_ji X_j H_ji^H

With L the Cholesky factor of W_i and A = L^-1 H_ii, that is -A^H A.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t, uint64_t

from ..convex.oracles cimport Oracle, QueryPoint
from .packing cimport entry, set_entry
from ..core.rng cimport normal_pair

import numpy as np

from ..core.faults import EvaluationError


cdef class Channels:
    """Link i receives from transmitters `sources[starts[i]:starts[i + 1]]`, its own being the last.

    The k-th of all those channels is row-major in `gains`, from `offsets[k]`.
    """

    cdef const double complex[::1] gains
    cdef const int64_t[::1] offsets, sources, starts, n_tx, n_rx, bounds, link_at
    cdef double complex[::1] covariances, received, product
    cdef readonly Py_ssize_t n_links

    def __cinit__(self, gains, offsets, sources, starts, n_tx, n_rx):
        self.gains, self.offsets, self.sources, self.starts = gains, offsets, sources, starts
        self.n_tx, self.n_rx, self.n_links = n_tx, n_rx, len(n_tx)
        self.bounds = np.append(0, np.cumsum(n_tx**2))
        self.link_at = np.repeat(np.arange(self.n_links + 1, dtype=np.int64), [*n_tx**2, 1])
        self.covariances = np.empty(self.bounds[self.n_links], complex)
        self.received = np.empty(n_rx.max() ** 2, complex)
        self.product = np.empty(n_rx.max() * n_tx.max(), complex)

    def responses(self, const double[::1] x, bint own_signal):
        """Return each link's packed -F_i, and about the condition number of its W_i.

        Without `own_signal`, W_i is the noise and interference alone.
        """
        result, conditions = np.empty(x.shape[0]), np.empty(self.n_links)
        cdef double[::1] packed = result
        cdef Py_ssize_t i
        for i in range(self.n_links):
            self.unpack(&x[0], i)
        for i in range(self.n_links):
            conditions[i] = self.respond(i, own_signal, 1, &packed[self.bounds[i]])
        return result, conditions

    cdef void unpack(self, const double* x, Py_ssize_t link) noexcept nogil:
        cdef Py_ssize_t row, column, n = self.n_tx[link], start = self.bounds[link]
        for row in range(n):
            for column in range(n):
                self.covariances[start + row * n + column] = entry(x + start, n, row, column)

    cdef void add_signal(self, Py_ssize_t channel, Py_ssize_t m) noexcept nogil:
        """Add H X H^H to the lower triangle of `received`."""
        cdef Py_ssize_t row, column, k, n = self.n_tx[self.sources[channel]]
        cdef const double complex* H = &self.gains[self.offsets[channel]]
        cdef const double complex* X = &self.covariances[self.bounds[self.sources[channel]]]
        cdef double complex* product = &self.product[0]
        cdef double complex* W = &self.received[0]
        for row in range(m):
            for column in range(n):
                product[column] = inner(H + row * n, X + column * n, n)
            for k in range(row + 1):
                W[row * m + k] = W[row * m + k] + inner(product, H + k * n, n)

    cdef double respond(self, Py_ssize_t link, bint own_signal, double factor,
                        double* packed) except -1 nogil:
        """Pack `factor` A^H A, and return the trace of W over its least pivot."""
        cdef Py_ssize_t row, column, k, m = self.n_rx[link], n = self.n_tx[link]
        cdef Py_ssize_t direct = self.starts[link + 1] - 1
        cdef const double complex* H = &self.gains[self.offsets[direct]]
        cdef double complex* L = &self.received[0]
        cdef double complex* columns = &self.product[0]  # of A, conjugated
        cdef double complex value
        cdef double pivot, least_pivot = INFINITY, trace = 0
        for row in range(m):
            for column in range(row + 1):
                L[row * m + column] = row == column
        for k in range(self.starts[link], direct + own_signal):
            self.add_signal(k, m)

        # The diagonal of L is kept inverted.
        for row in range(m):
            for k in range(row):
                value = L[row * m + k] - inner(L + row * m, L + k * m, k)
                L[row * m + k] = value * L[k * m + k].real
            trace += L[row * m + row].real
            pivot = L[row * m + row].real - inner(L + row * m, L + row * m, row).real
            if not 0.5 < pivot < INFINITY:  # it is at least 1, but for rounding
                noise_underflow(link)
            least_pivot = min(least_pivot, pivot)
            L[row * m + row] = 1 / sqrt(pivot)
            for column in range(n):
                value = H[row * n + column] - inner(L + row * m, columns + column * m, row)
                columns[column * m + row] = value.conjugate() * L[row * m + row].real

        for row in range(n):
            for column in range(row + 1):
                value = inner(columns + row * m, columns + column * m, m)
                set_entry(packed, n, row, column, factor * value)
        return trace / least_pivot


cdef inline double complex inner(const double complex* a, const double complex* b,
                                 Py_ssize_t count) noexcept nogil:
    """sum_k a_k conj(b_k)"""
    cdef double complex total = 0
    cdef Py_ssize_t k
    for k in range(count):
        total = total + a[k] * b[k].conjugate()
    return total


cdef class FeedbackOracle(Oracle):
    """Gives each link `scales[i]` (F_i + (Z + Z^H) / 2), Z being complex Gaussian of this variance.

    Packed, that noise is a matrix of independent real Gaussians of half the variance.
    """

    cdef Channels channels
    cdef const double[::1] scales
    cdef double deviation
    cdef uint64_t rng

    def __init__(self, Channels channels not None, scales, double variance, uint64_t seed):
        self.channels, self.scales, self.rng, self.compiled = channels, scales, seed, True
        self.deviation = sqrt(variance / 2)

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        cdef Py_ssize_t i, k, size
        cdef Py_ssize_t first = self.channels.link_at[start], last = self.channels.link_at[stop]
        cdef double[2] normals
        if last - first == 1:
            for k in range(self.channels.starts[first], self.channels.starts[last]):
                self.channels.unpack(point.x, self.channels.sources[k])
        else:
            for i in range(self.channels.n_links):
                self.channels.unpack(point.x, i)

        for i in range(first, last):
            self.channels.respond(i, True, -self.scales[i], gradient)
            size = self.channels.bounds[i + 1] - self.channels.bounds[i]
            for k in range(size if self.deviation else 0):
                if k % 2 == 0:
                    normal_pair(&self.rng, normals)
                gradient[k] += self.scales[i] * self.deviation * normals[k % 2]
            gradient += size
        return 0


cdef int noise_underflow(Py_ssize_t link) except -1 with gil:
    raise EvaluationError(f"link {link} receives signals so strong that float64 loses the noise "
                          "beside them. Lower the power or the gains")

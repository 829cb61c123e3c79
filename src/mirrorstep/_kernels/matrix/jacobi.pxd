# Jacobi's eigenvalue method, for Hermitian matrices so small that LAPACK's overhead would dominate.

from libc.math cimport copysign, fabs, sqrt


cdef enum:
    # Convergence is quadratic, so a few sweeps are enough. After so many, LAPACK takes over.
    MAX_SWEEPS = 30


cdef inline bint diagonalise(double complex* matrix, double complex* vectors, double* values,
                             Py_ssize_t n, double largest) noexcept nogil:
    """Find the eigenvalues, in no order, and the columns `vectors`. Return whether it converged.

    `matrix` is column-major, with both triangles, and is destroyed. `largest` is the size of its
    largest entry, whose square must not overflow.
    """
    cdef double negligible = 1e-34 * largest * largest + 1e-300
    cdef double squared, size, half_gap, tangent, cosine
    cdef double complex sine, first, second
    cdef Py_ssize_t _sweep, p, q, k
    cdef bint rotated
    for p in range(n):
        values[p] = matrix[p * n + p].real
        for k in range(n):
            vectors[p * n + k] = k == p

    for _sweep in range(MAX_SWEEPS):
        rotated = False
        for p in range(n):
            for q in range(p + 1, n):
                sine = matrix[q * n + p]
                squared = sine.real * sine.real + sine.imag * sine.imag
                if squared <= negligible:
                    continue
                rotated, half_gap = True, (values[q] - values[p]) / 2
                # The smaller rotation that zeroes entry (p, q). `tangent` is over the entry's size.
                size = fabs(half_gap) + sqrt(half_gap * half_gap + squared)
                tangent = copysign(1 / size, half_gap)
                cosine = size / sqrt(size * size + squared)
                sine = sine * (tangent * cosine)
                values[p] -= tangent * squared
                values[q] += tangent * squared
                matrix[q * n + p] = matrix[p * n + q] = 0
                for k in range(n):
                    first, second = vectors[p * n + k], vectors[q * n + k]
                    vectors[p * n + k] = cosine * first - sine.conjugate() * second
                    vectors[q * n + k] = sine * first + cosine * second
                    if k != p and k != q:
                        first, second = matrix[p * n + k], matrix[q * n + k]
                        matrix[p * n + k] = cosine * first - sine.conjugate() * second
                        matrix[q * n + k] = sine * first + cosine * second
                        matrix[k * n + p] = matrix[p * n + k].conjugate()
                        matrix[k * n + q] = matrix[q * n + k].conjugate()
        if not rotated:
            return True
    return False

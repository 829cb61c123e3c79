# A Hermitian matrix X is kept as the real, row-major matrix Re X + Im X of the same shape. Its
# symmetric and antisymmetric parts give X back, the plain dot product of two is tr(X Z), and a real
# X is itself. So the vector methods' loops work on matrices unchanged.


cdef inline double complex entry(const double* packed, Py_ssize_t n, Py_ssize_t row,
                                 Py_ssize_t column) noexcept nogil:
    cdef double here = packed[row * n + column] / 2, opposite = packed[column * n + row] / 2
    cdef double complex value = 0
    value.real, value.imag = here + opposite, here - opposite
    return value


cdef inline void set_entry(double* packed, Py_ssize_t n, Py_ssize_t row, Py_ssize_t column,
                           double complex value) noexcept nogil:
    """Set an entry and its mirror image."""
    if row == column:
        packed[row * n + row] = value.real
    else:
        packed[row * n + column] = value.real + value.imag
        packed[column * n + row] = value.real - value.imag

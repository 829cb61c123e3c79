# Matrices are in column-major order, and only their lower triangles are read or written.

cdef Py_ssize_t workspace_size(Py_ssize_t n, bint is_complex) except -1
cdef int eigh(Py_ssize_t n, bint is_complex, double* matrix, double* values, double* workspace,
              Py_ssize_t size) except -1 nogil
cdef void gram(Py_ssize_t n, Py_ssize_t n_columns, bint is_complex, double* columns,
               double* result) noexcept nogil
cdef int solve_positive(Py_ssize_t n, double* matrix, double* vector) except -1 nogil

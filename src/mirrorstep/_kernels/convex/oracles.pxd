cdef class QueryPoint:
    cdef readonly object array
    cdef object view
    cdef double* x
    cdef Py_ssize_t size
    cdef int n_axes
    cdef Py_ssize_t[64] shape  # as many axes as NumPy allows


cdef class Oracle:
    cdef readonly bint compiled

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil


cdef int require_finite_gradient(const double* gradient, Py_ssize_t start,
                                 Py_ssize_t stop) except -1 nogil

cdef class MirrorMap:
    cdef readonly Py_ssize_t size
    cdef readonly bint euclidean  # whether the dual of x is x itself
    cdef readonly bint compiled

    cdef int solve(self, double* dual, double* primal, Py_ssize_t first, Py_ssize_t count,
                   double l1, double l2) except -1 nogil
    cdef int map_to_dual(self, const double* primal, double* dual, Py_ssize_t first,
                         Py_ssize_t count) except -1 nogil
    cdef double squared_dual_norm(self, const double* gradient, Py_ssize_t first,
                                  Py_ssize_t count) except -1 nogil

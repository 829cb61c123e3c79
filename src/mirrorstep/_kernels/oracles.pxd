cdef extern from "finite.h" nogil:
    bint all_finite "ms_all_finite"(const double* values, Py_ssize_t count)


cdef class Point:
    cdef readonly object array
    cdef object view
    cdef double* x
    cdef Py_ssize_t size


cdef class Oracle:
    cdef readonly bint compiled

    cdef int evaluate(self, Point point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil

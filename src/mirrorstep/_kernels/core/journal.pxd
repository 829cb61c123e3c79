from libc.stdint cimport int64_t


cdef enum:
    MAX_ARRAYS = 4


cdef class Journal:
    cdef object arrays
    cdef int n_arrays
    cdef char* starts[MAX_ARRAYS]
    cdef Py_ssize_t widths[MAX_ARRAYS]  # in bytes
    cdef unsigned char[::1] is_saved
    cdef int64_t[::1] saved
    cdef unsigned char[:, ::1] copies
    cdef readonly Py_ssize_t n_saved
    cdef bint marked  # whether any of `is_saved` may be set

    cdef void save(self, Py_ssize_t j) noexcept nogil
    cdef void append(self, Py_ssize_t j) noexcept nogil
    cpdef clear(self)

cdef extern from "vector.h" nogil:
    ctypedef struct VectorOps "ms_vector_ops":
        int (*add)(double* out, const double* a, double factor, const double* b,
                   Py_ssize_t size) noexcept nogil
        void (*blend)(double* out, const double* a, double share, const double* b,
                      Py_ssize_t size) noexcept nogil

    const VectorOps* ms_select_vector_ops(bint avx2)
    bint all_finite "ms_all_finite"(const double* values, Py_ssize_t size)

"""SciPy's LAPACK and BLAS, with every `info` checked.

The routines are looked up on import rather than cimported, so that one build serves both the SciPy
whose integers have 32 bits and the one whose integers have 64.
"""

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t

import scipy
from scipy.linalg import cython_blas, cython_lapack

from .faults import EvaluationError


cdef union Integer:
    int32_t narrow
    int64_t wide


ctypedef void (*Syevd)(char*, char*, Integer*, double*, Integer*, double*, double*, Integer*,
                       void*, Integer*, Integer*) noexcept nogil
ctypedef void (*Heevd)(char*, char*, Integer*, double*, Integer*, double*, double*, Integer*,
                       double*, Integer*, void*, Integer*, Integer*) noexcept nogil
ctypedef void (*Syrk)(char*, char*, Integer*, Integer*, double*, double*, Integer*, double*,
                      double*, Integer*) noexcept nogil
ctypedef void (*Posv)(char*, Integer*, Integer*, double*, Integer*, double*, Integer*,
                      Integer*) noexcept nogil


cdef void* routine(module, name) except NULL:
    capsule = scipy.LowLevelCallable.from_cython(module, name).function
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef bint WIDE = (
    scipy.show_config(mode="dicts")["Build Dependencies"]["blas"].get("cython blas ilp64") is True
)
cdef Syevd dsyevd = <Syevd> routine(cython_lapack, "dsyevd")
cdef Heevd zheevd = <Heevd> routine(cython_lapack, "zheevd")
cdef Posv dposv = <Posv> routine(cython_lapack, "dposv")
cdef Syrk dsyrk = <Syrk> routine(cython_blas, "dsyrk")
cdef Syrk zherk = <Syrk> routine(cython_blas, "zherk")


cdef inline Integer integer(int64_t value) noexcept nogil:
    cdef Integer result
    result.wide = value
    if not WIDE:
        result.narrow = <int32_t> value
    return result


cdef inline int64_t value_of(Integer number) noexcept nogil:
    return number.wide if WIDE else number.narrow


# The documented least lengths of the drivers' integer and real work arrays. The rest of a
# workspace is their main work array, whose least length is raised to let them work in panels.
cdef inline Py_ssize_t integer_work(Py_ssize_t n) noexcept nogil:
    return 5 * n + 4


cdef inline Py_ssize_t real_work(Py_ssize_t n) noexcept nogil:
    return 2 * n * n + 6 * n + 2


cdef Py_ssize_t workspace_size(Py_ssize_t n, bint is_complex) except -1:
    """Return the doubles that `eigh` needs."""
    cdef Py_ssize_t panels = 64 * n + 65 * 64
    if not WIDE and real_work(n) + panels >= 1 << 31:
        raise ValueError(f"{n} x {n} is too large for a LAPACK with 32-bit integers")
    if is_complex:
        return integer_work(n) + real_work(n) + 2 * (n * n + 2 * n + panels)
    return integer_work(n) + real_work(n) + panels


cdef int eigh(Py_ssize_t n, bint is_complex, double* matrix, double* values, double* workspace,
              Py_ssize_t size) except -1 nogil:
    """Replace a Hermitian matrix by its eigenvectors."""
    cdef Integer order = integer(n), info = integer(0), length
    cdef Integer n_integers = integer(integer_work(n)), n_reals = integer(real_work(n))
    cdef double* work = workspace + integer_work(n)
    size -= integer_work(n)
    if is_complex:
        length = integer((size - real_work(n)) // 2)
        zheevd(b"V", b"L", &order, matrix, &order, values, work + real_work(n), &length, work,
               &n_reals, workspace, &n_integers, &info)
    else:
        length = integer(size)
        dsyevd(b"V", b"L", &order, matrix, &order, values, work, &length, workspace, &n_integers,
               &info)
    if value_of(info) != 0:
        fail("zheevd" if is_complex else "dsyevd", value_of(info))
    return 0


cdef void gram(Py_ssize_t n, Py_ssize_t n_columns, bint is_complex, double* columns,
               double* result) noexcept nogil:
    """result = columns columns^H"""
    cdef Integer order = integer(n), rank = integer(n_columns)
    cdef double one = 1, zero = 0
    cdef Syrk update = zherk if is_complex else dsyrk
    update(b"L", b"N", &order, &rank, &one, columns, &order, &zero, result, &order)


cdef int solve_positive(Py_ssize_t n, double* matrix, double* vector) except -1 nogil:
    """Replace `vector` by inverse(matrix) vector. Return whether it was positive definite."""
    cdef Integer order = integer(n), one = integer(1), info = integer(0)
    dposv(b"L", &order, &one, matrix, &order, vector, &order, &info)
    if value_of(info) < 0:
        fail("dposv", value_of(info))
    return value_of(info) == 0


cdef int fail(const char* name, int64_t info) except -1 with gil:
    raise EvaluationError(f"LAPACK's {name.decode()} failed with info={info}")

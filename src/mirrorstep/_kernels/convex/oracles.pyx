"""Sources of stochastic subgradients.

`evaluate` writes the coordinates `start:stop` of one at `point` to `gradient[:stop - start]`. The
caller checks that they are finite.
"""

cimport numpy as cnp
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from cpython.ref cimport PyObject
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from ..core.rng cimport random_word
from ..core.vector cimport all_finite

import numpy as np

from ..core.faults import EvaluationError, as_floats, require_finite

cnp.import_array()


cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject* instance)


cdef int require_finite_gradient(const double* gradient, Py_ssize_t start,
                                 Py_ssize_t stop) except -1 nogil:
    if not all_finite(gradient, stop - start):
        with gil:
            values = np.array([gradient[k] for k in range(stop - start)])
            require_finite("the subgradient", values, start)
    return 0


cdef class QueryPoint:
    """A copy of `x` that kernels change in place, and that Python sees in its own shape."""

    def __cinit__(self, x, shape):
        self.array = np.array(x, np.float64)
        cdef double[::1] values = self.array
        self.x, self.size = &values[0], values.shape[0]
        self.view = self.array.reshape(shape)
        self.view.flags.writeable = False
        self.n_axes = len(shape)
        for axis, length in enumerate(shape):
            self.shape[axis] = length

    def show(self, bint blockwise):
        """Return what an oracle is given: a copy, unless that would cost more than its block."""
        return self.view if blockwise else self.view.copy()


cdef class Oracle:
    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        with gil:
            raise NotImplementedError


cdef class GivenOracle(Oracle):
    """Hands over `answer`: the block's part of a subgradient if `blockwise`, else all of one."""

    cdef public object answer
    cdef bint blockwise

    def __init__(self, blockwise):
        self.blockwise = blockwise

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        with gil:
            return self.read(self.answer, point, start, stop, gradient)

    cdef int read(self, answer, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                  double* gradient) except -1:
        cdef cnp.npy_intp size = stop - start
        if self.blockwise:
            if not is_plain(answer, 1, &size):
                answer = as_floats(f"the subgradient of block {start}:{stop}", answer, (size,))
            start = 0
        elif not is_plain(answer, point.n_axes, <cnp.npy_intp*> point.shape):
            shape = tuple([point.shape[axis] for axis in range(point.n_axes)])
            answer = as_floats("the subgradient", answer, shape)
        elif size < point.size:  # the caller will never see the rest
            require_finite_gradient(<double*> cnp.PyArray_DATA(answer), 0, point.size)
        memcpy(gradient, <double*> cnp.PyArray_DATA(answer) + start, size * sizeof(double))
        return 0


cdef bint is_plain(answer, int n_axes, const cnp.npy_intp* shape) noexcept:
    """Return whether `answer` is an array of this shape that needs no conversion."""
    if not cnp.PyArray_CheckExact(answer):
        return False
    cdef cnp.ndarray array = <cnp.ndarray> answer
    return (cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(array)
            and cnp.PyArray_NDIM(array) == n_axes
            and cnp.PyArray_CompareLists(cnp.PyArray_DIMS(array), <cnp.npy_intp*> shape, n_axes))


cdef class PythonOracle(GivenOracle):
    """Calls `function(x, rng)`, or `function(x, rng, block)` if `blockwise`."""

    cdef object function, rng, spare

    def __init__(self, blockwise, function, rng):
        self.blockwise, self.function, self.rng = blockwise, function, rng

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        with gil:
            return self.read(self.ask(point, start, stop), point, start, stop, gradient)

    cdef object ask(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop):
        try:
            if self.blockwise:
                return self.function(point.view, self.rng, slice(start, stop))
            return self.function(self.copy_of(point), self.rng)
        except EvaluationError:  # from a wrapper that has already said what is wrong
            raise
        except Exception as error:
            raise EvaluationError(f"the oracle raised {error!r}") from error

    cdef object copy_of(self, QueryPoint point):
        # Allocating is a third of a step's overhead, so the last copy serves again, unless the
        # function has kept it or made it into something else.
        if (Py_REFCNT(<PyObject*> self.spare) == 1
                and is_plain(self.spare, point.n_axes, <cnp.npy_intp*> point.shape)
                and cnp.PyArray_ISWRITEABLE(self.spare)):
            memcpy(cnp.PyArray_DATA(self.spare), point.x, point.size * sizeof(double))
        else:
            self.spare = point.show(False)
        return self.spare


ctypedef int (*OracleFunction)(const double* x, int64_t size, double* gradient, int64_t start,
                               int64_t stop, uint64_t random, void* data) noexcept nogil


cdef class CompiledOracle(Oracle):
    """Calls the `OracleFunction` in a capsule, whose context is its data. `owner` keeps both."""

    cdef OracleFunction function
    cdef void* data
    cdef uint64_t rng
    cdef object owner

    def __init__(self, capsule, owner, uint64_t seed):
        self.function = <OracleFunction> PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
        self.data = PyCapsule_GetContext(capsule)
        self.owner, self.rng, self.compiled = owner, seed, True

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        memset(gradient, 0, (stop - start) * sizeof(double))
        cdef int status = self.function(point.x, point.size, gradient, start, stop,
                                        random_word(&self.rng), self.data)
        if status != 0:
            with gil:
                raise EvaluationError(f"the oracle returned the error code {status}")
        return 0


cdef class RegularisedOracle(Oracle):
    """Adds `strength` times the point to another oracle's answers."""

    cdef Oracle oracle
    cdef double strength

    def __init__(self, Oracle oracle not None, double strength):
        self.oracle, self.strength, self.compiled = oracle, strength, oracle.compiled

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        cdef Py_ssize_t k
        self.oracle.evaluate(point, start, stop, gradient)
        for k in range(stop - start):
            gradient[k] += self.strength * point.x[start + k]
        return 0


cdef class FullGradient:
    """Collects one whole subgradient at a point, in one call of an oracle for each block."""

    cdef readonly QueryPoint point
    cdef readonly object gradient
    cdef const int64_t[::1] bounds
    cdef Py_ssize_t position

    def __cinit__(self, QueryPoint point not None, bounds):
        self.point, self.bounds, self.gradient = point, bounds, np.empty(point.size)

    @property
    def remaining(self):
        return self.bounds.shape[0] - 1 - self.position

    def next_block(self):
        """Return the block that the next call is for."""
        return slice(self.bounds[self.position], self.bounds[self.position + 1])

    def advance(self, Oracle oracle not None, Py_ssize_t count):
        cdef double[::1] gradient = self.gradient
        count = min(count, self.remaining)
        if oracle.compiled:
            with nogil:
                self.collect(oracle, count, &gradient[0])
        else:
            self.collect(oracle, count, &gradient[0])

    cdef int collect(self, Oracle oracle, Py_ssize_t count, double* gradient) except -1 nogil:
        cdef Py_ssize_t k, start
        for k in range(self.position, self.position + count):
            start = self.bounds[k]
            oracle.evaluate(self.point, start, self.bounds[k + 1], gradient + start)
            require_finite_gradient(gradient + start, start, self.bounds[k + 1])
            self.position += 1
        return 0

"""Sources of stochastic subgradients.

`evaluate` writes the coordinates `start:stop` of one at `point` to `gradient[:stop - start]`. They
are finite, or it raises.
"""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_IsContiguous, PyBuffer_Release
from cpython.buffer cimport PyObject_GetBuffer
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset, strcmp

from .rng cimport random_word

import numpy as np

from .faults import Fault, as_floats, require_finite

cdef object ndarray = np.ndarray


cdef class Point:
    """A copy of `x` that kernels change in place, and that Python sees in its own shape."""

    def __cinit__(self, x, shape):
        self.array = np.array(x, np.float64)
        cdef double[::1] values = self.array
        self.x, self.size = &values[0], values.shape[0]
        self.view = self.array.reshape(shape)
        self.view.flags.writeable = False

    def show(self, bint blockwise):
        """Return what an oracle is given: a copy, unless that would cost more than its block."""
        return self.view if blockwise else self.view.copy()


cdef class Oracle:
    cdef int evaluate(self, Point point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        with gil:
            raise NotImplementedError


cdef class GivenOracle(Oracle):
    """Hands over `answer`: the block's part of a subgradient if `blockwise`, else all of one."""

    cdef public object answer
    cdef tuple shape
    cdef bint blockwise

    def __init__(self, shape, blockwise):
        self.shape, self.blockwise = shape, blockwise

    cdef int evaluate(self, Point point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        with gil:
            return self.read(self.answer, start, stop, gradient)

    cdef int read(self, answer, Py_ssize_t start, Py_ssize_t stop, double* gradient) except -1:
        cdef tuple shape = (stop - start,) if self.blockwise else self.shape
        cdef Py_ssize_t skip = 0 if self.blockwise else start
        if type(answer) is ndarray and copy_if_plain(answer, shape, skip, stop - start, gradient):
            return 0
        what = f"the subgradient of block {start}:{stop}" if self.blockwise else "the subgradient"
        cdef const double[::1] values = as_floats(what, answer, shape)
        memcpy(gradient, &values[skip], (stop - start) * sizeof(double))
        return 0


cdef bint copy_if_plain(array, tuple shape, Py_ssize_t skip, Py_ssize_t count,
                        double* target) except -1:
    """Copy from an array that needs no conversion and has no fault. Return whether it was one."""
    cdef Py_buffer buffer
    cdef Py_ssize_t axis
    try:
        PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS_RO)
    except (BufferError, ValueError):  # dates, for one
        return False
    cdef bint plain = (strcmp(buffer.format, "d") == 0 and buffer.ndim == len(shape)
                       and PyBuffer_IsContiguous(&buffer, b"C"))
    for axis in range(buffer.ndim):
        plain = plain and buffer.shape[axis] == <Py_ssize_t> shape[axis]
    plain = plain and all_finite(<const double*> buffer.buf, buffer.len // sizeof(double))
    if plain:
        memcpy(target, <const double*> buffer.buf + skip, count * sizeof(double))
    PyBuffer_Release(&buffer)
    return plain


cdef class PythonOracle(GivenOracle):
    """Calls `function(x, rng)`, or `function(x, rng, block)` if `blockwise`."""

    cdef object function, rng

    def __init__(self, shape, blockwise, function, rng):
        GivenOracle.__init__(self, shape, blockwise)
        self.function, self.rng = function, rng

    cdef int evaluate(self, Point point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        with gil:
            return self.read(self.ask(point, start, stop), start, stop, gradient)

    cdef object ask(self, Point point, Py_ssize_t start, Py_ssize_t stop):
        try:
            if self.blockwise:
                return self.function(point.view, self.rng, slice(start, stop))
            return self.function(point.view.copy(), self.rng)
        except Exception as error:
            raise Fault(f"the oracle raised {error!r}") from error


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

    cdef int evaluate(self, Point point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        memset(gradient, 0, (stop - start) * sizeof(double))
        cdef int status = self.function(point.x, point.size, gradient, start, stop,
                                        random_word(&self.rng), self.data)
        if status != 0 or not all_finite(gradient, stop - start):
            with gil:
                if status != 0:
                    raise Fault(f"the oracle returned the error code {status}")
                values = np.asarray(<double[:stop - start]> gradient)
                require_finite("the subgradient", values, start)
        return 0


cdef class Sweep:
    """Collects one whole subgradient at a point, in one call of an oracle for each block."""

    cdef readonly Point point
    cdef readonly object gradient
    cdef const int64_t[::1] bounds
    cdef Py_ssize_t position

    def __cinit__(self, Point point not None, bounds):
        self.point, self.bounds, self.gradient = point, bounds, np.empty(point.size)

    @property
    def remaining(self):
        return self.bounds.shape[0] - 1 - self.position

    def aim(self):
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
            self.position += 1
        return 0

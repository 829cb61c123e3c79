"""The loop of `minimize`, and its three ways of moving in the dual space.

With y the dual of the iterate x, and g a subgradient, step t changes only the drawn block:

    mirror descent   trial = y - step_t g                                    penalty * step_t
    dual averaging   trial = y_0 - step_t sum_s gain_s g_s     penalty * step_t sum_s gain_s
    AC-SA            trial = y + mu step_t (dual(query) - y) - step_t g      penalty * step_t

and the mirror map turns `trial` and that multiple of the penalty into the next x and y. A step that
fails changes nothing. The average of a block is brought up to date only when the block is drawn.
"""

from libc.math cimport NAN, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from .maps cimport MirrorMap
from .oracles cimport Oracle, Point, require_finite_gradient
from ..core.rows cimport ms_cpu_has_avx2, prefetch
from ..core.vector cimport VectorOps, all_finite, ms_select_vector_ops

import numpy as np

from ..core.faults import Fault


cdef struct Block:
    int64_t start
    int64_t stop
    double weight_seen  # the average's total weight when the block's sum was last updated
    double total_gain


BLOCK = np.dtype([("start", "i8"), ("stop", "i8"), ("weight_seen", "f8"), ("total_gain", "f8")])


cdef enum:
    # The hardware finds the rest of a longer block by itself.
    PREFETCHED_ENTRIES = 128


cdef class MirrorDescent:
    """Mirror descent, and the base of the other methods. Block k is `bounds[k]:bounds[k + 1]`."""

    cdef MirrorMap mirror
    cdef const VectorOps* ops
    cdef double l1, l2
    cdef Block[::1] blocks
    cdef readonly Point point  # where the next subgradient is wanted
    cdef double[::1] x, y, weighted_sum
    cdef double[::1] gradient, trial, fresh  # a block's g, and its next y and x
    cdef double total_weight
    cdef bint averaged
    cdef readonly int64_t n_steps
    # The chunk of steps in hand
    cdef const int64_t[::1] drawn
    cdef const double[::1] steps, weights, gains
    cdef Py_ssize_t position, length

    def __init__(self, MirrorMap mirror not None, x0, y0, shape, bounds, penalty, averaged, avx2):
        self.ops = ms_select_vector_ops(avx2 and ms_cpu_has_avx2())
        self.mirror, self.averaged = mirror, averaged
        self.l1, self.l2 = penalty
        blocks = np.zeros(len(bounds) - 1, BLOCK)
        blocks["start"], blocks["stop"] = bounds[:len(blocks)], bounds[1:]
        self.blocks = blocks
        self.point = Point(x0, shape)
        self.x = self.point.array
        self.y = self.x if mirror.euclidean else np.array(y0)
        self.weighted_sum = np.zeros(len(x0))
        self.gradient, self.trial, self.fresh = np.empty((3, np.diff(bounds).max()))
        if mirror.euclidean:
            self.fresh = self.trial

    def load(self, drawn, chunk):
        """Take the blocks and the `_schedules.Chunk` of the next steps."""
        self.drawn, self.position, self.length = drawn, 0, len(drawn)
        self.steps, self.weights, self.gains = chunk

    @property
    def remaining(self):
        return self.length - self.position

    def aim(self):
        """Make `point` ready for the next step, and return that step's block."""
        self.place_query()
        cdef Block* block = &self.blocks[self.drawn[self.position]]
        return slice(block.start, block.stop)

    def last(self):
        return np.array(self.x)

    def average(self, double last_weight):
        """Return the average, with `last_weight` on the current point; that point if none."""
        cdef double unseen, total = self.total_weight + last_weight
        cdef Py_ssize_t j, k
        result = self.last()
        cdef double[::1] mean = result
        for k in range(self.blocks.shape[0] if total else 0):
            unseen = (total - self.blocks[k].weight_seen) / total
            for j in range(self.blocks[k].start, self.blocks[k].stop):
                mean[j] = self.weighted_sum[j] / total + unseen * self.x[j]
        return result

    def advance(self, Oracle oracle not None, Py_ssize_t count):
        """Take `count` steps, or the rest of the chunk."""
        count = min(count, self.length - self.position)
        if oracle.compiled and self.mirror.compiled:
            with nogil:
                self.run(oracle, count)
        else:
            self.run(oracle, count)

    cdef int run(self, Oracle oracle, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t t, size
        cdef Block* block
        cdef double strength
        for t in range(self.position, self.position + count):
            if self.blocks.shape[0] > 1:
                prefetch(&self.blocks[self.drawn[min(t + 6, self.length - 1)]])
                self.fetch(&self.blocks[self.drawn[min(t + 2, self.length - 1)]])
            block = &self.blocks[self.drawn[t]]
            size = block.stop - block.start

            self.place_query()
            oracle.evaluate(self.point, block.start, block.stop, &self.gradient[0])
            strength = self.move(block, size)
            if not isfinite(strength * (self.l1 + self.l2)):
                require_finite_gradient(&self.gradient[0], block.start, block.stop)
                overflow()
            self.mirror.solve(&self.trial[0], &self.fresh[0], block.start, size,
                              strength * self.l1, strength * self.l2)
            if not (self.mirror.euclidean or all_finite(&self.trial[0], size)):
                overflow()

            self.record(block, size)
            memcpy(&self.x[block.start], &self.fresh[0], size * sizeof(double))
            if not self.mirror.euclidean:
                memcpy(&self.y[block.start], &self.trial[0], size * sizeof(double))
            self.position += 1
            self.n_steps += 1
        return 0

    cdef void fetch(self, const Block* block) noexcept nogil:
        fetch_block(&self.x[0], block)
        if not self.mirror.euclidean:
            fetch_block(&self.y[0], block)
        if self.averaged:
            fetch_block(&self.weighted_sum[0], block)

    cdef void place_query(self) noexcept nogil:
        pass  # `point` is x

    cdef double move(self, const Block* block, Py_ssize_t size) except -1 nogil:
        """Fill `trial`, and return the multiple of the penalty; or NaN if `trial` is not finite."""
        cdef double step = self.steps[self.position]
        cdef const double* y = &self.y[block.start]
        return step if self.ops.add(&self.trial[0], y, -step, &self.gradient[0], size) else NAN

    cdef void record(self, Block* block, Py_ssize_t size) noexcept nogil:
        """Do the accounts of a step that has succeeded, just before x becomes `fresh`."""
        cdef double* total = &self.weighted_sum[block.start]
        cdef const double* x = &self.x[block.start]
        if self.averaged:
            self.total_weight += self.weights[self.position]
            self.ops.add(total, total, self.total_weight - block.weight_seen, x, size)
            block.weight_seen = self.total_weight


cdef class DualAveraging(MirrorDescent):
    """Stochastic block dual averaging, with d measured from the start. `step` is 1 / gamma."""

    cdef double[::1] origin, gradient_sum, next_sum

    def __init__(self, mirror, x0, y0, *others):
        MirrorDescent.__init__(self, mirror, x0, y0, *others)
        # Zeros that are never written share one page, and leave the cache to the other arrays.
        self.origin = np.array(y0) if y0.any() else np.zeros(len(y0))
        self.gradient_sum = np.zeros(len(y0))
        self.next_sum = np.empty(self.trial.shape[0])

    cdef void fetch(self, const Block* block) noexcept nogil:
        MirrorDescent.fetch(self, block)
        fetch_block(&self.origin[0], block)
        fetch_block(&self.gradient_sum[0], block)

    cdef double move(self, const Block* block, Py_ssize_t size) except -1 nogil:
        cdef double step = self.steps[self.position], gain = self.gains[self.position]
        cdef double* total = &self.next_sum[0]
        self.ops.add(total, &self.gradient_sum[block.start], gain, &self.gradient[0], size)
        if not self.ops.add(&self.trial[0], &self.origin[block.start], -step, total, size):
            return NAN
        return step * (block.total_gain + gain)

    cdef void record(self, Block* block, Py_ssize_t size) noexcept nogil:
        memcpy(&self.gradient_sum[block.start], &self.next_sum[0], size * sizeof(double))
        block.total_gain += self.gains[self.position]
        MirrorDescent.record(self, block, size)


cdef class Accelerated(MirrorDescent):
    """AC-SA, on one block. With `mean` its answer so far, step t does

        query = mean + gain_t (x - mean),  then the move,  then  mean += weight_t (x - mean)
    """

    cdef double[::1] mean
    cdef double strong_convexity

    def __init__(self, strong_convexity, mirror, x0, *others):
        MirrorDescent.__init__(self, mirror, x0, *others)
        self.strong_convexity, self.mean, self.x = strong_convexity, np.array(x0), np.array(x0)
        if self.mirror.euclidean:
            self.y = self.x

    def average(self, last_weight):
        return np.array(self.mean)

    cdef void place_query(self) noexcept nogil:
        cdef double share = self.gains[self.position]
        self.ops.blend(self.point.x, &self.mean[0], share, &self.x[0], self.point.size)

    cdef double move(self, const Block* block, Py_ssize_t size) except -1 nogil:
        cdef double step = self.steps[self.position]
        cdef double* trial = &self.trial[0]
        if self.strong_convexity == 0:
            return MirrorDescent.move(self, block, size)
        self.mirror.lift(self.point.x, trial, 0, size)
        self.ops.blend(trial, &self.y[0], self.strong_convexity * step, trial, size)
        return step if self.ops.add(trial, trial, -step, &self.gradient[0], size) else NAN

    cdef void record(self, Block* block, Py_ssize_t size) noexcept nogil:
        cdef double* mean = &self.mean[0]
        self.ops.blend(mean, mean, self.weights[self.position], &self.fresh[0], size)


cdef inline void fetch_block(const double* values, const Block* block) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(block.start, min(block.stop, block.start + PREFETCHED_ENTRIES), 8):
        prefetch(values + j)
    prefetch(values + block.stop - 1)


cdef int overflow() except -1 with gil:
    raise Fault("the iterate overflowed float64. The steps are too large for this problem, "
                "or it has no minimum")

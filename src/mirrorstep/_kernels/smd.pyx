"""Block-coordinate stochastic mirror descent, at the cost of a row's non-zeros a step.

Step t draws row i and block B, and with g = -weight_i sign_i pull(margin_i) does

    sum  += average_weight_t w
    w[B] <- shrink_t w[B] - step_t g x_i[B]
    b    <- b - step_t intercept_rate g             (if B is the last block)

With shrink_t = 1 - step_t alpha that is a subgradient step. Other factors give dual averaging.
Nothing of a block's size is touched, because within a block

    w = scale * direction,    sum = offset + mass * direction

up to the weight that the average has gained since the block was last drawn.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from . cimport hinge
from .rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals,
    prefetch, prefetch_entry, prefetch_start,
)

import numpy as np

# A scale is folded into its block when it leaves [SMALLEST_SCALE, 1 / SMALLEST_SCALE]. The two
# terms of `sum` cancel as the scale falls, so a wider range would cost the average its digits.
cdef double SMALLEST_SCALE = 1e-6

# Large steps make folds frequent. Soon after a fold, the next one therefore visits only the
# weights listed as live. A weight leaves the list, as zero, once LIFETIME folds have shrunk it (by
# 1e-36 or more) with no row touching it, so a row's non-zero pays for LIFETIME visits at most.
cdef unsigned char LIFETIME = 7


cdef struct Block:
    double scale
    double mass
    double weight_seen  # the average's total weight when `mass` was last brought up to date
    int64_t listed_until  # the live list is kept up until this much work is done
    int64_t n_live
    int64_t start
    int64_t stop


BLOCK = np.dtype(
    [(name, np.float64) for name in ("scale", "mass", "weight_seen")]
    + [(name, np.int64) for name in ("listed_until", "n_live", "start", "stop")]
)


cdef class LazyWeights:
    """The iterate and its weighted average. Block k is the columns `bounds[k]:bounds[k + 1]`."""

    cdef Block[::1] blocks
    cdef int32_t[::1] block_of
    cdef double[::1] direction, offset
    cdef int64_t[::1] live  # each block's list starts at the block's first column
    cdef unsigned char[::1] folds_left
    cdef double total_weight
    cdef bint averaged
    cdef readonly double intercept
    cdef readonly int64_t n_steps
    cdef readonly int64_t work  # entries of rows read, plus one for each step
    cdef readonly int64_t fold_work  # weights visited by folds

    def __cinit__(self, bounds, bint averaged):
        n_features = bounds[len(bounds) - 1]
        sizes = np.diff(bounds)
        blocks = np.zeros(len(sizes), BLOCK)
        blocks["scale"], blocks["stop"] = 1, bounds[1:]
        blocks["start"] = blocks["stop"] - sizes
        self.blocks, self.averaged = blocks, averaged
        self.block_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.direction = np.zeros(n_features)
        self.offset = np.zeros(n_features if averaged else 0)
        self.live = np.empty(n_features, np.int64)
        self.folds_left = np.zeros(n_features, np.uint8)

    def last(self):
        """Return the current weights."""
        scales = np.asarray(self.blocks)["scale"]
        return scales[self.block_of] * self.direction

    def average(self, double last_weight=0):
        """Return the average, with `last_weight` on the current weights; those weights if none."""
        total_weight = self.total_weight + last_weight
        if total_weight == 0:
            return self.last()
        blocks = np.asarray(self.blocks)
        mass = blocks["mass"] + blocks["scale"] * (total_weight - blocks["weight_seen"])
        total = mass[self.block_of] * self.direction + self.offset
        return total / total_weight

    def advance(self, Rows rows not None, const double[::1] signs, const double[::1] row_weights,
                double intercept_rate, const int64_t[::1] order, const int64_t[::1] drawn_blocks,
                const double[::1] steps, const double[::1] shrinks,
                const double[::1] average_weights, double[:, ::1] visits):
        """Take one step for each row in `order`.

        Step t adds t + 1 times its pull, and t + 1 itself, to its row's pair in `visits`.
        """
        cdef Py_ssize_t t, i, count = order.shape[0], work = 0
        cdef const Matrix* X = &rows.matrix
        cdef Row row, upcoming
        cdef Block* block
        cdef double pull, move
        with nogil:
            for t in range(count):
                i = order[min(t + SCALARS_AHEAD, count - 1)]
                prefetch_start(X, i)
                prefetch(&signs[i])
                prefetch(&row_weights[i])
                prefetch(&visits[i, 0])
                upcoming = get_row(X, order[min(t + ROW_AHEAD, count - 1)])
                i = order[t]
                row = get_row(X, i)
                block = &self.blocks[drawn_blocks[t]]

                if self.averaged:
                    self.total_weight += average_weights[t]
                pull = hinge.best_pull(signs[i] * self.score(X, &row, &upcoming))
                self.shrink(block, shrinks[t])
                move = steps[t] * row_weights[i] * signs[i] * pull
                if move != 0:
                    self.add(X, &row, block, move / block.scale)
                    if block.stop == X.n_features:
                        self.intercept += intercept_rate * move

                self.n_steps += 1
                visits[i, 0] += self.n_steps * pull
                visits[i, 1] += self.n_steps
                self.work += row.length + 1
                poll_signals(&work, &row)

    cdef inline double score(self, const Matrix* X, const Row* row,
                             const Row* upcoming) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef double total = 0
        if self.blocks.shape[0] == 1:
            total = self.blocks[0].scale * X.ops.dot(row, &self.direction[0], upcoming)
        else:
            for k in range(row.length):
                if k % 8 == 0 and k < upcoming.length:
                    prefetch_entry(upcoming, k, X.storage)
                j = entry_column(row, k, X.storage)
                total += (entry_value(row, k, X.storage) * self.direction[j]
                          * self.blocks[self.block_of[j]].scale)
        return total + self.intercept

    cdef inline void add(self, const Matrix* X, const Row* row, Block* block,
                         double factor) noexcept nogil:
        """Add `factor` times the block's part of the row to `direction`, leaving `sum` as it is."""
        cdef bint listed = self.work < block.listed_until
        cdef Py_ssize_t j, k
        cdef double change
        if self.blocks.shape[0] == 1 and not listed:
            X.ops.add(row, factor, &self.direction[0])
            if self.averaged:
                X.ops.add(row, -block.mass * factor, &self.offset[0])
            return
        for k in range(row.length):
            j = entry_column(row, k, X.storage)
            if <size_t> (j - block.start) < <size_t> (block.stop - block.start):
                change = factor * entry_value(row, k, X.storage)
                self.direction[j] += change
                if self.averaged:
                    self.offset[j] -= block.mass * change
                if listed:
                    if self.folds_left[j] == 0:
                        self.live[block.start + block.n_live] = j
                        block.n_live += 1
                    self.folds_left[j] = LIFETIME

    cdef inline void shrink(self, Block* block, double factor) noexcept nogil:
        block.mass += block.scale * (self.total_weight - block.weight_seen)
        block.weight_seen = self.total_weight
        block.scale *= factor
        if not SMALLEST_SCALE <= fabs(block.scale) <= 1 / SMALLEST_SCALE:
            self.fold(block)

    cdef void fold(self, Block* block) noexcept nogil:
        """Multiply the block's scale and mass into its arrays, and reset them to 1 and 0."""
        cdef int64_t* live = &self.live[block.start]
        cdef Py_ssize_t j, k, kept = 0
        if self.work >= block.listed_until:
            # The list has lapsed, after enough work to pay for a visit to the whole block.
            block.n_live = block.stop - block.start
            for k in range(block.n_live):
                live[k] = block.start + k
                self.folds_left[block.start + k] = LIFETIME
        self.fold_work += block.n_live
        for k in range(block.n_live):
            j = live[k]
            if self.averaged:
                self.offset[j] += block.mass * self.direction[j]
            self.direction[j] *= block.scale
            self.folds_left[j] = self.folds_left[j] - 1 if fabs(block.scale) < 1 else LIFETIME
            if self.folds_left[j] == 0 or self.direction[j] == 0:
                self.direction[j] = 0
                self.folds_left[j] = 0
            else:
                live[kept] = j
                kept += 1
        block.scale, block.mass, block.n_live = 1, 0, kept
        block.listed_until = self.work + block.stop - block.start

"""Block-coordinate stochastic mirror descent, at the cost of a row's non-zeros a step.

Step t draws row i and block B, and with g = weight_i loss'(score_i) does

    sum  += average_weight_t w
    v[B] <- decay_t v[B] - step_t g x_i[B]
    T[B] <- |decay_t| T[B] + step_t l1
    b    <- b - step_t intercept_rate g             (if B is the last block)

where w = soft_threshold(v, T). With decay_t = 1 - step_t l2 that is a subgradient step. Other
factors give dual averaging. Nothing of a block's size is touched, because within a block

    w = scale * soft_threshold(unscaled, threshold),    sum = offset + summed(unscaled)

up to the weight that the average has gained since the block was last drawn. `summed(d)` is what a
weight would have added to the sum had its unscaled value been d all along: `scale_sum * d` without
an L1 part. With one, the threshold only grows, so `summed` looks up when it overtook |d|.
"""

from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, int64_t

from ..core.journal cimport Journal
from ..core.multivector cimport (
    MAX_OUTPUTS, PIECE, Table, count_pieces, new_table, poll_outputs, select_table_ops,
)
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, entry_column, entry_value, get_row, prefetch,
    prefetch_entry, prefetch_pages, prefetch_start, thresholded_dot,
)
from . cimport loss as formulas
from .loss cimport Loss
from .penalty cimport soft_threshold

from functools import reduce

import numpy as np

from ..core.multivector import fill_table, multi_rmatvec, read_table

# A block is rescaled when its scale leaves [SMALLEST_SCALE, 1 / SMALLEST_SCALE]. The two terms of
# `sum` cancel as the scale falls, so a wider range would cost the average its digits.
cdef double SMALLEST_SCALE = 1e-6

# Large steps make rescalings frequent. Soon after one, the next therefore visits only the weights
# listed as non-zero. A weight leaves the list, as zero, once LIFETIME rescalings have reduced it
# (by 1e-36 or more) with no row touching it, so a row's entry pays for LIFETIME visits at most.
cdef unsigned char LIFETIME = 7


cdef struct Block:
    double scale
    double threshold
    double scale_sum  # the cumulative sum of average weight times scale
    double threshold_sum  # and of that times the threshold
    double weight_seen  # the average's total weight when those were last brought up to date
    int64_t listed_until  # the list of non-zeros is kept up until this much work is done
    int64_t n_nonzero
    int64_t n_history
    int64_t start
    int64_t stop


# A threshold that a block has had, and its two sums when it left it.
cdef struct HistoryEntry:
    double threshold
    double scale_sum
    double threshold_sum


BLOCK = np.dtype(
    [(name, "f8") for name in ("scale", "threshold", "scale_sum", "threshold_sum", "weight_seen")]
    + [(name, "i8") for name in ("listed_until", "n_nonzero", "n_history", "start", "stop")]
)


cdef class LazyWeights:
    """The iterate and its weighted average. Block k is the columns `bounds[k]:bounds[k + 1]`.

    Several problems that differ only in their targets can share the draws and the steps, and so
    every block's scale and threshold. Each is then an output of `unscaled` and `offset`.
    """

    cdef Block[::1] blocks
    cdef int32_t[::1] block_of
    cdef double[:, ::1] unscaled, offset
    cdef Table unscaled_table, offset_table
    cdef int64_t[::1] nonzero  # each block's list starts at the block's first column
    cdef unsigned char[::1] rescalings_left
    cdef double[:, ::1] history  # `HistoryEntry` records, placed like those lists
    cdef double[::1] intercepts, intercept_sums
    # With `defer`, steps only note the multiples of the rows that `offset` lacks. Adding those
    # then costs a pass over the rows each time that the average is read.
    cdef public bint defer
    cdef double[:, ::1] pending
    cdef Rows pending_rows
    cdef double l1, total_weight
    cdef bint averaged
    cdef Py_ssize_t n_outputs
    cdef public int64_t n_steps
    cdef readonly int64_t work  # entries of rows read, plus one for each step
    cdef readonly int64_t rescale_work  # features visited by rescalings
    cdef Journal journal  # None until `begin`
    cdef object before

    def __cinit__(self, bounds, bint averaged, double l1=0, Py_ssize_t n_outputs=1):
        n_features = bounds[len(bounds) - 1]
        sizes = np.diff(bounds)
        blocks = np.zeros(len(sizes), BLOCK)
        blocks["scale"], blocks["stop"] = 1, bounds[1:]
        blocks["start"] = blocks["stop"] - sizes
        self.blocks, self.averaged, self.l1, self.n_outputs = blocks, averaged, l1, n_outputs
        self.block_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.unscaled = new_table(&self.unscaled_table, n_features, n_outputs, np.float64)
        self.offset = new_table(&self.offset_table, n_features * averaged, n_outputs, np.float64)
        self.intercepts, self.intercept_sums = np.zeros((2, n_outputs))
        self.history = np.zeros((n_features if averaged and l1 else 0, 3))
        self.nonzero = np.zeros(n_features, np.int64)
        self.rescalings_left = np.zeros(n_features, np.uint8)

    def start_from(self, coefs, intercepts):
        """Set each output's first iterate. With `coefs` None, the weights stay zero."""
        if coefs is not None:
            fill_table(self.unscaled, coefs)
        np.asarray(self.intercepts)[:] = intercepts

    def states(self):
        """Return for each output all that `restore` needs, as new arrays of float64 or numbers."""
        blocks = np.asarray(self.blocks)
        arrays = {"history": self.history, "rescalings_left": self.rescalings_left,
                  "nonzero": self.nonzero, **{name: blocks[name] for name in BLOCK.names}}
        shared = {name: np.array(array, np.float64) for name, array in arrays.items()}
        shared.update(total_weight=self.total_weight, n_steps=self.n_steps, work=self.work)
        unscaled = read_table(self.unscaled, self.n_outputs)
        offsets = read_table(self.offset, self.n_outputs)
        if self.pending_rows is not None:
            offsets += self.pending_offsets()
        return [
            {**shared, "unscaled": unscaled[k], "offset": offsets[k],
             "intercept": self.intercepts[k], "intercept_sum": self.intercept_sums[k]}
            for k in range(self.n_outputs)
        ]

    def restore(self, states):
        """Go on from each output's state, which may come from a file. Return whether they fit."""
        blocks, n_features = np.asarray(self.blocks), self.nonzero.shape[0]
        common = {name: (len(blocks),) for name in BLOCK.names if name != "n_nonzero"}
        common.update(history=(self.history.shape[0], 3), total_weight=(), n_steps=(), work=())
        shapes = {**common, "rescalings_left": (n_features,), "unscaled": (n_features,),
                  "offset": (self.offset.shape[0],), "intercept": (), "intercept_sum": ()}
        if len(states) != self.n_outputs or not all(
            name in state and np.shape(state[name]) == shape
            for state in states for name, shape in shapes.items()
        ):
            return False
        # Outputs that were saved together share arrays, which need only one look.
        parts = {name: list({id(state[name]): state[name] for state in states}.values())
                 for name in shapes}
        first, start, stop = states[0], blocks["start"], blocks["stop"]
        if not (all(np.isfinite(part).all() for name in parts for part in parts[name])
                and all(np.array_equal(part, first[name])
                        for name in common for part in parts[name][1:])
                and np.array_equal(first["start"], start) and np.array_equal(first["stop"], stop)
                and all(0 <= part.min() <= part.max() <= LIFETIME
                        for part in parts["rescalings_left"])
                and ((0 <= first["n_history"]) & (first["n_history"] < stop - start)).all()
                and (self.history.shape[0] or not first["n_history"].any())
                and 0 <= first["n_steps"] < 2.0 ** 62 and 0 <= first["work"] < 2.0 ** 62):
            return False
        for name in common.keys() & BLOCK.names:
            blocks[name] = first[name]
        self.total_weight, self.history = first["total_weight"], first["history"].copy()
        self.n_steps, self.work = int(first["n_steps"]), int(first["work"])
        self.start_from([state["unscaled"] for state in states],
                        [state["intercept"] for state in states])
        fill_table(self.offset, [state["offset"] for state in states])
        self.intercept_sums = np.array([state["intercept_sum"] for state in states], np.float64)
        self.rescalings_left = reduce(np.maximum, parts["rescalings_left"]).astype(np.uint8)
        self.pending_rows = self.journal = None
        self.list_nonzero()
        return True

    def begin(self, Rows rows not None):
        """Prepare to `undo` any steps on these rows. Return the columns that they may have."""
        if self.journal is None:
            self.journal = Journal(self.nonzero.shape[0],
                                   [self.unscaled, self.offset, self.history, self.rescalings_left])
        self.before = (np.array(self.blocks), np.array(self.intercepts),
                       np.array(self.intercept_sums), self.total_weight, self.n_steps, self.work)
        return self.journal.restart(rows)

    def undo(self):
        self.journal.undo()
        (self.blocks, self.intercepts, self.intercept_sums, self.total_weight, self.n_steps,
         self.work) = self.before
        self.list_nonzero()

    cdef inline void save(self, Py_ssize_t j) noexcept nogil:
        """Call this before changing the arrays at a place that need not be a column of the row."""
        if self.journal is not None:
            self.journal.save(j)

    cdef void list_nonzero(self) noexcept nogil:
        cdef Block* block
        cdef Py_ssize_t j, k
        for k in range(self.blocks.shape[0]):
            block = &self.blocks[k]
            block.n_nonzero = 0
            for j in range(block.start, block.stop):
                self.nonzero[block.start + block.n_nonzero] = j
                block.n_nonzero += self.rescalings_left[j] != 0

    def last(self, columns=None):
        """Return the current weights, a row for each output, and the intercepts."""
        return self.blend(0, 1, columns), np.array(self.intercepts)

    def average(self, double last_weight=0, columns=None):
        """Return the average, with `last_weight` on the current iterate; that iterate if none.

        The weights are those of all columns, or of `columns`.
        """
        total = self.total_weight + last_weight
        if total == 0:
            return self.last(columns)
        weights = self.blend(1, last_weight, columns)
        if self.pending_rows is not None:
            weights += self.pending_offsets()[..., slice(None) if columns is None else columns]
        weights /= total
        return weights, (self.intercept_sums + last_weight * np.array(self.intercepts)) / total

    cdef bint prepare_to_defer(self, Rows rows) except -1:
        if not (self.defer and self.averaged and self.blocks.shape[0] == 1 and self.l1 == 0):
            return False
        if self.pending_rows is None:
            self.pending_rows, self.pending = rows, np.zeros((rows.n_rows, self.n_outputs))
        return self.pending_rows is rows

    cdef pending_offsets(self):
        pending = read_table(self.pending, self.n_outputs)
        if self.n_outputs == 1:
            return self.pending_rows.rmatvec(pending[0])
        return multi_rmatvec(self.pending_rows, np.ones(self.pending_rows.n_rows), pending)

    cdef blend(self, bint with_sum, double last_weight, const int64_t[::1] columns):
        cdef bint every = columns is None
        result = np.empty((self.n_outputs, self.unscaled.shape[0] if every else columns.shape[0]))
        cdef double[:, ::1] totals = result
        cdef Block* block
        cdef double total
        cdef Py_ssize_t j, k, place, piece, size = totals.shape[1]
        with nogil:
            for piece in range(count_pieces(size)):
                for k in range(self.n_outputs):
                    for place in range(piece * PIECE, min((piece + 1) * PIECE, size)):
                        j = place if every else columns[place]
                        block = &self.blocks[self.block_of[j] if self.blocks.shape[0] > 1 else 0]
                        total = soft_threshold(self.unscaled[j, k], block.threshold)
                        total = block.scale * total * (
                            last_weight + with_sum * (self.total_weight - block.weight_seen))
                        if with_sum and self.averaged:
                            total += self.offset[j, k] + self.summed(block, self.unscaled[j, k])
                        totals[k, place] = total
        return result

    def advance(self, Rows rows not None, loss, const double[:, :] targets,
                const double[:] relative_weights, double intercept_rate, const int64_t[::1] order,
                const int64_t[::1] drawn_blocks, const double[::1] steps,
                const double[::1] decays, const double[::1] average_weights,
                double[:, :] visits):
        """Take one step for each row in `order`. `targets` has a column for each output.

        Step t adds t + 1 times each output's dual variable, and then t + 1 itself, to its row of
        `visits`.
        """
        cdef Py_ssize_t t, i, k, count = order.shape[0], n_outputs = self.n_outputs, work = 0
        cdef const Matrix* X = &rows.matrix
        cdef Row row, upcoming
        cdef Block* block
        cdef Loss constants = formulas.as_loss(loss)
        cdef const double[::1] squared_norms = rows.squared_norms
        cdef double scores[MAX_OUTPUTS]
        cdef double factors[MAX_OUTPUTS]
        cdef double u, move, step
        cdef bint moved, deferring = self.prepare_to_defer(rows)
        with nogil:
            for k in range(MAX_OUTPUTS):
                factors[k] = 0
            for t in range(count):
                i = order[min(t + SCALARS_AHEAD, count - 1)]
                prefetch_start(X, i)
                prefetch(&visits[i, n_outputs])
                prefetch(&relative_weights[i])
                if not formulas.is_lipschitz(&constants):
                    prefetch(&squared_norms[i])
                for k in range(0, n_outputs, 8):
                    prefetch(&targets[i, k])
                    prefetch(&visits[i, k])
                    if deferring:
                        prefetch(&self.pending[i, k])
                prefetch_pages(X, order[min(t + SCALARS_AHEAD // 2, count - 1)])
                upcoming = get_row(X, order[min(t + ROW_AHEAD, count - 1)])
                i = order[t]
                row = get_row(X, i)
                block = &self.blocks[drawn_blocks[t]]

                if self.averaged:
                    self.total_weight += average_weights[t]
                    for k in range(n_outputs):
                        self.intercept_sums[k] += average_weights[t] * self.intercepts[k]
                self.score(X, &row, &upcoming, scores)
                self.decay(block, decays[t], steps[t])
                step = steps[t] * relative_weights[i]
                if not formulas.is_lipschitz(&constants):
                    # A longer step would carry the score past its target, and could diverge.
                    step = min(step, constants.smoothing / (squared_norms[i] + intercept_rate))
                self.n_steps += 1
                moved = False
                for k in range(n_outputs):
                    u = formulas.neg_gradient(&constants, targets[i, k],
                                              scores[k] + self.intercepts[k])
                    visits[i, k] += self.n_steps * u
                    move, factors[k] = step * u, 0
                    if move != 0:
                        factors[k], moved = move / block.scale, True
                        if block.stop == X.n_features:
                            self.intercepts[k] += intercept_rate * move
                if moved:
                    upcoming = get_row(X, order[min(t + ROW_AHEAD + 1, count - 1)])
                    self.add(X, &row, block, factors, &self.pending[i, 0] if deferring else NULL,
                             &upcoming)
                visits[i, n_outputs] += self.n_steps
                self.work += row.length + 1
                poll_outputs(&work, &row, n_outputs)

    cdef inline void score(self, const Matrix* X, const Row* row, const Row* upcoming,
                           double* scores) noexcept nogil:
        cdef Py_ssize_t j, k, output
        cdef double value, total = 0
        cdef const Block* block = &self.blocks[0]
        if self.blocks.shape[0] == 1:
            if self.n_outputs == 1:
                scores[0] = thresholded_dot(X, row, &self.unscaled[0, 0], block.threshold, upcoming)
            else:
                select_table_ops(False, X.avx2).dot(row, X.storage, &self.unscaled_table,
                                                    block.threshold, scores, upcoming)
            for output in range(self.n_outputs):
                scores[output] *= block.scale
            return
        if self.n_outputs == 1:  # without a store, the loop keeps its sum and arrays in registers
            for k in range(row.length):
                if k % 8 == 0 and k < upcoming.length:
                    prefetch_entry(upcoming, k, X.storage)
                j, value = entry_column(row, k, X.storage), entry_value(row, k, X.storage)
                block = &self.blocks[self.block_of[j]]
                value *= soft_threshold((&self.unscaled[0, 0])[j], block.threshold)
                total += value * block.scale
            scores[0] = total
            return
        for output in range(self.n_outputs):
            scores[output] = 0
        for k in range(row.length):
            j, value = entry_column(row, k, X.storage), entry_value(row, k, X.storage)
            block = &self.blocks[self.block_of[j]]
            for output in range(self.n_outputs):
                scores[output] += (value * soft_threshold(self.unscaled[j, output], block.threshold)
                                   * block.scale)

    cdef inline void add(self, const Matrix* X, const Row* row, Block* block,
                         double* factors, double* pending, const Row* upcoming) noexcept nogil:
        """Add multiples of the block's part of the row to `unscaled`, leaving `sum` as it is."""
        cdef bint listed = self.work < block.listed_until
        cdef Py_ssize_t j, k, output
        cdef double change
        cdef double* unscaled
        if self.blocks.shape[0] == 1 and not listed and self.history.shape[0] == 0:
            self.add_whole(X, row, &self.unscaled_table, factors, upcoming)
            if pending != NULL:
                for output in range(self.n_outputs):
                    pending[output] -= block.scale_sum * factors[output]
            elif self.averaged:
                for output in range(self.n_outputs):
                    factors[output] *= -block.scale_sum
                self.add_whole(X, row, &self.offset_table, factors, NULL)
            return
        cdef Py_ssize_t n_outputs = self.n_outputs, start = block.start
        cdef size_t size = block.stop - block.start
        cdef Row own = row[0]  # copies, which no store can be feared to change
        cdef int storage = X.storage
        for k in range(own.length):
            j = entry_column(&own, k, storage)
            if <size_t> (j - start) >= size:
                continue
            for output in range(n_outputs):
                if factors[output] == 0:
                    continue
                change = factors[output] * entry_value(row, k, X.storage)
                unscaled = &self.unscaled[j, output]
                if self.history.shape[0]:
                    self.offset[j, output] += (self.summed(block, unscaled[0])
                                               - self.summed(block, unscaled[0] + change))
                elif self.averaged:
                    self.offset[j, output] -= block.scale_sum * change
                unscaled[0] += change
            if listed:
                if self.rescalings_left[j] == 0:
                    self.nonzero[block.start + block.n_nonzero] = j
                    block.n_nonzero += 1
                self.rescalings_left[j] = LIFETIME

    cdef inline void add_whole(self, const Matrix* X, const Row* row, const Table* table,
                               const double* factors, const Row* upcoming) noexcept nogil:
        if self.n_outputs == 1:
            X.ops.add(row, factors[0], <double*> table.numbers, upcoming)
        else:
            select_table_ops(False, X.avx2).add(row, X.storage, table, factors)

    cdef inline void flush(self, const Block* block, Py_ssize_t j) noexcept nogil:
        """Move a feature's part of `sum` into `offset`, before the block's sums are reset."""
        cdef Py_ssize_t output
        self.save(j)
        for output in range(self.n_outputs):
            self.offset[j, output] += self.summed(block, self.unscaled[j, output])

    cdef inline double summed(self, const Block* block, double unscaled) noexcept nogil:
        if self.history.shape[0] == 0:
            return block.scale_sum * unscaled
        cdef const HistoryEntry* history = <const HistoryEntry*> &self.history[block.start, 0]
        cdef double size = fabs(unscaled)
        cdef Py_ssize_t middle, low = 0, high = block.n_history - 1
        if high < 0 or size <= history[0].threshold:
            return 0
        if size > history[high].threshold:
            low = high
        while high - low > 1:
            middle = (low + high) >> 1
            if size > history[middle].threshold:
                low = middle
            else:
                high = middle
        return copysign(1, unscaled) * (size * history[low].scale_sum - history[low].threshold_sum)

    cdef inline void decay(self, Block* block, double factor, double step) noexcept nogil:
        cdef double gained = block.scale * (self.total_weight - block.weight_seen)
        cdef Py_ssize_t j
        block.scale_sum += gained
        block.weight_seen = self.total_weight
        if self.history.shape[0]:
            block.threshold_sum += gained * block.threshold
            self.save(block.start + block.n_history)
            (<HistoryEntry*> &self.history[block.start + block.n_history, 0])[0] = HistoryEntry(
                block.threshold, block.scale_sum, block.threshold_sum)
            block.n_history += 1
            if block.n_history == block.stop - block.start:  # enough steps to pay for a whole visit
                for j in range(block.start, block.stop):
                    self.flush(block, j)
                block.scale_sum = block.threshold_sum = block.n_history = 0
        block.scale *= factor
        if not SMALLEST_SCALE <= fabs(block.scale) <= 1 / SMALLEST_SCALE:
            self.rescale(block)
        if self.l1:
            block.threshold += step * self.l1 / fabs(block.scale)

    cdef void rescale(self, Block* block) noexcept nogil:
        """Multiply the block's scale and sums into its arrays, and reset them to 1 and 0."""
        cdef int64_t* nonzero = &self.nonzero[block.start]
        cdef Py_ssize_t j, k, output, kept = 0
        cdef double value
        cdef bint any_nonzero
        if self.work >= block.listed_until:
            # The list has lapsed, after enough work to pay for a visit to the whole block.
            block.n_nonzero = block.stop - block.start
            for k in range(block.n_nonzero):
                nonzero[k] = block.start + k
                self.save(block.start + k)
                self.rescalings_left[block.start + k] = LIFETIME
        self.rescale_work += block.n_nonzero
        for k in range(block.n_nonzero):
            j = nonzero[k]
            self.save(j)
            if self.averaged:
                self.flush(block, j)
            self.rescalings_left[j] = (self.rescalings_left[j] - 1 if fabs(block.scale) < 1
                                       else LIFETIME)
            any_nonzero = False
            for output in range(self.n_outputs):
                value = self.unscaled[j, output] * block.scale if self.rescalings_left[j] else 0
                self.unscaled[j, output] = value + 0.0  # never a negative zero
                any_nonzero |= value != 0
            if any_nonzero:
                nonzero[kept] = j
                kept += 1
            else:
                self.rescalings_left[j] = 0
        block.threshold *= fabs(block.scale)
        block.scale, block.n_nonzero = 1, kept
        block.scale_sum = block.threshold_sum = block.n_history = 0
        block.listed_until = self.work + block.stop - block.start

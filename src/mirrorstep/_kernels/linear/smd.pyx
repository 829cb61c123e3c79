"""Block-coordinate stochastic mirror descent, at the cost of a row's non-zeros a step.

Step t draws row i and block B, and with g = -weight_i pull(score_i) does

    sum  += average_weight_t w
    v[B] <- shrink_t v[B] - step_t g x_i[B]
    T[B] <- |shrink_t| T[B] + step_t l1
    b    <- b - step_t intercept_rate g             (if B is the last block)

where w = soft(v, T). With shrink_t = 1 - step_t l2 that is a subgradient step. Other factors give
dual averaging. Nothing of a block's size is touched, because within a block

    w = scale * soft(direction, threshold),    sum = offset + summed(direction)

up to the weight that the average has gained since the block was last drawn. `summed(d)` is what a
weight would have added to the sum had its direction been d all along: `mass * d` without an L1
part. With one, the threshold only grows, so `summed` looks up when it overtook |d|.
"""

from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int32_t, int64_t

from . cimport loss as losses
from ..core.multivector cimport (
    MOST_LANES, PIECE, Table, count_pieces, new_table, poll_lanes, select_lane_ops,
)
from .loss cimport Loss, soft
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, entry_column, entry_value, get_row, prefetch,
    prefetch_entry, prefetch_pages, prefetch_start, shrunk_dot,
)

from functools import reduce

import numpy as np

from ..core.multivector import combine_lanes, fill_table, read_table

# A scale is folded into its block when it leaves [SMALLEST_SCALE, 1 / SMALLEST_SCALE]. The two
# terms of `sum` cancel as the scale falls, so a wider range would cost the average its digits.
cdef double SMALLEST_SCALE = 1e-6

# Large steps make folds frequent. Soon after a fold, the next one therefore visits only the
# weights listed as live. A weight leaves the list, as zero, once LIFETIME folds have shrunk it (by
# 1e-36 or more) with no row touching it, so a row's non-zero pays for LIFETIME visits at most.
cdef unsigned char LIFETIME = 7


cdef struct Block:
    double scale
    double threshold
    double mass  # the sum of average weight times scale
    double withheld  # the sum of that times the threshold
    double weight_seen  # the average's total weight when `mass` was last brought up to date
    int64_t listed_until  # the live list is kept up until this much work is done
    int64_t n_live
    int64_t n_past
    int64_t start
    int64_t stop


# A threshold that a block has had, and its two sums when it left it.
cdef struct Past:
    double threshold
    double mass
    double withheld


BLOCK = np.dtype(
    [(name, np.float64) for name in ("scale", "threshold", "mass", "withheld", "weight_seen")]
    + [(name, np.int64) for name in ("listed_until", "n_live", "n_past", "start", "stop")]
)


cdef class LazyWeights:
    """The iterate and its weighted average. Block k is the columns `bounds[k]:bounds[k + 1]`.

    Several problems that differ only in their targets can share the draws and the steps, and so
    every block's scale and threshold. Each then has a lane of `direction` and `offset`.
    """

    cdef Block[::1] blocks
    cdef int32_t[::1] block_of
    cdef double[:, ::1] direction, offset
    cdef Table direction_table, offset_table
    cdef int64_t[::1] live  # each block's list starts at the block's first column
    cdef unsigned char[::1] folds_left
    cdef double[:, ::1] past  # `Past` records, placed like the live lists
    cdef double[::1] intercepts, intercept_sums
    # With `defer`, steps only note the multiples of the rows that `offset` is owed. Adding those
    # then costs a pass over the rows each time that the average is read.
    cdef public bint defer
    cdef double[:, ::1] owed
    cdef Rows owing
    cdef double l1, total_weight
    cdef bint averaged
    cdef Py_ssize_t n_lanes
    cdef public int64_t n_steps
    cdef readonly int64_t work  # entries of rows read, plus one for each step
    cdef readonly int64_t fold_work  # features visited by folds

    def __cinit__(self, bounds, bint averaged, double l1=0, Py_ssize_t n_lanes=1):
        n_features = bounds[len(bounds) - 1]
        sizes = np.diff(bounds)
        blocks = np.zeros(len(sizes), BLOCK)
        blocks["scale"], blocks["stop"] = 1, bounds[1:]
        blocks["start"] = blocks["stop"] - sizes
        self.blocks, self.averaged, self.l1, self.n_lanes = blocks, averaged, l1, n_lanes
        self.block_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.direction = new_table(&self.direction_table, n_features, n_lanes, np.float64)
        self.offset = new_table(&self.offset_table, n_features * averaged, n_lanes, np.float64)
        self.intercepts, self.intercept_sums = np.zeros((2, n_lanes))
        self.past = np.zeros((n_features if averaged and l1 else 0, 3))
        self.live = np.zeros(n_features, np.int64)
        self.folds_left = np.zeros(n_features, np.uint8)

    def start_from(self, coefs, intercepts):
        """Set each lane's first iterate. With `coefs` None, the weights stay zero."""
        if coefs is not None:
            fill_table(self.direction, coefs)
        np.asarray(self.intercepts)[:] = intercepts

    def states(self):
        """Return for each lane all that `restore` needs, as new arrays of float64."""
        blocks = np.asarray(self.blocks)
        parts = {"blocks": [blocks[name] for name in BLOCK.names], "past": self.past,
                 "folds_left": self.folds_left, "live": self.live}
        shared = {name: np.array(part, np.float64) for name, part in parts.items()}
        directions = read_table(self.direction, self.n_lanes)
        offsets = read_table(self.offset, self.n_lanes)
        if self.owing is not None:
            offsets += self.arrears()
        return [
            {**shared, "direction": directions[k], "offset": offsets[k], "counts": np.array(
                [self.total_weight, self.intercept_sums[k], self.intercepts[k], self.n_steps,
                 self.work])}
            for k in range(self.n_lanes)
        ]

    def restore(self, states):
        """Go on from each lane's state, which may come from a file. Return whether they fit."""
        blocks, n_features = np.asarray(self.blocks), self.live.shape[0]
        shapes = {"blocks": (len(BLOCK), len(blocks)), "past": (self.past.shape[0], 3),
                  "folds_left": (n_features,), "direction": (n_features,),
                  "offset": (self.offset.shape[0],), "counts": (5,)}
        if len(states) != self.n_lanes or not all(
            name in state and state[name].shape == shape
            for state in states for name, shape in shapes.items()
        ):
            return False
        # Lanes that were saved together share arrays, which need only one look.
        parts = {name: list({id(state[name]): state[name] for state in states}.values())
                 for name in shapes}
        first, counts = states[0], np.array([state["counts"] for state in states])
        given, common = dict(zip(BLOCK.names, first["blocks"])), np.array(BLOCK.names) != "n_live"
        start, stop = blocks["start"], blocks["stop"]
        if not (all(np.isfinite(part).all() for name in parts for part in parts[name])
                and all(np.array_equal(part[common], first["blocks"][common])
                        for part in parts["blocks"])
                and all(np.array_equal(part, first["past"]) for part in parts["past"][1:])
                and (counts == counts[0])[:, [0, 3, 4]].all()
                and np.array_equal(given["start"], start) and np.array_equal(given["stop"], stop)
                and all(0 <= part.min() <= part.max() <= LIFETIME for part in parts["folds_left"])
                and ((0 <= given["n_past"]) & (given["n_past"] < stop - start)).all()
                and (self.past.shape[0] or not given["n_past"].any())
                and 0 <= counts[:, 3:].min() <= counts[:, 3:].max() < 2.0 ** 62):
            return False
        for name in BLOCK.names:
            blocks[name] = given[name]
        self.total_weight = counts[0, 0]
        self.n_steps, self.work = map(int, counts[0, 3:])
        self.start_from([state["direction"] for state in states], counts[:, 2])
        fill_table(self.offset, [state["offset"] for state in states])
        self.intercept_sums, self.past = counts[:, 1].copy(), first["past"].copy()
        self.folds_left = reduce(np.maximum, parts["folds_left"]).astype(np.uint8)
        self.owing = None
        self.list_live()
        return True

    cdef void list_live(self) noexcept nogil:
        cdef Block* block
        cdef Py_ssize_t j, k
        for k in range(self.blocks.shape[0]):
            block = &self.blocks[k]
            block.n_live = 0
            for j in range(block.start, block.stop):
                self.live[block.start + block.n_live] = j
                block.n_live += self.folds_left[j] != 0

    def last(self):
        """Return the current weights, a row for each lane, and the intercepts."""
        return self.blend(0, 1), np.array(self.intercepts)

    def average(self, double last_weight=0):
        """Return the average, with `last_weight` on the current iterate; that iterate if none."""
        total = self.total_weight + last_weight
        if total == 0:
            return self.last()
        weights = self.blend(1, last_weight)
        if self.owing is not None:
            weights += self.arrears()
        weights /= total
        return weights, (self.intercept_sums + last_weight * np.array(self.intercepts)) / total

    cdef bint prepare_to_defer(self, Rows rows) except -1:
        if not (self.defer and self.averaged and self.blocks.shape[0] == 1 and self.l1 == 0):
            return False
        if self.owing is None:
            self.owing, self.owed = rows, np.zeros((rows.n_rows, self.n_lanes))
        return self.owing is rows

    cdef arrears(self):
        owed = read_table(self.owed, self.n_lanes)
        if self.n_lanes == 1:
            return self.owing.combine(owed[0])
        return combine_lanes(self.owing, np.ones(self.owing.n_rows), owed)

    cdef blend(self, bint with_sum, double last_weight):
        result = np.empty((self.n_lanes, self.direction.shape[0]))
        cdef double[:, ::1] totals = result
        cdef Block* block
        cdef double total
        cdef Py_ssize_t j, k, piece, size = totals.shape[1]
        with nogil:
            for piece in range(count_pieces(size)):
                for k in range(self.n_lanes):
                    for j in range(piece * PIECE, min((piece + 1) * PIECE, size)):
                        block = &self.blocks[self.block_of[j]]
                        total = block.scale * soft(self.direction[j, k], block.threshold) * (
                            last_weight + with_sum * (self.total_weight - block.weight_seen))
                        if with_sum and self.averaged:
                            total += self.offset[j, k] + self.summed(block, self.direction[j, k])
                        totals[k, j] = total
        return result

    def advance(self, Rows rows not None, loss, const double[:, :] targets,
                const double[:] row_weights, double intercept_rate, const int64_t[::1] order,
                const int64_t[::1] drawn_blocks, const double[::1] steps,
                const double[::1] shrinks, const double[::1] average_weights,
                double[:, :] visits):
        """Take one step for each row in `order`. `targets` has a column for each lane.

        Step t adds t + 1 times each lane's pull, and then t + 1 itself, to its row of `visits`.
        """
        cdef Py_ssize_t t, i, k, count = order.shape[0], n_lanes = self.n_lanes, work = 0
        cdef const Matrix* X = &rows.matrix
        cdef Row row, upcoming
        cdef Block* block
        cdef Loss kind = losses.as_loss(loss)
        cdef const double[::1] squared_norms = rows.squared_norms
        cdef double scores[MOST_LANES]
        cdef double factors[MOST_LANES]
        cdef double pull, move, reach
        cdef bint moved, deferring = self.prepare_to_defer(rows)
        with nogil:
            for k in range(MOST_LANES):
                factors[k] = 0
            for t in range(count):
                i = order[min(t + SCALARS_AHEAD, count - 1)]
                prefetch_start(X, i)
                prefetch(&visits[i, n_lanes])
                prefetch(&row_weights[i])
                if kind.cap == INFINITY:
                    prefetch(&squared_norms[i])
                for k in range(0, n_lanes, 8):
                    prefetch(&targets[i, k])
                    prefetch(&visits[i, k])
                    if deferring:
                        prefetch(&self.owed[i, k])
                prefetch_pages(X, order[min(t + SCALARS_AHEAD // 2, count - 1)])
                upcoming = get_row(X, order[min(t + ROW_AHEAD, count - 1)])
                i = order[t]
                row = get_row(X, i)
                block = &self.blocks[drawn_blocks[t]]

                if self.averaged:
                    self.total_weight += average_weights[t]
                    for k in range(n_lanes):
                        self.intercept_sums[k] += average_weights[t] * self.intercepts[k]
                self.score(X, &row, &upcoming, scores)
                self.shrink(block, shrinks[t], steps[t])
                reach = steps[t] * row_weights[i]
                if kind.cap == INFINITY:
                    # A longer step would carry the score past its target, and could diverge.
                    reach = min(reach, kind.smoothing / (squared_norms[i] + intercept_rate))
                self.n_steps += 1
                moved = False
                for k in range(n_lanes):
                    pull = losses.best_pull(&kind, targets[i, k], scores[k] + self.intercepts[k])
                    visits[i, k] += self.n_steps * pull
                    move, factors[k] = reach * pull, 0
                    if move != 0:
                        factors[k], moved = move / block.scale, True
                        if block.stop == X.n_features:
                            self.intercepts[k] += intercept_rate * move
                if moved:
                    upcoming = get_row(X, order[min(t + ROW_AHEAD + 1, count - 1)])
                    self.add(X, &row, block, factors, &self.owed[i, 0] if deferring else NULL,
                             &upcoming)
                visits[i, n_lanes] += self.n_steps
                self.work += row.length + 1
                poll_lanes(&work, &row, n_lanes)

    cdef inline void score(self, const Matrix* X, const Row* row, const Row* upcoming,
                           double* scores) noexcept nogil:
        cdef Py_ssize_t j, k, lane
        cdef double value, total = 0
        cdef const Block* block = &self.blocks[0]
        if self.blocks.shape[0] == 1:
            if self.n_lanes == 1:
                scores[0] = shrunk_dot(X, row, &self.direction[0, 0], block.threshold, upcoming)
            else:
                select_lane_ops(False, X.avx2).dot(row, X.storage, &self.direction_table,
                                                   block.threshold, scores, upcoming)
            for lane in range(self.n_lanes):
                scores[lane] *= block.scale
            return
        if self.n_lanes == 1:  # without a store, the loop keeps its sum and arrays in registers
            for k in range(row.length):
                if k % 8 == 0 and k < upcoming.length:
                    prefetch_entry(upcoming, k, X.storage)
                j, value = entry_column(row, k, X.storage), entry_value(row, k, X.storage)
                block = &self.blocks[self.block_of[j]]
                total += value * soft((&self.direction[0, 0])[j], block.threshold) * block.scale
            scores[0] = total
            return
        for lane in range(self.n_lanes):
            scores[lane] = 0
        for k in range(row.length):
            j, value = entry_column(row, k, X.storage), entry_value(row, k, X.storage)
            block = &self.blocks[self.block_of[j]]
            for lane in range(self.n_lanes):
                scores[lane] += value * soft(self.direction[j, lane], block.threshold) * block.scale

    cdef inline void add(self, const Matrix* X, const Row* row, Block* block,
                         double* factors, double* owed, const Row* upcoming) noexcept nogil:
        """Add multiples of the block's part of the row to `direction`, leaving `sum` as it is."""
        cdef bint listed = self.work < block.listed_until
        cdef Py_ssize_t j, k, lane
        cdef double change
        cdef double* direction
        if self.blocks.shape[0] == 1 and not listed and self.past.shape[0] == 0:
            self.add_whole(X, row, &self.direction_table, factors, upcoming)
            if owed != NULL:
                for lane in range(self.n_lanes):
                    owed[lane] -= block.mass * factors[lane]
            elif self.averaged:
                for lane in range(self.n_lanes):
                    factors[lane] *= -block.mass
                self.add_whole(X, row, &self.offset_table, factors, NULL)
            return
        cdef Py_ssize_t n_lanes = self.n_lanes, start = block.start
        cdef size_t size = block.stop - block.start
        cdef Row own = row[0]  # copies, which no store can be feared to change
        cdef int storage = X.storage
        for k in range(own.length):
            j = entry_column(&own, k, storage)
            if <size_t> (j - start) >= size:
                continue
            for lane in range(n_lanes):
                if factors[lane] == 0:
                    continue
                change = factors[lane] * entry_value(row, k, X.storage)
                direction = &self.direction[j, lane]
                if self.past.shape[0]:
                    self.offset[j, lane] += (self.summed(block, direction[0])
                                             - self.summed(block, direction[0] + change))
                elif self.averaged:
                    self.offset[j, lane] -= block.mass * change
                direction[0] += change
            if listed:
                if self.folds_left[j] == 0:
                    self.live[block.start + block.n_live] = j
                    block.n_live += 1
                self.folds_left[j] = LIFETIME

    cdef inline void add_whole(self, const Matrix* X, const Row* row, const Table* table,
                               const double* factors, const Row* upcoming) noexcept nogil:
        if self.n_lanes == 1:
            X.ops.add(row, factors[0], <double*> table.numbers, upcoming)
        else:
            select_lane_ops(False, X.avx2).add(row, X.storage, table, factors)

    cdef inline void settle(self, const Block* block, Py_ssize_t j) noexcept nogil:
        """Move a feature's part of `sum` into `offset`, before the block's mass is reset."""
        cdef Py_ssize_t lane
        for lane in range(self.n_lanes):
            self.offset[j, lane] += self.summed(block, self.direction[j, lane])

    cdef inline double summed(self, const Block* block, double direction) noexcept nogil:
        if self.past.shape[0] == 0:
            return block.mass * direction
        cdef const Past* past = <const Past*> &self.past[block.start, 0]
        cdef double size = fabs(direction)
        cdef Py_ssize_t middle, low = 0, high = block.n_past - 1
        if high < 0 or size <= past[0].threshold:
            return 0
        if size > past[high].threshold:
            low = high
        while high - low > 1:
            middle = (low + high) >> 1
            if size > past[middle].threshold:
                low = middle
            else:
                high = middle
        return copysign(1, direction) * (size * past[low].mass - past[low].withheld)

    cdef inline void shrink(self, Block* block, double factor, double step) noexcept nogil:
        cdef double gained = block.scale * (self.total_weight - block.weight_seen)
        cdef Py_ssize_t j
        block.mass += gained
        block.weight_seen = self.total_weight
        if self.past.shape[0]:
            block.withheld += gained * block.threshold
            (<Past*> &self.past[block.start + block.n_past, 0])[0] = Past(
                block.threshold, block.mass, block.withheld)
            block.n_past += 1
            if block.n_past == block.stop - block.start:  # enough steps to pay for a whole visit
                for j in range(block.start, block.stop):
                    self.settle(block, j)
                block.mass = block.withheld = block.n_past = 0
        block.scale *= factor
        if not SMALLEST_SCALE <= fabs(block.scale) <= 1 / SMALLEST_SCALE:
            self.fold(block)
        if self.l1:
            block.threshold += step * self.l1 / fabs(block.scale)

    cdef void fold(self, Block* block) noexcept nogil:
        """Multiply the block's scale and mass into its arrays, and reset them to 1 and 0."""
        cdef int64_t* live = &self.live[block.start]
        cdef Py_ssize_t j, k, lane, kept = 0
        cdef double value
        cdef bint alive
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
                self.settle(block, j)
            self.folds_left[j] = self.folds_left[j] - 1 if fabs(block.scale) < 1 else LIFETIME
            alive = False
            for lane in range(self.n_lanes):
                value = self.direction[j, lane] * block.scale if self.folds_left[j] else 0
                self.direction[j, lane] = value + 0.0  # never a negative zero
                alive |= value != 0
            if alive:
                live[kept] = j
                kept += 1
            else:
                self.folds_left[j] = 0
        block.threshold *= fabs(block.scale)
        block.scale, block.n_live = 1, kept
        block.mass = block.withheld = block.n_past = 0
        block.listed_until = self.work + block.stop - block.start

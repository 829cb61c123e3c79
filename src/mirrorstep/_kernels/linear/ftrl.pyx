"""FTRL-Proximal in a diagonal metric, at the cost of a row's non-zeros a step.

After T steps, feature j's weight for each output is

    w_j = soft_threshold(z_j, T l1_j) / (H_j + T l2_j)

A step visits the row's non-zeros and the centred columns. With x the centred row, it does

    n_j += 1,  Q_j += x_j^2
    H'_j = sqrt(N (n_j + prior_visits)) (Q_j / n_j) / rate
    z_j += (H'_j - H_j) w_j + u x_j

where N is the mean over the earlier steps of  1 + sum_j x_j^2 n_j / Q_j,  and u is minus the loss's
slope part of the way along the step itself. Nothing else is touched.
`_solvers/mirror_descent/ftrl.py` has the reasons, and the constants.
"""

cimport cython
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int64_t, uintptr_t
from libc.string cimport memcpy

from ..core.journal cimport Journal
from ..core.rows cimport (
    ROW_AHEAD, Matrix, Row, Rows, entry_column, entry_value, get_row, poll_signals, prefetch,
    prefetch_entry,
)
from . cimport loss as formulas
from .loss cimport Loss
from .penalty cimport soft_threshold

import numpy as np


cdef struct Constants:
    double rate
    double intercept_rate
    double prior_visits
    double implicitness
    double surprise
    double resolution
    double average_power
    double average_visits


# A row of the table. Each output's z follows it, then each one's average, and after a warm start
# each one's first weight.
cdef struct Feature:
    double visits  # n
    double squares  # Q
    double metric  # H
    int64_t place  # from 1, among the centred columns or in the current row; otherwise 0
    int64_t batch  # the last for which it was saved in the journal


cdef struct Centred:
    double column
    double centre
    double zeros  # its visits in rows that lacked it


cdef enum:
    HEAD = 5  # the numbers in a `Feature`
    STATISTICS = 3  # those of them that are part of a state
    LINE = 8  # the numbers in a cache line
    AHEAD = 16  # features between a prefetch and its use


cdef inline double* sums_of(Feature* feature) noexcept nogil:
    return <double*> feature + HEAD


@cython.final
cdef class AdaptiveWeights:
    """The iterates of several outputs, which share the metric, and their averages.

    `prior_steps` are those that the first weights are taken to have had: none, if they are zero.
    """

    cdef Constants constants
    cdef object table
    cdef double* numbers  # the table's, with `stride` from one row to the next
    cdef Py_ssize_t stride, n_features
    cdef double[:, ::1] centred  # `Centred` records
    cdef double[:, ::1] intercepts  # the iterates' and the averages' scores at the centre
    cdef const double[::1] factors
    cdef double l1, l2, prior_steps, mean_norm
    cdef bint fit_intercept, has_factors
    cdef Py_ssize_t n_outputs, n_centred
    cdef readonly int64_t n_steps
    cdef readonly int64_t work  # features visited
    # The current row, with the centred columns first.
    cdef int64_t[::1] columns
    cdef double[::1] values, scores
    cdef Journal journal
    cdef int64_t batch
    cdef object before

    def __cinit__(self, Py_ssize_t n_features, Py_ssize_t n_outputs, penalty, bint fit_intercept,
                  double prior_steps, constants):
        self.n_outputs, self.fit_intercept, self.prior_steps = n_outputs, fit_intercept, prior_steps
        self.l1, self.l2, self.has_factors = penalty.l1, penalty.l2, penalty.factors is not None
        if self.has_factors:
            self.factors = penalty.factors
            if self.factors.shape[0] != n_features:
                raise ValueError(f"expected {n_features} penalty factors")
        self.constants = constants._asdict()
        self.n_features, self.mean_norm = n_features, 1
        # Rows start on cache lines, so that with one output a feature costs one miss.
        width = HEAD + (3 if prior_steps else 2) * n_outputs
        self.stride = (width + LINE - 1) // LINE * LINE
        padded = np.zeros((n_features + 1) * self.stride)
        padded = padded[-padded.ctypes.data % 64 // 8:][:n_features * self.stride]
        padded = padded.reshape(n_features, self.stride)
        self.table, self.numbers = padded[:, :width], <double*> <uintptr_t> padded.ctypes.data
        self.centred, self.intercepts = np.zeros((n_features, 3)), np.zeros((2, n_outputs))
        self.columns, self.values = np.empty(n_features, np.int64), np.empty(n_features)
        self.scores = np.empty(n_outputs)
        self.journal = Journal(n_features, [padded])

    def start_from(self, coefs, intercepts, double metric=1):
        """Set each output's first iterate. With `coefs` None, the weights stay zero.

        Until a feature's first visit, `metric` sets how fast the penalty reduces its weights.
        """
        np.asarray(self.intercepts)[:] = intercepts
        if coefs is None:
            return
        table, columns = self.table, np.flatnonzero(coefs.any(axis=0))
        first = coefs[:, columns].T
        steps = np.full((len(columns), 1), self.prior_steps)
        if self.has_factors:
            steps *= np.asarray(self.factors)[columns, None]
        l1, l2 = steps * self.l1, steps * self.l2
        table[columns, 2] = metric
        z = first * (metric + l2) + np.sign(first) * l1
        table[columns, HEAD:] = np.hstack([z, first, first])

    def state(self):
        """Return all that `restore` needs, as new arrays of float64 or numbers."""
        columns = np.flatnonzero(self.table[:, :STATISTICS].any(axis=1)
                                 | self.table[:, HEAD:].any(axis=1))
        used = self.table[columns]
        outputs = used[:, HEAD:].reshape(len(used), 3 if self.prior_steps else 2, self.n_outputs)
        return {
            "columns": columns.astype(np.float64), "features": used[:, :STATISTICS].copy(),
            "centred": np.array(self.centred[:self.n_centred]), "n_steps": self.n_steps,
            "mean_norm": self.mean_norm, "outputs": outputs.T.copy(),
            "intercepts": np.asarray(self.intercepts).T.copy(),
        }

    def restore(self, state):
        """Go on from a finite state, which may come from a file. Return whether it fits."""
        table, columns, centred = self.table, state["columns"], state["centred"]
        n_parts = 3 if self.prior_steps else 2
        if not (are_columns(columns, len(table))
                and centred.shape[1:] == (3,) and are_columns(centred[:, 0], len(table))
                and state["features"].shape == (len(columns), STATISTICS)
                and state["outputs"].shape == (self.n_outputs, n_parts, len(columns))
                and state["intercepts"].shape == (self.n_outputs, 2)
                and (state["features"] >= 0).all() and (centred[:, 2] >= 0).all()
                and 0 < state["n_steps"] < 2.0 ** 53 and state["mean_norm"] >= 1):
            return False
        columns = columns.astype(np.intp)
        table[columns, :STATISTICS] = state["features"]
        table[columns, HEAD:] = state["outputs"].T.reshape(len(columns), n_parts * self.n_outputs)
        for place, j in enumerate(centred[:, 0].astype(np.intp).tolist(), 1):
            self.feature(j).place = place
        self.set_rest(centred, state["intercepts"].T, int(state["n_steps"]), state["mean_norm"])
        return True

    cdef set_rest(self, centred, intercepts, n_steps, mean_norm):
        np.asarray(self.centred)[:len(centred)] = centred
        np.asarray(self.intercepts)[:] = intercepts
        self.n_centred, self.n_steps, self.mean_norm = len(centred), n_steps, mean_norm

    def begin(self):
        """Prepare to `undo` the steps that follow."""
        self.before = (np.array(self.centred[:self.n_centred]), np.array(self.intercepts),
                       self.n_steps, self.mean_norm)
        self.journal.clear()
        self.batch += 1
        for place in range(self.n_centred):
            self.save(<Py_ssize_t> self.centred[place, 0])

    def undo(self):
        self.journal.undo()
        centred, intercepts, n_steps, mean_norm = self.before
        self.set_rest(centred, intercepts, n_steps, mean_norm)

    cdef inline void save(self, Py_ssize_t j) noexcept nogil:
        """The mark is kept with the feature, where it costs no second miss of the cache."""
        cdef Feature* feature = self.feature(j)
        cdef Py_ssize_t place = self.journal.n_saved
        if self.stride == LINE:  # to copy it every time is quicker than to mispredict a branch
            memcpy(&self.journal.copies[place, 0], feature, LINE * sizeof(double))
            self.journal.saved[place] = j
            self.journal.n_saved = place + (feature.batch != self.batch)
        elif feature.batch != self.batch:
            self.journal.append(j)
        feature.batch = self.batch

    def answer(self, const int64_t[::1] columns=None):
        """Return the model: each output's weights, of all columns or of these, and intercepts."""
        cdef bint every = columns is None
        cdef Py_ssize_t place, k, count = self.n_features if every else columns.shape[0]
        result, at_origin = np.empty((self.n_outputs, count)), np.empty(self.n_outputs)
        cdef double[:, ::1] coefs = result
        cdef double[::1] intercepts = at_origin, own = np.empty(self.n_outputs)
        cdef double share = self.share_of_average(self.n_steps)
        with nogil:
            for place in range(count):
                if not every:
                    prefetch(self.feature(columns[min(place + AHEAD, count - 1)]))
                self.answer_for(place if every else columns[place], &own[0])
                for k in range(self.n_outputs):
                    coefs[k, place] = own[k]
            for k in range(self.n_outputs):
                intercepts[k] = self.intercepts[0, k] + share * (
                    self.intercepts[1, k] - self.intercepts[0, k])
            for place in range(self.n_centred):
                self.answer_for(<Py_ssize_t> self.centred[place, 0], &own[0])
                for k in range(self.n_outputs):
                    intercepts[k] -= own[k] * self.centred[place, 1]
        return result, at_origin

    cdef inline void answer_for(self, Py_ssize_t j, double* weights) noexcept nogil:
        """The iterate decides which weights are zero."""
        cdef Feature* feature = self.feature(j)
        cdef double* z = sums_of(feature)
        cdef double threshold, scale, share, w
        cdef Py_ssize_t k
        if feature.visits == 0 and self.prior_steps == 0:
            for k in range(self.n_outputs):
                weights[k] = 0
            return
        scale, share = self.scale(j, &threshold), self.share_of_average(feature.visits)
        for k in range(self.n_outputs):
            w = soft_threshold(z[k], threshold) * scale
            weights[k] = w + share * (z[self.n_outputs + k] - w) if w != 0 or threshold == 0 else 0

    cdef inline Feature* feature(self, Py_ssize_t j) noexcept nogil:
        return <Feature*> (self.numbers + j * self.stride)

    cdef inline double penalised_steps(self, Py_ssize_t j) noexcept nogil:
        return (self.prior_steps + self.n_steps) * (self.factors[j] if self.has_factors else 1)

    cdef inline double scale(self, Py_ssize_t j, double* threshold) noexcept nogil:
        """Return the factor from the thresholded z to the weight, and set the threshold."""
        cdef double steps = self.penalised_steps(j)
        threshold[0] = steps * self.l1
        return reciprocal(self.feature(j).metric + steps * self.l2)

    cdef inline double share_of_average(self, double visits) noexcept nogil:
        """Its share beside the iterate, which it has yet to take in, and which is better early."""
        visits *= 1 + self.prior_steps / max(self.n_steps, 1)
        return (max(visits - 1, 0.0) * visits / (
            (visits + self.constants.average_power) * (visits + self.constants.average_visits)))

    def advance(self, Rows rows not None, loss, double inverse_curvature,
                const double[:, ::1] targets, const double[::1] relative_weights,
                const int64_t[::1] order):
        """Take one step for each row in `order`. `targets` has a column for each output.

        Return whether all stayed finite.
        """
        cdef const Matrix* X = &rows.matrix
        cdef Loss constants = formulas.as_loss(loss)
        cdef Py_ssize_t t, i, k, length, work = 0, last = order.shape[0] - 1
        cdef double q, weight, stiffness, intercept_step, check = 0
        cdef bint unordered = rows.n_unordered > 0, any_frequent
        cdef Row row, upcoming
        with nogil:
            for t in range(last + 1):
                if X.starts != NULL:
                    upcoming = get_row(X, order[min(t + ROW_AHEAD, last)])
                    for k in range(0, upcoming.length, 8):
                        prefetch_entry(&upcoming, k, X.storage)
                i = order[t]
                row, upcoming = get_row(X, i), get_row(X, order[min(t + 1, last)])
                if X.starts == NULL:
                    upcoming.length = 0
                length = self.load(&row, X.storage, unordered, &any_frequent)
                if self.fit_intercept:
                    length = self.centre(length, any_frequent)
                stiffness = sqrt(self.mean_norm) / (self.constants.rate * inverse_curvature)
                intercept_step = self.fit_intercept * self.constants.intercept_rate / (
                    stiffness * sqrt(self.prior_steps + self.n_steps + 1
                                     + self.constants.prior_visits))
                # A constant count lets the compiler drop the loops over the outputs.
                if self.n_outputs == 1:
                    q = self.score(length, stiffness, 1, &upcoming, X.storage)
                else:
                    q = self.score(length, stiffness, self.n_outputs, &upcoming, X.storage)
                weight, q = relative_weights[i], q + intercept_step
                for k in range(self.n_outputs):
                    check += 0 * self.scores[k]
                    self.scores[k] = weight * formulas.prox_conjugate(
                        &constants, targets[i, k], self.scores[k], 0,
                        q * self.constants.implicitness * weight)
                    self.intercepts[0, k] += intercept_step * self.scores[k]
                if self.n_outputs == 1:
                    check += self.move(length, 1)
                else:
                    check += self.move(length, self.n_outputs)
                self.n_steps += 1
                self.work += length
                work += length * (4 + self.n_outputs) + 32 * self.n_outputs
                poll_signals(&work, &row)
        for k in range(self.n_outputs):
            check += 0 * self.intercepts[0, k]
        return check == 0 and isfinite(self.mean_norm)

    cdef inline Py_ssize_t load(self, const Row* row, int storage, bint unordered,
                                bint* any_frequent) noexcept nogil:
        """List the centred columns, then the row's other non-zeros with any repeats summed.

        Return the list's length, and say if any of those others may be due to be centred.
        """
        cdef Py_ssize_t j, k, length = self.n_centred, kept = self.n_centred
        cdef int64_t* columns = &self.columns[0]
        cdef double* values = &self.values[0]
        cdef double value, most_visits = 0
        cdef Feature* feature
        for k in range(length):
            columns[k], values[k] = <int64_t> self.centred[k, 0], 0
        for k in range(row.length):
            value = entry_value(row, k, storage)
            if value == 0:
                continue
            j = entry_column(row, k, storage)
            feature = self.feature(j)
            self.save(j)
            if feature.place:
                values[feature.place - 1] += value
                continue
            columns[length], values[length] = j, value
            length += 1
            most_visits = max(most_visits, feature.visits)
            if unordered:
                feature.place = length
        any_frequent[0] = most_visits + 1 > (self.n_steps + 1) / 2.0
        if not unordered:
            return length
        for k in range(self.n_centred, length):
            self.feature(columns[k]).place = 0
            columns[kept], values[kept] = columns[k], values[k]
            kept += values[k] != 0
        return kept

    cdef inline Py_ssize_t centre(self, Py_ssize_t length, bint any_frequent) noexcept nogil:
        """Centre a column from when over half of the rows have it, until under a quarter do.

        So the centred columns are at most four times a mean row's. Return the list's new length.
        """
        cdef double t = self.n_steps + 1, visits
        cdef Centred* centred = <Centred*> &self.centred[0, 0]
        cdef Feature* feature
        cdef Py_ssize_t k = 0, last
        while k < self.n_centred:
            feature = self.feature(self.columns[k])
            self.discount(self.columns[k], self.values[k] - centred[k].centre)
            if self.values[k] != 0 or feature.visits - centred[k].zeros >= t / 4:
                centred[k].zeros += self.values[k] == 0
                self.shift(k, (self.values[k] - centred[k].centre) / t)
                k += 1
                continue
            self.shift(k, -centred[k].centre)
            self.n_centred, length = self.n_centred - 1, length - 1
            last = self.n_centred
            self.feature(self.columns[last]).place = k + 1
            feature.visits, feature.place = max(feature.visits - centred[k].zeros, 0.0), 0
            centred[k] = centred[last]
            self.swap(k, last)
            self.swap(last, length)
        for k in range(self.n_centred, length if any_frequent else 0):
            feature = self.feature(self.columns[k])
            visits = feature.visits + 1
            if visits > t / 2:
                self.discount(self.columns[k], self.values[k])
                last, self.n_centred = self.n_centred, self.n_centred + 1
                self.swap(k, last)
                centred[last], feature.place = Centred(self.columns[last], 0, 0), last + 1
                self.shift(last, self.values[last] * (visits / t))
        for k in range(self.n_centred):
            self.values[k] -= centred[k].centre
            self.feature(self.columns[k]).squares += (
                self.constants.resolution * centred[k].centre) ** 2
        return length

    cdef inline void swap(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        self.columns[a], self.columns[b] = self.columns[b], self.columns[a]
        self.values[a], self.values[b] = self.values[b], self.values[a]

    cdef inline void shift(self, Py_ssize_t place, double change) noexcept nogil:
        """Move a column's centre, and leave the scores of the iterate and the average alone."""
        cdef Py_ssize_t k, j = self.columns[place]
        cdef double* z = sums_of(self.feature(j))
        cdef double threshold, scale = self.scale(j, &threshold)
        self.centred[place, 1] += change
        for k in range(self.n_outputs):
            self.intercepts[0, k] += change * (soft_threshold(z[k], threshold) * scale)
            self.intercepts[1, k] += change * z[self.n_outputs + k]

    cdef inline void discount(self, Py_ssize_t j, double deviation) noexcept nogil:
        """Do this before the centre moves, or a discredited weight would pass to the intercept."""
        cdef double expected = self.constants.surprise * self.feature(j).squares
        if (deviation * deviation > expected) & (self.feature(j).visits > 0):
            self.shrink(j, expected / (deviation * deviation))

    cdef void shrink(self, Py_ssize_t j, double factor) noexcept nogil:
        """Scale down what was learnt of a feature, from values far smaller than its latest."""
        cdef double* z = sums_of(self.feature(j))
        cdef double first, w, threshold, scale = self.scale(j, &threshold)
        cdef Py_ssize_t k, n_outputs = self.n_outputs
        for k in range(n_outputs):
            first = z[2 * n_outputs + k] if self.prior_steps else 0
            z[n_outputs + k] = first + factor * (z[n_outputs + k] - first)
            w = first + factor * (soft_threshold(z[k], threshold) * scale - first)
            if w != 0 and scale != 0:
                z[k] = w / scale + (threshold if w > 0 else -threshold)

    cdef inline double score(self, Py_ssize_t length, double stiffness, Py_ssize_t n_outputs,
                             const Row* upcoming, int storage) noexcept nogil:
        """Set the scores, and update the statistics, the averages and the metric.

        Return how far the weights will move a score for each unit of u.
        """
        cdef double power = self.constants.average_power, prior_visits = self.constants.prior_visits
        # After a warm start, a feature is taken to have been as frequent before it as since.
        cdef double inflation = 1 + self.prior_steps / (self.n_steps + 1)
        cdef double steps = self.prior_steps + self.n_steps, q = 0, norm = 1, only_score = 0
        cdef double x, w, l1, l2, scale, metric, threshold, share, visits, mean_square
        cdef double* scores = &only_score if n_outputs == 1 else &self.scores[0]
        cdef double* z
        cdef Feature* feature
        cdef Py_ssize_t place, j, k
        share = (power + 1) / (steps + 1 + power)
        for k in range(n_outputs):
            scores[k] = self.intercepts[0, k]
            self.intercepts[1, k] += share * (scores[k] - self.intercepts[1, k])
        for place in range(length):
            if place < upcoming.length:  # here the wait is hidden behind the arithmetic
                prefetch(self.feature(entry_column(upcoming, place, storage)))
            j, x, l1, l2 = self.columns[place], self.values[place], self.l1, self.l2
            if self.has_factors:
                l1, l2 = l1 * self.factors[j], l2 * self.factors[j]
            if place >= self.n_centred:
                self.discount(j, x)
            feature = self.feature(j)
            z, metric, visits = sums_of(feature), feature.metric, feature.visits + 1
            scale = reciprocal(metric + steps * l2)
            feature.visits, feature.squares = visits, feature.squares + x * x
            mean_square, visits = feature.squares / visits, visits * inflation
            if mean_square > 0:
                metric = stiffness * mean_square * sqrt(visits + prior_visits)
                norm += x * x / mean_square
            threshold, feature.metric = steps * l1, metric
            share = (power + 1) / (visits + power)
            for k in range(n_outputs):
                w = soft_threshold(z[k], threshold) * scale
                scores[k] += w * x
                z[n_outputs + k] += share * (w - z[n_outputs + k])
                # This adds (H' - H) w, without cancellation if H was far greater.
                z[k] = w * (metric + steps * l2) + max(min(z[k], threshold), -threshold)
            q += x * x * reciprocal(metric + (steps + 1) * l2)
        for place in range(length, upcoming.length):
            prefetch(self.feature(entry_column(upcoming, place, storage)))
        self.mean_norm += (norm - self.mean_norm) / (self.n_steps + 1)
        self.scores[0] = scores[0]
        return q

    cdef inline double move(self, Py_ssize_t length, Py_ssize_t n_outputs) noexcept nogil:
        """Add the row times each output's u, which is in `scores`. Return 0 if all is finite."""
        cdef const double* u = &self.scores[0]
        cdef double x, check = 0
        cdef double* z
        cdef Py_ssize_t place, k
        for place in range(length):
            z, x = sums_of(self.feature(self.columns[place])), self.values[place]
            for k in range(n_outputs):
                z[k] += u[k] * x
            # The metric is shared, and several outputs are classes, whose u cannot overflow alone.
            check += 0 * z[0]
        return check


cdef inline double reciprocal(double value) noexcept nogil:
    """Zero if a weight might overflow: a feature with no metric and no L2 penalty has no weight."""
    return 1 / value if value > 1e-280 else 0


cdef bint are_columns(numbers, Py_ssize_t n_features) except -1:
    return (numbers.ndim == 1 and len(np.unique(numbers)) == len(numbers)
            and ((0 <= numbers) & (numbers < n_features) & (numbers % 1 == 0)).all())

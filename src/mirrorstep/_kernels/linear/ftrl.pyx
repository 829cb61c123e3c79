"""FTRL-Proximal in a diagonal metric, at the cost of a row's non-zeros a step.

After T steps, feature j's weight for an output is

    w_j = soft_threshold(z_j, T l1_j) / (H_j + T l2_j)

A step visits the row's non-zeros and the centred columns. With x the centred row, it does

    n_j += 1,  Q_j += x_j^2
    H'_j = sqrt(N G (n_j + prior_visits)) (Q_j / n_j) / (rate * inverse_curvature)
    z_j += (H'_j - H_j) w_j + u x_j

where N is the mean over the earlier steps of  1 + sum_j x_j^2 n_j / Q_j,  and u is minus the loss's
slope part of the way along the step itself. Nothing else is touched.

G is 1, except for a logistic or multinomial loss without an L1 part. There it is the recent mean of
the slope's square over 1/4, which is its square at a score of zero, and at most 1. Each output has
its own G, but the classes of one loss share their mean.

`_solvers/mirror_descent/ftrl.py` has the reasons, and the constants. `csrc/ftrl_ops.c` has the
passes over a row.
"""

cimport cython
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int64_t, uint64_t, uintptr_t

from ..core.journal cimport Journal
from ..core.rows cimport (
    ROW_AHEAD, Matrix, Row, Rows, get_row, poll_signals, prefetch, prefetch_entry, prefetch_start,
)
from ..multiclass.simplex cimport (
    Simplex, euclidean_step, load_old, new_simplex, softmax, to_margins,
)
from . cimport loss as formulas
from .loss cimport LOGISTIC, Loss
from .penalty cimport soft_threshold

import numpy as np


cdef extern from "ftrl.h" nogil:
    enum:
        LANES "MS_LANES"
        HEAD "MS_HEAD"
        LINE "MS_LINE"
        METRIC "MS_METRIC"
        SUM "MS_SUM"
        AVERAGE "MS_AVERAGE"
        FIRST "MS_FIRST"
        FREQUENT "MS_FREQUENT"
        SURPRISING "MS_SURPRISING"

    double LEAST_DIVISOR "MS_LEAST_DIVISOR"

    ctypedef struct Feature "ms_feature":
        double visits, squares
        int64_t place
        uint64_t batch

    ctypedef struct Workspace "ms_ftrl":
        double* table
        Py_ssize_t stride, width, n_features
        const double* factors
        double l1, l2, prior_visits, average_power, surprise
        uint64_t batch
        int64_t* saved
        double* copies
        Py_ssize_t n_saved
        int64_t* columns
        double* values
        double* shifts
        Py_ssize_t length, n_centred
        double steps, inflation
        double* stiffness
        double* scores
        double* damping
        double* shifted
        double* shifted_average

    ctypedef struct FtrlOps "ms_ftrl_ops":
        int (*gather)(Workspace* state, const Row* row, int storage, bint unordered,
                      double many_visits) noexcept nogil
        double (*score)(Workspace* state, const Row* upcoming, int storage) noexcept nogil
        bint (*move)(Workspace* state, const double* u) noexcept nogil

    const FtrlOps* select_ftrl_ops "ms_select_ftrl_ops"(bint avx2)


cdef struct Constants:
    double rate
    double intercept_rate
    double prior_visits
    double implicitness
    double surprise
    double resolution
    double average_power
    double average_visits
    double prior_rows
    double least_slopes


cdef struct Centred:
    double column
    double centre
    double zeros  # its visits in rows that lacked it


cdef enum:
    AHEAD = 16  # features or rows between a prefetch and its use


@cython.final
cdef class AdaptiveWeights:
    """The iterates of several outputs, which share the features' statistics, and their averages.

    With `multiclass` they are the scores of one loss: multinomial if the loss that `advance` is
    given is logistic, and otherwise Crammer and Singer's. `prior_steps` are those that the first
    weights are taken to have had: none, if they are zero.
    """

    cdef Constants constants
    cdef Workspace space
    cdef object owners  # of the memory that `space` points to
    cdef object heads, parts  # views of the table: [column, n or Q] and [column, part, output]
    cdef double[:, ::1] centred  # `Centred` records
    cdef double[:, ::1] intercepts  # the iterates' and the averages' scores at the centre
    cdef double[::1] square_slopes  # G, before it is clipped
    cdef double[::1] u, intercept_steps
    cdef double prior_steps, mean_norm
    cdef bint fit_intercept, multiclass
    cdef bint follows_slopes  # false with an L1 part, and for a state that was saved without G
    cdef Py_ssize_t n_outputs
    cdef readonly int64_t n_steps
    cdef readonly int64_t work  # features visited
    cdef Journal journal
    cdef object before

    def __cinit__(self, Py_ssize_t n_features, Py_ssize_t n_outputs, penalty, bint fit_intercept,
                  double prior_steps, constants, bint multiclass=False):
        cdef Workspace* space = &self.space
        self.n_outputs, self.fit_intercept, self.prior_steps = n_outputs, fit_intercept, prior_steps
        self.constants, self.multiclass, self.mean_norm = constants._asdict(), multiclass, 1
        space.n_features, space.l1, space.l2 = n_features, penalty.l1, penalty.l2
        space.prior_visits, space.surprise = constants.prior_visits, constants.surprise
        space.average_power = constants.average_power
        space.width = 1 if n_outputs == 1 else round_up(n_outputs, LANES)

        # Rows start on cache lines, so that with one output a feature costs one miss.
        n_parts = FIRST + 1 if prior_steps else FIRST
        space.stride = round_up(HEAD + n_parts * space.width, LINE)
        table = np.zeros((n_features + 2) * space.stride)
        table = table[-table.ctypes.data % 64 // 8:][:n_features * space.stride]
        table = table.reshape(n_features, space.stride)
        self.heads, parts = table[:, :2], table[:, HEAD:HEAD + n_parts * space.width]
        self.parts = parts.reshape(n_features, n_parts, space.width)[:, :, :n_outputs]
        self.journal = Journal(n_features, [table])
        space.table, space.saved = address(table), &self.journal.saved[0]
        space.copies = <double*> &self.journal.copies[0, 0]

        factors = penalty.factors
        if factors is not None:
            if len(factors) != n_features:
                raise ValueError(f"expected {n_features} penalty factors")
            factors = np.append(np.asarray(factors, np.float64), 0)
            space.factors = address(factors)
        columns = np.empty(n_features + LANES, np.int64)
        entries, outputs = np.zeros((2, n_features + LANES)), np.zeros((7, space.width))
        space.columns = <int64_t*> address(columns)
        space.values, space.shifts = address(entries[0]), address(entries[1])
        space.stiffness, space.scores = address(outputs[0]), address(outputs[1])
        space.damping, space.shifted = address(outputs[2]), address(outputs[3])
        space.shifted_average = address(outputs[4])
        self.u, self.intercept_steps = outputs[5:]
        self.owners = table, factors, columns, entries, outputs
        self.centred, self.intercepts = np.zeros((n_features, 3)), np.zeros((2, n_outputs))
        self.square_slopes, self.follows_slopes = np.ones(n_outputs), space.l1 == 0

    def start_from(self, coefs, intercepts, metrics=1):
        """Set each output's first iterate. With `coefs` None, the weights stay zero.

        Until a feature's first visit, `metrics` set how fast the penalty reduces its weights.
        """
        np.asarray(self.intercepts)[:] = intercepts
        if coefs is None:
            return
        columns, factors = np.flatnonzero(coefs.any(axis=0)), self.owners[1]
        first = coefs[:, columns].T
        steps = np.full((len(columns), 1), self.prior_steps)
        if factors is not None:
            steps *= factors[columns, None]
        l1, l2 = steps * self.space.l1, steps * self.space.l2
        self.parts[columns, METRIC] = metrics
        self.parts[columns, SUM] = first * (metrics + l2) + np.sign(first) * l1
        self.parts[columns, AVERAGE] = self.parts[columns, FIRST] = first

    def state(self):
        """Return all that `restore` needs, as new arrays of float64 or numbers."""
        columns = np.flatnonzero(self.heads.any(axis=1) | self.parts.any(axis=(1, 2)))
        parts = self.parts[columns].T
        metrics = parts[:, METRIC]
        state = {
            "columns": columns.astype(np.float64),
            "features": np.column_stack([self.heads[columns], metrics[0]]),
            "centred": np.array(self.centred[:self.space.n_centred]), "n_steps": self.n_steps,
            "mean_norm": self.mean_norm, "outputs": parts[:, SUM:].copy(),
            "intercepts": np.asarray(self.intercepts).T.copy(),
        }
        if (metrics != metrics[0]).any():
            state["metrics"] = metrics.copy()
        if self.follows_slopes:
            state["square_slopes"] = np.array(self.square_slopes)[:, None]
        return state

    def restore(self, state):
        """Go on from a finite state, which may come from a file. Return whether it fits."""
        columns, features, centred = state["columns"], state["features"], state["centred"]
        n_features, n_parts, n_outputs = self.parts.shape
        if not (are_columns(columns, n_features) and features.shape == (len(columns), 3)):
            return False
        metrics = state.get("metrics", np.broadcast_to(features[:, 2], (n_outputs, len(columns))))
        square_slopes = state.get("square_slopes", np.ones((n_outputs, 1)))
        if not (centred.shape[1:] == (3,) and are_columns(centred[:, 0], n_features)
                and state["outputs"].shape == (n_outputs, n_parts - SUM, len(columns))
                and metrics.shape == (n_outputs, len(columns))
                and state["intercepts"].shape == (n_outputs, 2)
                and square_slopes.shape == (n_outputs, 1)
                and all([(x >= 0).all() for x in (features, centred[:, 2], metrics, square_slopes)])
                and 0 < state["n_steps"] < 2.0 ** 53 and state["mean_norm"] >= 1):
            return False
        columns = columns.astype(np.intp)
        self.heads[columns], self.parts[columns, METRIC] = features[:, :2], metrics.T
        self.parts[columns, SUM:] = state["outputs"].T
        for place, j in enumerate(centred[:, 0].astype(np.intp).tolist(), 1):
            self.feature(j).place = place
        self.follows_slopes = "square_slopes" in state
        self.set_rest(centred, state["intercepts"].T, square_slopes[:, 0], int(state["n_steps"]),
                      state["mean_norm"])
        return True

    cdef set_rest(self, centred, intercepts, square_slopes, n_steps, mean_norm):
        for place in range(self.space.n_centred):
            self.space.shifts[place] = 0
        self.centred.base[:len(centred)] = centred
        self.intercepts.base[:], self.square_slopes.base[:] = intercepts, square_slopes
        self.space.n_centred, self.n_steps, self.mean_norm = len(centred), n_steps, mean_norm

    def begin(self):
        """Prepare to `undo` the steps that follow."""
        cdef Workspace* space = &self.space
        cdef Py_ssize_t place, j
        self.before = (self.centred.base[:space.n_centred].copy(), self.intercepts.base.copy(),
                       self.square_slopes.base.copy(), self.n_steps, self.mean_norm)
        self.journal.clear()
        # The marks are kept with the features, where they cost no second miss of the cache.
        space.batch += 1
        for place in range(space.n_centred):
            j = <Py_ssize_t> self.centred[place, 0]
            self.journal.append(j)
            self.feature(j).batch = space.batch
        space.n_saved = self.journal.n_saved

    def undo(self):
        self.journal.n_saved = self.space.n_saved
        self.journal.undo()
        centred, intercepts, square_slopes, n_steps, mean_norm = self.before
        self.set_rest(centred, intercepts, square_slopes, n_steps, mean_norm)

    def answer(self, const int64_t[::1] columns=None):
        """Return the model: each output's weights, of all columns or of these, and intercepts."""
        cdef bint every = columns is None
        cdef Py_ssize_t place, k, count = self.space.n_features if every else columns.shape[0]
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
            for place in range(self.space.n_centred):
                self.answer_for(<Py_ssize_t> self.centred[place, 0], &own[0])
                for k in range(self.n_outputs):
                    intercepts[k] -= own[k] * self.centred[place, 1]
        return result, at_origin

    cdef inline void answer_for(self, Py_ssize_t j, double* weights) noexcept nogil:
        """The iterate decides which weights are zero."""
        cdef double visits = self.feature(j).visits, share, w
        cdef const double* average = self.part(j, AVERAGE)
        cdef Py_ssize_t k
        if visits == 0 and self.prior_steps == 0:
            for k in range(self.n_outputs):
                weights[k] = 0
            return
        cdef bint has_zeros = self.penalised_steps(j) * self.space.l1 != 0
        share = self.share_of_average(visits)
        for k in range(self.n_outputs):
            w = self.iterate(j, k)
            weights[k] = 0 if w == 0 and has_zeros else w + share * (average[k] - w)

    cdef inline Feature* feature(self, Py_ssize_t j) noexcept nogil:
        return <Feature*> (self.space.table + j * self.space.stride)

    cdef inline double* part(self, Py_ssize_t j, int which) noexcept nogil:
        return <double*> self.feature(j) + HEAD + which * self.space.width

    cdef inline double penalised_steps(self, Py_ssize_t j) noexcept nogil:
        cdef const double* factors = self.space.factors
        return (self.prior_steps + self.n_steps) * (1 if factors == NULL else factors[j])

    cdef inline double scale(self, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
        """The factor from the thresholded z to the weight: 0 without a metric or an L2 penalty."""
        cdef double divisor = self.part(j, METRIC)[k] + self.penalised_steps(j) * self.space.l2
        return 1 / divisor if divisor > LEAST_DIVISOR else 0

    cdef inline double iterate(self, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
        cdef double threshold = self.penalised_steps(j) * self.space.l1
        return soft_threshold(self.part(j, SUM)[k], threshold) * self.scale(j, k)

    cdef inline double share_of_average(self, double visits) noexcept nogil:
        """Its share beside the iterate, which it has yet to take in, and which is better early."""
        visits *= 1 + self.prior_steps / max(self.n_steps, 1)
        return (max(visits - 1, 0.0) * visits / (
            (visits + self.constants.average_power) * (visits + self.constants.average_visits)))

    def advance(self, Rows rows not None, loss, const double[::1] inverse_curvatures,
                const int64_t[::1] order, const double[:, ::1] targets,
                const double[::1] relative_weights):
        """Take one step for each row in `order`, and return whether all stayed finite.

        `targets` and `relative_weights` are in that order too. `targets` has a column for each
        output; with `multiclass`, a row of it is positive only for the row's class.
        """
        cdef const Matrix* X = &rows.matrix
        cdef const FtrlOps* ops = select_ftrl_ops(X.avx2)
        cdef Workspace* space = &self.space
        cdef Loss constants = formulas.as_loss(loss)
        cdef Py_ssize_t t, k, work = 0, last = order.shape[0] - 1
        cdef bint unordered = rows.n_unordered > 0, finite = True
        cdef double norm
        cdef Row row, upcoming
        cdef Simplex simplex
        if not (rows.n_features == space.n_features
                and targets.shape[0] == relative_weights.shape[0] == order.shape[0]
                and targets.shape[1] == inverse_curvatures.shape[0] == self.n_outputs):
            raise ValueError("the rows, targets and weights do not match each other or the model")
        if self.multiclass:
            _memory = new_simplex(&simplex, self.n_outputs, X.avx2)
        with nogil:
            for t in range(last + 1):
                if X.starts != NULL:
                    prefetch_start(X, order[min(t + AHEAD, last)])
                    upcoming = get_row(X, order[min(t + ROW_AHEAD, last)])
                    for k in range(0, upcoming.length, 8):
                        prefetch_entry(&upcoming, k, X.storage)
                row, upcoming = get_row(X, order[t]), get_row(X, order[min(t + 1, last)])
                if X.starts == NULL:
                    upcoming.length = 0
                self.load(ops, &row, X.storage, unordered)
                self.set_stiffness(&inverse_curvatures[0])
                norm = 1 + ops.score(space, &upcoming, X.storage)
                self.mean_norm += (norm - self.mean_norm) / (self.n_steps + 1)
                finite &= self.add_intercepts()
                if self.multiclass:
                    self.solve_together(&simplex, &constants, &targets[t, 0], relative_weights[t])
                else:
                    self.solve_each(&constants, &targets[t, 0], relative_weights[t])
                for k in range(self.n_outputs):
                    self.intercepts[0, k] += self.intercept_steps[k] * self.u[k]
                finite &= ops.move(space, &self.u[0])
                self.n_steps += 1
                self.work += space.length
                work += space.length * (4 + self.n_outputs) + 32 * self.n_outputs
                poll_signals(&work, &row)
        for k in range(self.n_outputs):
            finite &= isfinite(self.intercepts[0, k]) != 0
        return finite and isfinite(self.mean_norm)

    cdef inline void load(self, const FtrlOps* ops, const Row* row, int storage,
                          bint unordered) noexcept nogil:
        """List the centred row: the centred columns, then its other non-zeros."""
        cdef Workspace* space = &self.space
        cdef Py_ssize_t k
        for k in range(space.n_centred):
            space.columns[k], space.values[k] = <int64_t> self.centred[k, 0], 0
        cdef int found = ops.gather(space, row, storage, unordered, (self.n_steps - 1) / 2.0)
        if self.fit_intercept:
            self.centre(found & FREQUENT)
        if found & SURPRISING:
            for k in range(space.n_centred, space.length):
                self.discount(space.columns[k], space.values[k])

    cdef inline void centre(self, bint any_frequent) noexcept nogil:
        """Centre a column from when over half of the rows have it, until under a quarter do.

        So the centred columns are at most four times a mean row's.
        """
        cdef Workspace* space = &self.space
        cdef const int64_t* columns = space.columns
        cdef double* values = space.values
        cdef double t = self.n_steps + 1, share = 1 / t, visits
        cdef Centred* centred = <Centred*> &self.centred[0, 0]
        cdef Feature* feature
        cdef Py_ssize_t k = 0, last
        while k < space.n_centred:
            self.discount(columns[k], values[k] - centred[k].centre)
            if values[k] != 0 or self.feature(columns[k]).visits - centred[k].zeros >= t / 4:
                centred[k].zeros += values[k] == 0
                space.shifts[k] = (values[k] - centred[k].centre) * share
                k += 1
            else:
                self.uncentre(k)
        for k in range(space.n_centred, space.length if any_frequent else 0):
            feature = self.feature(columns[k])
            visits = feature.visits + 1
            if visits > t / 2:
                self.discount(columns[k], values[k])
                last, space.n_centred = space.n_centred, space.n_centred + 1
                self.swap(k, last)
                centred[last], feature.place = Centred(columns[last], 0, 0), last + 1
                space.shifts[last] = values[last] * (visits / t)
        for k in range(space.n_centred):
            centred[k].centre += space.shifts[k]
            values[k] -= centred[k].centre
            self.feature(columns[k]).squares += (self.constants.resolution * centred[k].centre) ** 2

    cdef void uncentre(self, Py_ssize_t place) noexcept nogil:
        """Take a column off the list, and leave the scores of the iterate and the average alone."""
        cdef Workspace* space = &self.space
        cdef Centred* centred = <Centred*> &self.centred[0, 0]
        cdef Py_ssize_t k, j = space.columns[place], last = space.n_centred - 1
        cdef Feature* feature = self.feature(j)
        for k in range(self.n_outputs):
            self.intercepts[0, k] -= centred[place].centre * self.iterate(j, k)
            self.intercepts[1, k] -= centred[place].centre * self.part(j, AVERAGE)[k]
        space.n_centred, space.length, space.shifts[last] = last, space.length - 1, 0
        self.feature(space.columns[last]).place = place + 1
        feature.visits, feature.place = max(feature.visits - centred[place].zeros, 0.0), 0
        centred[place] = centred[last]
        self.swap(place, last)
        self.swap(last, space.length)

    cdef inline void swap(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        cdef int64_t* columns = self.space.columns
        cdef double* values = self.space.values
        columns[a], columns[b] = columns[b], columns[a]
        values[a], values[b] = values[b], values[a]

    cdef inline void discount(self, Py_ssize_t j, double deviation) noexcept nogil:
        """Do this before the centre moves, or a discredited weight would pass to the intercept."""
        cdef double expected = self.constants.surprise * self.feature(j).squares
        if (deviation * deviation > expected) & (self.feature(j).visits > 0):
            self.shrink(j, expected / (deviation * deviation))

    cdef void shrink(self, Py_ssize_t j, double factor) noexcept nogil:
        """Scale down what was learnt of a feature, from values far smaller than its latest."""
        cdef double* average = self.part(j, AVERAGE)
        cdef double first, w, scale, threshold = self.penalised_steps(j) * self.space.l1
        cdef Py_ssize_t k
        for k in range(self.n_outputs):
            first = self.part(j, FIRST)[k] if self.prior_steps else 0
            average[k] = first + factor * (average[k] - first)
            w, scale = first + factor * (self.iterate(j, k) - first), self.scale(j, k)
            if w != 0 and scale != 0:
                self.part(j, SUM)[k] = w / scale + (threshold if w > 0 else -threshold)

    cdef inline void set_stiffness(self, const double* inverse_curvatures) noexcept nogil:
        """Set all that the metric of this step depends on, apart from the features' statistics."""
        cdef Workspace* space = &self.space
        cdef double slopes, intercept_rate
        cdef Py_ssize_t k
        space.steps = self.prior_steps + self.n_steps
        # After a warm start, a feature is taken to have been as frequent before it as since.
        space.inflation = 1 + self.prior_steps / (self.n_steps + 1)
        intercept_rate = self.fit_intercept * self.constants.intercept_rate / sqrt(
            space.steps + 1 + self.constants.prior_visits)
        for k in range(self.n_outputs):
            slopes = min(max(self.square_slopes[k], self.constants.least_slopes), 1.0)
            space.stiffness[k] = sqrt(self.mean_norm * slopes) / (
                self.constants.rate * inverse_curvatures[k])
            self.intercept_steps[k] = intercept_rate / space.stiffness[k]

    cdef inline bint add_intercepts(self) noexcept nogil:
        """Make up for the centres' moves, and complete the scores. Say if those are finite."""
        cdef Workspace* space = &self.space
        cdef double power = self.constants.average_power, check = 0
        cdef double share = (power + 1) / (space.steps + 1 + power)
        cdef Py_ssize_t k
        for k in range(self.n_outputs):
            self.intercepts[0, k] += space.shifted[k]
            self.intercepts[1, k] += space.shifted_average[k]
            self.intercepts[1, k] += share * (self.intercepts[0, k] - self.intercepts[1, k])
            space.scores[k] += self.intercepts[0, k]
            space.damping[k] += self.intercept_steps[k]
            check += 0 * space.scores[k]
        return check == 0

    cdef inline void solve_each(self, const Loss* loss, const double* targets,
                                double weight) noexcept nogil:
        """Set each output's u."""
        cdef double score, q
        cdef Py_ssize_t k
        for k in range(self.n_outputs):
            score, q = self.space.scores[k], self.space.damping[k] * self.constants.implicitness
            self.u[k] = weight * formulas.prox_conjugate(loss, targets[k], score, 0, q * weight)
            if loss.family == LOGISTIC and self.follows_slopes:
                self.note_slope(k, weight * formulas.neg_gradient(loss, targets[k], score) ** 2)

    cdef inline void solve_together(self, Simplex* simplex, const Loss* loss, const double* targets,
                                    double weight) noexcept nogil:
        """Set u = e_y - p, by a prox step on the simplex. All classes have the same damping."""
        cdef double q = self.space.damping[0] * self.constants.implicitness * weight
        cdef double top, square = 0
        cdef Py_ssize_t k, y = 0
        for k in range(self.n_outputs):
            simplex.scores[k] = self.space.scores[k]
            y = k if targets[k] > 0 else y
        load_old(simplex, NULL, y)
        if loss.family == LOGISTIC:
            top = softmax(simplex)
            if self.follows_slopes:
                for k in range(self.n_outputs):
                    square += (simplex.old[k] - simplex.p[k]) ** 2
                for k in range(self.n_outputs):
                    self.note_slope(k, weight * square / self.n_outputs)
            simplex.ops.entropic_step(simplex.scores, top, simplex.old, q, 1e-9, simplex.p,
                                      simplex.work, simplex.size)
        else:
            euclidean_step(simplex, max(to_margins(simplex, y), 0.0), q)
        # 1 - p_y would cancel where q is large.
        self.u[y] = 0
        for k in range(self.n_outputs):
            if k != y:
                self.u[k] = -weight * simplex.p[k]
                self.u[y] -= self.u[k]

    cdef inline void note_slope(self, Py_ssize_t k, double square) noexcept nogil:
        """Take a step into G, which forgets the start as the averages do."""
        cdef double share = (self.constants.average_power + 1) / (
            self.n_steps + self.constants.prior_rows)
        self.square_slopes[k] += share * (4 * square - self.square_slopes[k])


cdef inline Py_ssize_t round_up(Py_ssize_t count, Py_ssize_t unit) noexcept:
    return (count + unit - 1) // unit * unit


cdef double* address(array) except NULL:
    return <double*> <uintptr_t> array.ctypes.data


cdef bint are_columns(numbers, Py_ssize_t n_features) except -1:
    return (numbers.ndim == 1 and len(np.unique(numbers)) == len(numbers)
            and ((0 <= numbers) & (numbers < n_features) & (numbers % 1 == 0)).all())

"""Sweeps of SDCA on one problem, with shrinking. `sdca_step.pxd` has the step.

Shrinking skips rows whose dual variable is at a bound, and likely to stay there. A sweep's typical
KKT violation e tells how far the scores drift in it. Like a random walk, a row's score has drifted
by about s, the root of the sum of e^2 over the sweeps since its step. If that step left it a KKT
margin of m, it is visited again once

    m < s (SHRINK_TOLERANCE + UNSHRINK_FACTOR log2(max(s / e, 1)))

The logarithm is that of a drift with exponential tails: the nearer the other rows are to their
optimum, the less likely a violation need be to be worth a look.

K threads each take a part of the rows and a copy of v, to which they add K times their changes. Now
and then the copies are averaged. By Jensen's inequality the dual gains at least the mean of what
the copies gained. This is CoCoA+ (Ma, Smith, Jaggi, Jordan, Richtarik and Takac, "Adding vs.
Averaging in Distributed Primal-Dual Optimization"). Threads that share one v without locks fight
over the cache lines of the frequent features, and on text were no quicker than one thread.
"""

cimport cython
from libc.math cimport INFINITY, pow
from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.string cimport memcpy

from ..core.blocks cimport COPIED_ROWS
from ..core.rng cimport shuffle_runs
from ..core.row_cache cimport RowCache
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, Weights, get_row, poll_signals, prefetch,
    prefetch_pages, prefetch_start,
)
from . cimport loss as formulas, sdca_step
from .metric cimport Access, Metric, add_row, buffer_size, make_access, read_row
from .sdca_step cimport Parameters, SweepState, Variable

import numpy as np

VARIABLE = np.dtype([(name, "f8") for name in ("u", "target", "C", "squared_norm", "along_centre")])
LAST_VISIT = np.dtype([("margin", "f8"), ("variance", "f8")])

# A row this near to violating its condition, in typical violations, is likely to do so next sweep.
cdef double SHRINK_TOLERANCE = 0.2
cdef double UNSHRINK_FACTOR = 0.33
# Any step gains if it is under twice as long as the best one. Free variables are coupled, and
# settle sooner if theirs are a little too long: this is successive over-relaxation.
cdef double[2] SIGMAS = [1, 1 / 1.2]  # for a variable at a bound, and for a free one
# A thread's own subproblem would shorten its steps K times. Over-relaxation undoes most of that.
cdef double THREADS_RELAXATION = 1.8


cdef enum:
    # The rows that are looked up in a `RowCache` at a time.
    LOCATED_ROWS = 512
    # Column-major rows are taken in runs that fill a tile, if that leaves so many runs.
    FEWEST_RUNS = 128


cdef struct LastVisit:
    double margin  # the row's KKT margin after its step; infinite if it has no weight
    double variance  # s^2, less the kernel's `drift`


# Consecutive steps of one thread.
cdef struct Steps:
    const Matrix* X
    const int64_t* order  # the rows
    const int64_t* places  # their numbers in X, which may be a cache
    Py_ssize_t count
    Py_ssize_t position  # of the first in the sweep


cdef inline int64_t as_bits(double value) noexcept nogil:
    """Over 2^52 they are log2 of the value plus a constant, interpolated between powers of two."""
    cdef int64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return bits & INT64_MAX


cdef inline bint is_due(LastVisit visit, double sweep_variance) noexcept nogil:
    cdef int64_t excess = max(as_bits(visit.variance) - as_bits(sweep_variance), 0)
    cdef double factor = SHRINK_TOLERANCE + UNSHRINK_FACTOR / (<int64_t> 1 << 53) * excess
    return (visit.margin <= 0) | (visit.margin * visit.margin < factor * factor * visit.variance)


def make_variables(const double[::1] targets, const double[::1] row_weights, double l2,
                   const double[::1] squared_norms, const double[:] along_centre):
    """Return an array of `VARIABLE`, with every u at zero."""
    result = np.empty(targets.shape[0], VARIABLE)
    cdef Variable[::1] variables = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(variables.shape[0]):
            variables[i] = Variable(0, targets[i], row_weights[i] / l2, squared_norms[i],
                                    along_centre[i])
    return result


@cython.final
cdef class DualCoordinates:
    """The dual variables, the model they make, and the sweep in progress over the active rows."""

    cdef Rows rows
    cdef RowCache cache  # if they are column-major
    cdef Parameters parameters
    cdef Variable[::1] variables
    cdef public SweepState state
    # v, then a copy for each further thread; and how many of those equal it.
    cdef object copies
    cdef char* weights
    cdef Py_ssize_t copy_size, n_alike
    cdef readonly bint float32
    cdef int64_t[::1] active, order  # the same rows, ascending and shuffled
    cdef Py_ssize_t n_active, position, since_unshrink
    cdef LastVisit[::1] visits
    cdef double drift  # the sum of e^2 that has yet to be charged to the rows
    cdef uint64_t rng
    cdef public double violation
    # l2 times this estimates the gap. It is summed while the model moves: it proves nothing.
    # It is minus infinity when no row is left to visit.
    cdef public double estimate
    cdef public double extrapolation  # the power of its last ratio by which it looks ahead
    cdef double last_sum
    cdef public double drift_factor  # how far scores drift in a sweep, in typical violations
    # The metric, if there is one; and each thread's room for a row's values or weights.
    cdef const float[::1] scales
    cdef const double[::1] offsets
    cdef double[:, :, ::1] buffers

    def __cinit__(self, Rows rows not None, parameters, variables, uint64_t seed,
                  RowCache cache=None):
        if cache is not None and cache.rows is not rows:
            raise ValueError("the cache is that of other rows")
        self.rows, self.variables, self.rng, self.cache = rows, variables, seed, cache
        self.parameters, self.state.rho = sdca_step.as_parameters(parameters), parameters.rho
        self.active, self.order = np.empty((2, rows.n_rows), np.int64)
        self.visits, self.estimate = np.empty(rows.n_rows, LAST_VISIT), INFINITY
        self.scales = self.offsets = None
        self.drift_factor = 1

    def load(self, v, bint float32=False, Py_ssize_t n_threads=1):
        """Take over v, in single precision if `float32`. Call `shrink` next."""
        shape = n_threads, self.rows.n_features
        self.copies = np.empty(shape, np.float32 if float32 else np.float64)
        self.copies[0] = v
        cdef char[:, ::1] view = self.copies.view(np.int8)
        self.weights, self.copy_size = &view[0, 0], view.shape[1]
        self.float32, self.n_alike = float32, 1
        self.buffers = np.empty((n_threads, 1 + (self.offsets is not None), buffer_size(self.rows)))
        if self.rows.column_major and (self.cache is None or self.cache.n_threads < n_threads):
            self.cache = RowCache(self.rows, 0, n_threads)

    def use_metric(self, const float[::1] scales not None, const double[::1] offsets):
        """Step in the metric of `metric.pxd`, whose scales may change later. Call `load` next."""
        if scales.shape[0] != self.rows.n_features or (
                offsets is not None and offsets.shape[0] != self.rows.n_features):
            raise ValueError("the metric does not match the columns")
        self.scales, self.offsets, self.weights = scales, offsets, NULL

    def edit_v(self):
        """Return v itself, to be changed in place."""
        self.n_alike = 1
        return self.copies[0]

    @property
    def between_sweeps(self):
        return self.position == 0

    def read_v(self):
        return self.copies[0].astype(np.float64)

    def dual_loss_sum(self):
        """Return sum_i C_i dual_loss(u_i)."""
        cdef double total = 0
        cdef const Variable* variable
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.rows.n_rows):
                variable = &self.variables[i]
                total += variable.C * formulas.dual_loss(&self.parameters.loss, variable.target,
                                                         variable.u)
        return total

    def intercept(self):
        """Return the intercept that the steps see, for rows that are not centred."""
        return (self.state.multiplier - self.state.along_centre
                + self.state.dual_sum * (self.parameters.centre_norm + self.state.rho))

    def pending(self):
        """Return the rows left in the current sweep, in the order they will be taken."""
        return np.array(self.order[self.position:self.n_active])

    def kkt_margins(self, const double[::1] scores not None):
        """Return how far each row is from moving, given `scores = X @ coef`."""
        result = np.zeros(self.rows.n_rows)
        cdef double[::1] margins = result
        cdef double intercept = self.intercept()
        cdef const Variable* variable
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.rows.n_rows):
                variable = &self.variables[i]
                margins[i] = formulas.kkt_margin(&self.parameters.loss, variable.target,
                                                 scores[i] + intercept, variable.u)
        return result

    def shrink(self, const double[::1] kkt_margins):
        """Start a sweep over the rows that their `kkt_margins` leave active; None: over all."""
        cdef bint everything = kkt_margins is None
        cdef Py_ssize_t i
        with nogil:
            self.drift = 0
            for i in range(self.rows.n_rows):
                self.visits[i].margin = INFINITY if self.variables[i].C == 0 else (
                    0 if everything else kkt_margins[i])
                self.visits[i].variance = self.violation * self.violation
            self.unshrink()
            self.start_sweep()
        self.estimate = INFINITY

    def advance(self, int64_t budget, double target, team=None, int64_t min_steps=0):
        """Take `budget` steps, or until a sweep ends with `estimate <= target`. Return how many.

        It goes on to `min_steps` whatever the estimate, unless no row is active.
        `team.divide(count)` returns how many of so many steps to take at once, and on how many
        threads. `team.run(work, n_threads)` calls `work(k)` for each thread k.
        """
        cdef Py_ssize_t count, n_threads, work = 0
        cdef int64_t taken = 0
        cdef bint threaded = team is not None
        if self.weights == NULL:
            raise RuntimeError("no weights have been loaded")
        with nogil:
            while taken < budget:
                if self.position == 0 and self.worth_keeping():
                    self.cache.keep(&self.active[0], self.n_active)
                count, n_threads = min(budget - taken, self.n_active - self.position), 1
                if threaded and count > 1:
                    with gil:
                        count, n_threads = team.divide(count)
                        if n_threads > 1:
                            self.sweep_in_threads(count, n_threads, team)
                if n_threads == 1:
                    self.sweep(&self.state, count, 0, 1, &work)
                    self.n_alike = 1
                self.position += count
                taken += count
                if self.position == self.n_active:
                    self.end_sweep()
                    if self.estimate <= target and (taken >= min_steps or self.n_active == 0):
                        break
        return taken

    cdef bint worth_keeping(self) noexcept nogil:
        """Whether most of the active rows would fit in the cache."""
        return self.cache is not None and 2 * self.n_active < 3 * self.cache.capacity

    cdef int sweep(self, SweepState* state, Py_ssize_t count, Py_ssize_t thread,
                   Py_ssize_t n_threads, Py_ssize_t* work) except -1 nogil:
        """Take one thread's part of the next `count` steps."""
        cdef Py_ssize_t start = count * thread // n_threads
        cdef Py_ssize_t left = count * (thread + 1) // n_threads - start
        cdef const int64_t* order = &self.order[0] + self.position + start
        cdef int64_t places[LOCATED_ROWS]
        cdef Steps steps = Steps(&self.rows.matrix, order, order, left, self.position)
        if self.cache is None:
            return self.take_steps(steps, state, thread, n_threads, work)
        steps.X, steps.places = &self.cache.matrix, places
        while left:
            steps.count = self.cache.locate(steps.order, min(left, <Py_ssize_t> LOCATED_ROWS),
                                            thread, places)
            self.take_steps(steps, state, thread, n_threads, work)
            steps.order += steps.count
            steps.position += steps.count * n_threads
            left -= steps.count
        return 0

    cdef int take_steps(self, Steps steps, SweepState* result, Py_ssize_t thread,
                        Py_ssize_t n_threads, Py_ssize_t* work) except -1 nogil:
        cdef const Matrix* X = steps.X
        cdef Py_ssize_t t, i, position, last = steps.count - 1
        cdef double product, change, fraction, sigma
        cdef Parameters parameters = self.parameters
        cdef SweepState state = result[0]
        cdef Access access = self.access_for(X, thread)
        cdef Variable in_metric
        cdef Variable* variable
        cdef LastVisit* visit
        cdef Row row, upcoming
        for t in range(steps.count):
            i = steps.order[min(t + SCALARS_AHEAD, last)]
            prefetch_start(X, i)
            prefetch(&self.variables[i].u)
            prefetch(&self.variables[i].along_centre)
            prefetch(&self.visits[i])
            prefetch_pages(X, steps.places[min(t + SCALARS_AHEAD // 2, last)])
            upcoming = get_row(X, steps.places[min(t + ROW_AHEAD, last)])
            i, position = steps.order[t], steps.position + t * n_threads
            row = get_row(X, steps.places[t])
            variable, visit = &self.variables[i], &self.visits[i]
            if access.metric.scales != NULL:  # which gives the row another length
                in_metric = variable[0]
                variable = &in_metric

            fraction = sdca_step.fraction_seen(&parameters, position, self.n_active)
            product = read_row(&access, &row, parameters.threshold * fraction, &upcoming,
                               &variable.squared_norm)
            if n_threads > 1:
                sigma = n_threads / THREADS_RELAXATION
            else:
                sigma = SIGMAS[(variable.u != 0) & (visit.margin <= 0)]
            change = sdca_step.step(&parameters, &state, variable, product, fraction, n_threads,
                                    sigma, &visit.margin)
            self.variables[i].u = variable.u
            visit.variance = self.n_active - position  # for `end_sweep` to scale
            if change != 0:
                upcoming = get_row(X, steps.places[min(t + ROW_AHEAD + 1, last)])
                add_row(&access, &row, change, &upcoming)
            poll_signals(work, &row)
        result[0] = state
        return 0

    cdef Access access_for(self, const Matrix* X, Py_ssize_t thread) noexcept nogil:
        cdef Weights weights = Weights(self.weights + thread * self.copy_size, self.float32, NULL,
                                       &self.buffers[thread, 0, 0])
        cdef Metric metric = Metric(NULL, NULL, &self.buffers[thread, 0, 0], NULL)
        if self.scales is not None:
            weights.scales = metric.scales = &self.scales[0]
        if self.offsets is not None:
            metric.offsets, metric.centred = &self.offsets[0], &self.buffers[thread, 1, 0]
        return make_access(X, weights, metric, self.rows.n_unordered > 0)

    def sweep_in_threads(self, Py_ssize_t count, Py_ssize_t n_threads, team):
        if n_threads > len(self.copies):
            raise ValueError("there are more threads than copies of the weights")
        self.copies[self.n_alike:n_threads] = self.copies[0]

        def take_part(Py_ssize_t thread):
            cdef SweepState state = self.state
            cdef Py_ssize_t work = 0
            state.gap = state.squared_violation = state.n_moved = 0
            with nogil:
                self.sweep(&state, count, thread, n_threads, &work)
            return state

        cdef SweepState part, before = self.state
        for part in team.run(take_part, n_threads):
            self.state.dual_sum += (part.dual_sum - before.dual_sum) / n_threads
            self.state.along_centre += (part.along_centre - before.along_centre) / n_threads
            self.state.gap += part.gap
            self.state.squared_violation += part.squared_violation
            self.state.n_moved += part.n_moved
        with nogil:
            if self.float32:
                average(<float*> self.weights, self.rows.n_features, n_threads)
            else:
                average(<double*> self.weights, self.rows.n_features, n_threads)
        self.n_alike = n_threads

    cdef void end_sweep(self) noexcept nogil:
        cdef double gap = self.state.gap, trend
        cdef Py_ssize_t t, i, kept = 0
        self.violation = sdca_step.end_sweep(&self.parameters, &self.state)
        self.parameters.t0 = 0
        cdef double variance = self.violation * self.violation
        cdef double added = self.drift_factor * self.drift_factor * variance
        cdef double each_step = added / max(self.n_active, 1)
        cdef LastVisit visit
        self.drift += added
        self.since_unshrink += self.n_active
        cdef bint unshrinks = 16 * self.since_unshrink >= self.rows.n_rows  # the steps pay for it
        for t in range(self.n_active):
            self.active[kept] = i = self.active[t]
            visit = LastVisit(self.visits[i].margin, self.visits[i].variance * each_step)
            kept += unshrinks or is_due(visit, variance)
            self.visits[i].variance = visit.variance - self.drift
        self.n_active = kept
        if unshrinks:
            self.unshrink()
        # The sum tells more of the gap before the sweep, so a little of the trend is carried on.
        trend = gap / self.last_sum if gap < self.last_sum else 1
        self.last_sum = gap
        self.estimate = gap * pow(max(trend, 0.1), self.extrapolation)
        if self.n_active == 0:
            self.estimate = -INFINITY
        self.start_sweep()

    cdef void unshrink(self) noexcept nogil:
        """Charge the drift to every row, and list those that are due."""
        cdef double drift = self.drift, variance = self.violation * self.violation
        cdef Py_ssize_t i, count = 0
        cdef LastVisit* visits = &self.visits[0]
        cdef int64_t* active = &self.active[0]
        for i in range(self.visits.shape[0]):
            visits[i].variance += drift
            active[count] = i
            count += is_due(visits[i], variance)
        self.n_active, self.since_unshrink, self.drift = count, 0, 0

    cdef void start_sweep(self) noexcept nogil:
        cdef Py_ssize_t run = sdca_step.run_length(self.rows, self.n_active)
        if self.cache is not None and self.n_active > self.cache.capacity:
            run = max(run, min(<Py_ssize_t> COPIED_ROWS, self.n_active // FEWEST_RUNS))
        shuffle_runs(&self.rng, &self.active[0], self.n_active, run, &self.order[0])
        self.position = 0
        self.state.gap = self.state.squared_violation = self.state.n_moved = 0


cdef void average(cython.floating* copies, Py_ssize_t size, Py_ssize_t count) noexcept nogil:
    """Set each copy to their mean, in pieces that stay in the cache. Equal copies do not change."""
    cdef cython.floating total[512]
    cdef cython.floating part = 1.0 / count
    cdef cython.floating* first
    cdef cython.floating* copy
    cdef Py_ssize_t j, k, start, length
    for start in range(0, size, 512):
        first, length = copies + start, min(size - start, 512)
        for j in range(length):
            total[j] = 0
        for k in range(1, count):
            copy = first + k * size
            for j in range(length):
                total[j] += copy[j] - first[j]
        for j in range(length):
            total[j] = first[j] + part * total[j]
        for k in range(count):
            copy = first + k * size
            for j in range(length):
                copy[j] = total[j]

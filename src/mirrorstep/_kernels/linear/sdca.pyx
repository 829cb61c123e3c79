"""Sweeps of SDCA on one problem, with shrinking. `sdca_step.pxd` has the step.

Shrinking skips rows whose dual variable is at a bound, and likely to stay there. A sweep's typical
KKT violation e tells how far the scores are drifting. A row whose KKT margin was m is visited again
once

    m <= SHRINK_TOLERANCE e + UNSHRINK_FACTOR (the sum of e over the sweeps that it has missed)

K threads each take a part of the rows and a copy of v, to which they add K times their changes. Now
and then the copies are averaged. By Jensen's inequality the dual gains at least the mean of what
the copies gained. This is CoCoA+ (Ma, Smith, Jaggi, Jordan, Richtarik and Takac, "Adding vs.
Averaging in Distributed Primal-Dual Optimization"). Threads that share one v without locks fight
over the cache lines of the frequent features, and on text were no quicker than one thread.
"""

cimport cython
from libc.math cimport INFINITY, pow
from libc.stdint cimport int64_t, uint64_t

from ..core.rng cimport shuffle_runs
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, RowOps, Rows, get_row, ms_select_row_ops, poll_signals,
    prefetch, prefetch_pages, prefetch_start,
)
from . cimport loss as formulas, sdca_step
from .metric cimport Metric, buffer_size, measure_row, scaled_storage
from .sdca_step cimport Parameters, SweepState, Variable

import numpy as np

VARIABLE = np.dtype([(name, "f8") for name in ("u", "target", "C", "squared_norm", "along_centre")])

# A row this near to violating its condition, in typical violations, is likely to do so next sweep.
cdef double shrink_tolerance = 0.2
SHRINK_TOLERANCE = shrink_tolerance
# A score drifts by about a typical violation each sweep; a little more is allowed for.
cdef double UNSHRINK_FACTOR = 1.25
# A thread's own subproblem would shorten its steps K times. Any factor below 2 may undo that.
cdef double OVER_RELAXATION = 1.8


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
    # Each row's KKT margin, less the drift charged to it since. `drift` has yet to be charged.
    cdef double[::1] margins
    cdef double drift
    cdef uint64_t rng
    cdef public double violation
    # l2 times this estimates the gap. It is summed while the model moves: it proves nothing.
    # It is minus infinity when no row is left to visit.
    cdef public double estimate
    cdef public double extrapolation  # the power of its last ratio by which it looks ahead
    cdef double last_sum
    # The metric, if there is one, and each thread's room for a row in it.
    cdef const float[::1] scales
    cdef const double[::1] offsets
    cdef double[:, :, ::1] buffers

    def __cinit__(self, Rows rows not None, parameters, variables, uint64_t seed):
        self.rows, self.variables, self.rng = rows, variables, seed
        self.parameters, self.state.rho = sdca_step.as_parameters(parameters), parameters.rho
        self.active, self.order = np.empty((2, rows.n_rows), np.int64)
        self.margins, self.estimate = np.empty(rows.n_rows), INFINITY
        self.scales = self.offsets = None

    def load(self, v, bint float32=False, Py_ssize_t n_threads=1):
        """Take over v, in single precision if `float32`. Call `shrink` next."""
        shape = n_threads, self.rows.n_features
        self.copies = np.empty(shape, np.float32 if float32 else np.float64)
        self.copies[0] = v
        cdef char[:, ::1] view = self.copies.view(np.int8)
        self.weights, self.copy_size = &view[0, 0], view.shape[1]
        self.float32, self.n_alike = float32, 1
        if self.scales is not None:
            self.buffers = np.empty((n_threads, 2, buffer_size(self.rows)))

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
                self.margins[i] = INFINITY if self.variables[i].C == 0 else (
                    0 if everything else kkt_margins[i])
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

    cdef int sweep(self, SweepState* result, Py_ssize_t count, Py_ssize_t thread,
                   Py_ssize_t n_threads, Py_ssize_t* work) except -1 nogil:
        """Take one thread's part of the next `count` steps."""
        cdef const Matrix* X = &self.rows.matrix
        cdef Py_ssize_t t, i, start = count * thread // n_threads
        cdef Py_ssize_t last = (self.n_active - self.position if n_threads == 1
                                else count * (thread + 1) // n_threads) - start - 1
        cdef const int64_t* order = &self.order[0] + self.position + start
        cdef void* weights = self.weights + thread * self.copy_size
        cdef double product, change, fraction, threshold
        cdef double sigma = n_threads / OVER_RELAXATION if n_threads > 1 else 1
        cdef Parameters parameters = self.parameters
        cdef SweepState state = result[0]
        cdef Variable in_metric
        cdef Variable* variable
        cdef Row row, scaled, upcoming
        cdef Metric metric = Metric(NULL, NULL, NULL, NULL)
        cdef const RowOps* dot_ops = X.ops
        cdef const RowOps* add_ops = X.ops
        if self.scales is not None:
            metric = Metric(&self.scales[0], NULL, &self.buffers[thread, 0, 0],
                            &self.buffers[thread, 1, 0])
            dot_ops = ms_select_row_ops(scaled_storage(X.storage), X.avx2)
            if self.offsets is not None:
                metric.offsets, add_ops = &self.offsets[0], dot_ops
        for t in range(count * (thread + 1) // n_threads - start):
            i = order[min(t + SCALARS_AHEAD, last)]
            prefetch_start(X, i)
            prefetch(&self.variables[i].u)
            prefetch(&self.variables[i].along_centre)
            prefetch(&self.margins[i])
            prefetch_pages(X, order[min(t + SCALARS_AHEAD // 2, last)])
            upcoming = get_row(X, order[min(t + ROW_AHEAD, last)])
            i = order[t]
            scaled = row = get_row(X, i)
            variable = &self.variables[i]
            if metric.scales != NULL:  # whose changes would outdate any length that was kept
                in_metric = variable[0]
                variable = &in_metric
                variable.squared_norm = measure_row(self.rows, &row, variable.squared_norm, &metric,
                                                    &scaled)

            fraction = sdca_step.fraction_seen(&parameters, self.position + t * n_threads,
                                               self.n_active)
            threshold = parameters.threshold * fraction
            if self.float32:
                product = dot_ops.dot_float32(&scaled, <float*> weights, threshold, &upcoming)
            elif threshold:
                product = dot_ops.dot_thresholded(&scaled, <double*> weights, threshold, &upcoming)
            else:
                product = dot_ops.dot(&scaled, <double*> weights, &upcoming)
            change = sdca_step.step(&parameters, &state, variable, product, fraction, n_threads,
                                    sigma, &self.margins[i])
            self.variables[i].u = variable.u
            if change != 0:
                upcoming = get_row(X, order[min(t + ROW_AHEAD + 1, last)])
                if self.float32:
                    add_ops.add_float32(&row, change, <float*> weights, &upcoming)
                else:
                    add_ops.add(&row, change, <double*> weights, &upcoming)
            poll_signals(work, &row)
        result[0] = state
        return 0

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
        cdef double gap = self.state.gap, limit, trend
        cdef Py_ssize_t t, i, kept = 0
        self.violation = sdca_step.end_sweep(&self.parameters, &self.state)
        self.parameters.t0 = 0
        self.drift += UNSHRINK_FACTOR * self.violation
        limit = shrink_tolerance * self.violation
        for t in range(self.n_active):
            self.active[kept] = i = self.active[t]
            kept += self.margins[i] <= limit
            # A moving row is due whatever the rounding in the drift.
            self.margins[i] = self.margins[i] + self.drift if self.margins[i] > 0 else 0
        self.since_unshrink += self.n_active
        self.n_active = kept
        if 16 * self.since_unshrink >= self.rows.n_rows:  # so that the steps pay for it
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
        cdef double drift = self.drift, limit = shrink_tolerance * self.violation
        cdef Py_ssize_t i, count = 0
        for i in range(self.rows.n_rows):
            self.margins[i] -= drift
            self.active[count] = i
            count += self.margins[i] <= limit and self.margins[i] < INFINITY
        self.n_active, self.since_unshrink, self.drift = count, 0, 0

    cdef void start_sweep(self) noexcept nogil:
        shuffle_runs(&self.rng, &self.active[0], self.n_active,
                     sdca_step.run_length(self.rows, self.n_active), &self.order[0])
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

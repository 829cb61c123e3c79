"""Sweeps of randomised coordinate ascent on one problem's dual. `ascent.pxd` has the step.

Settled rows are skipped. A sweep's typical violation v tells how far scores are drifting, and a row
whose score was s from making it move is due again once

    s <= PATIENCE v + RECALL (the sum of v over the sweeps that it has missed)

K threads each take a part of the rows and a copy of the weights, to which they add K times their
changes. Now and then the copies are averaged. By Jensen's inequality the dual gains at least the
mean of what the copies gained: this is CoCoA+ of Ma, Smith, Jaggi, Jordan, Richtarik and Takac.
"""

cimport cython
from libc.math cimport INFINITY, pow
from libc.stdint cimport int64_t, uint64_t

from . cimport sdca_step as ascent, loss as losses
from .sdca_step cimport Course, Terms, Variable
from ..core.rng cimport shuffle_runs
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, get_row, poll_signals, prefetch, prefetch_pages,
    prefetch_start, shrunk_dot,
)

import numpy as np

VARIABLE = np.dtype(
    [(name, "f8") for name in ("pull", "target", "reach", "squared_norm", "along_centre")]
)
PATIENCE, RECALL = 0.2, 1.25
# A thread's own subproblem would shorten its steps K times. Any factor below 2 may undo that.
cdef double OVER_RELAXATION = 1.8


def make_variables(const double[::1] targets, const double[::1] shares, double l2,
                   const double[::1] squared_norms, const double[:] along_centre):
    """Return an array of `VARIABLE`, with no pulls."""
    result = np.empty(targets.shape[0], VARIABLE)
    cdef Variable[::1] variables = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(variables.shape[0]):
            variables[i] = Variable(0, targets[i], shares[i] / l2, squared_norms[i],
                                    along_centre[i])
    return result


@cython.final
cdef class DualAscent:
    """The dual variables, the model they make, and the sweep in progress over the active rows."""

    cdef Rows rows
    cdef Terms terms
    cdef Variable[::1] variables
    cdef public Course course
    # The combination, then a copy for each further thread; and how many of those equal it.
    cdef object copies
    cdef char* weights
    cdef Py_ssize_t copy_size, n_alike
    cdef readonly bint narrow
    cdef int64_t[::1] active, order  # the same rows, ascending and shuffled
    cdef Py_ssize_t n_active, position, since_recall
    # Each row's slack, less the drift charged to it since. `drift` has yet to be charged.
    cdef double[::1] credit
    cdef double drift, patience, wariness
    cdef uint64_t rng
    cdef public double violation
    # l2 times this estimates the gap. It is summed while the model moves: it proves nothing.
    # It is minus infinity when no row is left to visit.
    cdef public double estimate
    cdef public double foresight
    cdef double last_sum

    def __cinit__(self, Rows rows not None, terms, variables, uint64_t seed):
        self.rows, self.variables, self.rng = rows, variables, seed
        self.terms, self.course.stiffness = ascent.as_terms(terms), terms.stiffness
        self.active, self.order = np.empty((2, rows.n_rows), np.int64)
        self.credit, self.estimate = np.empty(rows.n_rows), INFINITY
        self.patience, self.wariness = PATIENCE, RECALL

    def load(self, combination, bint narrow=False, Py_ssize_t n_threads=1):
        """Take over the sum of the pulls, in single precision if `narrow`. Call `focus` next."""
        shape = n_threads, self.rows.n_features
        self.copies = np.empty(shape, np.float32 if narrow else np.float64)
        self.copies[0] = combination
        cdef char[:, ::1] view = self.copies.view(np.int8)
        self.weights, self.copy_size = &view[0, 0], view.shape[1]
        self.narrow, self.n_alike = narrow, 1

    def combination(self):
        return self.copies[0].astype(np.float64)

    def mean_worth(self):
        """Return the pulls' worth, weighted by their reach."""
        cdef double total = 0
        cdef const Variable* variable
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.rows.n_rows):
                variable = &self.variables[i]
                total += variable.reach * losses.worth(&self.terms.loss, variable.target,
                                                       variable.pull)
        return total

    def intercept(self):
        """Return the intercept that the steps see, for rows that are not centred."""
        return (self.course.anchor - self.course.along_centre
                + self.course.imbalance * (self.terms.centre_norm + self.course.stiffness))

    def pending(self):
        """Return the rows left in the current sweep, in the order they will be taken."""
        return np.array(self.order[self.position:self.n_active])

    def slacks(self, const double[::1] scores not None):
        """Return how far each row is from moving, given `scores = X @ coef`."""
        result = np.zeros(self.rows.n_rows)
        cdef double[::1] slacks = result
        cdef double intercept = self.intercept()
        cdef const Variable* variable
        cdef Py_ssize_t i
        with nogil:
            for i in range(0 if self.terms.loss.logistic else self.rows.n_rows):
                variable = &self.variables[i]
                slacks[i] = losses.settled_by(&self.terms.loss, variable.target,
                                              scores[i] + intercept, variable.pull)
        return result

    def focus(self, const double[::1] slacks):
        """Start a sweep over the rows that their `slacks` leave unsettled; None: over all."""
        cdef bint everything = slacks is None
        cdef Py_ssize_t i
        with nogil:
            self.drift = 0
            for i in range(self.rows.n_rows):
                self.credit[i] = INFINITY if self.variables[i].reach == 0 else (
                    0 if everything else slacks[i])
            self.recall()
            self.start_sweep()
        self.estimate = INFINITY

    def advance(self, int64_t budget, double target, crew=None):
        """Take `budget` steps, or until a sweep ends with `estimate <= target`. Return how many.

        `crew.divide(count)` returns how many of so many steps to take at once, and on how many
        threads. `crew.run(work, n_threads)` calls `work(k)` for each thread k.
        """
        cdef Py_ssize_t count, n_threads, work = 0
        cdef int64_t taken = 0
        cdef bint threaded = crew is not None
        if self.weights == NULL:
            raise RuntimeError("no weights have been loaded")
        with nogil:
            while taken < budget:
                count, n_threads = min(budget - taken, self.n_active - self.position), 1
                if threaded and count > 1:
                    with gil:
                        count, n_threads = crew.divide(count)
                        if n_threads > 1:
                            self.sweep_in_threads(count, n_threads, crew)
                if n_threads == 1:
                    self.sweep(&self.course, count, 0, 1, &work)
                    self.n_alike = 1
                self.position += count
                taken += count
                if self.position == self.n_active:
                    self.end_sweep()
                    if self.estimate <= target:
                        break
        return taken

    cdef int sweep(self, Course* result, Py_ssize_t count, Py_ssize_t thread, Py_ssize_t n_threads,
                   Py_ssize_t* work) except -1 nogil:
        """Take one thread's part of the next `count` steps."""
        cdef const Matrix* X = &self.rows.matrix
        cdef Py_ssize_t t, i, start = count * thread // n_threads
        cdef Py_ssize_t last = (self.n_active - self.position if n_threads == 1
                                else count * (thread + 1) // n_threads) - start - 1
        cdef const int64_t* order = &self.order[0] + self.position + start
        cdef void* weights = self.weights + thread * self.copy_size
        cdef double product, change, fraction
        cdef double caution = n_threads / OVER_RELAXATION if n_threads > 1 else 1
        cdef Terms terms = self.terms
        cdef Course course = result[0]
        cdef Row row, upcoming
        for t in range(count * (thread + 1) // n_threads - start):
            i = order[min(t + SCALARS_AHEAD, last)]
            prefetch_start(X, i)
            prefetch(&self.variables[i].pull)
            prefetch(&self.variables[i].along_centre)
            prefetch(&self.credit[i])
            prefetch_pages(X, order[min(t + SCALARS_AHEAD // 2, last)])
            upcoming = get_row(X, order[min(t + ROW_AHEAD, last)])
            i = order[t]
            row = get_row(X, i)

            fraction = ascent.fraction_seen(&terms, self.position + t * n_threads, self.n_active)
            if self.narrow:
                product = X.ops.dot_narrow(&row, <float*> weights, terms.shrinkage * fraction,
                                           &upcoming)
            else:
                product = shrunk_dot(X, &row, <double*> weights, terms.shrinkage * fraction,
                                     &upcoming)
            change = ascent.step(&terms, &course, &self.variables[i], product, fraction, n_threads,
                                 caution, &self.credit[i])
            if change != 0:
                upcoming = get_row(X, order[min(t + ROW_AHEAD + 1, last)])
                if self.narrow:
                    X.ops.add_narrow(&row, change, <float*> weights, &upcoming)
                else:
                    X.ops.add(&row, change, <double*> weights, &upcoming)
            poll_signals(work, &row)
        result[0] = course
        return 0

    def sweep_in_threads(self, Py_ssize_t count, Py_ssize_t n_threads, crew):
        if n_threads > len(self.copies):
            raise ValueError("there are more threads than copies of the weights")
        self.copies[self.n_alike:n_threads] = self.copies[0]

        def take_part(Py_ssize_t thread):
            cdef Course course = self.course
            cdef Py_ssize_t work = 0
            course.gap = course.squared_violation = course.n_moved = 0
            with nogil:
                self.sweep(&course, count, thread, n_threads, &work)
            return course

        cdef Course part, before = self.course
        for part in crew.run(take_part, n_threads):
            self.course.imbalance += (part.imbalance - before.imbalance) / n_threads
            self.course.along_centre += (part.along_centre - before.along_centre) / n_threads
            self.course.gap += part.gap
            self.course.squared_violation += part.squared_violation
            self.course.n_moved += part.n_moved
        with nogil:
            if self.narrow:
                average(<float*> self.weights, self.rows.n_features, n_threads)
            else:
                average(<double*> self.weights, self.rows.n_features, n_threads)
        self.n_alike = n_threads

    cdef void end_sweep(self) noexcept nogil:
        cdef double gap = self.course.gap, limit, trend
        cdef Py_ssize_t t, i, kept = 0
        self.violation = ascent.end_sweep(&self.terms, &self.course)
        self.terms.head_start = 0
        self.drift += self.wariness * self.violation
        limit = self.patience * self.violation
        for t in range(self.n_active):
            self.active[kept] = i = self.active[t]
            kept += self.credit[i] <= limit
            # A moving row is due whatever the rounding in the drift.
            self.credit[i] = self.credit[i] + self.drift if self.credit[i] > 0 else 0
        self.since_recall += self.n_active
        self.n_active = kept
        if 16 * self.since_recall >= self.rows.n_rows:  # so that the steps pay for it
            self.recall()
        # The sum tells more of the gap before the sweep, so a little of the trend is carried on.
        trend = gap / self.last_sum if gap < self.last_sum else 1
        self.last_sum = gap
        self.estimate = gap * pow(max(trend, 0.1), self.foresight) if self.n_active else -INFINITY
        self.start_sweep()

    cdef void recall(self) noexcept nogil:
        """Charge the drift to every row, and list those that are due."""
        cdef double drift = self.drift, limit = self.patience * self.violation
        cdef Py_ssize_t i, count = 0
        for i in range(self.rows.n_rows):
            self.credit[i] -= drift
            self.active[count] = i
            count += self.credit[i] <= limit and self.credit[i] < INFINITY
        self.n_active, self.since_recall, self.drift = count, 0, 0

    cdef void start_sweep(self) noexcept nogil:
        shuffle_runs(&self.rng, &self.active[0], self.n_active,
                     ascent.run_length(self.rows, self.n_active), &self.order[0])
        self.position = 0
        self.course.gap = self.course.squared_violation = self.course.n_moved = 0


cdef void average(cython.floating* copies, Py_ssize_t size, Py_ssize_t count) noexcept nogil:
    """Set each copy to their mean, in pieces that stay in the cache. Equal copies do not change."""
    cdef cython.floating total[512]
    cdef cython.floating share = 1.0 / count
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
            total[j] = first[j] + share * total[j]
        for k in range(count):
            copy = first + k * size
            for j in range(length):
                copy[j] = total[j]

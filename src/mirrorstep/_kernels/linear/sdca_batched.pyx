"""Sweeps of dual ascent for several classes at once, in single precision.

The classes' weights of a feature lie side by side, so one read of a row scores it for them all.
Each class takes the steps of `ascent.pxd`, in one common order and skipping nothing.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint64_t

from . cimport sdca_step as ascent
from .sdca_step cimport Course, Terms, Variable
from ..core.multivector cimport MOST_LANES, LaneOps, Table, new_table, poll_lanes, select_lane_ops
from ..core.rng cimport shuffle_runs
from ..core.rows cimport ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, get_row, prefetch, prefetch_start

import numpy as np


@cython.final
cdef class JointAscent:
    """Lane k has the target 1 in the rows whose code is `first + k`, and -1 in the others.

    `variables` gives the rest of what is known of the rows.

    Attributes
    ----------
    pulls, slacks
        A row for each row of X, with each lane's pull, and its slack at the last visit.
    estimates, violations, pull_sizes
        For each lane: the last sweep's `DualAscent.estimate`, its typical violation, and the sum
        of the pulls' sizes, each times its reach.
    order
        The rows, as the last sweep took them.
    """

    cdef Rows rows
    cdef Terms terms
    cdef const Variable[::1] variables
    cdef const Py_ssize_t[::1] codes
    cdef const int64_t[::1] weighted
    cdef Py_ssize_t first, n_lanes
    cdef Course courses[MOST_LANES]
    cdef Table table
    cdef uint64_t rng
    cdef readonly object combinations, pulls, slacks, estimates, violations, pull_sizes, order

    def __cinit__(self, Rows rows not None, terms, variables, codes, Py_ssize_t first,
                  Py_ssize_t n_lanes, uint64_t seed):
        if n_lanes < 2:
            raise ValueError("a joint sweep needs two classes or more")
        self.combinations = new_table(&self.table, rows.n_features, n_lanes, np.float32)
        self.rows, self.terms, self.variables = rows, ascent.as_terms(terms), variables
        self.codes, self.first, self.n_lanes, self.rng = codes, first, n_lanes, seed
        self.weighted = np.flatnonzero(variables["reach"]).astype(np.int64, copy=False)
        self.order = np.empty(self.weighted.shape[0], np.int64)
        self.pulls, self.slacks = np.zeros((2, rows.n_rows, n_lanes), np.float32)
        self.estimates, self.violations, self.pull_sizes = np.zeros((3, n_lanes))
        for k in range(n_lanes):
            self.courses[k].stiffness = terms.stiffness

    def course(self, Py_ssize_t lane):
        if not 0 <= lane < self.n_lanes:
            raise IndexError(lane)
        return self.courses[lane]

    def count_within(self, const double[::1] limits not None):
        """Return for each lane how many rows with weight have a slack of at most its limit."""
        if limits.shape[0] != self.n_lanes:
            raise ValueError("each lane needs a limit")
        result = np.zeros(self.n_lanes, np.int64)
        cdef int64_t[::1] counts = result
        cdef const float[:, ::1] slacks = self.slacks
        cdef Py_ssize_t t, k
        with nogil:
            for t in range(self.weighted.shape[0]):
                for k in range(limits.shape[0]):
                    counts[k] += slacks[self.weighted[t], k] <= limits[k]
        return result

    def sweep(self):
        """Visit every row that has weight."""
        cdef const Matrix* X = &self.rows.matrix
        cdef const LaneOps* ops = select_lane_ops(True, X.avx2)
        cdef float[:, ::1] pulls = self.pulls, slacks = self.slacks
        cdef int64_t[::1] order = self.order
        cdef Py_ssize_t t, i, k, count = order.shape[0], work = 0
        cdef double products[MOST_LANES]
        cdef double changes[MOST_LANES]
        cdef double sizes[MOST_LANES]
        cdef double fraction, slack
        cdef Terms terms = self.terms
        cdef Variable variable
        cdef Row row, upcoming
        for k in range(MOST_LANES):
            changes[k] = sizes[k] = 0
        with nogil:
            shuffle_runs(&self.rng, &self.weighted[0], count, ascent.run_length(self.rows, count),
                         &order[0])
            for t in range(count):
                i = order[min(t + SCALARS_AHEAD, count - 1)]
                prefetch_start(X, i)
                prefetch(&self.variables[i].reach)
                prefetch(&self.codes[i])
                prefetch(&pulls[i, 0])
                prefetch(&slacks[i, 0])
                upcoming = get_row(X, order[min(t + ROW_AHEAD, count - 1)])
                i = order[t]
                row, variable = get_row(X, i), self.variables[i]

                fraction = ascent.fraction_seen(&terms, t, count)
                ops.dot(&row, X.storage, &self.table, terms.shrinkage * fraction, products,
                        &upcoming)
                for k in range(self.n_lanes):
                    variable.target = 1 if self.codes[i] == self.first + k else -1
                    variable.pull = pulls[i, k]
                    changes[k] = ascent.step(&terms, &self.courses[k], &variable, products[k],
                                             fraction, 1, 1, &slack)
                    pulls[i, k], slacks[i, k] = <float> variable.pull, <float> slack
                    sizes[k] += variable.reach * fabs(variable.pull)
                ops.add(&row, X.storage, &self.table, changes)
                poll_lanes(&work, &row, self.n_lanes)
        self.terms.head_start = 0
        for k in range(self.n_lanes):
            self.estimates[k], self.pull_sizes[k] = self.courses[k].gap, sizes[k]
            self.violations[k] = ascent.end_sweep(&terms, &self.courses[k])

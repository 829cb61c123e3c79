"""Sweeps of SDCA for several classes at once, in single precision.

The classes' weights of a feature lie side by side, so one read of a row scores it for them all.
Each class takes the steps of `sdca_step.pxd`, in one common order and without shrinking.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint64_t

from ..core.multivector cimport (
    MAX_OUTPUTS, Table, TableOps, new_table, poll_outputs, select_table_ops,
)
from ..core.rng cimport shuffle_runs
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, get_row, prefetch, prefetch_start,
)
from . cimport sdca_step
from .metric cimport Metric, buffer_size, measure_row, scaled_storage
from .sdca_step cimport Parameters, SweepState, Variable

import numpy as np


@cython.final
cdef class BatchedCoordinates:
    """Output k has the target 1 in the rows whose code is `first + k`, and -1 in the others.

    `variables` gives the rest of what is known of the rows.

    Attributes
    ----------
    dual_coef, kkt_margins
        A row for each row of X, with each output's u, and its KKT margin at the last visit.
    estimates, violations, dual_sizes
        For each output: the last sweep's `DualCoordinates.estimate`, its typical violation, and
        sum_i C_i |u_i|.
    order
        The rows, as the last sweep took them.
    """

    cdef Rows rows
    cdef Parameters parameters
    cdef const Variable[::1] variables
    cdef const Py_ssize_t[::1] codes
    cdef const int64_t[::1] weighted
    cdef Py_ssize_t first, n_outputs
    cdef SweepState states[MAX_OUTPUTS]
    cdef Table table
    cdef uint64_t rng
    cdef readonly object v, dual_coef, kkt_margins, estimates, violations, dual_sizes, order

    def __cinit__(self, Rows rows not None, parameters, variables, codes, Py_ssize_t first,
                  Py_ssize_t n_outputs, uint64_t seed):
        if n_outputs < 2:
            raise ValueError("a batched sweep needs two classes or more")
        self.v = new_table(&self.table, rows.n_features, n_outputs, np.float32)
        self.rows, self.variables = rows, variables
        self.parameters = sdca_step.as_parameters(parameters)
        self.codes, self.first, self.n_outputs, self.rng = codes, first, n_outputs, seed
        self.weighted = np.flatnonzero(variables["C"]).astype(np.int64, copy=False)
        self.order = np.empty(self.weighted.shape[0], np.int64)
        self.dual_coef, self.kkt_margins = np.zeros((2, rows.n_rows, n_outputs), np.float32)
        self.estimates, self.violations, self.dual_sizes = np.zeros((3, n_outputs))
        for k in range(n_outputs):
            self.states[k].rho = parameters.rho

    def state(self, Py_ssize_t output):
        if not 0 <= output < self.n_outputs:
            raise IndexError(output)
        return self.states[output]

    def count_within(self, const double[::1] limits not None):
        """Return for each output how many weighted rows have a margin within its limit."""
        if limits.shape[0] != self.n_outputs:
            raise ValueError("each output needs a limit")
        result = np.zeros(self.n_outputs, np.int64)
        cdef int64_t[::1] counts = result
        cdef const float[:, ::1] kkt_margins = self.kkt_margins
        cdef Py_ssize_t t, k
        with nogil:
            for t in range(self.weighted.shape[0]):
                for k in range(limits.shape[0]):
                    counts[k] += kkt_margins[self.weighted[t], k] <= limits[k]
        return result

    def sweep(self, const float[::1] scales=None):
        """Visit every row that has weight; with `scales`, in the metric of `metric.pxd`."""
        if scales is not None and scales.shape[0] != self.rows.n_features:
            raise ValueError("the metric does not match the columns")
        cdef double[::1] buffer = np.empty(buffer_size(self.rows))
        cdef Metric metric = Metric(NULL, NULL, &buffer[0], NULL)
        if scales is not None:
            metric.scales = &scales[0]
        cdef const Matrix* X = &self.rows.matrix
        cdef const TableOps* ops = select_table_ops(True, X.avx2)
        cdef float[:, ::1] dual_coef = self.dual_coef, kkt_margins = self.kkt_margins
        cdef int64_t[::1] order = self.order
        cdef Py_ssize_t t, i, k, count = order.shape[0], work = 0
        cdef double products[MAX_OUTPUTS]
        cdef double changes[MAX_OUTPUTS]
        cdef double sizes[MAX_OUTPUTS]
        cdef double fraction, margin
        cdef Parameters parameters = self.parameters
        cdef Variable variable
        cdef Row row, scaled, upcoming
        cdef int storage = X.storage if scales is None else scaled_storage(X.storage)
        for k in range(MAX_OUTPUTS):
            changes[k] = sizes[k] = 0
        with nogil:
            shuffle_runs(&self.rng, &self.weighted[0], count,
                         sdca_step.run_length(self.rows, count), &order[0])
            for t in range(count):
                i = order[min(t + SCALARS_AHEAD, count - 1)]
                prefetch_start(X, i)
                prefetch(&self.variables[i].C)
                prefetch(&self.codes[i])
                prefetch(&dual_coef[i, 0])
                prefetch(&kkt_margins[i, 0])
                upcoming = get_row(X, order[min(t + ROW_AHEAD, count - 1)])
                i = order[t]
                scaled = row = get_row(X, i)
                variable = self.variables[i]
                if metric.scales != NULL:
                    variable.squared_norm = measure_row(self.rows, &row, variable.squared_norm,
                                                        &metric, &scaled)

                fraction = sdca_step.fraction_seen(&parameters, t, count)
                ops.dot(&scaled, storage, &self.table, parameters.threshold * fraction, products,
                        &upcoming)
                for k in range(self.n_outputs):
                    variable.target = 1 if self.codes[i] == self.first + k else -1
                    variable.u = dual_coef[i, k]
                    changes[k] = sdca_step.step(&parameters, &self.states[k], &variable,
                                                products[k], fraction, 1, 1, &margin)
                    dual_coef[i, k], kkt_margins[i, k] = <float> variable.u, <float> margin
                    sizes[k] += variable.C * fabs(variable.u)
                ops.add(&row, X.storage, &self.table, changes)
                poll_outputs(&work, &row, self.n_outputs)
        self.parameters.t0 = 0
        for k in range(self.n_outputs):
            self.estimates[k], self.dual_sizes[k] = self.states[k].gap, sizes[k]
            self.violations[k] = sdca_step.end_sweep(&parameters, &self.states[k])

"""Sweeps of SDCA for several classifiers at once, in single precision.

The outputs' weights of a feature lie side by side, so one read of a row scores it for them all.
Each output takes the steps of `sdca_step.pxd`, in one common order. A row is skipped only while
its dual variables are all zero, and no output's score can have drifted across its KKT margin.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from ..core.multivector cimport (
    MAX_OUTPUTS, Table, TableOps, new_table, poll_outputs, select_table_ops,
)
from ..core.rng cimport shuffle_runs
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, get_row, prefetch, prefetch_pages, prefetch_start,
)
from . cimport sdca_step
from .loss cimport LOGISTIC
from .metric cimport Metric, buffer_size, measure_row, scaled_storage
from .sdca_step cimport Parameters, SweepState

import numpy as np


cdef extern from "batched_sdca.h" nogil:
    ctypedef struct Batch "ms_batch":
        float upper, smoothing, centre_norm
        bint logistic
        int width

    ctypedef struct BatchRow "ms_batch_row":
        float C, squared_norm, along_centre
        uint32_t labels

    ctypedef struct BatchState "ms_batch_state":
        float multiplier[MAX_OUTPUTS]
        float rho[MAX_OUTPUTS]
        float dual_sum[MAX_OUTPUTS]
        float along_centre[MAX_OUTPUTS]
        float patience[MAX_OUTPUTS]
        float priority[MAX_OUTPUTS]
        float gap[MAX_OUTPUTS]
        float squared_violation[MAX_OUTPUTS]
        float n_moved[MAX_OUTPUTS]
        float objective[MAX_OUTPUTS]

    ctypedef struct Visit "ms_batch_visit":
        int32_t wait
        float move

    ctypedef struct BatchOps "ms_batch_ops":
        Visit (*step)(const Batch* batch, BatchState* state, const BatchRow* row,
                      const double* products, float fraction, float* u, double* changes,
                      float* margins) noexcept nogil

    const BatchOps* select_batch_ops "ms_select_batch_ops"(bint avx2)

ROW = np.dtype([("C", "f4"), ("squared_norm", "f4"), ("along_centre", "f4"), ("labels", "u4")])
VISIT = np.dtype([("wait", "i4"), ("move", "f4")])

cdef enum:
    FLUSH_INTERVAL = 1 << 12  # rows whose terms are summed in single precision
    STEP_ENTRIES = 30  # a step costs as much as this many of its row's entries
# A spare output has this intercept and no row with the target 1, so it has nothing to learn.
cdef float SPARE_INTERCEPT = -1e6
# A row waits as if its scores drifted by this part of the last typical violation each sweep. Later
# violations are smaller, and their effects partly cancel.
cdef double DRIFT_FACTOR = 0.5


@cython.final
cdef class BatchedCoordinates:
    """Output k has the target 1 in the rows whose labels have bit k set, and -1 in the others.

    `given` has a `ROW` for each row. The loss must be margin-based.

    Attributes
    ----------
    v, dual_coef
        Tables with a row for each column of X, and for each of its rows.
    estimates, violations, objectives, n_moved
        For each output, of the last sweep: `DualCoordinates.estimate`, the typical violation,
        about the dual objective over l2, and the rows that were active.
    order
        The rows, as the last sweep took them.
    """

    cdef Rows rows
    cdef Parameters parameters
    cdef Batch batch
    cdef BatchState lanes
    cdef SweepState states[MAX_OUTPUTS]
    cdef const BatchRow[::1] given
    cdef Visit[::1] visits  # a row without weight has a wait of -1
    cdef Table table, duals
    cdef uint64_t rng
    cdef double[::1] objective_sums
    cdef readonly Py_ssize_t n_outputs, n_sweeps
    cdef readonly object v, dual_coef, estimates, violations, objectives, n_moved, order

    def __cinit__(self, Rows rows not None, parameters, const BatchRow[::1] given not None,
                  Py_ssize_t n_outputs, uint64_t seed):
        if n_outputs < 2 or not parameters.loss.margin_based:
            raise ValueError("a batched sweep needs two classifiers or more")
        if given.shape[0] != rows.n_rows:
            raise ValueError("the labels do not match the rows")
        self.v = new_table(&self.table, rows.n_features, n_outputs, np.float32)
        self.dual_coef = new_table(&self.duals, rows.n_rows, n_outputs, np.float32)
        self.rows, self.n_outputs, self.rng = rows, n_outputs, seed
        self.parameters = sdca_step.as_parameters(parameters)
        self.batch.upper, self.batch.smoothing = parameters.loss.upper, parameters.loss.smoothing
        self.batch.logistic = self.parameters.loss.family == LOGISTIC
        self.batch.centre_norm, self.batch.width = parameters.centre_norm, self.table.width
        self.given, self.visits = given, np.zeros(rows.n_rows, VISIT)
        cdef Py_ssize_t i, k
        for i in range(rows.n_rows):
            self.visits[i].wait = 0 if given[i].C else -1
        self.estimates, self.violations, self.objectives, self.n_moved = np.zeros((4, n_outputs))
        self.objective_sums = self.objectives
        for k in range(n_outputs):
            self.states[k].rho, self.lanes.priority[k] = parameters.rho, 1
        for k in range(n_outputs, MAX_OUTPUTS):
            self.lanes.multiplier[k], self.lanes.patience[k] = SPARE_INTERCEPT, 1

    def state(self, Py_ssize_t output):
        if not 0 <= output < self.n_outputs:
            raise IndexError(output)
        return self.states[output]

    def set_state(self, Py_ssize_t output, SweepState state):
        if not 0 <= output < self.n_outputs:
            raise IndexError(output)
        self.states[output] = state

    def prioritise(self, const double[::1] priorities not None):
        """Say how much each output counts in a row's move."""
        if priorities.shape[0] != self.n_outputs:
            raise ValueError("each output needs a priority")
        for k in range(self.n_outputs):
            self.lanes.priority[k] = <float> priorities[k]

    def sweep(self, const float[::1] scales=None, share=None):
        """Visit the rows that are due; with `scales`, in the metric of `metric.pxd`.

        Given a `share`, visit instead those rows of the last sweep whose move for each entry was
        more than that part of the mean.
        """
        cdef Py_ssize_t k
        cdef int64_t[::1] due = self._due_rows() if share is None else self._moving_rows(share)
        self.order = np.empty(due.shape[0], np.int64)
        cdef int64_t[::1] order = self.order
        self.objectives[:] = 0
        if due.shape[0]:
            shuffle_runs(&self.rng, &due[0], due.shape[0],
                         sdca_step.run_length(self.rows, due.shape[0]), &order[0])
            self._visit(order, scales, None)
        self.parameters.t0 = 0
        self.n_sweeps += 1
        for k in range(self.n_outputs):
            self.estimates[k], self.n_moved[k] = self.states[k].gap, self.states[k].n_moved
            self.violations[k] = sdca_step.end_sweep(&self.parameters, &self.states[k])
            if share is None:
                self.lanes.patience[k] = <float> (1 / (DRIFT_FACTOR * self.violations[k] + 1e-9))

    def kkt_margins(self, const float[::1] scales=None):
        """Return a table of how far each row with weight is from moving, for each output."""
        result = np.zeros_like(self.dual_coef)
        weighted = np.flatnonzero(np.asarray(self.visits)["wait"] >= 0)
        self._visit(weighted.astype(np.int64, copy=False), scales, result)
        return result

    cdef _due_rows(self):
        result = np.empty(self.rows.n_rows, np.int64)
        cdef int64_t[::1] due = result
        cdef Py_ssize_t i, count = 0
        with nogil:
            for i in range(self.rows.n_rows):
                due[count] = i
                count += self.visits[i].wait == 0
                self.visits[i].wait -= self.visits[i].wait > 0
                self.visits[i].move = 0
        return result[:count]

    cdef _moving_rows(self, double share):
        result = np.empty(self.rows.n_rows, np.int64)
        cdef int64_t[::1] due = result
        cdef const Matrix* X = &self.rows.matrix
        cdef Py_ssize_t i, count = 0, n_entries = 1
        cdef double total = 0, limit
        with nogil:
            for i in range(self.rows.n_rows):
                total += self.visits[i].move
                n_entries += (self.visits[i].move > 0) * (get_row(X, i).length + STEP_ENTRIES)
            limit = share * total / n_entries
            for i in range(self.rows.n_rows):
                due[count] = i
                count += self.visits[i].move > limit * (get_row(X, i).length + STEP_ENTRIES)
                self.visits[i].move = 0
        return result[:count]

    cdef int _visit(self, const int64_t[::1] order, const float[::1] scales,
                    float[:, ::1] kkt_margins) except -1:
        """Take a step on each of these rows; or given `kkt_margins`, only fill those in."""
        if scales is not None and scales.shape[0] != self.rows.n_features:
            raise ValueError("the metric does not match the columns")
        cdef double[::1] buffer = np.empty(buffer_size(self.rows))
        cdef Metric metric = Metric(NULL, NULL, &buffer[0], NULL)
        if scales is not None:
            metric.scales = &scales[0]
        cdef const Matrix* X = &self.rows.matrix
        cdef const TableOps* ops = select_table_ops(True, X.avx2)
        cdef const BatchOps* steps = select_batch_ops(X.avx2)
        cdef float* dual_coef = <float*> self.duals.numbers
        cdef Py_ssize_t t, i, k, count = order.shape[0], width = self.table.width, work = 0
        cdef double products[MAX_OUTPUTS]
        cdef double changes[MAX_OUTPUTS]
        cdef float spare[MAX_OUTPUTS]
        cdef double fraction
        cdef BatchState unused
        cdef BatchRow given
        cdef Row row, scaled, upcoming
        cdef int storage = X.storage if scales is None else scaled_storage(X.storage)
        cdef bint stepping = kkt_margins is None
        with nogil:
            self._load_lanes()
            for t in range(count):
                i = order[min(t + SCALARS_AHEAD, count - 1)]
                prefetch_start(X, i)
                prefetch(&self.given[i])
                prefetch(&self.visits[i])
                prefetch(dual_coef + i * width)
                prefetch(dual_coef + i * width + width - 1)
                prefetch_pages(X, order[min(t + SCALARS_AHEAD // 2, count - 1)])
                upcoming = get_row(X, order[min(t + ROW_AHEAD, count - 1)])
                i = order[t]
                scaled = row = get_row(X, i)
                given = self.given[i]
                if metric.scales != NULL:
                    given.squared_norm = <float> measure_row(self.rows, &row, given.squared_norm,
                                                             &metric, &scaled)

                fraction = sdca_step.fraction_seen(&self.parameters, t, count)
                ops.dot(&scaled, storage, &self.table, self.parameters.threshold * fraction,
                        products, &upcoming)
                if stepping:
                    self.visits[i] = steps.step(&self.batch, &self.lanes, &given, products,
                                                <float> fraction, dual_coef + i * width, changes,
                                                spare)
                    ops.add(&row, X.storage, &self.table, changes)
                    if (t + 1) % FLUSH_INTERVAL == 0 or t + 1 == count:
                        self._flush_lanes()
                else:
                    unused = self.lanes
                    for k in range(width):
                        spare[k] = dual_coef[i * width + k]
                    steps.step(&self.batch, &unused, &given, products, <float> fraction, spare,
                               changes, &kkt_margins[i, 0])
                poll_outputs(&work, &row, self.n_outputs)
        return 0

    cdef void _load_lanes(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_outputs):
            self.lanes.multiplier[k] = <float> self.states[k].multiplier
            self.lanes.rho[k] = <float> self.states[k].rho
            self.lanes.dual_sum[k] = <float> self.states[k].dual_sum
            self.lanes.along_centre[k] = <float> self.states[k].along_centre

    cdef void _flush_lanes(self) noexcept nogil:
        cdef BatchState* lanes = &self.lanes
        cdef Py_ssize_t k
        for k in range(self.n_outputs):
            self.states[k].dual_sum = lanes.dual_sum[k]
            self.states[k].along_centre = lanes.along_centre[k]
            self.states[k].gap += lanes.gap[k]
            self.states[k].squared_violation += lanes.squared_violation[k]
            self.states[k].n_moved += lanes.n_moved[k]
            self.objective_sums[k] += lanes.objective[k]
            lanes.gap[k] = lanes.squared_violation[k] = lanes.n_moved[k] = lanes.objective[k] = 0

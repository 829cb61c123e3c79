"""The oracle of the limited-budget lasso, which sees only a few features of each sample.

For the loss (y - <w, x>)^2 / 2, a block's gradient is (<w, x> - y) x[block]. The inner product is
estimated without bias from `n_probes` features drawn uniformly: n_features times the mean w_j x_j.
"""

from libc.stdint cimport int64_t, uint64_t

from .oracles cimport Oracle, QueryPoint
from ..core.rng cimport random_below, shuffle_items
from ..core.rows cimport Matrix, Row, Rows, entry_column, entry_value, get_row
from ..core.vector cimport all_finite

import numpy as np

from ..core.faults import EvaluationError, as_floats, call


cdef class Features:
    """Reads features through `function(sample, columns)`, and counts them."""

    cdef object function
    cdef bint compiled
    cdef readonly int64_t n_read

    def __init__(self, function):
        self.function = function

    cdef int read(self, Py_ssize_t sample, const int64_t* columns, Py_ssize_t count,
                  double* values) except -1 nogil:
        with gil:
            return self.ask(sample, np.array(<const int64_t[:count]> columns), values)

    cdef int ask(self, sample, columns, double* values) except -1:
        cdef Py_ssize_t k, count = len(columns)
        answer = call("X", self.function, sample, columns)
        what = f"X's answer for sample {sample}"
        cdef const double[::1] given = as_floats(what, answer, (count,))
        for k in range(count):
            values[k] = given[k]
        return 0


cdef class StoredFeatures(Features):
    cdef Rows rows

    def __init__(self, Rows rows not None):
        self.rows, self.compiled = rows, True

    cdef int read(self, Py_ssize_t sample, const int64_t* columns, Py_ssize_t count,
                  double* values) except -1 nogil:
        cdef const Matrix* X = &self.rows.matrix
        cdef Row row = get_row(X, sample)
        cdef Py_ssize_t k
        for k in range(count):
            values[k] = value_at(X, &row, columns[k], self.rows.n_unordered == 0)
        return 0


cdef inline double value_at(const Matrix* X, const Row* row, int64_t column,
                            bint ordered) noexcept nogil:
    cdef Py_ssize_t k, low = 0, high = row.length
    cdef double value = 0
    if X.starts == NULL:
        return entry_value(row, column, X.storage)
    while ordered and high - low > 1:
        k = (low + high) // 2
        low, high = (k, high) if entry_column(row, k, X.storage) <= column else (low, k)
    for k in range(low, high):
        if entry_column(row, k, X.storage) == column:
            value += entry_value(row, k, X.storage)
    return value


cdef class BudgetOracle(Oracle):
    """Each call uses up one sample. Samples come in a new random order in each pass."""

    cdef Features features
    cdef const double[::1] targets
    cdef int64_t[::1] order, columns
    cdef double[::1] values
    cdef Py_ssize_t n_features, n_probes, position
    cdef uint64_t rng

    def __init__(self, Features features not None, targets, n_features, longest_block, n_probes,
                 uint64_t seed):
        self.features, self.targets, self.compiled = features, targets, features.compiled
        self.n_features, self.n_probes, self.rng = n_features, n_probes, seed
        self.order = np.arange(len(targets), dtype=np.int64)
        self.columns = np.empty(longest_block + n_probes, np.int64)
        self.values = np.empty(longest_block + n_probes)

    cdef Py_ssize_t observe(self, Py_ssize_t n_chosen, Py_ssize_t n_random) except -1 nogil:
        """Read the next sample at the first `n_chosen` of `columns`, then at random ones."""
        cdef Py_ssize_t k, sample
        if self.position == 0:
            shuffle_items(&self.rng, &self.order[0], self.order.shape[0])
        sample = self.order[self.position]
        self.position = (self.position + 1) % self.order.shape[0]
        for k in range(n_chosen, n_chosen + n_random):
            self.columns[k] = random_below(&self.rng, self.n_features)
        self.features.read(sample, &self.columns[0], n_chosen + n_random, &self.values[0])
        self.features.n_read += n_chosen + n_random
        return sample

    def sample_values(self):
        """Use up a sample, and return its values in as many random columns as a step may read."""
        self.observe(0, self.values.shape[0])
        return np.array(self.values)

    cdef int evaluate(self, QueryPoint point, Py_ssize_t start, Py_ssize_t stop,
                      double* gradient) except -1 nogil:
        cdef Py_ssize_t k, sample, size = stop - start
        cdef double total = 0, residual
        for k in range(size):
            self.columns[k] = start + k
        sample = self.observe(size, self.n_probes)
        for k in range(size, size + self.n_probes):
            total += point.x[self.columns[k]] * self.values[k]
        residual = total * self.n_features / self.n_probes - self.targets[sample]
        for k in range(size):
            gradient[k] = residual * self.values[k]
        if not all_finite(gradient, size):
            with gil:
                raise EvaluationError("the weights overflowed float64. The steps are too large")
        return 0

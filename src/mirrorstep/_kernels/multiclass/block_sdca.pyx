"""Sweeps of SDCA whose blocks are the rows' points of the simplex.

With C_i = row_weight_i / unit, the kernel keeps  v = sum_i C_i x_i u_i^T,  to which the solver adds
the centre of the metric of `linear/metric.pxd`. For the scores z of row i, a step sets

    multinomial:      p <- argmax  entropy(p) + <z, p> - q |p - p_i|^2 / 2
    Crammer-Singer:   p <- argmax  <z + 1 - e_y, p> - q |p - p_i|^2 / 2

where q = C_i (|x_i|^2 + rho), in the metric. The intercepts are  multipliers + rho dual_sums,  as
in `linear/sdca_step.pxd`.
"""

cimport cython
from libc.stdint cimport int64_t

from ..core.multivector cimport poll_outputs
from ..core.rows cimport (
    ROW_AHEAD, SCALARS_AHEAD, Matrix, Row, Rows, get_row, prefetch, prefetch_pages, prefetch_start,
)
from ..linear.metric cimport Metric, buffer_size, measure_row, scaled_storage
from .simplex cimport Simplex, dot, euclidean_step, load_old, new_simplex, softmax, to_margins
from .wide cimport WideTable, as_table, table_add, table_dot

import numpy as np

# The error of an entropic step, over its length.
cdef double ACCURACY = 0.05
# A class is left as it is if it would move by less than this part of the row's greatest move. Most
# would, and their weights are then not written.
cdef double NEGLIGIBLE_MOVE = 1e-3
# Or by less than this, which keeps subnormal numbers out of single precision.
cdef double LEAST_MOVE = 1e-25


@cython.final
cdef class BlockCoordinates:
    """Without `scales` there is no metric. `dual_coef` changes in place.

    The caller vouches that `codes` are columns of it.

    Attributes
    ----------
    gaps
        For each row, about its Fenchel-Young gap at the last visit; or, if it rested at the true
        class's vertex, minus its margin to spare.
    """

    cdef Rows rows
    cdef const int64_t[::1] codes
    cdef const double[::1] C, multipliers, offsets
    cdef const float[::1] scales
    cdef double[:, ::1] dual_coef
    cdef bint entropic
    cdef double rho, threshold
    cdef readonly object gaps

    def __cinit__(self, Rows rows not None, codes, C, dual_coef, bint entropic, multipliers,
                  double rho, double threshold, scales, offsets):
        self.rows, self.codes, self.C, self.dual_coef = rows, codes, C, dual_coef
        self.entropic, self.multipliers, self.rho = entropic, multipliers, rho
        self.threshold, self.scales, self.offsets = threshold, scales, offsets
        self.gaps = np.zeros(rows.n_rows)
        widths = {len(each) for each in (scales, offsets) if each is not None}
        if not (len(codes) == len(C) == len(dual_coef) == rows.n_rows
                and len(multipliers) == dual_coef.shape[1] and widths <= {rows.n_features}):
            raise ValueError("the arrays do not match the rows and the classes")

    def sweep(self, const int64_t[::1] order not None, v, double[::1] dual_sums not None,
              double least_gap=0, double aggregation=1, double sigma=1):
        """Visit the rows in `order`, and move those whose gap exceeds `least_gap`.

        For CoCoA+, `v` and `dual_sums` take each change `aggregation` times, and q is taken `sigma`
        times. Threads may sweep different rows at once, each with copies of those two.

        Returns the sums over the rows, as they were met, of C_i loss_i and of C_i <u_i, z_i>.
        """
        cdef const Matrix* X = &self.rows.matrix
        cdef Py_ssize_t t, i, k, y, last = order.shape[0] - 1, work = 0
        cdef Py_ssize_t n_classes = self.dual_coef.shape[1]
        cdef WideTable table = as_table(v, self.rows)
        if not n_classes == dual_sums.shape[0] <= table.width < n_classes + 8:
            raise ValueError("the weights do not match the classes")
        cdef Simplex simplex
        _memory = new_simplex(&simplex, n_classes, X.avx2)
        cdef double[:, ::1] buffers = np.empty((2, buffer_size(self.rows)))
        cdef Metric metric = Metric(NULL, NULL, &buffers[0, 0], &buffers[1, 0])
        cdef int dot_storage = X.storage, add_storage = X.storage
        if self.scales is not None:
            metric.scales, dot_storage = &self.scales[0], scaled_storage(X.storage)
            if self.offsets is not None:
                metric.offsets, add_storage = &self.offsets[0], dot_storage
        cdef const double[::1] squared_norms = self.rows.squared_norms
        cdef double[::1] gaps = self.gaps, changes = np.zeros(table.width)
        cdef double* u
        cdef double norm, q, top, own, product, loss_sum = 0, product_sum = 0
        cdef Row row, scaled, upcoming
        with nogil:
            for t in range(last + 1):
                i = order[min(t + SCALARS_AHEAD, last)]
                prefetch_start(X, i)
                prefetch(&self.C[i])
                prefetch(&self.codes[i])
                prefetch(&squared_norms[i])
                prefetch(&gaps[i])
                prefetch_pages(X, order[min(t + SCALARS_AHEAD // 2, last)])
                i = order[min(t + ROW_AHEAD, last)]
                upcoming = get_row(X, i)
                for k in range(0, min(n_classes, 128), 8):
                    prefetch(&self.dual_coef[i, k])
                i = order[t]
                row, y, u = get_row(X, i), self.codes[i], &self.dual_coef[i, 0]
                scaled, norm = row, squared_norms[i]
                if metric.scales != NULL:
                    norm = measure_row(self.rows, &row, norm, &metric, &scaled)
                q = sigma * self.C[i] * (norm + self.rho)
                table_dot(&table, &scaled, dot_storage, self.threshold, simplex.scores, &upcoming)
                poll_outputs(&work, &row, n_classes)
                for k in range(n_classes):
                    simplex.scores[k] += self.multipliers[k] + self.rho * dual_sums[k]
                load_old(&simplex, u, y)
                own = simplex.scores[y]
                product = own - dot(&simplex, simplex.old, simplex.scores) if u[y] else 0
                product_sum += self.C[i] * product

                if self.entropic:
                    top = softmax(&simplex)
                    loss_sum += self.C[i] * (top - own)
                    gaps[i] = simplex.ops.divergence(simplex.p, simplex.old, simplex.size)
                    if not gaps[i] > least_gap:
                        continue
                    simplex.ops.entropic_step(simplex.scores, top, simplex.old, q, ACCURACY,
                                              simplex.p, simplex.work, simplex.size)
                else:
                    gaps[i] = top = to_margins(&simplex, y)
                    loss_sum += self.C[i] * max(top, 0.0)
                    if u[y] != 0:
                        gaps[i] = max(top, 0.0) - (u[y] - product)
                    if not gaps[i] > least_gap:
                        continue
                    euclidean_step(&simplex, max(top, 0.0), q)

                move(&simplex, u, y, aggregation * self.C[i], &changes[0])
                for k in range(n_classes):
                    dual_sums[k] += changes[k]
                table_add(&table, &row, add_storage, &changes[0])
        return np.array([loss_sum, product_sum])


cdef inline void move(Simplex* simplex, double* u, Py_ssize_t y, double factor,
                      double* changes) noexcept nogil:
    """Move `u` to the new point, and set `changes` to `factor` times its move."""
    cdef double* p = simplex.p
    cdef double before = u[y], others = simplex.ops.keep_large_moves(
        p, simplex.old, y, NEGLIGIBLE_MOVE, LEAST_MOVE, simplex.size)
    cdef Py_ssize_t k
    for k in range(simplex.n_classes):
        changes[k] = factor * (simplex.old[k] - p[k])
    for k in range(simplex.n_classes):
        u[k] = -p[k]
    changes[y], u[y] = factor * (others - before), others

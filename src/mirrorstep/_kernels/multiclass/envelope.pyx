"""The derivatives of a loss over all classes, for Newton's method.

The multinomial loss is smooth, and has a `mu` of zero. Crammer and Singer's is replaced by its
Moreau envelope, whose gradient is a Euclidean step of 1 / mu from the `multipliers`.
"""

from libc.math cimport log1p
from libc.stdint cimport int64_t

from .simplex cimport Simplex, dot, euclidean_step, load_old, new_simplex, softmax, to_margins

import numpy as np


cdef int check_shapes(const int64_t[::1] codes, const double[::1] row_weights,
                      const double[:, ::1] scores, const double[:, ::1] other) except -1:
    if not (codes.shape[0] == row_weights.shape[0] == scores.shape[0] == other.shape[0]
            and scores.shape[1] == other.shape[1]):
        raise ValueError("the scores do not match the rows")
    return 0


cdef inline double maximise(Simplex* simplex, Py_ssize_t y, const double* multipliers,
                            double mu) noexcept nogil:
    """Set `p` to the gradient plus e_y. Return the logsumexp, or else the loss."""
    if not mu:
        return softmax(simplex)
    cdef double loss = max(to_margins(simplex, y), 0.0)
    load_old(simplex, multipliers, y)
    euclidean_step(simplex, loss, mu)
    return loss


def derivatives(const int64_t[::1] codes not None, const double[::1] row_weights not None,
                const double[:, ::1] scores not None, const double[:, ::1] multipliers not None,
                double mu, bint avx2):
    """Return minus the gradients, and the weighted sums of: the true loss, its Fenchel-Young gap
    with those gradients, and the proximal term.
    """
    check_shapes(codes, row_weights, scores, multipliers)
    cdef Py_ssize_t i, k, y, n_classes = scores.shape[1]
    cdef double value, others, total = 0, gap = 0, proximal_term = 0
    cdef Simplex simplex
    _memory = new_simplex(&simplex, n_classes, avx2)
    result = np.zeros((scores.shape[0], n_classes))
    cdef double[:, ::1] u = result
    with nogil:
        for i in range(scores.shape[0]):
            if row_weights[i] == 0:
                continue
            y, others = codes[i], 0
            for k in range(n_classes):
                simplex.scores[k] = scores[i, k] - scores[i, y]
            value = maximise(&simplex, y, &multipliers[i, 0], mu)
            if mu:
                gap += row_weights[i] * (value - dot(&simplex, simplex.p, simplex.scores))
                for k in range(n_classes):
                    simplex.old[k] -= simplex.p[k]
                proximal_term += row_weights[i] * mu / 2 * dot(&simplex, simplex.old, simplex.old)
            simplex.p[y] = 0
            for k in range(n_classes):
                u[i, k] = -simplex.p[k]
                others += simplex.p[k]
            u[i, y] = others
            if not mu and others < 1e-3:  # a small loss has few digits in the logsumexp
                value = -log1p(-others)
            total += row_weights[i] * value
    return result, np.array([total, gap, proximal_term])


def slopes_along(const int64_t[::1] codes not None, const double[::1] row_weights not None,
                 const double[:, ::1] scores not None, const double[:, ::1] multipliers not None,
                 double mu, bint avx2, const double[:, ::1] moves not None,
                 const double[::1] steps not None):
    """Return the slope of the weighted sum of the envelopes at each of `scores + steps moves`."""
    check_shapes(codes, row_weights, scores, multipliers)
    check_shapes(codes, row_weights, scores, moves)
    cdef Py_ssize_t i, k, s, y, n_classes = scores.shape[1]
    cdef Simplex simplex
    _memory = new_simplex(&simplex, n_classes, avx2)
    result = np.zeros(steps.shape[0])
    cdef double[::1] slopes = result, move = np.zeros(simplex.size)
    with nogil:
        for i in range(scores.shape[0]):
            if row_weights[i] == 0:
                continue
            y = codes[i]
            for k in range(n_classes):
                move[k] = moves[i, k] - moves[i, y]
            for s in range(steps.shape[0]):
                for k in range(n_classes):
                    simplex.scores[k] = scores[i, k] + steps[s] * move[k]
                maximise(&simplex, y, &multipliers[i, 0], mu)
                slopes[s] += row_weights[i] * dot(&simplex, simplex.p, &move[0])
    return result

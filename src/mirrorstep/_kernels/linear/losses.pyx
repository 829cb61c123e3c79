"""A loss's pulls and curvatures at all the scores at once."""

from libc.math cimport exp, fabs

from . cimport loss as losses
from .loss cimport Loss
from ..core.summation cimport accumulate

import numpy as np


cdef class SmoothedLoss:
    """The mean of  max over u of  worth(u) - u score - stiffness (u - anchor)^2 / 2.

    With no stiffness that is the loss itself, which must then be smooth. With some, it is the
    augmented Lagrangian's loss, and `anchors` are the multipliers.
    """

    cdef Loss loss
    cdef const double[::1] targets, shares
    cdef const double[::1] anchors
    cdef readonly double stiffness

    def __cinit__(self, loss, targets, shares, anchors=None, double stiffness=0):
        self.loss, self.targets, self.shares = losses.as_loss(loss), targets, shares
        self.anchors, self.stiffness = anchors, stiffness

    cdef inline double pull(self, const Loss* loss, Py_ssize_t i, double score,
                            double* curvature) noexcept nogil:
        cdef double y = self.targets[i], pull, odds
        if loss.logistic:
            odds = exp(-fabs(score))
            curvature[0] = odds / ((1 + odds) * (1 + odds))
            return y * (odds if y * score > 0 else 1) / (1 + odds)
        pull = losses.nearby_pull(loss, y, score, self.anchors[i] if self.stiffness else 0,
                                  self.stiffness)
        curvature[0] = losses.is_free(loss, y, pull) * (1 / (loss.smoothing + self.stiffness))
        return pull

    def derivatives(self, const double[::1] scores):
        """Return each row's pull, its curvature times its share, and the true mean loss and gap."""
        result = np.empty((2, scores.shape[0]))
        cdef double[::1] pulls = result[0], curvatures = result[1]
        cdef Loss loss = self.loss
        cdef double total = 0, gap = 0, curvature, value
        cdef Py_ssize_t i
        with nogil:
            for i in range(scores.shape[0]):
                pulls[i] = self.pull(&loss, i, scores[i], &curvature)
                curvatures[i] = self.shares[i] * curvature
                value = losses.value(&loss, self.targets[i], scores[i])
                total += self.shares[i] * value
                if self.stiffness:
                    value -= losses.worth(&loss, self.targets[i], pulls[i]) - pulls[i] * scores[i]
                    gap += self.shares[i] * value
        return result[0], result[1], total, gap

    def along(self, const double[::1] scores, const double[::1] direction, double step):
        """Return the first two derivatives in `step`, at `scores + step * direction`."""
        cdef Loss loss = self.loss
        cdef double slope = 0, total = 0, curvature, weight
        cdef Py_ssize_t i
        with nogil:
            for i in range(scores.shape[0]):
                weight = self.shares[i] * direction[i]
                slope -= weight * self.pull(&loss, i, scores[i] + step * direction[i], &curvature)
                total += weight * direction[i] * curvature
        return slope, total


def best_pulls(loss, const double[::1] targets, const double[::1] scores):
    """Return minus a subgradient of each row's loss."""
    result = np.empty(scores.shape[0])
    cdef double[::1] pulls = result
    cdef Loss kind = losses.as_loss(loss)
    cdef Py_ssize_t i
    with nogil:
        for i in range(scores.shape[0]):
            pulls[i] = losses.best_pull(&kind, targets[i], scores[i])
    return result


cdef inline double room(const Loss* loss, double pull) noexcept nogil:
    """How freely a pull can move: not at all at a bound or a kink of its worth."""
    cdef double used = fabs(pull) / loss.cap
    return (1 - used) * (fabs(pull) if loss.one_sided or loss.tube else 1 + used)


def rooms(loss, const double[::1] pulls):
    """Return how freely each pull can move."""
    result = np.empty(pulls.shape[0])
    cdef double[::1] out = result
    cdef Loss kind = losses.as_loss(loss)
    cdef Py_ssize_t i
    with nogil:
        for i in range(pulls.shape[0]):
            out[i] = room(&kind, pulls[i])
    return result


def feasible_pulls(loss, const double[::1] targets, const double[::1] shares,
                   const double[:] given, bint balanced):
    """Return pulls near those given that are in range and, if `balanced`, have a mean of zero.

    The dual is flattest in the pulls that have room, so those move first. Scaling down the heavier
    sign removes whatever is left, up to rounding.
    """
    result = np.empty(given.shape[0])
    cdef double[::1] pulls = result
    cdef Loss kind = losses.as_loss(loss)
    cdef double mean = 0, total_room = 0, shift = 0
    cdef double sides[2]
    cdef double lost[2]
    cdef Py_ssize_t i
    with nogil:
        for i in range(pulls.shape[0]):
            pulls[i] = losses.feasible_pull(&kind, targets[i], given[i]) if shares[i] else 0
            if balanced:
                mean += shares[i] * pulls[i]
                total_room += shares[i] * room(&kind, pulls[i])
        if balanced:
            if total_room > 0:
                shift = mean / total_room
            sides[0] = sides[1] = lost[0] = lost[1] = 0
            for i in range(pulls.shape[0]):
                pulls[i] = losses.feasible_pull(&kind, targets[i],
                                                pulls[i] - shift * room(&kind, pulls[i]))
                accumulate(&sides[0], &lost[0], shares[i] * max(-pulls[i], 0.0))
                accumulate(&sides[1], &lost[1], shares[i] * max(pulls[i], 0.0))
            sides[0] += lost[0]
            sides[1] += lost[1]
            mean = min(sides[0], sides[1])
            for i in range(2):
                sides[i] = mean / sides[i] if sides[i] > mean else 1
            for i in range(pulls.shape[0]):
                pulls[i] *= sides[pulls[i] > 0]
    return result

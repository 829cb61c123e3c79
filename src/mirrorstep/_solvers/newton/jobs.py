"""The jobs of Newton's method: the smoothed loss at a point, and along a line."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.losses import SmoothedLoss, feasible_pulls
from ..._objective.linalg import column_gram
from ..._shards.certificate import Balance
from ..._shards.jobs import Job, Visit
from ..._utils.types import Floats


def _smoothed(visit: Visit, anchors: Floats, stiffness: float) -> SmoothedLoss:
    problem = visit.problem
    return SmoothedLoss(problem.loss, problem.targets, problem.shares, anchors, stiffness)


class Reading(NamedTuple):
    loss: float  # the true one
    gap: float  # between that, and the worth of the pulls less their products with the scores
    energy: float  # of the springs
    combination: Floats  # X^T (shares * pulls): minus the smoothed loss's gradient
    balance: Balance
    curvature: float  # the rows' mean
    # If asked for, the moments of the rows about the centre, weighted by their curvature.
    first_moment: Floats
    gram: Floats  # its lower triangle, row by row


@dataclass(frozen=True)
class Measure(Job):
    """The stored pulls are the springs' anchors. With `retie`, they are moved first."""

    coef: Floats
    intercept: float
    stiffness: float
    with_hessian: bool
    retie: float | None = None  # the stiffness that the springs had

    def run(self, visit: Visit) -> tuple[Reading, Floats | None]:
        problem, centre = visit.problem, visit.part.goal.centre
        anchors = feasible_pulls(problem.loss, problem.targets, problem.shares, visit.pulls, False)
        scores = problem.multiply(self.coef) + self.intercept
        if self.retie is not None:
            anchors = _smoothed(visit, anchors, self.retie).derivatives(scores)[0]
        pulls, weights, loss, gap = _smoothed(visit, anchors, self.stiffness).derivatives(scores)
        stretch, curvature = pulls - anchors, float(weights.sum())
        first_moment = gram = np.zeros(0)
        if self.with_hessian:
            first_moment = problem.combine(weights) - curvature * centre
            columns = np.arange(len(centre))
            gram = column_gram(problem.rows, np.flatnonzero(weights), weights, columns, centre)
            gram = gram[np.tril_indices(len(centre))]
        return Reading(
            loss,
            gap,
            self.stiffness / 2 * accurate_dot(problem.shares * stretch, stretch),
            problem.combine(problem.shares * pulls),
            Balance.of(problem, pulls),
            curvature,
            first_moment,
            gram,
        ), None if self.retie is None else anchors


@dataclass(frozen=True)
class Trace(Job):
    """Returns the smoothed loss's slope at each of several steps along a line."""

    coef: Floats
    intercept: float
    change: Floats
    intercept_change: float
    stiffness: float
    steps: Floats

    def run(self, visit: Visit) -> tuple[Floats, None]:
        problem = visit.problem
        anchors = feasible_pulls(problem.loss, problem.targets, problem.shares, visit.pulls, False)
        loss = _smoothed(visit, anchors, self.stiffness)
        scores = problem.multiply(self.coef) + self.intercept
        moves = problem.multiply(self.change) + self.intercept_change
        return np.array([loss.along(scores, moves, step)[0] for step in self.steps]), None

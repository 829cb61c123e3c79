"""The jobs of Newton's method on shards: the smoothed loss at a point, and along a line."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels.linear.losses import SmoothedLoss
from ..._objective.linalg import column_gram
from ..._objective.problem import Problem
from ..._shards.certificate import SignedSums
from ..._shards.jobs import Job, JobContext
from ..._utils.types import Floats
from .smoothing import proximal_term


def _smoothed(problem: Problem, multipliers: Floats, mu: float) -> SmoothedLoss:
    return SmoothedLoss(problem.loss, problem.targets, problem.row_weights, multipliers, mu)


class Derivatives(NamedTuple):
    loss: float  # the true one
    smoothing_gap: float
    proximal_term: float
    XTu: Floats  # minus the smoothed loss's gradient
    signed_sums: SignedSums
    curvature: float  # the rows' mean
    # If asked for, the moments of the rows about the centre, weighted by their curvature.
    first_moment: Floats
    gram: Floats  # its lower triangle, row by row


@dataclass(frozen=True)
class Evaluate(Job):
    """The stored dual variables are the multipliers. With `last_mu`, they are updated first."""

    coef: Floats
    intercept: float
    mu: float
    with_hessian: bool
    last_mu: float | None = None

    def run(self, context: JobContext) -> tuple[Derivatives, Floats | None]:
        problem, centre = context.problem, context.data.spec.centre
        multipliers = problem.clip_duals(context.dual_coef)
        scores = problem.matvec(self.coef) + self.intercept
        if self.last_mu is not None:
            multipliers = problem.loss.prox_conjugate(
                problem.targets, scores, multipliers, self.last_mu
            )
        u, weights, loss, gap = _smoothed(problem, multipliers, self.mu).derivatives(scores)
        curvature = float(weights.sum())
        first_moment = gram = np.zeros(0)
        if self.with_hessian:
            first_moment = problem.rmatvec(weights) - curvature * centre
            columns = np.arange(len(centre))
            gram = column_gram(problem.rows, np.flatnonzero(weights), weights, columns, centre)
            gram = gram[np.tril_indices(len(centre))]
        return Derivatives(
            loss,
            gap,
            proximal_term(self.mu, problem.row_weights, u, multipliers),
            problem.XTu(u),
            SignedSums.of(problem, u),
            curvature,
            first_moment,
            gram,
        ), None if self.last_mu is None else multipliers


@dataclass(frozen=True)
class LineSlopes(Job):
    """Returns the smoothed loss's slope at each of several steps along a line."""

    coef: Floats
    intercept: float
    change: Floats
    intercept_change: float
    mu: float
    steps: Floats

    def run(self, context: JobContext) -> tuple[Floats, None]:
        problem = context.problem
        loss = _smoothed(problem, problem.clip_duals(context.dual_coef), self.mu)
        scores = problem.matvec(self.coef) + self.intercept
        moves = problem.matvec(self.change) + self.intercept_change
        return np.array([loss.along(scores, moves, step)[0] for step in self.steps]), None

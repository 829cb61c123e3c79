"""The first pass of a sharded problem's duality gap. `_objective/certificate.py` has the rest."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels.linear.certificate import accurate_dot
from .._objective.certificate import refine
from .._objective.duality import (
    Check,
    Dual,
    DualSums,
    LossSums,
    interpolate_dual_loss,
    plain_dual,
    plain_error,
    tabulate_dual_loss,
)
from .._objective.problem import NO_COLUMNS, Problem, RowPass
from .._objective.products import both_products
from .._utils.types import Floats, Integers
from .jobs import Job, JobContext, Jobs, PassJob, as_jobs
from .problem import ShardedSpec

# A row's weight is a sample weight times a quotient of sums, and may be off by this many more
# roundings than it would be in memory.
_WEIGHT_ROUNDINGS = 16


class SignedSums(NamedTuple):
    """Weighted sums of the dual variables, from which to work out how to make their mean zero.

    A solver gathers them as it goes, which spares the check a pass. They are only a hint: the
    proof measures what is left of the mean.
    """

    negative: float
    positive: float
    mobility: float

    @classmethod
    def of(cls, problem: Problem, dual_coef: Floats) -> Self:
        mobility = problem.loss.mobility(problem.targets, dual_coef)
        parts = np.maximum(-dual_coef, 0), np.maximum(dual_coef, 0), mobility
        return cls(*(accurate_dot(problem.row_weights, part) for part in parts))

    @property
    def dual_sum(self) -> float:
        return self.positive - self.negative

    def balance(self, problem: Problem, u: Floats) -> Floats:
        """Return one shard's dual variables, moved so that all the shards' sum to about zero."""
        loss, dual_sum = problem.loss, self.dual_sum
        if problem.fit_intercept and dual_sum:
            if abs(dual_sum) <= self.mobility * loss.max_shift:
                u = u - dual_sum / self.mobility * loss.mobility(problem.targets, u)
            else:  # scaling down one sign costs the bound more
                factor = min(self.positive, self.negative) / max(self.positive, self.negative)
                u = np.where((u > 0) == (dual_sum > 0), factor * u, u)
        return problem.clip_duals(u)


class Candidate(NamedTuple):
    """A model, and how each shard finds the dual variables that go with it."""

    coef: Floats
    intercept: float
    signed_sums: SignedSums
    # None to use the stored ones. Else those are multipliers, for a loss smoothed by this much.
    mu: float | None = None

    def dual_coef(self, context: JobContext, scores: Floats | None = None) -> Floats:
        problem, u = context.problem, context.dual_coef
        if self.mu is not None:
            scores = problem.matvec(self.coef) if scores is None else scores
            u = problem.loss.prox_conjugate(problem.targets, scores + self.intercept, u, self.mu)
        return self.signed_sums.balance(problem, u)


class GapSums(NamedTuple):
    losses: LossSums
    duals: DualSums
    dual_loss: Floats
    XTu: Floats
    n_shards: int


@dataclass(frozen=True)
class GapJob(Job):
    candidate: Candidate

    def run(self, context: JobContext) -> tuple[GapSums, None]:
        problem, (coef, intercept, _, mu) = context.problem, self.candidate
        if mu is None:
            u = self.candidate.dual_coef(context)
            factors = problem.row_weights * u
            scores, XTu = both_products(problem.rows, coef, factors, problem.n_threads)
        else:
            u = self.candidate.dual_coef(context, scores := problem.matvec(coef))
            XTu = problem.XTu(u)
        losses = LossSums.plain(problem, coef, intercept, scores)
        return GapSums(
            losses, DualSums.of(problem, u), tabulate_dual_loss(problem, u), XTu, 1
        ), None


@dataclass(frozen=True)
class CandidateJob(Job):
    """A pass with the candidate's dual variables."""

    candidate: Candidate
    function: RowPass

    def run(self, context: JobContext) -> tuple[Any, None]:
        return self.function(context.problem, self.candidate.dual_coef(context)), None


class _Losses(NamedTuple):
    sums: LossSums
    n_shards: int


def _losses(coef: Floats, intercept: float, problem: Problem, dual_coef: Floats) -> _Losses:
    return _Losses(LossSums.plain(problem, coef, intercept, problem.matvec(coef)), 1)


def evaluate_shards(spec: ShardedSpec, coef: Floats, intercept: float, bound: float) -> Jobs[Check]:
    """Return a model's objective, beside a lower bound on the optimum that is known already."""
    losses: _Losses = yield PassJob(partial(_losses, coef, intercept))
    merge_error = plain_error(losses.n_shards + _WEIGHT_ROUNDINGS)
    check = Check(losses.sums.primal(spec.penalty, coef, intercept, merge_error), Dual(bound, 0))
    return (yield from as_jobs(refine(spec, check, NO_COLUMNS, spec.centre, merge_error)))


def certify_shards(spec: ShardedSpec, candidate: Candidate, wide: Integers) -> Jobs[Check]:
    sums: GapSums = yield GapJob(candidate)
    merge_error = plain_error(sums.n_shards + _WEIGHT_ROUNDINGS)  # they were added in any order
    check = Check(
        sums.losses.primal(spec.penalty, candidate.coef, candidate.intercept, merge_error),
        plain_dual(spec, sums.duals, interpolate_dual_loss(sums.dual_loss), sums.XTu, merge_error),
    )
    passes = refine(spec, check, wide, spec.centre, merge_error)
    return (yield from as_jobs(passes, partial(CandidateJob, candidate)))

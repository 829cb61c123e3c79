"""SDCA, a shard at a time. `_kernels/linear/sdca_step.pxd` has the step.

Shards that take turns each climb the true dual in their own variables (Yu, Hsieh, Chang and Lin,
"Large Linear Classification When Data Cannot Fit in Memory"). K shards in parallel each climb a
lower bound, in which their change to the weights counts K times, and the changes are added. That is
CoCoA+ (Ma, Smith, Jaggi, Jordan, Richtarik and Takac, "Adding vs. Averaging in Distributed
Primal-Dual Optimization"). Either way the dual never falls. The intercept is the multiplier of an
augmented Lagrangian.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.sdca import DualCoordinates, make_variables
from ..._objective.penalties import soft_threshold
from ..._objective.problem import Problem
from ..._shards.certificate import Candidate, SignedSums
from ..._shards.jobs import Job, JobContext, Jobs
from ..._shards.problem import ShardedSpec
from ..._shards.statistics import ShardedStats
from ..._utils.seeds import draw_seed
from ..._utils.types import Floats
from ..sharded import ShardedSolver
from .parameters import LOCAL_ACCURACY, LOCAL_EFFORT, SHARDED_MIN_RHO, SHARDED_RHO, StepParameters


class Update(NamedTuple):
    """What some dual variables, or their moves, add to the weights; and sums over them."""

    v: Floats  # XTu / l2
    dual_sum: float  # over l2
    signed_sums: SignedSums
    dual_loss: float
    gap: float  # of the rows, as their first sweep met them

    @classmethod
    def of(cls, problem: Problem, u: Floats, v: Floats, moves: Floats, gap: float) -> Self:
        weights = problem.row_weights
        dual_sum = accurate_dot(weights, moves) / problem.penalty.l2 if problem.fit_intercept else 0
        dual_loss = -accurate_dot(weights, problem.loss.conjugate(problem.targets, u))
        return cls(v, dual_sum, SignedSums.of(problem, u), dual_loss, gap)


@dataclass(frozen=True)
class RebuildWeights(Job):
    """A shard without dual variables takes those of the model, under a loss smoothed by `mu`."""

    coef: Floats
    intercept: float
    mu: float

    def run(self, context: JobContext) -> tuple[Update, Floats]:
        problem, u = context.problem, context.dual_coef
        if self.coef.any() and not u.any():
            scores = problem.matvec(self.coef) + self.intercept
            u = problem.loss.prox_conjugate(problem.targets, scores, u, self.mu)
        u = problem.clip_duals(u)
        return Update.of(problem, u, problem.XTu(u) / problem.penalty.l2, u, math.inf), u


@dataclass(frozen=True)
class SweepJob(Job):
    v: Floats
    dual_sum: float
    multiplier: float
    rho: float
    seed: int

    def run(self, context: JobContext) -> tuple[Update, Floats]:
        problem, spec, n_parallel = context.problem, context.data.spec, context.n_parallel
        # Counting a change K times is the same as a penalty K times weaker.
        l2, n_rows = spec.penalty.l2 / n_parallel, problem.rows.n_rows
        variables = make_variables(problem.targets, problem.row_weights, l2, *context.data.centring)
        variables["u"] = context.dual_coef
        threshold, seed = spec.penalty.l1 / spec.penalty.l2, (self.seed + context.number) % 2**64
        parameters = StepParameters(spec.loss, threshold, spec.centre_norm, *(self.rho,) * 3)
        kernel = DualCoordinates(problem.rows, parameters, variables, seed)
        kernel.load(self.v)
        along_centre = accurate_dot(self.v, spec.centre) if spec.centre_norm else 0
        kernel.state |= {"dual_sum": self.dual_sum, "along_centre": along_centre}
        kernel.shrink(None)
        gaps, steps_left = list[float](), LOCAL_EFFORT * n_rows
        while steps_left > 0 and (not gaps or gaps[-1] > LOCAL_ACCURACY * gaps[0]):
            kernel.state |= {"multiplier": self.multiplier}  # only a whole pass may move it
            steps_left -= max(kernel.advance(n_rows, math.inf), 64)
            gaps.append(max(kernel.estimate, 0))
        u, moved = variables["u"].copy(), (kernel.read_v() - self.v) / n_parallel
        return Update.of(problem, u, moved, u - context.dual_coef, l2 * gaps[0]), u

    def after(self, result: Update) -> Self:
        return replace(self, v=self.v + result.v, dual_sum=self.dual_sum + result.dual_sum)

    @property
    def centred_intercept(self) -> float:
        """The score at the centre."""
        return self.multiplier + self.rho * self.dual_sum

    def model(self, spec: ShardedSpec) -> tuple[Floats, float]:
        """Return the weights and the intercept that the dual variables make."""
        if not spec.centre_norm:
            return soft_threshold(self.v, spec.penalty.l1 / spec.penalty.l2), self.centred_intercept
        coef = self.v - self.dual_sum * spec.centre
        return coef, self.centred_intercept - accurate_dot(coef, spec.centre)


def sharded_rho(spec: ShardedSpec, stats: ShardedStats) -> float:
    least = SHARDED_MIN_RHO * stats.mean_square(centred=not spec.penalty.l1)
    return max(SHARDED_RHO * spec.penalty.l2 * spec.inverse_curvature, least) * spec.fit_intercept


class ShardedSdcaSolver(ShardedSolver):
    name = "dual"

    def __init__(
        self,
        spec: ShardedSpec,
        stats: ShardedStats,
        coef: Floats,
        intercept: float,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(spec, tol)
        self.model, self.rho, self.rng = (coef, intercept), sharded_rho(spec, stats), rng
        self.signed_sums = SignedSums(0, 0, 0)

    def start(self) -> Jobs[None]:
        spec, (coef, intercept) = self.spec, self.model
        mu = 0 if spec.loss.smooth else spec.inverse_curvature / 2
        update: Update = yield RebuildWeights(coef, intercept, mu)
        at_centre = intercept + (accurate_dot(coef, spec.centre) if spec.centre_norm else 0)
        multiplier = at_centre - self.rho * update.dual_sum
        self._arrive(SweepJob(update.v, update.dual_sum, multiplier, self.rho, 0), update)
        self.estimate = self.last_gap = math.inf

    def _arrive(self, sweep: SweepJob, update: Update) -> None:
        self.sweep, self.signed_sums, self.model = sweep, update.signed_sums, sweep.model(self.spec)

    def epoch(self) -> Jobs[None]:
        sweep = replace(
            self.sweep, multiplier=self.sweep.centred_intercept, seed=draw_seed(self.rng)
        )
        update: Update = yield sweep
        self._arrive(sweep.after(update), update)
        coef = self.model[0]
        dual = max(update.dual_loss - self.spec.penalty.l2 * accurate_dot(coef, coef) / 2, 0)
        # The sweep met the gap that was there before it, so the trend is carried on.
        trend = update.gap / self.last_gap if update.gap < self.last_gap < math.inf else 1
        gap, self.last_gap = trend * update.gap, update.gap
        self.estimate = gap / (dual + gap) if gap > 0 else 0

    def sharded_candidate(self) -> Candidate:
        return Candidate(*self.model, self.signed_sums)

"""Dual coordinate ascent, a shard at a time. `_kernels/ascent.pxd` has the step.

Shards that take turns each climb the true dual in their own pulls: the block minimisation of Yu,
Hsieh, Chang and Lin. K shards abreast each climb a lower bound, in which their change to the
weights counts K times, and the changes are added: CoCoA+ of Ma, Smith, Jaggi, Jordan, Richtarik
and Takac. Either way the dual never falls. The intercept is found by the method of multipliers.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.linear.certificate import accurate_dot, mean_worth
from ..._kernels.linear.losses import SmoothedLoss, feasible_pulls
from ..._kernels.linear.sdca import DualAscent, make_variables
from ..._shards.certificate import Balance, Candidate
from ..._shards.jobs import Asking, Job, Visit
from ..._shards.problem import Goal, Sizes
from ..._utils.seeds import draw_seed
from ..._utils.types import Floats
from ..sharded import Solver
from .parameters import Terms

# A shard sweeps its unsettled rows until their gap has shrunk by this factor, or for so many times
# the steps of a whole sweep.
LOCAL_ACCURACY, LOCAL_EFFORT = 0.1, 3


class Change(NamedTuple):
    """What some pulls, or their moves, add to the weights; and sums over the pulls as they are."""

    combination: Floats  # X^T (shares * pulls) / l2
    imbalance: float  # shares @ pulls / l2
    balance: Balance
    worth: float
    gap: float  # of the rows, as their first sweep met them


def _change(visit: Visit, pulls: Floats, combination: Floats, moves: Floats, gap: float) -> Change:
    problem = visit.problem
    imbalance = accurate_dot(problem.shares, moves) / problem.l2 if problem.fit_intercept else 0
    worth, _ = mean_worth(problem.loss, problem.targets, problem.shares, pulls, 1)
    return Change(combination, imbalance, Balance.of(problem, pulls), worth, gap)


@dataclass(frozen=True)
class Recount(Job):
    """A shard that has no pulls takes those of the model, under a loss smoothed by `stiffness`."""

    coef: Floats
    intercept: float
    stiffness: float

    def run(self, visit: Visit) -> tuple[Change, Floats]:
        problem, pulls = visit.problem, visit.pulls
        terms = problem.loss, problem.targets, problem.shares
        if self.coef.any() and not pulls.any():
            scores = problem.multiply(self.coef) + self.intercept
            pulls = SmoothedLoss(*terms, pulls, self.stiffness).derivatives(scores)[0]
        pulls = feasible_pulls(*terms, pulls, False)
        combination = problem.combine(problem.shares * pulls) / problem.l2
        return _change(visit, pulls, combination, pulls, math.inf), pulls


@dataclass(frozen=True)
class Sweep(Job):
    combination: Floats
    imbalance: float
    anchor: float
    stiffness: float
    seed: int

    def run(self, visit: Visit) -> tuple[Change, Floats]:
        problem, goal, boost = visit.problem, visit.part.goal, visit.n_abreast
        # Counting a change K times is the same as a penalty K times weaker.
        l2, n_rows = goal.l2 / boost, problem.rows.n_rows
        variables = make_variables(problem.targets, problem.shares, l2, *visit.part.centring)
        variables["pull"] = visit.pulls
        fixed = (self.stiffness,) * 3
        terms = Terms(goal.loss, goal.l1 / goal.l2, goal.centre_norm, *fixed)
        ascent = DualAscent(problem.rows, terms, variables, (self.seed + visit.number) % 2**64)
        ascent.load(self.combination)
        ascent.course |= {"imbalance": self.imbalance, "along_centre": self.along_centre(goal)}
        ascent.focus(None)
        gaps, steps_left = list[float](), LOCAL_EFFORT * n_rows
        while steps_left > 0 and (not gaps or gaps[-1] > LOCAL_ACCURACY * gaps[0]):
            ascent.course |= {"anchor": self.anchor}  # only a whole pass may move it
            steps_left -= max(ascent.advance(n_rows, math.inf), 64)
            gaps.append(max(ascent.estimate, 0))
        pulls, moved = variables["pull"].copy(), (ascent.combination() - self.combination) / boost
        return _change(visit, pulls, moved, pulls - visit.pulls, l2 * gaps[0]), pulls

    def after(self, result: Change) -> Self:
        return replace(
            self,
            combination=self.combination + result.combination,
            imbalance=self.imbalance + result.imbalance,
        )

    def along_centre(self, goal: Goal) -> float:
        return accurate_dot(self.combination, goal.centre) if goal.centre_norm else 0

    @property
    def level(self) -> float:
        """The score at the centre."""
        return self.anchor + self.stiffness * self.imbalance

    def model(self, goal: Goal) -> tuple[Floats, float]:
        """Return the weights and the intercept that the pulls make."""
        level, shrinkage = self.level, goal.l1 / goal.l2
        if not goal.centre_norm:
            return self.combination - self.combination.clip(-shrinkage, shrinkage), level
        coef = self.combination - self.imbalance * goal.centre
        return coef, level - accurate_dot(coef, goal.centre)


def intercept_stiffness(goal: Goal, sizes: Sizes) -> float:
    """A softer one moves the anchor slowly. A stiffer one holds back a shard of a single class."""
    return max(4 * goal.l2 * sizes.stiffness, 5e-4 * sizes.typical) * goal.fit_intercept


class DualSolver(Solver):
    def __init__(
        self, goal: Goal, sizes: Sizes, coef: Floats, intercept: float, rng: np.random.Generator
    ) -> None:
        self.goal, self.rng, self.estimate, self.last_gap = goal, rng, math.inf, math.inf
        self.recount = Recount(coef, intercept, 0 if goal.loss.smooth else sizes.stiffness / 2)
        anchor = intercept + (accurate_dot(coef, goal.centre) if goal.centre_norm else 0)
        self.sweep = Sweep(np.zeros(len(coef)), 0, anchor, intercept_stiffness(goal, sizes), 0)

    def open(self) -> Asking[None]:
        change: Change = yield self.recount
        sweep, self.balance = self.sweep.after(change), change.balance
        self.sweep = replace(sweep, anchor=sweep.anchor - sweep.stiffness * sweep.imbalance)

    def advance(self) -> Asking[None]:
        sweep = replace(self.sweep, anchor=self.sweep.level, seed=draw_seed(self.rng))
        change: Change = yield sweep
        self.sweep, self.balance = sweep.after(change), change.balance
        coef, _ = self.sweep.model(self.goal)
        dual = max(change.worth - self.goal.l2 * accurate_dot(coef, coef) / 2, 0)
        # The sweep met the gap that was there before it, so the trend is carried on.
        trend = change.gap / self.last_gap if change.gap < self.last_gap < math.inf else 1
        gap, self.last_gap = trend * change.gap, change.gap
        self.estimate = gap / (dual + gap) if gap > 0 else 0

    def candidate(self) -> Candidate:
        return Candidate(*self.sweep.model(self.goal), self.balance)

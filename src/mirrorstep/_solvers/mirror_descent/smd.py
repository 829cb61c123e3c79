"""The primal solver: it turns rules and random draws into arrays for the mirror-descent kernel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.core import draws
from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.smd import LazyWeights
from ..._objective.certificate import Check
from ..._objective.problem import Point, Problem
from ..._rules.averaging import AveragingRule, averaging_rule
from ..._rules.blocks import Blocks
from ..._rules.schedules import CHUNK, Chunk, Schedule
from ..._utils.cached import cached
from ..._utils.types import Floats, Integers
from ...steps import InverseSqrt, SelfTuned, StepRule
from ..loop import Solver, State, Stopping

SAMPLINGS = "shuffle", "independent"
# Checks cost over half an epoch, so the epochs between them grow by this factor.
CHECK_SPACING = 1.3
# In this many first epochs, nearly each ends in a check.
CLOSE_CHECKS = 6

# The parts of a state that must be finite and not negative.
_SIZES = "scales", "rng", "last_step", "block_totals"


@dataclass(frozen=True)
class Settings:
    step: StepRule | str | None  # only dual averaging has named schemes
    average: str | AveragingRule | None
    blocks: Blocks
    sampling: str
    max_epochs: int


class Scales(NamedTuple):
    """What the default steps take from the data. A run keeps those of its first rows."""

    radius: float  # the greatest row length, each row times its weight over the mean weight
    mean_square: float  # of the rows' lengths
    stiffness: float  # the problem's
    horizon: float  # the steps planned

    @classmethod
    def of(cls, problem: Problem, max_epochs: int) -> "Scales":
        shares, squares = problem.shares, problem.rows.squared_norms
        n_rows = int(np.count_nonzero(shares > 0))
        radius = n_rows * float(np.max(shares * np.sqrt(squares)))
        return cls(radius, accurate_dot(shares, squares), problem.stiffness, max_epochs * n_rows)


def intercept_rate(problem: Problem, scales: Scales) -> float:
    """Return the factor on the intercept's steps: a constant column's squared value, in effect.

    The first term follows the scale of the rows, and is small because every row shares the
    intercept and its noise. The second keeps steps of 1 / (l2 t) from dying away before the
    intercept, which has no penalty to curve it, has arrived.
    """
    if not problem.fit_intercept:
        return 0
    return 0.03 * scales.mean_square + 16 * problem.l2 * scales.stiffness or 1


def _representable(step: float) -> float:
    return min(max(float(step), 1e-300), 1e300)


def gentle_rule(scales: Scales) -> StepRule:
    """Return steps for an objective that is not strongly convex."""
    return InverseSqrt(_representable(16 * scales.stiffness / (scales.mean_square or 1)))


def tuned_rule(step: StepRule | None, problem: Problem, scales: Scales, blocks: Blocks) -> StepRule:
    """Fill in what a self-tuned rule leaves to the solver: the blocks' effect and the first step.

    For the hinge, |w*| <= 1 / sqrt(l2). With weighted rows no longer than r, Proposition 1 of
    Majlesinasab, Yousefian and Pourhabib gives eta_0 = 4 p_min sum_i (1 / p_i) / (r + sqrt(l2))^2.
    Other losses are put on the hinge's scale by their stiffness.
    """
    l2 = problem.l2
    if step is None:
        step = SelfTuned(l2) if l2 else gentle_rule(scales)
    if type(step) is not SelfTuned:
        return step
    rarest = float(blocks.probabilities.min())
    first = step.eta0
    if first is None:
        spread = float(np.sum(rarest / blocks.probabilities))
        reach = scales.radius / math.sqrt(scales.stiffness) + math.sqrt(l2 or step.mu)
        # Pulls that grow with the residual feed on their own noise unless the steps are shorter.
        growing = problem.loss.smooth and problem.loss.cap > 1
        first = _representable(spread * np.square((0.7 if growing else 2) / reach))
        # The weights are not projected onto a ball, so the limit stays that of a single block.
        first = min(first, 0.5 / max(l2, step.mu))
    return SelfTuned(rarest * step.mu, first)


def first_deferred_epoch(stopping: Stopping, remember: bool) -> float:
    """Return from when on the average is brought up to date only for checks.

    That rounds differently, so a run that may be resumed bit for bit never does it.
    """
    if remember:
        return math.inf
    return 0 if stopping.tol == 0 and stopping.max_epochs > 2 else CLOSE_CHECKS


class Descent:
    """Stochastic mirror descent in the Euclidean geometry, on one block of weights a step.

    Its problems differ only in their targets, and take every step together.
    """

    name = "smd"

    def __init__(self, problems: Sequence[Problem], settings: Settings, seed: int) -> None:
        self.problem = problem = problems[0]
        self.settings, self.rng = settings, np.array([seed], np.uint64)
        self.weighted = np.flatnonzero(problem.shares > 0)  # other rows are never drawn
        # A row's numbers lie together, since rows come in a random order. Its dual variable is its
        # mean pull over its `visits`, later ones counting more.
        n_lanes = len(problems)
        numbers = np.zeros((problem.rows.n_rows, 2 * n_lanes + 2))
        weights, self.targets, self.visits = np.split(numbers, [1, n_lanes + 1], axis=1)
        self.row_weights = np.multiply(problem.shares, len(self.weighted), out=weights[:, 0])
        for lane, each in enumerate(problems):
            self.targets[:, lane] = each.targets
        self._prepare(Scales.of(problem, settings.max_epochs))
        self.weights.start_from(None, problem.baseline)
        self.n_taken = 0

    def _prepare(self, scales: Scales) -> None:
        self.scales, self.schedule = scales, self._make_schedule(scales)
        self.intercept_rate = intercept_rate(self.problem, scales)
        averaged, blocks = self.schedule.average is not None, self.settings.blocks
        self.weights = LazyWeights(blocks.bounds, averaged, self.problem.l1, self.targets.shape[1])
        self.block_totals = np.zeros((blocks.count, 2))  # for dual averaging

    def _make_schedule(self, scales: Scales) -> Schedule:
        settings = self.settings
        assert not isinstance(settings.step, str)
        rule = tuned_rule(settings.step, self.problem, scales, settings.blocks)
        average = "last" if settings.average is None else settings.average
        return Schedule(rule, averaging_rule(average))

    def _moves(self, chunk: Chunk, drawn: Integers) -> tuple[Floats, Floats]:
        """Return each step's size, and the factor by which it shrinks its block."""
        return chunk.steps, 1 - chunk.steps * self.problem.l2

    def start_from(self, coefs: Floats, intercepts: Floats, n_steps: int) -> None:
        """Begin at models that are worth `n_steps`, so that large first steps do not undo them."""
        for first in range(0, n_steps, CHUNK):
            drawn = self.settings.blocks.draw(self.rng, min(CHUNK, n_steps - first))
            self._moves(self.schedule.chunk(first, drawn), drawn)
        self.weights.start_from(coefs, intercepts)
        self.weights.n_steps = n_steps

    @cached
    def models(self) -> tuple[Floats, Floats]:
        """Each problem's weights, and their intercepts."""
        return self.weights.average(self.schedule.last_weight(self.weights.n_steps))

    @cached
    def states(self) -> list[State]:
        common = self._common_state()
        return [own | common for own in self.weights.states()]

    def _forget(self) -> None:
        for name in "models", "states":
            vars(self).pop(name, None)

    def _common_state(self) -> dict[str, Floats]:
        problem = self.problem
        # What must not have changed for a state to be of use.
        method: list[Any] = [self.name == "smd", problem.l1, problem.l2, problem.fit_intercept]
        return {
            "method": np.array([*method, *vars(problem.loss).values()], np.float64),
            "scales": np.array(self.scales, np.float64),
            "rng": np.array(divmod(int(self.rng[0]), 2**32), np.float64),
            "last_step": np.array([self.schedule.last_step or 0], np.float64),
            "block_totals": self.block_totals.copy(),
        }

    def restore(self, states: Sequence[State], coefs: Floats) -> bool:
        """Go on from `states` if they are this method's, in step, and led to `coefs`. Say if so."""
        own, state, before = self._common_state(), states[0], vars(self).copy()
        if (
            all(name in state and state[name].shape == own[name].shape for name in own)
            and np.array_equal(state["method"], own["method"])
            and all(((state[name] >= 0) & (state[name] < np.inf)).all() for name in _SIZES)
            and state["scales"][2] > 0
            and all(np.array_equal(each.get(n, ()), state[n]) for each in states[1:] for n in own)
        ):
            self._prepare(Scales(*state["scales"].tolist()))
            if self.weights.restore(states) and all(map(self._leads_to, self.models[0], coefs)):
                high, low = map(int, state["rng"])
                self.rng[0] = (high * 2**32 + low) % 2**64
                self.schedule.last_step = float(state["last_step"][0]) or None
                self.block_totals = state["block_totals"].copy()
                return True
        self._forget()
        vars(self).update(before)
        return False

    def _leads_to(self, own: Floats, coef: Floats) -> bool:
        emptied = self.problem.l1 > 0 and not coef.any()  # a fit may prefer that to our answer
        # A checkpoint's average may have been deferred, and so be rounded differently.
        return emptied or bool(np.abs(own - coef).max() <= 1e-11 * np.abs(coef).max())

    def next_count(self, n_taken: int, budget: int) -> int:
        """Return how many steps the chunk after `n_taken` has. It ends with its epoch."""
        return min(budget, CHUNK, len(self.weighted) - n_taken % len(self.weighted))

    def take(self, count: int) -> None:
        self._forget()
        order = self._draw_rows(count)
        drawn = self.settings.blocks.draw(self.rng, count)
        chunk = self.schedule.chunk(self.weights.n_steps, drawn)
        self.weights.advance(
            self.problem.rows,
            self.problem.loss,
            self.targets,
            self.row_weights,
            self.intercept_rate,
            order,
            drawn,
            *self._moves(chunk, drawn),
            chunk.weights,
            self.visits,
        )
        self.n_taken += count

    def _draw_rows(self, count: int) -> Integers:
        if self.settings.sampling == "independent":
            return self.weighted[draws.uniform(self.rng, len(self.weighted), count)]
        position = self.n_taken % len(self.weighted)
        if position == 0:
            self.order = self.weighted.copy()
            draws.shuffle(self.rng, self.order)
        return self.order[position : position + count]


class PrimalSolver(Solver):
    """One problem of a descent. All want their checks at the same steps, and wait there for each
    other; whichever leaves a check first takes the steps to the next for them all.
    """

    keeps_best = False  # the answer is the method's own: the last iterate or the chosen average
    learns_from_checks = False
    checks_together = True

    def __init__(self, descent: Descent, lane: int, defer_from: float) -> None:
        self.descent, self.lane, self.name = descent, lane, descent.name
        self.n_taken, self.next_check = 0, len(descent.weighted)
        self.objectives: list[float] = []
        self.defer_from = defer_from * len(descent.weighted)

    @property
    def check_due(self) -> bool:
        return self.n_taken == self.next_check

    def advance(self, budget: int) -> int:
        """An epoch visits the rows that have weight, but is reported as a step for every row."""
        descent = self.descent
        count = descent.next_count(self.n_taken, budget)
        if self.n_taken == descent.n_taken:
            descent.weights.defer = self.n_taken >= self.defer_from
            descent.take(count)
        self.n_taken += count
        return count if self.n_taken % len(descent.weighted) else budget

    def candidate(self) -> Point:
        (coefs, intercepts), visits, lane = self.descent.models, self.descent.visits, self.lane
        pulls = visits[:, lane] / np.maximum(visits[:, -1], 1)
        return Point(coefs[lane], float(intercepts[lane]), pulls)

    def state(self) -> State:
        return self.descent.states[self.lane]

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        n_weighted = len(self.descent.weighted)
        self.next_check = n_weighted * math.ceil(CHECK_SPACING * self.n_taken / n_weighted)
        # With no gap to go by, stop when the objective has stood still while the epochs doubled.
        self.objectives = [*self.objectives[-3:], check.primal.objective]
        still = len(self.objectives) == 4 and np.ptp(self.objectives) <= wanted_gap
        self.finished = bool(still) and not self.descent.problem.penalised
        return self

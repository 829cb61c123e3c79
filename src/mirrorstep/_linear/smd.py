"""The primal solver: it turns rules and random draws into arrays for the mirror-descent kernel."""

import math
from dataclasses import dataclass

import numpy as np

from .._averaging import AveragingRule, averaging_rule
from .._blocks import Blocks
from .._kernels import draws
from .._kernels.certificate import accurate_dot
from .._kernels.smd import LazyWeights
from .._schedules import CHUNK, Chunk, Schedule
from .._types import Floats, Integers
from ..steps import SelfTuned, StepRule
from .problem import Problem

SAMPLINGS = "shuffle", "independent"
# Checks cost over half an epoch, so the epochs between them grow by this factor.
CHECK_SPACING = 1.3


@dataclass(frozen=True)
class Settings:
    step: StepRule | str | None  # only dual averaging has named schemes
    average: str | AveragingRule | None
    blocks: Blocks
    sampling: str
    max_epochs: int


def tuned_rule(step: StepRule | None, problem: Problem, blocks: Blocks) -> StepRule:
    """Fill in what a self-tuned rule leaves to the solver: the blocks' effect and the first step.

    With |w*| <= 1 / sqrt(alpha) and weighted rows no longer than r, Proposition 1 of Majlesinasab,
    Yousefian and Pourhabib gives eta_0 = 4 p_min sum_i (1 / p_i) / (r + sqrt(alpha))^2.
    """
    alpha, rows = problem.alpha, problem.rows
    step = SelfTuned(alpha) if step is None else step
    if type(step) is not SelfTuned:
        return step
    rarest = float(blocks.probabilities.min())
    first = step.eta0
    if first is None:
        radius = rows.n_rows * float(np.max(problem.shares * np.sqrt(rows.squared_norms)))
        spread = float(np.sum(rarest / blocks.probabilities))
        first = spread * (2 / (radius + math.sqrt(alpha))) ** 2
        # The weights are not projected onto a ball, so the limit stays that of a single block.
        first = min(first, 0.5 / max(alpha, step.mu))
    return SelfTuned(rarest * step.mu, first)


def intercept_rate(problem: Problem) -> float:
    """Return the factor on the intercept's steps: a constant column's squared value, in effect.

    The first term follows the scale of the rows, and is small because every row shares the
    intercept and its noise. The second keeps steps of 1 / (alpha t) from dying away before the
    intercept, which has no penalty to curve it, has arrived.
    """
    if not problem.fit_intercept:
        return 0
    return 0.03 * accurate_dot(problem.shares, problem.rows.squared_norms) + 16 * problem.alpha


class MirrorDescentSolver:
    """Stochastic mirror descent in the Euclidean geometry, on one block of weights a step."""

    keeps_best = False  # the answer is the method's own: the last iterate or the chosen average
    learns_from_checks = False

    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        rows = problem.rows
        self.problem, self.settings = problem, settings
        self.schedule = self._make_schedule()
        self.row_weights = problem.shares * rows.n_rows
        self.intercept_rate = intercept_rate(problem)

        self.weights = LazyWeights(settings.blocks.bounds, self.schedule.average is not None)
        self.rng = np.array([seed], np.uint64)
        self.order = np.arange(rows.n_rows, dtype=np.int64)
        # A row's dual variable is its mean pull over its visits, later ones counting more.
        self.visits = np.zeros((rows.n_rows, 2))
        self.next_check = rows.n_rows

    def _make_schedule(self) -> Schedule:
        settings = self.settings
        assert not isinstance(settings.step, str)
        rule = tuned_rule(settings.step, self.problem, settings.blocks)
        average = "last" if settings.average is None else settings.average
        return Schedule(rule, averaging_rule(average))

    def _moves(self, chunk: Chunk, drawn: Integers) -> tuple[Floats, Floats]:
        """Return each step's size, and the factor by which it shrinks its block."""
        return chunk.steps, 1 - chunk.steps * self.problem.alpha

    @property
    def check_due(self) -> bool:
        return self.weights.n_steps == self.next_check

    def advance(self, budget: int) -> int:
        problem, settings, n_rows = self.problem, self.settings, self.problem.rows.n_rows
        count = min(budget, CHUNK, n_rows - self.weights.n_steps % n_rows)
        order = self._draw_rows(count)
        drawn = settings.blocks.draw(self.rng, count)
        chunk = self.schedule.chunk(self.weights.n_steps, drawn)
        self.weights.advance(
            problem.rows,
            problem.signs,
            self.row_weights,
            self.intercept_rate,
            order,
            drawn,
            *self._moves(chunk, drawn),
            chunk.weights,
            self.visits,
        )
        return count

    def _draw_rows(self, count: int) -> Integers:
        if self.settings.sampling == "independent":
            return draws.uniform(self.rng, len(self.order), count)
        position = self.weights.n_steps % len(self.order)
        if position == 0:
            draws.shuffle(self.rng, self.order)
        return self.order[position : position + count]

    def candidate(self) -> tuple[Floats, Floats]:
        coef = self.weights.average(self.schedule.last_weight(self.weights.n_steps))
        return coef, self.visits[:, 0] / np.maximum(self.visits[:, 1], 1)

    def review(self, scores: Floats, gap: float, wanted_gap: float) -> None:
        n_rows = self.problem.rows.n_rows
        self.next_check = n_rows * math.ceil(CHECK_SPACING * self.weights.n_steps / n_rows)

"""Randomised block-coordinate stochastic mirror descent, in the Euclidean geometry.

Each step draws a row and a block of features, and moves that block against the row's subgradient.
The answer is the last iterate, or a weighted average of the iterates.

Majlesinasab, Yousefian and Pourhabib, "Self-Tuned Mirror Descent Schemes for Smooth and Nonsmooth
High-Dimensional Stochastic Optimization"; Nedic and Lee, "On Stochastic Subgradient Mirror-Descent
Algorithm with Weighted Averaging".

The kernel takes the steps. This module turns rules and random draws into arrays for it.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._kernels.core import draws
from ..._kernels.linear.smd import LazyWeights
from ..._models.schema import SolverState, describe_descent, pack_descent, unpack_descent
from ..._objective.problem import Problem, ProblemSpec
from ..._rules.averaging import AveragingRule, averaging_rule
from ..._rules.blocks import Blocks
from ..._rules.schedules import CHUNK, Chunk, Schedule
from ..._utils.cached import cached
from ..._utils.types import Floats, Integers
from ...steps import StepRule
from .default_steps import StepScales, intercept_rate, tuned_rule

SAMPLINGS = "shuffle", "independent"


@dataclass(frozen=True)
class DescentSettings:
    step: StepRule | str | None  # only dual averaging has named schemes
    average: str | AveragingRule | None
    blocks: Blocks
    sampling: str
    max_epochs: int


class MirrorDescent:
    """Its problems differ only in their targets, and take every step together."""

    name = "smd"

    def __init__(self, problems: Sequence[Problem], settings: DescentSettings, seed: int) -> None:
        self.settings, self.rng = settings, np.array([seed], np.uint64)
        self._take_rows(problems)
        self._prepare(StepScales.of(self.problem, settings.max_epochs))
        self.weights.start_from(None, self.problem.initial_intercept)

    def _take_rows(self, problems: Sequence[Problem]) -> None:
        self.problem = problem = problems[0]
        self.spec = ProblemSpec(problem.loss, problem.penalty, problem.fit_intercept, None)
        self.weighted = np.flatnonzero(problem.row_weights > 0)  # other rows are never drawn
        # A row's numbers lie together, since rows come in a random order. Its dual variable is
        # minus its mean derivative over its `visits`, later ones counting more.
        self.n_outputs = n_outputs = len(problems)
        numbers = np.zeros((problem.rows.n_rows, 2 * n_outputs + 2))
        first, self.targets, self.visits = np.split(numbers, [1, n_outputs + 1], axis=1)
        self.relative_weights = np.multiply(
            problem.row_weights, len(self.weighted), out=first[:, 0]
        )
        for output, each in enumerate(problems):
            self.targets[:, output] = each.targets
        self.n_taken = 0

    def on_batch(self, problems: Sequence[Problem]) -> Self:
        """Return a descent that goes on with other rows. It changes only our `weights`."""
        successor = copy.copy(self)
        successor.rng, successor.block_totals = self.rng.copy(), self.block_totals.copy()
        successor.schedule = copy.copy(self.schedule)
        successor._take_rows(problems)
        return successor

    def drop_rows(self) -> None:
        """Keep no batch alive. The model and the states can still be read."""
        for name in "problem", "weighted", "order", "targets", "visits", "relative_weights":
            vars(self).pop(name, None)

    def _prepare(self, scales: StepScales) -> None:
        self.scales, self.schedule = scales, self._make_schedule(scales)
        self.intercept_rate = intercept_rate(self.problem, scales)
        averaged, blocks = self.schedule.average is not None, self.settings.blocks
        l1, n_outputs = self.problem.penalty.l1, self.n_outputs
        self.weights = LazyWeights(blocks.bounds, averaged, l1, n_outputs)
        self.block_totals = np.zeros((blocks.count, 2))  # for dual averaging

    def _make_schedule(self, scales: StepScales) -> Schedule:
        settings = self.settings
        assert not isinstance(settings.step, str)
        rule = tuned_rule(settings.step, self.problem, scales, settings.blocks)
        average = "last" if settings.average is None else settings.average
        return Schedule(rule, averaging_rule(average))

    def _moves(self, chunk: Chunk, drawn: Integers) -> tuple[Floats, Floats]:
        """Return each step's size, and the factor by which its block decays."""
        return chunk.steps, 1 - chunk.steps * self.problem.penalty.l2

    def start_from(self, coefs: Floats, intercepts: Floats, n_steps: int) -> None:
        """Begin as if `n_steps` had led to the models, lest large first steps undo them."""
        for first in range(0, n_steps, CHUNK):
            drawn = self.settings.blocks.draw(self.rng, min(CHUNK, n_steps - first))
            self._moves(self.schedule.chunk(first, drawn), drawn)
        self.weights.start_from(coefs, intercepts)
        self.weights.n_steps = n_steps

    @cached
    def models(self) -> tuple[Floats, Floats]:
        """Each problem's weights, and their intercepts."""
        return self.answer()

    def answer(self, columns: Integers | None = None) -> tuple[Floats, Floats]:
        """Work out `models`, or only some of their columns."""
        return self.weights.average(self.schedule.last_weight(self.weights.n_steps), columns)

    @cached
    def states(self) -> list[SolverState]:
        return self.current_states()

    def current_states(self) -> list[SolverState]:
        common = self._common_state()
        return [pack_descent(own | common) for own in self.weights.states()]

    def _forget(self) -> None:
        for name in "models", "states":
            vars(self).pop(name, None)

    def _common_state(self) -> dict[str, Any]:
        spec, (high, low) = self.spec, divmod(int(self.rng[0]), 2**32)
        return {
            "method": describe_descent(self.name, spec.loss, spec.penalty, spec.fit_intercept),
            **self.scales._asdict(),
            "rng_high": high,
            "rng_low": low,
            "last_step": self.schedule.last_step or 0,
            "block_totals": self.block_totals.copy(),
        }

    def _is_ours(self, states: Sequence[Mapping[str, Any]]) -> bool:
        """Whether the states are sound, are of this method, and are in step with each other."""
        own, first = self._common_state(), states[0]
        return (
            np.array_equal(first["method"], own.pop("method"))
            and all(np.shape(first[name]) == np.shape(own[name]) for name in own)
            and all(np.all((first[name] >= 0) & (first[name] < np.inf)) for name in own)
            and first["inverse_curvature"] > 0
            and all(np.array_equal(x[n], first[n]) for x in states[1:] for n in ("method", *own))
        )

    def restore(self, stored: Sequence[SolverState], coefs: Floats) -> bool:
        """Go on from the states if they are this method's, and led to `coefs`. Say if so."""
        states, before = list(filter(None, map(unpack_descent, stored))), vars(self).copy()
        if len(states) == len(stored) and self._is_ours(states):
            state = states[0]
            self._prepare(StepScales(*(float(state[name]) for name in StepScales._fields)))
            if self.weights.restore(states) and all(map(self._leads_to, self.models[0], coefs)):
                self.rng[0] = (int(state["rng_high"]) * 2**32 + int(state["rng_low"])) % 2**64
                self.schedule.last_step = float(state["last_step"]) or None
                self.block_totals = state["block_totals"].copy()
                return True
        self._forget()
        vars(self).update(before)
        return False

    def _leads_to(self, own: Floats, coef: Floats) -> bool:
        null = self.problem.penalty.l1 > 0 and not coef.any()  # a fit may prefer that to our answer
        # A checkpoint's average may have been deferred, and so be rounded differently.
        return null or bool(np.abs(own - coef).max() <= 1e-11 * np.abs(coef).max())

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
            self.relative_weights,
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

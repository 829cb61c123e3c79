"""Stochastic block dual averaging with uniform draws (SBDA-u), with the penalty kept exact.

Each step adds a row's subgradient to one block's weighted sum, and sets that block to the minimiser
of the sum's linear model, the penalty and a proximal term. That has a closed form, which the lazy
mirror-descent kernel follows with other steps and decay factors.

Deng, Lan and Rangarajan, "Randomized Block Subgradient Methods for Convex Nonsmooth and Stochastic
Optimization".
"""

import numpy as np

from ..._kernels.core import recurrences
from ..._rules.schedules import Chunk, Schedule, dual_averaging, strongly_convex_averaging
from ..._utils.types import Floats, Integers
from ...steps import StepRule
from .default_steps import StepScales, convex_rule
from .smd import MirrorDescent

SCHEMES = "aggressive", "simple"


class BlockDualAveraging(MirrorDescent):
    name = "sbda"

    def _make_schedule(self, scales: StepScales) -> Schedule:
        l2, settings = self.problem.penalty.l2, self.settings
        if isinstance(settings.step, StepRule):
            return dual_averaging(settings.step, settings.average)
        if l2 == 0:
            return dual_averaging(convex_rule(scales), settings.average)
        return strongly_convex_averaging(
            settings.step or SCHEMES[0],
            l2,
            np.ones(settings.blocks.count),
            int(scales.horizon),
            settings.average,
        )

    def _moves(self, chunk: Chunk, drawn: Integers) -> tuple[Floats, Floats]:
        assert chunk.coefficients is not None
        steps, decays = recurrences.dual_averaging(
            chunk.steps, chunk.coefficients, drawn, self.problem.penalty.l2, self.block_totals
        )
        return steps, decays

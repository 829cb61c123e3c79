"""Stochastic block dual averaging for a linear model, on the lazy mirror-descent kernel."""

import numpy as np

from ..._kernels.core import recurrences
from ..._rules.schedules import Chunk, Schedule, dual_averaging, strongly_convex_averaging
from ..._utils.types import Floats, Integers
from ...steps import StepRule
from .smd import Descent, Scales, gentle_rule

SCHEMES = "aggressive", "simple"


class DualAveraging(Descent):
    """SBDA-u of Deng, Lan and Rangarajan, with the penalty kept exact."""

    name = "sbda"

    def _make_schedule(self, scales: Scales) -> Schedule:
        l2, settings = self.problem.l2, self.settings
        if isinstance(settings.step, StepRule):
            return dual_averaging(settings.step, settings.average)
        if l2 == 0:
            return dual_averaging(gentle_rule(scales), settings.average)
        return strongly_convex_averaging(
            settings.step or SCHEMES[0],
            l2,
            np.ones(settings.blocks.count),
            int(scales.horizon),
            settings.average,
        )

    def _moves(self, chunk: Chunk, drawn: Integers) -> tuple[Floats, Floats]:
        assert chunk.gains is not None
        steps, shrinks = recurrences.dual_averaging(
            chunk.steps, chunk.gains, drawn, self.problem.l2, self.block_totals
        )
        return steps, shrinks

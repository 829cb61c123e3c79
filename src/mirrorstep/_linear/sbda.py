"""Stochastic block dual averaging for a linear model, on the lazy mirror-descent kernel."""

import numpy as np

from .._kernels import recurrences
from .._schedules import Chunk, Schedule, dual_averaging, strongly_convex_averaging
from .._types import Floats, Integers
from ..steps import StepRule
from .problem import Problem
from .smd import MirrorDescentSolver, Settings

SCHEMES = "aggressive", "simple"


class DualAveragingSolver(MirrorDescentSolver):
    """SBDA-u of Deng, Lan and Rangarajan, with the penalty kept exact."""

    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        super().__init__(problem, settings, seed)
        self.block_totals = np.zeros((settings.blocks.count, 2))

    def _make_schedule(self) -> Schedule:
        problem, settings = self.problem, self.settings
        if isinstance(settings.step, StepRule):
            return dual_averaging(settings.step, settings.average)
        return strongly_convex_averaging(
            settings.step or SCHEMES[0],
            problem.alpha,
            np.ones(settings.blocks.count),
            settings.max_epochs * problem.rows.n_rows,
            settings.average,
        )

    def _moves(self, chunk: Chunk, drawn: Integers) -> tuple[Floats, Floats]:
        assert chunk.gains is not None
        steps, shrinks = recurrences.dual_averaging(
            chunk.steps, chunk.gains, drawn, self.problem.alpha, self.block_totals
        )
        return steps, shrinks

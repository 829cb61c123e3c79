"""One problem of a mirror descent or a dual averaging, as the training loop sees it."""

import math

import numpy as np

from ..._models.schema import SolverState
from ..._objective.certificate import certify
from ..._objective.duality import Check, Primal
from ..._objective.intercept import null_model
from ..._objective.losses import Loss
from ..._objective.penalties import Penalty
from ..._objective.problem import Point, Problem
from ..._utils.cached import cached
from ..base import MemorySolver, Solver
from ..loop import Stopping
from .smd import MirrorDescent

# Checks cost over half an epoch, so the epochs between them grow by this factor.
CHECK_SPACING = 1.3
# In this many first epochs, nearly each ends in a check.
CLOSE_CHECKS = 6
# Without a penalty, a run ends when the objective has stood still for this many checks, in which
# the epochs double.
STILL_CHECKS = 4


def first_deferred_epoch(stopping: Stopping, keeps_state: bool) -> float:
    """Return from when on the average is brought up to date only for checks.

    That rounds differently, so a run that may be resumed bit for bit never does it.
    """
    if keeps_state:
        return math.inf
    return 0 if stopping.tol == 0 and stopping.max_epochs > 2 else CLOSE_CHECKS


class MirrorDescentSolver(MemorySolver):
    """All the problems of a descent want their checks at the same steps, and wait there for each
    other. Whichever leaves a check first takes the steps to the next for them all.
    """

    learns_from_checks = False
    checks_together = True

    @staticmethod
    def requirement(loss: Loss, penalty: Penalty) -> str | None:
        # The lazy updates rest on one decay factor and one threshold for a whole block.
        return None if penalty.factors is None else "takes no penalty_factor"

    def __init__(
        self, problem: Problem, descent: MirrorDescent, output: int, defer_from: float
    ) -> None:
        super().__init__(problem)
        self.descent, self.output, self.name = descent, output, descent.name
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
        (coefs, intercepts), visits, k = self.descent.models, self.descent.visits, self.output
        return Point(coefs[k], float(intercepts[k]), visits[:, k] / np.maximum(visits[:, -1], 1))

    @cached
    def _null(self) -> Primal | None:
        """An L1 penalty may leave no weights at all, which noisy steps never quite reach."""
        problem = self.problem
        return certify(problem, null_model(problem), False).primal if problem.penalty.l1 else None

    def answer(self, latest: Primal, earlier: Primal | None) -> Primal:
        """It is the method's own, the last iterate or the chosen average, and not the best seen."""
        return super().answer(latest, self._null)

    def state(self) -> SolverState:
        return self.descent.states[self.output]

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        n_weighted = len(self.descent.weighted)
        self.next_check = n_weighted * math.ceil(CHECK_SPACING * self.n_taken / n_weighted)
        self.objectives = [*self.objectives, check.primal.objective][-STILL_CHECKS:]
        still = len(self.objectives) == STILL_CHECKS and np.ptp(self.objectives) <= wanted_gap
        self.finished = bool(still) and not self.problem.penalty
        return self

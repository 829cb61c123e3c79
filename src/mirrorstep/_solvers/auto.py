"""What solver="auto" does: the dual solver while it is quick, and otherwise Newton's method.

Costs are counted, never timed, so a seed still decides the bits.
"""

import math

from .._objective.certificate import Check
from .._objective.linalg import dense_cost
from .._objective.losses import REGRESSION
from .._objective.problem import Problem
from .._objective.statistics import Survey
from .history import recent_rate
from .loop import Solver
from .newton.solver import NewtonSolver
from .sdca.batched import Lead
from .sdca.parameters import own_effect
from .sdca.solver import DualSolver
from .warm_start import Opening

# Newton's usual number of steps, for smooth losses and for those with kinks.
_SMOOTH_STEPS, _KINKED_STEPS = 8, 40
# Its usual passes over X in a step: beside the linear solve, and within an iterative one.
_PASSES, _SOLVE_PASSES = 2, 20
# The dual solver seldom needs fewer epochs than this, checks included.
_FEW_EPOCHS = 6


def newton_cost(problem: Problem) -> float:
    """Guess what Newton's method would cost, in epochs of the dual solver."""
    rows, smooth = problem.rows, problem.loss.smooth
    epoch = 2 * rows.n_entries + 30 * rows.n_rows
    curved = 1 if smooth else 0.25
    solve = min(dense_cost(curved * rows.n_rows, rows.n_features) / epoch, curved * _SOLVE_PASSES)
    if problem.loss == REGRESSION["squared_error"][0] and solve < _SOLVE_PASSES:
        return 2 * _PASSES + solve  # one exact step
    return (_SMOOTH_STEPS if smooth else _KINKED_STEPS) * (_PASSES + solve)


def starts_with_newton(problem: Problem, survey: Survey) -> bool:
    if problem.l2 == 0 or (problem.l1 > 0 and problem.loss.smooth):
        return True
    cost, rows = newton_cost(problem), problem.rows
    if cost < _FEW_EPOCHS or (
        problem.loss.smooth and dense_cost(rows.n_rows, rows.n_features) < 1e6
    ):
        return True  # it is about as quick, and gives more digits
    # With more rows than columns, the dual solver's epochs grow with a pull's own effect.
    tall = survey.n_weighted > 4 * rows.n_features
    return tall and 5 * own_effect(problem, survey) > cost


class WatchedDualSolver(DualSolver):
    """Hands over to Newton's method once its own progress forecasts a greater cost."""

    def __init__(
        self, problem: Problem, survey: Survey, start: Opening | Lead | None, tol: float, seed: int
    ) -> None:
        super().__init__(problem, survey, start, tol, seed)
        self.survey, self.seed = survey, seed
        self.epochs = 0.0
        self.trail = [(0.0, problem.usual_loss)]

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        self.epochs += self.round_steps / self.problem.rows.n_rows + 1  # a check costs one too
        rate = recent_rate(self.trail, self.epochs, gap)
        self.trail.append((self.epochs, gap))
        distance = math.log(gap / wanted_gap) if wanted_gap > 1e-6 * gap else math.log(1e6)
        cost = newton_cost(self.problem)
        forecast = self.epochs > max(cost / 10, 12) and distance > rate * cost
        slow = forecast or self.epochs > min(2 * cost, 400)
        if slow and gap > 1e-11 * check.primal.objective:
            return NewtonSolver(self.problem, self.survey, Opening.at(check), self.tol, self.seed)
        return super().review(check, gap, wanted_gap)

"""Newton's method with the kinks smoothed by a barrier: a primal-dual interior-point method.

Its steps are dear and it cannot use a warm start, but it needs only a few dozen of them however
degenerate the problem is. Each step is a predictor and a corrector, after Mehrotra.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._objective.certificate import Check
from ..._objective.problem import Point, Problem
from ..._objective.statistics import Survey
from ..._utils.types import Floats
from ..loop import Solver
from .kkt import Solution, Solve, System, system_costs
from .variables import BOTH_SIGNS, Ramps

USUAL_STEPS = 30
# Rounding is to blame after this many steps in which the proved gap lags and does not fall.
PATIENCE = 6


def barrier_cost(problem: Problem, survey: Survey) -> float:
    """Return about what a whole run costs; infinity if the method cannot take the problem."""
    if problem.loss.logistic:
        return math.inf
    rows, n_rows = problem.rows, survey.n_weighted
    rest = 8 * rows.n_entries + 300 * (n_rows + bool(problem.l1) * rows.n_features) + 5e5
    return USUAL_STEPS * (min(system_costs(problem, n_rows, rows.n_features)) + rest)


class Heading(NamedTuple):
    solution: Solution
    rows: Ramps
    columns: Ramps
    longest: float


@dataclass(frozen=True)
class Iterate:
    system: System
    coef: Floats  # the working weights
    intercept: float
    scores: Floats
    rows: Ramps
    columns: Ramps  # empty without an L1 part
    l1: float
    infeasibility: float = 1  # the part of the first residuals that is left

    @classmethod
    def first(cls, problem: Problem, survey: Survey) -> "Iterate":
        listed, working = np.flatnonzero(problem.shares), np.flatnonzero(survey.spread[0])
        loss, targets, intercept = problem.loss, problem.targets[None, listed], problem.baseline
        signs = targets if loss.one_sided else BOTH_SIGNS
        size = min(problem.residual / problem.stiffness, loss.cap / 2)
        price = problem.residual + np.abs(targets - intercept)
        rows = Ramps.around(
            signs, targets - signs * loss.tube, loss.smoothing, loss.cap, size, price
        )
        # A column's bounds count as much as an average row's.
        n_ramps = len(working) if problem.l1 else 0
        price = np.full(n_ramps, 2 * size * problem.residual / len(listed)) / problem.l1
        columns = Ramps.around(BOTH_SIGNS, np.zeros((2, n_ramps)), 0, 1, 0.5, price)
        system, scores = System(problem, survey, listed, working), np.full(len(listed), intercept)
        return cls(system, np.zeros(len(working)), intercept, scores, rows, columns, problem.l1)

    @property
    def gap(self) -> float:
        """The duality gap, were the iterate feasible."""
        of_rows = accurate_dot(self.system.shares, self.rows.gaps)
        return of_rows + self.l1 * float(self.columns.gaps.sum())

    def _heading(self, solve: Solve, row_goals: Floats, column_goals: Floats) -> Heading:
        rows, columns = self.rows, self.columns
        n_ramps = columns.targets.shape[1]
        row_sizes = rows.drift(self.scores, row_goals)
        column_sizes = columns.drift(self.coef[:n_ramps], column_goals)
        pulls = rows.pulls + (rows.signs * row_sizes).sum(axis=0)
        forces = -self.system.problem.l2 * self.coef
        forces[:n_ramps] += self.l1 * (columns.pulls + column_sizes[0] - column_sizes[1])
        solution = solve(pulls, forces)
        row_sizes += rows.signs * rows.rates / rows.rates.sum(axis=0) * (solution.pulls - pulls)
        column_sizes -= BOTH_SIGNS * columns.rates * solution.change[:n_ramps]
        both = rows.heading(row_sizes, row_goals), columns.heading(column_sizes, column_goals)
        return Heading(
            solution, *both, min(rows.longest_step(both[0]), columns.longest_step(both[1]))
        )

    def _along(self, heading: Heading, step: float) -> "Iterate":
        return replace(
            self,
            coef=self.coef + step * heading.solution.change,
            intercept=self.intercept + step * heading.solution.shift,
            scores=self.scores + step * heading.solution.moved,
            rows=self.rows.moved(heading.rows, step),
            columns=self.columns.moved(heading.columns, step),
            infeasibility=self.infeasibility * (1 - step),
        )

    def next(self) -> "Iterate":
        n_rows, n_ramps = len(self.scores), self.columns.targets.shape[1]
        ridge = np.full(len(self.coef), self.system.problem.l2, np.float64)
        ridge[:n_ramps] += self.l1 * self.columns.rates.sum(axis=0)
        solve = self.system.factorise(self.rows.rates.sum(axis=0), ridge)

        bold = self._heading(solve, np.zeros(1), np.zeros(1))
        step = min(bold.longest, 1)
        gap, hoped = self.gap, self._along(bold, step).gap
        n_bounds = self.rows.n_bounds + self.columns.n_bounds * n_ramps / n_rows
        goal = (hoped / gap if 0 <= hoped < gap else 1) ** 3 * gap / n_bounds
        heading = self._heading(
            solve,
            goal - step * bold.rows.rooms * bold.rows.prices,
            goal / n_rows / (self.l1 or 1) - step * bold.columns.rooms * bold.columns.prices,
        )
        return self._along(heading, min(0.99 * heading.longest, 1))

    def pruned(self) -> "Iterate":
        """Fix at zero the weights that are heading there: their pulls stay clear of the caps."""
        system, slack = self.system, 1 - np.abs(self.columns.pulls)
        effect = np.abs(self.coef) * np.sqrt(system.survey.spread[0][system.working])
        kept = (slack < 1e-2) | (effect > 1e-2 * slack * system.problem.residual)
        if not kept.any():
            return self
        return replace(
            self,
            system=replace(system, working=system.working[kept]),
            coef=self.coef[kept],
            scores=self.scores - system.scores_of(np.where(kept, 0, self.coef)),
            columns=self.columns.only(kept),
        )


class BarrierSolver(Solver):
    name = "newton"

    def __init__(self, problem: Problem, survey: Survey, tol: float) -> None:
        self.problem, self.tol, self.iterate = problem, tol, Iterate.first(problem, survey)
        # No weight is exactly zero until the iterate is pruned, so until then none is offered.
        self.offering = not problem.l1
        self.unpruned: Iterate | None = None
        self.least_gap, self.n_futile = math.inf, 0

    @property
    def check_due(self) -> bool:
        return self.offering and not self.finished

    def advance(self, budget: int) -> int:
        if self.finished:
            return budget
        following = self.iterate.next() if len(self.iterate.coef) else None
        if following is not None and np.isfinite(following.scores).all() and following.gap >= 0:
            self.iterate = following
        else:
            self.n_futile = PATIENCE
        if not self.offering:
            self._prepare_zeros()
        return budget

    def _prepare_zeros(self) -> None:
        iterate, problem, system = self.iterate, self.problem, self.iterate.system
        residuals = problem.targets[system.listed] - iterate.scores
        penalty = problem.penalty(iterate.coef)
        loss = max(accurate_dot(system.shares * iterate.rows.pulls, residuals), 0)  # roughly
        wanted = max(self.tol, 1e-9) * (penalty + loss)
        # Aim inside the L1 penalty's box by as much as the gap can spare, against rounding.
        margin = 0.25 * wanted / penalty if penalty > wanted / 2 else 0.5
        self.iterate = replace(iterate, l1=problem.l1 * (1 - margin))
        if self.n_futile or not iterate.gap > 0.01 * wanted:
            self.offering, self.unpruned, self.iterate = True, self.iterate, self.iterate.pruned()

    def candidate(self) -> Point:
        iterate, coef = self.iterate, np.zeros(self.problem.rows.n_features)
        coef[iterate.system.working] = iterate.coef
        return Point(coef, iterate.intercept, iterate.system.padded(iterate.rows.pulls))

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        iterate = self.iterate
        if not self.problem.penalised:
            self.finished = iterate.gap < 0.1 * wanted_gap and iterate.infeasibility < 1e-6
        if self.n_futile < PATIENCE:
            lagging = not iterate.gap > 1e-3 * min(check.gap, check.primal.objective)
            futile = lagging and not check.gap < 0.7 * self.least_gap
            self.n_futile = self.n_futile + 1 if futile else 0
        self.least_gap = min(self.least_gap, check.gap)
        if self.n_futile >= PATIENCE and self.unpruned is not None:
            # A proof matters more than zeros.
            self.iterate, self.unpruned = self.unpruned, None
            self.least_gap, self.n_futile = math.inf, 0
        self.finished |= self.n_futile >= PATIENCE
        return self

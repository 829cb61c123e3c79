"""Newton's method on sums over the shards, which cannot tell how the rows are divided.

A loss with kinks is smoothed by the springs of `_linear/springs.py`. Each step minimises a
quadratic model, and is then shortened until the objective falls.
"""

import math

import numpy as np

from ..._objective.problem import penalty
from ..._shards.certificate import Candidate
from ..._shards.jobs import Asking
from ..._shards.problem import Goal, Sizes
from ..._utils.types import Floats
from ..sharded import Solver
from .curvature import Hessian, Secants
from .jobs import Measure, Reading, Trace
from .smoothing import SOFTEST, SOLVED, eased, greatest_curvature, needs_springs

# One pass tries these multiples of a step. Their ratio is below 2, so the objective is lower where
# the chord of its slopes crosses zero than at the start.
_GRID = 1.6 ** np.arange(-20.0, 4)
# The steps in a row that may gain nothing before rounding is blamed.
PATIENCE = 6


class NewtonSolver(Solver):
    """`exact` says whether to use the Hessian. `springs` is the stiffness to go on with."""

    def __init__(
        self,
        goal: Goal,
        sizes: Sizes,
        coef: Floats,
        intercept: float,
        springs: float | None,
        exact: bool,
        tol: float,
    ) -> None:
        self.goal, self.sizes, self.exact, self.tol = goal, sizes, exact, tol
        self.curvature = (Hessian if exact else Secants)(goal, sizes)
        self.point = np.append(coef, intercept + coef @ goal.centre) * self.curvature.free
        # Every row of a cold start is then on the curved part of the smoothed hinge.
        self.stiffness = 2 * sizes.stiffness * needs_springs(goal.loss, sizes.stiffness)
        if springs is not None and SOFTEST * sizes.stiffness <= springs < self.stiffness:
            self.stiffness = springs
        self.trusting = True  # that a whole step will do
        self.n_tied = self.n_futile = 0
        self.recent: list[float] = []  # objectives

    def _model(self, point: Floats) -> tuple[Floats, float]:
        return point[:-1], float(point[-1] - point[:-1] @ self.goal.centre)

    def _measure(self, point: Floats, retie: float | None = None) -> Measure:
        return Measure(*self._model(point), self.stiffness, self.exact, retie)

    def open(self) -> Asking[None]:
        self._arrive(self.point, (yield self._measure(self.point)))

    def _value(self, point: Floats, reading: Reading) -> float:
        goal = self.goal
        return reading.loss - reading.gap - reading.energy + penalty(point[:-1], goal.l1, goal.l2)

    def _gradient(self, point: Floats, reading: Reading) -> Floats:
        net = reading.balance.up - reading.balance.down
        pull = np.append(reading.combination - net * self.goal.centre, net)
        gradient: Floats = (self.curvature.l2 * point - pull) * self.curvature.free
        return gradient

    def _arrive(self, point: Floats, here: Reading) -> None:
        goal, coef = self.goal, point[:-1]
        self.point, self.here, self.gradient = point, here, self._gradient(point, here)
        self.objective = here.loss + (cost := penalty(coef, goal.l1, goal.l2))
        if not math.isfinite(self.objective + self.gradient.sum()):
            raise ValueError("the objective overflowed: X, y and alpha are too extreme for float64")
        pull, gaps = goal.l2 * coef - self.gradient[:-1], [self.objective]
        if goal.l2:
            excess = pull - pull.clip(-goal.l1, goal.l1)
            gaps.append(float(cost - pull @ coef + excess @ excess / (2 * goal.l2)))
        if goal.l1:
            scale = goal.l1 / max(np.abs(pull).max(), goal.l1)
            gaps.append(cost - scale * float(pull @ coef) + (1 - scale) * here.loss)
        self.most = greatest_curvature(goal.loss, self.stiffness)
        level_gap = self.gradient[-1] ** 2 / max(here.curvature, 1e-6 * self.most)
        self.smooth_gap = max(float(min(gaps) + level_gap), 0)
        self.estimate = (self.smooth_gap + here.gap) / (self.objective or 1)

    def _direction(self) -> tuple[Floats, float]:
        """Return a move, and a bound on the objective's slope along it."""
        move = self.curvature.direction(self.point, self.gradient, self.here, self.most)
        growth = np.abs(self.point + move) - np.abs(self.point)
        growth = np.where(self.point * (self.point + move) > 0, np.sign(self.point) * move, growth)
        return move, float(self.gradient @ move + self.curvature.l1 @ growth)

    def advance(self) -> Asking[None]:
        move, slope = self._direction()
        if self.stiffness and self._solved(-slope):
            natural, before = self.sizes.stiffness, self.stiffness
            n_steps = self.n_tied if self.exact else min(self.n_tied, 8)
            self.stiffness, self.n_tied = eased(self.goal.loss, before, natural, n_steps), 0
            self._arrive(self.point, (yield self._measure(self.point, before)))
            move, slope = self._direction()
        self.n_tied += 1
        start, gradient, before = self.point, self.gradient, self.smooth_gap + self.here.gap
        step = (yield from self._take(move, slope)) if -math.inf < slope < 0 else 0
        self.curvature.learn(step, self.point - start, self.gradient - gradient)
        self.trusting = 0.5 < step < 2

        promise = (-slope if step else 0) + self.here.gap
        gained = promise > 1e-14 * self.objective or self.smooth_gap + self.here.gap < 0.7 * before
        self.n_futile = 0 if step and gained else self.n_futile + 1
        self.finished = self.n_futile >= PATIENCE
        if not self.goal.penalised:  # there is no gap, so judge by the progress
            self.recent = [*self.recent[-(1 if self.exact else 20) :], self.objective]
            still = max(self.recent) - self.objective + promise < 0.01 * self.tol * self.objective
            self.finished |= still or self.objective < 1e-12 * self.sizes.usual_loss

    def _solved(self, promise: float) -> bool:
        """Whether the smooth problem is no longer what keeps the gap open."""
        if self.here.gap < 0.3 * self.tol * self.objective:
            return False
        trusted = self.exact or not self.goal.l2
        near = promise <= SOLVED * self.here.energy * (1 if self.exact else 0.01)
        return self.n_tied > 0 and (self.smooth_gap <= self.here.gap or (trusted and near))

    def _take(self, move: Floats, slope: float) -> Asking[float]:
        """Go along `move` as far as pays, and return which fraction of it that was."""
        if self.trusting:
            there: Reading = yield self._measure(point := self.point + move)
            fall = self._value(point, there) - self._value(self.point, self.here)
            onward = self._gradient(point, there) @ move + self._l1_slopes(move, np.ones(1))[0]
            if math.isfinite(fall) and (fall <= 0.01 * slope or onward <= -0.01 * slope):
                self._arrive(point, there)
                return 1
        if step := (yield from self._search(move)):
            point = self.point + step * move
            self._arrive(point, (yield self._measure(point)))
        return step

    def _l1_slopes(self, move: Floats, steps: Floats) -> Floats:
        """Return the L1 penalty's slope just before each step."""
        used = np.flatnonzero(self.curvature.l1 * move)
        start, move = self.point[used], move[used]
        sizes = self.goal.l1 * np.abs(move)
        return np.array(
            [sizes @ np.where((start + step * move) * move > 0, 1, -1) for step in steps]
        )

    def _search(self, move: Floats) -> Asking[float]:
        """Return about the best step. With an L1 part it is at most 1, which leaves exact zeros."""
        ridge = self.curvature.l2 * move
        steps, refined = _GRID[_GRID <= 1] if self.goal.l1 else _GRID, False
        for _ in range(8):
            line = *self._model(self.point), *self._model(move), self.stiffness
            slopes = yield Trace(*line, steps)
            slopes += ridge @ self.point + steps * (ridge @ move) + self._l1_slopes(move, steps)
            if (falling := slopes < 0).all():
                return float(steps[-1])
            if not (k := int(falling.argmin())):
                steps = steps[0] * _GRID / _GRID[-2]
            elif slopes[k] < -4 * slopes[k - 1] or (refined and slopes[k] < math.inf):
                part = slopes[k - 1] / (slopes[k - 1] - slopes[k])
                return float(steps[k - 1] + part * (steps[k] - steps[k - 1]))
            else:  # a sharp corner, where new rows become curved
                steps, refined = np.linspace(steps[k - 1], steps[k], len(_GRID)), True
        return 0

    def candidate(self) -> Candidate:
        return Candidate(*self._model(self.point), self.here.balance, self.stiffness)

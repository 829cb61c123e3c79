"""Newton's method for every loss and penalty.

Springs smooth the loss's kinks, and an L1 penalty stays exact inside each step's model.
"""

import math

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._objective.certificate import Check, certify, evaluate
from ..._objective.intercept import empty_model
from ..._objective.problem import Point, Problem
from ..._objective.statistics import Survey
from ..._utils.line_search import minimise_along
from ..._utils.types import Floats, Integers
from ..interior_point.solver import BarrierSolver, barrier_cost
from ..loop import Solver
from ..warm_start import Opening
from .smoothing import Springs
from .subproblem import Minimiser, Model

# A working set gains at most twice as many columns as it has in use, or this many.
FIRST_COLUMNS = 512
# The steps between checks, at the most; and the futile steps after which rounding is to blame.
CHECK_INTERVAL, PATIENCE = 16, 8
# The bounds on the steps before turning to the barrier, if the problem is small enough for it.
FEWEST_STEPS, MOST_STEPS = 12, 200
# The least damping where some rows have no curvature, relative to the curvature of the others.
LEAST_DAMPING = 1e-12


class NewtonSolver(Solver):
    """One Newton step counts as an epoch."""

    name = "newton"

    def __init__(
        self, problem: Problem, survey: Survey, start: Opening | None, tol: float, seed: int
    ) -> None:
        self.problem, self.survey, self.tol = problem, survey, tol
        self.minimiser = Minimiser(problem, survey, seed)
        self.barrier_cost = barrier_cost(problem, survey)
        self.l1 = np.full(problem.rows.n_features, problem.l1, np.float64)  # as the steps see it
        self.caution = 1.0  # the factor on the wanted gap, for an estimate that proved too hopeful
        self.n_steps = self.n_unchecked = 0
        self.last_step, self.hopeful = 1.0, False

        start = self._sensible(start)
        self.coef, self.intercept = start.coef, start.intercept
        if self.coef.any():
            doubt = min(max(start.gap / start.objective, 1e-3), 0.3) if start.objective else 0.3
            self._restart(Springs(problem, start.objective, start.pulls, doubt))
        else:
            self._restart(Springs(problem, start.objective))
            if self.springs.stiffness:  # at the best intercept, every row may sit on a kink
                self.intercept = problem.baseline
        self.scores = start.scores + self.intercept
        self._measure()

    def _sensible(self, start: Opening | None) -> Opening:
        """Return the start, or the model without weights if that is better."""
        problem = self.problem
        if start is not None and (not start.coef.any() or start.gap < 0.1 * start.objective):
            return start
        empty, zeros = empty_model(problem), np.zeros(problem.rows.n_rows)
        ceiling = evaluate(problem, empty.coef, empty.intercept, zeros).objective
        if start is not None and start.objective < ceiling:
            return start
        return Opening.at(certify(problem, empty))

    def _restart(self, springs: Springs) -> None:
        self.springs, self.damping, self.promise = springs, 0.0, math.inf
        self.least_estimate, self.n_futile = math.inf, 0

    def _measure(self) -> None:
        """Find the derivatives and estimate the gap, after seeing to the springs."""
        problem, springs = self.problem, self.springs
        self.pulls, self.weights, loss, smoothing_gap = springs.loss.derivatives(self.scores)
        objective = loss + problem.penalty(self.coef)
        wanted, before = self.caution * self.tol * objective, springs.loss
        self.wanted = wanted
        too_smooth = smoothing_gap > 0.7 * wanted and springs.stiffness and springs.n_steps
        if springs.outgrown(objective) and self.last_step != 1:
            self._restart(Springs(problem, objective))
        elif too_smooth and (springs.solved(self.pulls, self.promise) or self.n_futile > 1):
            springs.move(self.pulls)
        if changed := self.springs.loss is not before:
            self.pulls, self.weights, _, _ = self.springs.loss.derivatives(self.scores)

        self.combination = problem.combine(problem.shares * self.pulls)
        self.imbalance = accurate_dot(problem.shares, self.pulls) if problem.fit_intercept else 0
        self.total = float(self.weights.sum())

        if problem.penalised:
            estimate = smoothing_gap + self._penalty_gap(loss)
        elif problem.loss.one_sided and objective < self.tol * self.tol:
            estimate = 0  # the classes are separable, and the optimum is zero
        else:
            estimate = smoothing_gap + 100 * self.promise  # Newton's decrement, with a margin
        futile = self.promise <= 1e-14 * objective and not estimate < 0.7 * self.least_estimate
        self.n_futile = self.n_futile + 1 if futile else 0
        self.least_estimate = min(self.least_estimate, estimate)
        # A step cut short leaves small weights where its model had zeros.
        tidy = self.last_step == 1 or problem.l1 == 0 or estimate < 0.01 * wanted
        self.arrived = estimate <= wanted and tidy and not changed

    def _penalty_gap(self, loss: float) -> float:
        """Estimate the part of the gap that is not due to smoothing."""
        problem, combination, coef = self.problem, self.combination, self.coef
        l1, l2, earned, gaps = problem.l1, problem.l2, accurate_dot(combination, coef), []
        if l2:
            excess = combination - combination.clip(-l1, l1)
            gaps.append(accurate_dot(excess, excess) / (2 * l2) - earned)
        if l1:
            scale = l1 / max(float(np.abs(combination).max()), l1)
            flat = problem.loss.logistic or problem.loss.cap == math.inf  # at the best pulls
            gaps.append(loss * (1 - scale) ** (2 if flat else 1) - scale * earned)
        return max(problem.penalty(coef) + min(gaps), 0) + self.imbalance * self._intercept_step()

    def _intercept_step(self) -> float:
        least = LEAST_DAMPING * self.springs.curvature
        return self.imbalance / max(self.total + self.damping, least, 1e-300)

    def _working_set(self) -> Integers:
        used = self.coef != 0
        if self.problem.l1 == 0:
            return np.flatnonzero((self.survey.spread[0] > 0) | (used & (self.problem.l2 > 0)))
        slopes = np.abs(self.combination)
        entering = np.flatnonzero((slopes > 0.9 * self.l1) & ~used)
        most = max(2 * int(used.sum()), FIRST_COLUMNS)
        most = min(most, max(int(np.count_nonzero(self.weights)) // 2, 16))
        if len(entering) > most:
            entering = entering[np.argpartition(-slopes[entering], most)[:most]]
        used[entering] = True
        return np.flatnonzero(used)

    def _step(self) -> None:
        problem, working, curvature = self.problem, self._working_set(), self.springs.curvature
        # Where a loss is flat or straight, nothing but damping keeps the model bounded.
        if not (problem.loss.logistic or self.total > (1 - 1e-9) * curvature):
            self.damping = max(self.damping, LEAST_DAMPING * curvature)
        gradient = problem.l2 * self.coef - self.combination
        # Slopes that are off by e put a gap of about e |w|_1 on a lasso.
        size, enough = float(np.abs(self.coef).sum()), 0.0
        if size and not (problem.l2 or self.springs.stiffness):
            enough = min(0.5 * self.wanted / size, 0.5 * problem.l1)
        parts = gradient, -self.imbalance, self.weights, self.total, self.damping, enough
        model = Model(self.coef, working, self.l1[working], *parts)
        change, moved, along_centre, final = self.minimiser.minimise(model)
        shift = self._intercept_step() - along_centre
        moved += shift
        step, slope = self._search(working, change, moved)
        if step:
            self.coef = self.coef.copy()
            self.coef[working] += step * change
            self.intercept, self.scores = self.intercept + step * shift, self.scores + step * moved
        self.promise, self.last_step = -slope * max(step, 1) / 2, step
        self.hopeful = final and step == 1 and self.caution == 1
        if slope and step < 0.01:
            damping = max(self.damping, LEAST_DAMPING * curvature) / max(step, 1e-6)
            self.damping = min(damping, curvature)
        elif step > 0.8:
            self.damping /= 10 * max(step, 1)

    def _search(self, working: Integers, change: Floats, moved: Floats) -> tuple[float, float]:
        """Return how far to go along a change of the weights and scores, and the first slope."""
        coef, l1, l2 = self.coef[working], self.problem.l1, self.problem.l2
        along, squared = accurate_dot(coef, change), accurate_dot(change, change)

        def penalty_slope(step: float) -> float:
            slope = l2 * (along + step * squared) if l2 else 0
            if l1:  # at a kink, the slope on the side that lies within the step
                reached = coef + step * change
                signs = np.sign(np.where(reached, reached, coef if step else change))
                slope += accurate_dot(self.l1[working] * signs, change)
            return slope

        def derivatives(step: float) -> tuple[float, float]:
            slope, curvature = self.springs.loss.along(self.scores, moved, step)
            return slope + penalty_slope(step), curvature + l2 * squared

        slope = penalty_slope(0) - accurate_dot(self.problem.shares * self.pulls, moved)
        if not -math.inf < slope < 0:
            return 0, 0
        if l1 and ((last := derivatives(1)[0]) <= 0 or last + derivatives(0.5)[0] < 0):
            return 1, slope  # by convexity the objective falls, and the model's zeros are kept
        return minimise_along(derivatives, slope, 0.1, limit=1 if l1 else math.inf), slope

    def _outstayed(self) -> bool:
        """Whether to turn to the barrier. Waiting as long as it takes only doubles the cost."""
        rows = self.problem.rows
        spent = self.minimiser.spent + self.n_steps * (4 * rows.n_entries + 50 * rows.n_rows + 2e5)
        dear = self.n_steps >= FEWEST_STEPS and spent > self.barrier_cost
        return dear or (self.n_steps >= MOST_STEPS and self.barrier_cost < math.inf)

    @property
    def check_due(self) -> bool:
        stalled = self.n_futile >= PATIENCE or self._outstayed()
        return not self.finished and (self.arrived or stalled or self.n_unchecked >= CHECK_INTERVAL)

    def advance(self, budget: int) -> int:
        if not self.finished:
            self._step()
            self.n_steps += 1
            self.n_unchecked += 1
            self.springs.n_steps += 1
            if self.hopeful:  # go straight to a check, which spares a pass over X
                self.pulls, self.arrived = self.springs.loss.derivatives(self.scores)[0], True
            else:
                self._measure()
        return budget

    def candidate(self) -> Point:
        return Point(self.coef, self.intercept, self.pulls)

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        problem, stuck, self.n_unchecked = self.problem, self.n_futile >= PATIENCE, 0
        # The solver's own estimate cannot see what the certificate allows for rounding.
        blurred = np.max(check.dual.blur) > 1e-5 * problem.l1
        exact = self.promise < 1e-12 * check.primal.objective
        blames_rounding = stuck or (self.arrived and (blurred or exact))
        if self.hopeful:
            self.caution = 0.9
            self._measure()
        elif not problem.penalised and (self.arrived or stuck):
            self.finished = True
        elif blames_rounding and self._aim_inside(check, gap):
            self.n_futile, self.least_estimate = 0, math.inf
        elif stuck and (gap < 1e-9 * check.primal.objective or self.barrier_cost == math.inf):
            self.finished = True
        elif stuck or self._outstayed():
            return BarrierSolver(problem, self.survey, self.tol)
        elif self.arrived:
            self.caution /= 2
        return self

    def _aim_inside(self, check: Check, gap: float) -> bool:
        """Lower the L1 strength of each column that rounding may push out of its box.

        Those are wide columns with tiny weights, so this costs little.
        """
        true, dual = self.problem.l1, check.dual
        overshoot = np.maximum(np.abs(dual.combination) + dual.blur - true, 0)
        l1 = np.maximum(self.l1 - 2 * overshoot, 0.1 * true)
        cost = accurate_dot(true - l1, np.abs(self.coef))
        helps = self.problem.l2 == 0 and (l1 < self.l1 * (1 - 1e-6)).any() and cost < gap / 2
        self.l1 = l1 if helps else self.l1
        return bool(helps)

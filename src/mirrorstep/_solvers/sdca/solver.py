"""The dual solver: where it starts, in which precision it works, and when it wants a check."""

from contextlib import nullcontext

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.sdca import DualAscent
from ..._objective.certificate import Check
from ..._objective.problem import Point, Problem
from ..._objective.statistics import Survey
from ..._utils.types import Floats
from ..loop import Solver
from ..warm_start import Opening
from .batched import Lead
from .parameters import FLOAT32_GAP, Terms, centring_for, gap_left, suits_float32, variables_of
from .threads import Crew, crew_size

# A round between two checks aims to multiply the gap by this.
REDUCTION = 1e-4
# A check costs most of an epoch, so a round lasts one unless the end is in sight. It lasts this
# many at the most, in case it has skipped the wrong rows.
LONGEST_ROUND = 12
# The power of its last ratio by which the kernel's estimate anticipates a sweep's progress. A
# smooth loss has `gap_left` instead.
FORESIGHT = 0.5
# A good start first sweeps as if scores were drifting by this many typical residuals.
FIRST_DRIFT = 1
# With this many features, float32 weights are quicker.
MANY_FEATURES = 1 << 14


class DualSolver(Solver):
    """Rounds of sweeps over the unsettled rows, each round ending in a check of all rows."""

    name = "dual"
    checks_together = True

    def __init__(
        self, problem: Problem, survey: Survey, start: Opening | Lead | None, tol: float, seed: int
    ) -> None:
        self.problem, rows, self.centring = problem, problem.rows, centring_for(problem, survey)
        if isinstance(start, Opening) and not (start.coef.any() and start.pulls.any()):
            start = None
        self.terms = Terms.of(problem, survey, cold=start is None)
        self.variables, self.left = variables_of(problem, survey), gap_left(problem, survey)
        self.ascent = DualAscent(rows, self.terms, self.variables, seed)
        self.ascent.foresight = 0 if problem.loss.smooth else FORESIGHT
        self.n_threads = crew_size(rows, problem.n_threads)
        narrow = rows.sparse and rows.n_features >= MANY_FEATURES and suits_float32(problem, survey)
        self.tol, self.guessing = tol, not isinstance(start, Opening)
        self.steps_ahead = 0  # taken in joint sweeps, and not yet reported
        self._start_round(problem.usual_loss, tol * problem.usual_loss)
        if isinstance(start, Opening):
            self._resume(start, narrow and start.gap > FLOAT32_GAP * start.objective)
        elif isinstance(start, Lead):
            self._follow(start, narrow)
        else:
            self.ascent.load(0, narrow, self.n_threads)
            self.ascent.course |= {"anchor": problem.baseline}
            self.ascent.focus(None)
        self.rough = self.ascent.narrow or isinstance(start, Lead)  # it has float32's errors

    def _follow(self, lead: Lead, narrow: bool) -> None:
        ascent, self.steps_ahead = self.ascent, lead.n_steps
        self.variables["pull"] = lead.pulls
        ascent.load(lead.combination, narrow, self.n_threads)
        ascent.course, ascent.violation = lead.course, lead.violation
        ascent.focus(lead.slacks.astype(np.float64))
        ascent.estimate = lead.estimate

    def _load(self, combination: Floats, narrow: bool) -> None:
        """Take over `combination`, which is X^T (shares * pulls)."""
        problem, combination = self.problem, combination / self.problem.l2
        self.ascent.load(combination, narrow, self.n_threads)
        total = (
            accurate_dot(problem.shares, self.variables["pull"].copy())
            if problem.fit_intercept
            else 0
        )
        centred = self.centring.centre_norm > 0
        along_centre = accurate_dot(combination, self.centring.centre) if centred else 0
        self.ascent.course |= {"imbalance": total / problem.l2, "along_centre": along_centre}

    def _resume(self, start: Opening, narrow: bool) -> None:
        problem, ascent = self.problem, self.ascent
        self.variables["pull"] = start.pulls
        self._load(start.combination, narrow)
        # The pulls make other weights than the start's. Keep the score at the centre as it was.
        anchor = start.intercept + accurate_dot(start.coef, self.centring.centre)
        ascent.course |= {"anchor": anchor}
        ascent.violation = FIRST_DRIFT * problem.residual
        near = not problem.loss.smooth and start.gap < 0.1 * start.objective
        shift = start.intercept - ascent.intercept()
        ascent.focus(ascent.slacks(start.scores + shift) if near else None)
        self._start_round(
            start.gap if problem.loss.smooth else start.objective, self.tol * start.objective
        )

    def _start_round(self, gap: float, wanted_gap: float) -> None:
        self.last_gap, self.round_steps = gap, 0
        self._aim(gap, wanted_gap)

    def _aim(self, gap: float, wanted_gap: float) -> None:
        # Two targets for the kernel's estimate: at `finish` a check may well end the run, and at
        # `goal` the round has done enough. No sum of gaps reaches -1, but an empty sweep does.
        l2 = self.problem.l2
        self.finish = min(0.8 * wanted_gap, 0.6 * gap) / (l2 * self.left) if wanted_gap > 0 else -1
        self.goal = max(REDUCTION * gap / l2, self.finish)

    def _phase(self) -> tuple[int, float]:
        """Return the steps left in this part of the round, and the estimate that ends it early."""
        n_rows = self.problem.rows.n_rows
        if self.round_steps < n_rows:
            return n_rows - self.round_steps, self.finish
        return LONGEST_ROUND * n_rows - self.round_steps, self.goal

    @property
    def check_due(self) -> bool:
        steps_left, target = self._phase()
        return not self.steps_ahead and (steps_left == 0 or self.ascent.estimate <= target)

    def advance(self, budget: int) -> int:
        if self.steps_ahead:
            taken = min(budget, self.steps_ahead)
            self.steps_ahead -= taken
        else:
            steps_left, target = self._phase()
            alone = self.n_threads == 1
            with nullcontext() if alone else Crew(self.problem.rows, self.n_threads) as crew:
                taken = self.ascent.advance(min(budget, steps_left), target, crew)
            self.round_steps += taken
        if self.guessing and self.check_due and self.ascent.estimate > 0:
            self._guess_objective()
        return taken

    def _guess_objective(self) -> None:
        """The first round's targets follow from the objective, of which no check has told yet."""
        coef, ascent = self._coef(), self.ascent
        dual = max(ascent.mean_worth() - accurate_dot(coef, coef) / 2, 0)
        objective = min(self.problem.l2 * (dual + self.left * ascent.estimate), self.last_gap)
        self._aim(objective, self.tol * objective)

    def _coef(self) -> Floats:
        coef, shrinkage = self.ascent.combination(), self.terms.shrinkage
        if self.centring.centre_norm:
            coef -= self.ascent.course["imbalance"] * self.centring.centre
        if shrinkage:
            coef -= coef.clip(-shrinkage, shrinkage)
        if self.ascent.narrow and (shrinkage or self.centring.centre_norm):
            coef[:] = coef.astype(np.float32)  # no digit of use is lost, and a check is quicker
        return coef

    def candidate(self) -> Point:
        return Point(self._coef(), self.ascent.intercept(), self.variables["pull"])

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        problem, ascent, halved = self.problem, self.ascent, gap < 0.5 * self.last_gap
        # Skipping is a guess. Sweeping all rows whenever the gap fails to halve makes it a safe
        # one, and keeps checks from outnumbering epochs once the gap can fall no further.
        ascent.focus(ascent.slacks(check.scores) if halved else None)
        if self.rough and not (halved and gap > FLOAT32_GAP * check.primal.objective):
            self._load(problem.combine(problem.shares * self.variables["pull"]), False)
            self.rough = False
        self.guessing = False
        self._start_round(gap, wanted_gap)
        return self

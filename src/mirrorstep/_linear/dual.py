"""The dual solver: the geometry it steps in, and when it looks at the skipped rows again."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from .._kernels.certificate import accurate_dot
from .._kernels.dual import VARIABLE, DualAscent
from .._kernels.rows import Rows
from .._types import Floats
from .problem import Problem

# A row is skipped once its margin is this many typical violations away from making it move.
PATIENCE = 0.75
# A round between two checks aims to multiply the gap by this.
REDUCTION = 0.02
# A check costs most of an epoch, so a round lasts one unless the end is in sight. It lasts this
# many at the most, in case it has skipped the wrong rows.
LONGEST_ROUND = 16
# The first sweep is a stochastic primal start if a row's whole pull moves its own margin by less
# than this on average: |x|^2 / (alpha n). The start acts as if some rows had gone before it.
STRONG_PENALTY = 1 / 8
HEAD_START = 0.05
# The augmented Lagrangian's least stiffness, as a fraction of a typical row's squared length.
SOFTEST = 0.02
# The centre need not be exact, so it is the mean of about this many rows.
CENTRE_SAMPLE = 4096


@dataclass(frozen=True)
class Geometry:
    """What the dual steps need to know of X. All one-against-the-rest problems share it."""

    centre: Floats
    along_centre: Floats | float  # X @ centre
    squared_norms: Floats  # of the centred rows
    stiffness: tuple[float, float, float]  # least, first and greatest


def find_geometry(rows: Rows, shares: Floats, alpha: float, fit_intercept: bool) -> Geometry:
    """With an intercept, the origin is ours to choose, and centred rows are less correlated."""
    squared_norms, origin = rows.squared_norms, np.zeros(rows.n_features)
    if not fit_intercept:
        return Geometry(origin, 0, squared_norms, (0, 0, 0))

    weighted = np.flatnonzero(shares)
    sample = weighted[:: max(len(weighted) // CENTRE_SAMPLE, 1)]
    typical = float(np.median(squared_norms[sample]))
    # Long rows count for less, so that a few outliers cannot drag the centre from the others.
    long = max(4 * typical, sys.float_info.min)
    factors = np.zeros(rows.n_rows)
    factors[sample] = long / np.maximum(squared_norms[sample], long)
    centre = rows.combine(factors / factors.sum())
    centre_norm = accurate_dot(centre, centre)

    along_centre: Floats | float
    if centre_norm > 0.1 * typical:
        along_centre = rows.multiply(centre[None]).ravel()
        centred = np.maximum(squared_norms - 2 * along_centre + centre_norm, 0)
        squared_norms = centred + 1e-14 * (squared_norms + centre_norm)  # what cancellation hides
        typical = float(np.median(squared_norms[sample]))
    else:
        centre, along_centre = origin, 0  # not worth a pass over X

    # At a stiffness of alpha n, one row's whole pull moves the intercept by 1. A strong penalty
    # leaves nothing else to move it, so the stiffness must be able to come near that.
    least = max(SOFTEST * typical, 1e-12 * alpha)
    first = max(least, alpha * math.sqrt(len(weighted)))
    greatest = max(typical, alpha * len(weighted))
    return Geometry(centre, along_centre, squared_norms, (least, first, greatest))


class DualSolver:
    """Rounds of sweeps over the unsettled rows, each round ending in a check of all rows."""

    keeps_best = True  # the objective does not fall at every step
    learns_from_checks = True

    def __init__(self, problem: Problem, geometry: Geometry, seed: int) -> None:
        self.problem, rows = problem, problem.rows
        reach = problem.shares / problem.alpha
        self.variables = np.zeros(rows.n_rows, VARIABLE)
        self.variables["reach"] = problem.signs * reach
        self.variables["squared_norm"] = geometry.squared_norms
        self.variables["along_centre"] = geometry.along_centre
        own_effect = accurate_dot(problem.shares, reach * geometry.squared_norms)
        self.ascent = DualAscent(
            rows,
            self.variables,
            geometry.centre,
            accurate_dot(geometry.centre, geometry.centre),
            geometry.stiffness,
            PATIENCE,
            HEAD_START * rows.n_rows if own_effect < STRONG_PENALTY else 0,
            seed,
        )
        self._start_round(gap=1, wanted_gap=0)  # the gap of the zero model

    def _start_round(self, gap: float, wanted_gap: float) -> None:
        self.last_gap, self.round_steps = gap, 0
        # Two targets for the kernel's estimate: at `finish` a check may well end the run, and at
        # `goal` the round has done enough. No sum of gaps reaches -1, but an empty sweep does.
        self.finish = min(0.7 * wanted_gap, 0.4 * gap) / self.problem.alpha if wanted_gap else -1
        self.goal = max(REDUCTION * gap / self.problem.alpha, self.finish)

    def _phase(self) -> tuple[int, float]:
        """Return the steps left in this part of the round, and the estimate that ends it early."""
        n_rows = self.problem.rows.n_rows
        if self.round_steps < n_rows:
            return n_rows - self.round_steps, self.finish
        return LONGEST_ROUND * n_rows - self.round_steps, self.goal

    @property
    def check_due(self) -> bool:
        steps_left, target = self._phase()
        return steps_left == 0 or self.ascent.estimate <= target

    def advance(self, budget: int) -> int:
        steps_left, target = self._phase()
        taken = self.ascent.advance(min(budget, steps_left), target)
        self.round_steps += taken
        return taken

    def candidate(self) -> tuple[Floats, Floats]:
        return self.ascent.coef(), self.variables["pull"].copy()

    def review(self, scores: Floats, gap: float, wanted_gap: float) -> None:
        # Skipping is a guess. Sweeping all rows whenever the gap fails to halve makes it a safe
        # one, and keeps checks from outnumbering epochs once the gap can fall no further.
        self.ascent.focus(scores if gap < 0.5 * self.last_gap else None)
        self._start_round(gap, wanted_gap)

"""The pilot run: a short descent that estimates the subgradients' size and the solution's distance.

It has three phases, all on whole subgradients.

1. A few subgradients at the start give their size and noise there.
2. A descent takes steps of (distance travelled) / (size * sqrt(t)). Each step also rescales the
   displacement from the start, according to the objective's slope along it. So the distance grows
   geometrically while that helps, and noise alone cannot make it grow. The descent runs in stages,
   each as long as all those before it.
3. If the run's first steps will be longer than the descent's last, a few trial steps of that length
   find out whether subgradients are larger where they land.

It is a heuristic of this library, not of the papers, so no bound rests on its estimates.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.core.faults import EvaluationError
from .._utils.types import Floats
from ..penalties import _ElasticNetFamily
from .plan import Coroutine
from .space import Space

# The descent costs this fraction of the run's calls of the oracle, within these numbers of steps.
COST, MIN_STEPS, MAX_STEPS = 0.1, 64, 2048
# A run without an end is taken to have so many steps, which gives a descent of 256.
DEFAULT_HORIZON = 2560
# The descent goes on for up to this many times as long, while the distance still changes by more
# than the second factor from one stage to the next.
MAX_EXTENSION, STABLE_RATIO = 4, 2
# The subgradients taken at the start, the steps of the first stage, and the trial steps. All are
# few beside MIN_STEPS, because they need only give an order of magnitude.
START_SAMPLES, FIRST_STAGE, TRIAL_STEPS = 8, 4, 16
# The first distance is this fraction of the start's size, and at most the second fraction of the
# set's. Too short a distance soon grows, but too long a one can overflow.
FIRST_DISTANCE, FIRST_OF_SET = 1e-3, 0.1
# The distance stays above this fraction of the first, because slopes are divided by it.
MIN_DISTANCE = 1e-30
# Step t changes the distance's logarithm by STRETCH / sqrt(t) times the standardised slope.
STRETCH = 2.0
# Sizes from fewer non-zero samples than this are not trusted to be small.
MIN_NONZERO = 4
# Numbers beyond these have squares near the limits of float64.
TINY, HUGE = 1e-150, 1e150


@dataclass(frozen=True)
class PilotEstimates:
    """Estimates for each block."""

    gradient_bound: Floats
    noise_bound: Floats
    divergence: Floats  # a divergence_bound for a method with one step size, like the descent's
    # One for a method with a step size for each block. It expects all blocks to go as far as those
    # with large subgradients.
    extrapolated_divergence: Floats
    length: int  # of the descent
    inflation: float  # the factor by which the trial steps raised `gradient_bound`


def pilot_length(horizon: int | None, calls_per_gradient: int) -> int:
    """Return a power of two: the steps that the descent should take."""
    wanted = COST * (horizon or DEFAULT_HORIZON) / calls_per_gradient
    return min(max(1 << round(math.log2(max(wanted, 1))), MIN_STEPS), MAX_STEPS)


def _unmeasurable(size: str) -> EvaluationError:
    return EvaluationError(
        f"the subgradients are too {size} to measure in float64. Rescale the problem, or give a "
        "step rule"
    )


class _GradientNorms:
    """The mean squared dual norm of each block, over some subgradients."""

    def __init__(self, space: Space) -> None:
        self.space, self.count = space, 0
        self.total, self.nonzero = np.zeros((2, space.blocks.count))

    def add(self, gradient: Floats) -> None:
        squares = self.space.mirror.squared_dual_norms(gradient, self.space.blocks.bounds)
        self.total += squares
        self.nonzero += squares > 0
        self.count += 1

    @property
    def mean(self) -> Floats:
        return self.total / max(self.count, 1)


class _Stage(_GradientNorms):
    """A stage of the descent: also its sums of squared slopes and of divergences."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.squared_slopes, self.max_distance = 0.0, 0.0
        self.divergences = np.zeros(space.blocks.count)


class _Pilot:
    def __init__(self, space: Space, penalty: _ElasticNetFamily) -> None:
        self.space, (self.l1, self.l2) = space, penalty._l1_l2
        self.x, self.y, self.t = space.x0, space.y0, 0
        self.limit = math.sqrt(2 * space.constants.divergence_bound.sum())
        scale = max(float(np.abs(space.x0).max()), 1)
        self.distance = min(FIRST_DISTANCE * scale, FIRST_OF_SET * self.limit)
        self.least = MIN_DISTANCE * self.distance

    def size(self, squares: Floats) -> float:
        """Return the size of a whole subgradient; where there is none, the penalty's."""
        size = math.sqrt(np.sum(squares / self.space.constants.map_convexity))
        if not size < math.inf:
            raise _unmeasurable("large")
        return size or self.l1 + self.l2 * float(np.abs(self.x).max())

    def move(self, gradient: Floats, length: float, squares: Floats, stretch: float = 1) -> None:
        """Take a step that has this `length` for a subgradient of the typical size."""
        size = self.size(squares)
        step = length / size if size else 0
        dual = self.space.y0 + stretch * (self.y - self.space.y0) - step * gradient
        if not (np.isfinite(dual).all() and max(length, step * (self.l1 + self.l2)) < HUGE):
            raise EvaluationError(
                "the iterate overflowed float64. The problem seems to have no minimum"
            )
        self.x, self.y = self.space.mirror.to_primal(dual, step * self.l1, step * self.l2)

    def slope(self, gradient: Floats) -> float:
        """Return the objective's derivative along the displacement, for each unit of distance."""
        if self.l1 or self.l2:
            gradient = gradient + self.l1 * np.sign(self.x) + self.l2 * self.x
        return float(np.sum(gradient * (self.x - self.space.x0))) / self.distance

    def update_distance(self) -> Floats:
        """Update `distance`. Return each block's part of the symmetrised divergence from x0."""
        products = (self.y - self.space.y0) * (self.x - self.space.x0) / 2
        divergences = np.maximum(np.add.reduceat(products, self.space.blocks.bounds[:-1]), 0)
        if divergences.any():
            travelled = math.sqrt(2 * divergences.sum())
            self.distance = min(max(travelled, self.distance / 2, self.least), self.limit)
        return divergences

    def descend(self, floor: Floats, before: _Stage) -> Coroutine[_Stage]:
        """Double the steps taken, with subgradients' squared sizes taken as `floor` at least.

        A stage looks back only to the one `before`, because an early overshoot can be larger than
        everything since by any factor.
        """
        stage = _Stage(self.space)
        for _ in range(max(self.t, FIRST_STAGE)):
            self.t += 1
            gradient = yield self.x
            slope = self.slope(gradient)
            stage.add(gradient)
            stage.squared_slopes += slope * slope

            typical = (before.squared_slopes / 2 + stage.squared_slopes) / (
                before.count / 2 + stage.count
            )
            growth = -STRETCH * slope / math.sqrt(typical * self.t) if 0 < typical < math.inf else 0
            stretch = math.exp(min(max(growth, -1), self.distance < self.limit))
            squares = np.maximum(floor, (before.mean + stage.total) / (1 + stage.count))
            self.move(gradient, self.distance / math.sqrt(self.t), squares, stretch)
            stage.divergences += self.update_distance()
            stage.max_distance = max(stage.max_distance, self.distance)
        return stage

    def try_steps(self, squares: Floats, length: float) -> Coroutine[float]:
        """Return how much larger than `squares` subgradients become under steps of this length."""
        seen = _GradientNorms(self.space)
        for _ in range(TRIAL_STEPS):
            gradient = yield self.x
            seen.add(gradient)
            self.move(gradient, length, np.maximum(squares, seen.mean))
        return max(self.size(seen.mean) / self.size(squares), 1)


def run_pilot(
    space: Space, penalty: _ElasticNetFamily, length: int, damping: float
) -> Coroutine[PilotEstimates]:
    """Descend for about `length` steps. `damping` is as in `resolve_constants`."""
    start, noise, previous, largest = _Stage(space), _GradientNorms(space), None, 0.0
    for _ in range(START_SAMPLES):
        gradient = yield space.x0
        start.add(gradient)
        if previous is not None:
            noise.add((gradient - previous) / math.sqrt(2))
        previous, largest = gradient, max(largest, np.abs(gradient).max())
    if 0 < largest < TINY:
        raise _unmeasurable("small")

    pilot, stage, stable = _Pilot(space, penalty), start, False
    while pilot.t < (length if stable else MAX_EXTENSION * length):
        last_distance = stage.max_distance
        stage = yield from pilot.descend(start.mean, stage)
        stable = last_distance / STABLE_RATIO <= stage.max_distance <= STABLE_RATIO * last_distance

    squares, fractions = np.maximum(start.mean, stage.mean), space.blocks.sizes / space.size
    squares += (stage.nonzero < MIN_NONZERO) * fractions * squares.sum() / stage.count
    if not squares.all():  # the oracle returned nothing but zeros
        squares = fractions * (pilot.size(squares) or 1) ** 2
    inflation = 1.0
    if damping < pilot.t:
        inflation = yield from pilot.try_steps(squares, stage.max_distance / math.sqrt(damping))

    # Blocks with weak subgradients have hardly begun to move, so each also gets a part of the
    # whole distance, in proportion to its size.
    own = stage.divergences / stage.count
    divergence = own + fractions * stage.max_distance**2 / 2
    extrapolated = np.maximum(
        divergence, own + fractions * np.average(own / fractions, weights=squares)
    )
    gradient_bound = inflation * np.sqrt(squares)
    return PilotEstimates(
        gradient_bound, np.sqrt(noise.mean), divergence, extrapolated, pilot.t, inflation
    )

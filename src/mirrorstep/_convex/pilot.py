"""The pilot run: a short descent that measures the subgradients, and how far the solution is.

It has three stages, all on whole subgradients.

1. A few at the start give their size and noise there.
2. A descent takes steps of (distance travelled) / (size * sqrt(t)). Each step also stretches or
   shrinks the way travelled so far, according to the objective's slope along it. So the distance
   grows geometrically while that helps, and noise alone cannot make it grow.
3. If the run's first steps will be longer than the descent's last, a rehearsal of them finds out
   whether subgradients are larger where those steps land.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.core.faults import Fault
from .._utils.types import Floats
from ..penalties import _Penalty
from .plan import Inquiry
from .space import Space

# The descent costs this fraction of the run's calls of the oracle, within these numbers of steps.
COST, SHORTEST, LONGEST = 0.1, 64, 2048
# It goes on for up to this many times as long while the distance is still changing severalfold.
OVERTIME = 4
AT_START, REHEARSAL = 8, 16
FIRST_DISTANCE = 1e-3
# Step t changes the distance's logarithm by STRETCH / sqrt(t) times the standardised slope.
STRETCH = 2.0
# Sizes from fewer non-zero samples than this are not trusted to be small.
FEW = 4


@dataclass(frozen=True)
class Survey:
    """Estimates for each block."""

    gradient_bound: Floats
    noise_bound: Floats
    travelled: Floats  # a divergence_bound for a method with one step size, like the descent's
    foreseen: Floats  # one that expects all blocks to go as far as those with strong subgradients
    length: int  # of the descent
    caution: float  # the factor by which the rehearsal raised `gradient_bound`


def pilot_length(horizon: int | None, calls_per_gradient: int) -> int:
    """Return a power of two: the steps that the descent should take."""
    wanted = COST * (horizon or 2560) / calls_per_gradient
    return min(max(1 << round(math.log2(max(wanted, 1))), SHORTEST), LONGEST)


def _unmeasurable(size: str) -> Fault:
    return Fault(
        f"the subgradients are too {size} to measure in float64. Rescale the problem, or give a "
        "step rule"
    )


class _Tally:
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


class _Leg(_Tally):
    """A part of the descent: also its sums of squared slopes and of divergences, and its reach."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.squared_slopes, self.furthest = 0.0, 0.0
        self.divergences = np.zeros(space.blocks.count)


class _Pilot:
    def __init__(self, space: Space, penalty: _Penalty) -> None:
        self.space, (self.l1, self.l2) = space, penalty._strengths
        self.x, self.y, self.t = space.x0, space.y0, 0
        self.limit = math.sqrt(2 * space.constants.divergence_bound.sum())
        scale = max(float(np.abs(space.x0).max()), 1)
        self.distance = min(FIRST_DISTANCE * scale, 0.1 * self.limit)
        self.least = 1e-30 * self.distance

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
        if not (np.isfinite(dual).all() and max(length, step * (self.l1 + self.l2)) < 1e150):
            raise Fault("the iterate overflowed float64. The problem seems to have no minimum")
        self.x, self.y = self.space.mirror.to_primal(dual, step * self.l1, step * self.l2)

    def slope(self, gradient: Floats) -> float:
        """Return the objective's derivative along the way travelled, for each unit of distance."""
        if self.l1 or self.l2:
            gradient = gradient + self.l1 * np.sign(self.x) + self.l2 * self.x
        return float(np.sum(gradient * (self.x - self.space.x0))) / self.distance

    def locate(self) -> Floats:
        """Update `distance`. Return each block's part of the symmetrised divergence from x0."""
        products = (self.y - self.space.y0) * (self.x - self.space.x0) / 2
        divergences = np.maximum(np.add.reduceat(products, self.space.blocks.bounds[:-1]), 0)
        if divergences.any():
            travelled = math.sqrt(2 * divergences.sum())
            self.distance = min(max(travelled, self.distance / 2, self.least), self.limit)
        return divergences

    def descend(self, floor: Floats, before: _Leg) -> Inquiry[_Leg]:
        """Double the steps taken, with subgradients' squared sizes taken as `floor` at least.

        A leg looks back only to the one `before`, because an early overshoot can be larger than
        everything since by any factor.
        """
        leg = _Leg(self.space)
        for _ in range(max(self.t, 4)):
            self.t += 1
            gradient = yield self.x
            slope = self.slope(gradient)
            leg.add(gradient)
            leg.squared_slopes += slope * slope

            typical = (before.squared_slopes / 2 + leg.squared_slopes) / (
                before.count / 2 + leg.count
            )
            growth = -STRETCH * slope / math.sqrt(typical * self.t) if 0 < typical < math.inf else 0
            stretch = math.exp(min(max(growth, -1), self.distance < self.limit))
            squares = np.maximum(floor, (before.mean + leg.total) / (1 + leg.count))
            self.move(gradient, self.distance / math.sqrt(self.t), squares, stretch)
            leg.divergences += self.locate()
            leg.furthest = max(leg.furthest, self.distance)
        return leg

    def rehearse(self, squares: Floats, length: float) -> Inquiry[float]:
        """Return how much larger than `squares` subgradients become under steps of this length."""
        seen = _Tally(self.space)
        for _ in range(REHEARSAL):
            gradient = yield self.x
            seen.add(gradient)
            self.move(gradient, length, np.maximum(squares, seen.mean))
        return max(self.size(seen.mean) / self.size(squares), 1)


def survey(space: Space, penalty: _Penalty, length: int, damping: float) -> Inquiry[Survey]:
    """Descend for about `length` steps. `damping` is as in `find_constants`."""
    start, noise, previous, largest = _Leg(space), _Tally(space), None, 0.0
    for _ in range(AT_START):
        gradient = yield space.x0
        start.add(gradient)
        if previous is not None:
            noise.add((gradient - previous) / math.sqrt(2))
        previous, largest = gradient, max(largest, np.abs(gradient).max())
    if 0 < largest < 1e-150:
        raise _unmeasurable("small")

    pilot, leg, settled = _Pilot(space, penalty), start, False
    while pilot.t < (length if settled else OVERTIME * length):
        reached = leg.furthest
        leg = yield from pilot.descend(start.mean, leg)
        settled = reached / 2 <= leg.furthest <= 2 * reached

    squares, share = np.maximum(start.mean, leg.mean), space.blocks.sizes / space.size
    squares += (leg.nonzero < FEW) * share * squares.sum() / leg.count
    if not squares.all():  # the oracle returned nothing but zeros
        squares = share * (pilot.size(squares) or 1) ** 2
    caution = 1.0
    if damping < pilot.t:
        caution = yield from pilot.rehearse(squares, leg.furthest / math.sqrt(damping))

    # Blocks with weak subgradients have hardly begun to move, so each also gets an equal share.
    own = leg.divergences / leg.count
    travelled = own + share * leg.furthest**2 / 2
    foreseen = np.maximum(travelled, own + share * np.average(own / share, weights=squares))
    gradient_bound = caution * np.sqrt(squares)
    return Survey(gradient_bound, np.sqrt(noise.mean), travelled, foreseen, pilot.t, caution)

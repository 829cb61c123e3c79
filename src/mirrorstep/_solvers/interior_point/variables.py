"""The variables of the interior-point method.

Each loss but the logistic, and the L1 penalty too, is a weighted sum of one or two ramps

    max over 0 <= size <= cap of  size sign (target - score) - smoothing size^2 / 2

where the score of a penalty's ramp is a weight. A pull is the sum of its ramps' signed sizes.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._utils.cached import cached
from ..._utils.types import Floats

BOTH_SIGNS = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Ramps:
    """Arrays have a row for each sign, and a column for each score."""

    signs: Floats
    targets: Floats
    smoothing: float
    # Each size's distance from 0 and, if there is one, from the cap; and those bounds' multipliers.
    rooms: Floats
    prices: Floats

    @classmethod
    def around(
        cls,
        signs: Floats,
        targets: Floats,
        smoothing: float,
        cap: float,
        size: float,
        price: Floats,
    ) -> "Ramps":
        """Start all sizes at `size`, with the lower bounds at `price` and the upper in balance."""
        rooms = np.multiply.outer(
            [size, cap - size][: 1 + (cap < math.inf)], np.ones(targets.shape)
        )
        return cls(signs, targets, smoothing, rooms, price * size / rooms)

    @property
    def pulls(self) -> Floats:
        return np.asarray((self.signs * self.rooms[0]).sum(axis=0))

    @property
    def gaps(self) -> Floats:
        return np.asarray((self.rooms * self.prices).sum(axis=(0, 1)))

    @property
    def n_bounds(self) -> int:
        return len(self.rooms) * len(self.targets)

    @cached
    def rates(self) -> Floats:
        """How much each size grows for a unit of slope."""
        return np.asarray(1 / (self.smoothing + (self.prices / self.rooms).sum(axis=0)))

    def drift(self, scores: Floats, goals: Floats) -> Floats:
        """Return how each size changes if the scores stay, to bring room times price to `goals`."""
        pushes = goals / self.rooms
        slopes = self.signs * (self.targets - scores) - self.smoothing * self.rooms[0]
        return np.asarray(self.rates * (slopes + pushes[0] - pushes[1:].sum(axis=0)))

    def heading(self, sizes: Floats, goals: Floats) -> "Ramps":
        """Return the changes of the rooms and prices that go with a change of the sizes."""
        rooms = np.stack([sizes, -sizes][: len(self.rooms)])
        prices = (goals - self.prices * rooms) / self.rooms - self.prices
        return replace(self, rooms=rooms, prices=prices)

    def longest_step(self, heading: "Ramps") -> float:
        rates = (heading.rooms / self.rooms, heading.prices / self.prices)
        return 1 / max(-min(float(rate.min(initial=0)) for rate in rates), 1e-9)

    def moved(self, heading: "Ramps", step: float) -> "Ramps":
        rooms, prices = self.rooms + step * heading.rooms, self.prices + step * heading.prices
        return replace(self, rooms=rooms, prices=prices)

    def only(self, kept: NDArray[np.bool_]) -> "Ramps":
        parts = {name: getattr(self, name)[..., kept] for name in ("targets", "rooms", "prices")}
        return replace(self, **parts)

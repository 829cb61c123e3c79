"""The box-constrained dual variables of the interior-point method.

A piecewise linear-quadratic loss, and the L1 penalty too, is a sum of one or two terms

    max over 0 <= a <= bound of  a sign (target - score) - smoothing a^2 / 2

where the score of a penalty's term is a weight. A row's dual variable is the signed sum of its a.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._utils.cached import cached
from ..._utils.types import Floats

BOTH_SIGNS = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class BoxVariables:
    """Arrays have a row for each sign, and a column for each score."""

    signs: Floats
    targets: Floats
    smoothing: float
    # Each a's distance from 0 and, if there is one, from its upper bound; and the multipliers of
    # those constraints.
    slacks: Floats
    multipliers: Floats

    @classmethod
    def around(
        cls,
        signs: Floats,
        targets: Floats,
        smoothing: float,
        bounds: Floats | float,
        sizes: Floats | float,
        multipliers: Floats,
    ) -> Self:
        """Start at `sizes`, with these multipliers at zero and the same products at `bounds`."""
        ones = np.ones(targets.shape)
        slacks = np.stack([sizes * ones, (bounds - sizes) * ones])[
            : 1 + int(np.isfinite(bounds).all())
        ]
        return cls(signs, targets, smoothing, slacks, multipliers * sizes / slacks)

    @property
    def dual_coef(self) -> Floats:
        return np.asarray((self.signs * self.slacks[0]).sum(axis=0))

    @property
    def complementarity(self) -> Floats:
        return np.asarray((self.slacks * self.multipliers).sum(axis=(0, 1)))

    @property
    def n_constraints(self) -> int:
        """For each score."""
        return len(self.slacks) * len(self.targets)

    @cached
    def scaling(self) -> Floats:
        """How much each a grows for a unit of slope: the inverse of the KKT system's diagonal."""
        return np.asarray(1 / (self.smoothing + (self.multipliers / self.slacks).sum(axis=0)))

    def free_step(self, scores: Floats, products: Floats) -> Floats:
        """Return each a's change if the scores stay, to make slack times multiplier `products`."""
        pushes = products / self.slacks
        slopes = self.signs * (self.targets - scores) - self.smoothing * self.slacks[0]
        return np.asarray(self.scaling * (slopes + pushes[0] - pushes[1:].sum(axis=0)))

    def direction(self, changes: Floats, products: Floats) -> Self:
        """Return the changes of the slacks and multipliers that go with these changes of a."""
        slacks = np.stack([changes, -changes][: len(self.slacks)])
        multipliers = (products - self.multipliers * slacks) / self.slacks - self.multipliers
        return replace(self, slacks=slacks, multipliers=multipliers)

    def longest_step(self, direction: Self) -> float:
        rates = (direction.slacks / self.slacks, direction.multipliers / self.multipliers)
        return 1 / max(-min(float(rate.min(initial=0)) for rate in rates), 1e-9)

    def moved(self, direction: Self, step: float) -> Self:
        slacks = self.slacks + step * direction.slacks
        return replace(
            self, slacks=slacks, multipliers=self.multipliers + step * direction.multipliers
        )

    def only(self, kept: NDArray[np.bool_]) -> Self:
        names = "targets", "slacks", "multipliers"
        return replace(self, **{name: getattr(self, name)[..., kept] for name in names})

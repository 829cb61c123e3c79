"""The penalty of a linear model: an elastic net, with a factor for each feature."""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.linear.certificate import accurate_dot
from .._utils.cached import cached
from .._utils.types import Floats, Integers


def soft_threshold(values: Floats, threshold: Floats | float) -> Floats:
    """The proximal map of the L1 norm. What it removes is an exact, positive zero."""
    return np.asarray(values - values.clip(-threshold, threshold))


@dataclass(frozen=True, eq=False)
class Penalty:
    """sum_j factor_j (l1 |w_j| + l2 w_j^2 / 2). Without `factors`, each is 1.

    A feature whose factor is zero is unpenalised. The conjugate is then finite only where that
    entry of its argument is zero. The methods on the dual side leave those entries out: it is for
    the caller to make them zero.
    """

    l1: float = 0
    l2: float = 0
    factors: Floats | None = None

    def __bool__(self) -> bool:
        return bool(self.l1 > 0 or self.l2 > 0)

    @cached
    def l1_weights(self) -> Floats | float:
        return self.l1 if self.factors is None else self.l1 * self.factors

    @cached
    def l2_weights(self) -> Floats | float:
        return self.l2 if self.factors is None else self.l2 * self.factors

    @cached
    def zero_factors(self) -> Integers:
        """The features that are unpenalised although others are penalised."""
        return np.flatnonzero([] if self.factors is None else self.factors == 0)

    @cached
    def least_factor(self) -> float:
        """Of the penalised features."""
        return 1 if self.factors is None else float(self.factors[self.factors > 0].min())

    def unpenalised(self, n_features: int) -> Integers:
        return self.zero_factors if self else np.arange(n_features)

    def times_factors(self, values: Floats, columns: Integers | slice = slice(None)) -> Floats:
        return values if self.factors is None else values * self.factors[columns]

    def over_factors(self, values: Floats, power: float = 1) -> Floats:
        """Divide by a power of the factors. Unpenalised features get zero."""
        if self.factors is None:
            return values
        return values / np.where(self.factors > 0, self.factors**power, math.inf)

    def value(self, coef: Floats) -> float:
        weighted = self.times_factors(coef)
        value = self.l2 * (accurate_dot(weighted, coef) / 2) if self.l2 else 0
        return value + self.l1 * accurate_dot(weighted, np.sign(coef)) if self.l1 else value

    def prox(self, point: Floats, step: float) -> Floats:
        """Return the w that minimises  step value(w) + |w - point|^2 / 2."""
        return soft_threshold(point, step * self.l1_weights) / (1 + step * self.l2_weights)

    def nearest_subgradient(self, coef: Floats, slopes: Floats) -> Floats:
        """Return the subgradient at `coef` that is nearest to `slopes`."""
        l1 = self.l1_weights
        return np.where(coef, self.l2_weights * coef + l1 * np.sign(coef), slopes.clip(-l1, l1))

    def excess(self, slopes: Floats) -> Floats:
        """Return the vector e for which the conjugate at `slopes` is |e|^2 / (2 l2)."""
        return self.over_factors(
            soft_threshold(slopes, self.l1_weights) if self.l1 else slopes, 0.5
        )

    def conjugate(self, slopes: Floats) -> float:
        """Return the Fenchel conjugate. Without an L2 part, it is finite only in the dual range."""
        excess = self.excess(slopes)
        if self.l2 == 0:
            return math.inf if excess.any() else 0
        return accurate_dot(excess, excess) / (2 * self.l2)

    def dual_norm(self, slopes: Floats) -> float:
        """The dual range, where the conjugate is zero, is where this is at most `l1`."""
        return float(self.over_factors(np.abs(slopes)).max())

    def dual_scale(self, slopes: Floats) -> float:
        """Return the greatest factor, up to 1, that brings `slopes` into the dual range."""
        return self.l1 / max(self.dual_norm(slopes), self.l1)

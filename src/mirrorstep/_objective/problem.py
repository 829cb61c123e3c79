"""One problem with one score for each row, and the points that solvers pass around."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.core.rows import Rows
from .._kernels.linear.certificate import accurate_dot
from .._utils.cached import cached
from .._utils.types import Floats
from .losses import Loss
from .products import add_up, multiply


def penalty(coef: Floats, l1: float, l2: float) -> float:
    value = l2 * (accurate_dot(coef, coef) / 2) if l2 else 0
    return value + l1 * accurate_dot(coef, np.sign(coef)) if l1 else value


@dataclass(frozen=True)
class Problem:
    """Minimise  sum_i share_i loss(target_i, <w, x_i> + b) + l1 |w|_1 + l2 |w|^2 / 2."""

    rows: Rows
    targets: Floats  # 1 or -1 for a classifier
    shares: Floats  # non-negative, and summing to 1
    loss: Loss
    l1: float
    l2: float
    fit_intercept: bool
    n_threads: int = 1  # that may work on it together

    @property
    def penalised(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    def multiply(self, coef: Floats) -> Floats:
        """Return `X @ coef`."""
        return multiply(self.rows, [coef], self.n_threads).ravel()

    def combine(self, factors: Floats) -> Floats:
        """Return `factors @ X`."""
        rows = self.rows
        return add_up(rows, partial(rows.combine, factors), rows.n_rows, self.n_threads)

    def penalty(self, coef: Floats) -> float:
        return penalty(coef, self.l1, self.l2)

    @cached
    def baseline(self) -> float:
        """A first intercept."""
        centred = self.fit_intercept and not self.loss.one_sided
        return accurate_dot(self.shares, self.targets) if centred else 0.0

    @cached
    def residual(self) -> float:
        """How far a typical score has to travel."""
        if self.loss.one_sided:
            return 1
        spread = accurate_dot(self.shares, np.abs(self.targets - self.baseline))
        return spread if spread > 1e-15 * abs(self.baseline) else abs(self.baseline) or 1

    @property
    def stiffness(self) -> float:
        return self.loss.stiffness(self.residual)

    @property
    def usual_loss(self) -> float:
        return self.loss.usual(self.residual)


class Point(NamedTuple):
    """A model, and a dual variable for each row if they are known."""

    coef: Floats
    intercept: float
    pulls: Floats | None

"""The answer of `minimize_sum`, and the proof of how good it is.

With G_t a subgradient of the sum at X_t, convexity gives f(Z) >= f(X_t) + tr(G_t (Z - X_t)). The
least value of that plane over the set is a lower bound on the minimum, and so is that of any
weighted mean of such planes. Where f has a kink, only the mean can close the gap. With several
agents it may not, because their steps use subgradients from other points than the X_t.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from .. import _running
from .._kernels.core.faults import Fault
from .._utils.hermitian import ROUNDING
from .._utils.types import Floats, Matrix
from ._exactness import Answer, Evidence
from ._players import Players


class BestPoint:
    """If `prescribed`, the answer is the average or the `last` iterate, not the best point."""

    def __init__(
        self,
        variable: Players,
        objective: Callable[[Matrix], float] | None,
        evidence: Evidence,
        prescribed: bool,
        last: bool,
    ) -> None:
        self.variable, self.objective, self.evidence = variable, objective, evidence
        self.prescribed, self.wants_last = prescribed, last
        self.x = self.last = self.mean = variable.x0
        self.fun: float | None = None
        self.gap_if_exact, self.floor, self.n_rounds = math.inf, -math.inf, 0
        self.basis: Answer | None = None  # the plane that gives the gap; None for the mean plane
        self.history = _running.History("gap", *["objective"] * (objective is not None))
        # The weighted means of G_t, tr(G_t X_t) and f(X_t), and the size of their rounding errors
        self.slope, self.product, self.level = np.zeros(len(variable.x0)), 0.0, 0.0
        self.total_weight, self.scale, self.count = 0.0, 0.0, 0

    @property
    def gap(self) -> float:
        return self.evidence.widen(self.gap_if_exact)

    def _value(self, x: Floats) -> float:
        if self.objective is None:
            return 0
        value = _running.evaluate(self.objective, self.variable.unpack(x)[0])
        if math.isinf(value):
            raise Fault("the objective is infinite at a feasible point")
        return value

    def check(
        self, n_rounds: int, x: Floats, gradient: tuple[Floats, float] | None, weight: float
    ) -> None:
        """Take in an iterate, and the sum of the subgradients there with the sum of their norms."""
        value = self._value(x)
        self.total_weight += weight
        share = weight / self.total_weight if self.total_weight else 1
        self.mean = self.mean + share * (x - self.mean)
        self.last, self.n_rounds = x, n_rounds
        plane, own_gap, mean_gap = None, math.inf, math.inf
        if gradient is not None:
            plane = Answer(x, *gradient, value)
            self.evidence.add(plane)
            own_gap, mean_gap = self._gaps(x, *gradient, value, share)

        if self.objective is None:
            own = self.wants_last if self.prescribed else own_gap <= mean_gap
            point, gap, basis = (x, own_gap, plane) if own else (self.mean, mean_gap, None)
            if self.prescribed or gap <= self.gap_if_exact or gradient is None:
                self.x, self.gap_if_exact, self.basis = point, gap, basis
            self.history.add(n_rounds, self.gap)
            return

        for floor, basis in (value - own_gap, plane), (self.level - mean_gap, None):
            if floor > self.floor:
                self.floor, self.basis = floor, basis
        if self.prescribed and not self.wants_last:
            self.x, self.fun = self.mean, self._value(self.mean)
        elif self.prescribed or self.fun is None or value < self.fun:
            self.x, self.fun = x, value
        self.evidence.require_below(self.floor, self.fun)
        self.gap_if_exact = max(self.fun - self.floor, 0)
        self.history.add(n_rounds, self.gap, self.fun)

    def _gaps(
        self, x: Floats, slope: Floats, size: float, value: float, share: float
    ) -> tuple[float, float]:
        """Return how far the plane at x, and the mean plane, fall below their own levels."""
        self.slope += share * (slope - self.slope)
        self.product += share * (float(np.sum(slope * x)) - self.product)
        self.level += share * (value - self.level)
        self.scale = max(self.scale, size * (self.variable.sets[0].trace or 0) + abs(value))
        self.count += 1
        rounding = 16 * ROUNDING * self.scale
        shift = self.product - float(np.sum(self.slope * self.mean))
        mean_gap = max(self.variable.gap(self.mean, self.slope) + shift, 0)
        return self.variable.gap(x, slope) + 4 * rounding, mean_gap + (4 + self.count) * rounding

    def state(self) -> OptimizeResult:
        x, last, mean = (self.variable.unpack(point)[0] for point in (self.x, self.last, self.mean))
        return OptimizeResult(
            x=x, x_last=last, x_average=mean, fun=self.fun, nit=self.n_rounds, gap=self.gap
        )

    def result(self) -> OptimizeResult:
        history = self.history.columns()
        if self.evidence.doubt:  # the earlier gaps came from the same oracle
            history["gap"][:] = math.inf
        return OptimizeResult(self.state(), history=history)

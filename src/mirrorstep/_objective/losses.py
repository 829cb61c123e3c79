"""The losses. Each is a few constants for one of the two families in `_kernels/linear/loss.pxd`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._kernels.linear import losses as kernels
from .._utils.checks import check_choice, check_number
from .._utils.types import Floats


@dataclass(frozen=True)
class Loss(ABC):
    """A convex, non-negative function of a target y and a score z.

    A row's dual variable u is minus the derivative in z, so it lies between `lower` and `upper`.
    """

    lower: float = -1
    upper: float = 1
    smoothing: float = 0  # the strong convexity of the conjugate, where that is quadratic
    epsilon: float = 0  # the half-width of the insensitive zone
    margin_based: bool = False  # whether y is 1 or -1, and the loss is a function of y z

    family: ClassVar[int]
    # A margin at which the loss is zero in float64, beside 1.
    safe_margin: ClassVar[float]

    def value(self, targets: Floats, scores: Floats) -> Floats:
        return kernels.values(self, targets, scores)

    def neg_gradient(self, targets: Floats, scores: Floats) -> Floats:
        """Return minus a subgradient in the score."""
        return kernels.neg_gradients(self, targets, scores)

    def dual_range(self, targets: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each row's dual variable."""
        lower, upper = (np.full(len(targets), end, np.float64) for end in (self.lower, self.upper))
        if self.margin_based:
            return np.where(targets > 0, 0, lower), np.where(targets > 0, upper, 0)
        return lower, upper

    def conjugate(self, targets: Floats, dual_coef: Floats) -> Floats:
        """Return the Fenchel conjugate at `-dual_coef`. It is infinite outside the dual range."""
        lower, upper = self.dual_range(targets)
        inside = (lower <= dual_coef) & (dual_coef <= upper)
        return np.where(inside, -kernels.dual_losses(self, targets, dual_coef), math.inf)

    def prox_conjugate(
        self, targets: Floats, scores: Floats, dual_coef: Floats, mu: float
    ) -> Floats:
        """Return the u that minimises  conjugate(u) + u score + mu (u - dual_coef)^2 / 2."""
        if mu == 0:
            return self.neg_gradient(targets, scores)
        return kernels.prox_conjugates(self, targets, scores, dual_coef, mu)

    def mobility(self, targets: Floats, dual_coef: Floats) -> Floats:
        """Return weights for moving dual variables, which vanish at bounds and kinks."""
        return kernels.mobilities(self, targets, dual_coef)

    @property
    def max_shift(self) -> float:
        """The greatest multiple of its mobility that keeps any dual variable in range."""
        if self.margin_based or self.epsilon:
            return 1
        return 1 / (1 / self.upper - 1 / self.lower) if self.lipschitz else math.inf

    @property
    def lipschitz(self) -> bool:
        return self.upper < math.inf

    @property
    def symmetric(self) -> bool:
        return self.lower == -self.upper

    @property
    @abstractmethod
    def smooth(self) -> bool: ...

    @property
    @abstractmethod
    def strictly_convex(self) -> bool: ...

    @property
    @abstractmethod
    def smoothable(self) -> bool:
        """Whether Newton's method may replace it by its Moreau envelope."""

    @abstractmethod
    def max_curvature(self, mu: float) -> float:
        """Return the greatest second derivative of its Moreau envelope with the parameter `mu`."""

    @abstractmethod
    def inverse_curvature(self, target_scale: float) -> float:
        """Return a typical change of the score for each unit of the dual variable."""

    def null_loss(self, target_scale: float) -> float:
        """Return about the loss of a model without weights."""
        if self.margin_based:
            return 1
        return target_scale * (target_scale / self.inverse_curvature(target_scale))


@dataclass(frozen=True)
class LinearQuadraticLoss(Loss):
    """A piecewise linear-quadratic loss, whose conjugate at -u is

    epsilon |u| + smoothing u^2 / 2 - u y.
    """

    family = kernels.LINEAR_QUADRATIC
    safe_margin = 1

    @property
    def smooth(self) -> bool:
        return self.smoothing > 0

    @property
    def strictly_convex(self) -> bool:
        return not (self.lipschitz or self.margin_based or self.epsilon)

    @property
    def smoothable(self) -> bool:
        return True

    def max_curvature(self, mu: float) -> float:
        return 1 / (self.smoothing + mu)

    def inverse_curvature(self, target_scale: float) -> float:
        return max(self.smoothing, target_scale / (self.upper / 2 - self.lower / 2))


@dataclass(frozen=True)
class LogisticLoss(Loss):
    """log(1 + exp(-y z)), whose conjugate is minus the binary entropy."""

    margin_based: bool = True
    family = kernels.LOGISTIC
    safe_margin = 37

    @property
    def smooth(self) -> bool:
        return True

    @property
    def strictly_convex(self) -> bool:
        return True

    @property
    def smoothable(self) -> bool:
        return False

    def max_curvature(self, mu: float) -> float:
        return 0.25

    def inverse_curvature(self, target_scale: float) -> float:
        return 4


def _huber(epsilon: float) -> Loss:
    if epsilon == 0:
        raise ValueError("loss='huber' is zero everywhere at epsilon=0. Use 'absolute_error'")
    return LinearQuadraticLoss(-epsilon, epsilon, smoothing=1)


def _quantile(quantile: float) -> Loss:
    """The pinball loss, max(q r, (q - 1) r) for the residual r = y - z."""
    if not 0 < quantile < 1:
        raise ValueError(f"quantile must lie strictly between 0 and 1, got {quantile!r}")
    return LinearQuadraticLoss(quantile - 1, quantile)


class RegressionLoss(NamedTuple):
    parameter: str | None  # the estimator's parameter that it reads
    make: Callable[[float], Loss]  # from the value of that


SQUARED_ERROR = LinearQuadraticLoss(-math.inf, math.inf, smoothing=1)
CLASSIFICATION: dict[str, Loss] = {
    "hinge": LinearQuadraticLoss(margin_based=True),
    "squared_hinge": LinearQuadraticLoss(-math.inf, math.inf, smoothing=0.5, margin_based=True),
    "log_loss": LogisticLoss(),
    "modified_huber": LinearQuadraticLoss(-4, 4, smoothing=0.5, margin_based=True),
    # These two are for two classes. `multiclass/losses.py` has them for more.
    "multinomial": LogisticLoss(),
    "crammer_singer": LinearQuadraticLoss(margin_based=True),
}
REGRESSION = {
    "squared_error": RegressionLoss(None, lambda _: SQUARED_ERROR),
    "absolute_error": RegressionLoss(None, lambda _: LinearQuadraticLoss()),
    "huber": RegressionLoss("epsilon", _huber),
    "epsilon_insensitive": RegressionLoss("epsilon", lambda e: LinearQuadraticLoss(epsilon=e)),
    "squared_epsilon_insensitive": RegressionLoss(
        "epsilon", lambda e: LinearQuadraticLoss(-math.inf, math.inf, smoothing=0.5, epsilon=e)
    ),
    "quantile": RegressionLoss("quantile", _quantile),
}
LOSS_PARAMETERS = sorted({each.parameter for each in REGRESSION.values() if each.parameter})


def make_loss(parameters: Mapping[str, Any], classify: bool) -> Loss:
    """Return the loss that an estimator's parameters name."""
    if classify:
        return CLASSIFICATION[check_choice("loss", parameters["loss"], CLASSIFICATION)]
    parameter, make = REGRESSION[check_choice("loss", parameters["loss"], REGRESSION)]
    given = {
        name: check_number(name, parameters[name], allow_zero=True) for name in LOSS_PARAMETERS
    }
    return make(given[parameter] if parameter else 0)

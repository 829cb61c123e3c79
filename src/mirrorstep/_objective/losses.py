"""The losses by name. `_kernels/loss.pxd` says what their numbers mean."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Loss:
    cap: float = 1
    smoothing: float = 0
    tube: float = 0
    one_sided: bool = False
    logistic: bool = False

    @property
    def smooth(self) -> bool:
        return self.logistic or self.smoothing > 0

    def stiffness(self, residual: float) -> float:
        """Return a typical change of score for each unit of pull: the inverse of the curvature."""
        return 4 if self.logistic else max(self.smoothing, residual / self.cap)

    def usual(self, residual: float) -> float:
        """Return about the loss of a model without weights."""
        return 1 if self.one_sided else residual * (residual / self.stiffness(residual))


CLASSIFICATION = {
    "hinge": Loss(one_sided=True),
    "squared_hinge": Loss(math.inf, 0.5, one_sided=True),
    "log_loss": Loss(one_sided=True, logistic=True),
    "modified_huber": Loss(4, 0.5, one_sided=True),
}
# Each with the field that `epsilon` sets.
REGRESSION = {
    "squared_error": (Loss(math.inf, 1), None),
    "absolute_error": (Loss(), None),
    "huber": (Loss(smoothing=1), "cap"),
    "epsilon_insensitive": (Loss(), "tube"),
    "squared_epsilon_insensitive": (Loss(math.inf, 0.5), "tube"),
}


def regression_loss(name: str, epsilon: float) -> Loss:
    loss, field = REGRESSION[name]
    if field == "cap":
        if epsilon == 0:
            raise ValueError("loss='huber' is zero everywhere at epsilon=0. Use 'absolute_error'")
        return replace(loss, cap=epsilon)
    return replace(loss, tube=epsilon) if field else loss

"""Averaging rules: functions from step numbers and sizes to the weights of the iterates.

The weight for step t goes to x_t, the point at which that step's subgradient is taken.
"""

from collections.abc import Callable

import numpy as np

from .._utils.checks import check_choice
from .._utils.types import Floats

AveragingRule = Callable[[Floats, Floats], Floats]

RULES: dict[str, AveragingRule | None] = {
    "last": None,
    "uniform": lambda t, steps: np.ones_like(steps),
    "linear": lambda t, steps: t + 1,
    "step": lambda t, steps: steps,
    "inverse-step": lambda t, steps: 1 / steps,
}


def averaging_rule(average: str | AveragingRule) -> AveragingRule | None:
    """Return the rule that `average` is or names; None stands for the last iterate."""
    return average if callable(average) else RULES[check_choice("average", average, RULES)]

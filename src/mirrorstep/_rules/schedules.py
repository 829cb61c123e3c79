"""Schedules: what turns rules and constants into the arrays for a kernel's next chunk of steps."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._utils.checks import check_vector
from .._utils.types import Floats, Integers
from ..steps import StepRule
from .averaging import AveragingRule, averaging_rule

# Steps for each call of a kernel: enough to hide Python, few enough to stay in the cache.
CHUNK = 1 << 14

StepSizes = Callable[[Floats, Integers], Floats]  # from step numbers and drawn blocks


class Chunk(NamedTuple):
    steps: Floats
    weights: Floats | None  # in the average, of the point at which each step starts
    # In dual averaging, each subgradient's weight a_t. In AC-SA, the iterate's weight in the query.
    coefficients: Floats | None


@dataclass
class Schedule:
    """The sequences of one run. Chunks must be asked for in order."""

    sizes: StepRule | StepSizes
    average: AveragingRule | None
    coefficients: Callable[[Floats], Floats] | None = None
    counts_last: bool = False  # whether the point after the last step is in the average
    last_step: float | None = field(default=None, init=False)

    def chunk(self, first: int, drawn: Integers) -> Chunk:
        t = np.arange(first, first + len(drawn), dtype=np.float64)
        if isinstance(self.sizes, StepRule):
            steps = self.sizes.sizes(t.copy(), self.last_step)
        else:
            steps = self.sizes(t.copy(), drawn)
        steps = check_vector("step sizes", steps, len(t))
        self.last_step = float(steps[-1])
        weights = None
        if self.average is not None:
            given = self.average(t.copy(), steps.copy())
            weights = check_vector("averaging weights", given, len(t), allow_zero=True)
        return Chunk(steps, weights, self.coefficients(t) if self.coefficients else None)

    def last_weight(self, n_steps: int) -> float:
        if self.average is None or not self.counts_last:
            return 0
        return float(self.average(np.full(1, float(n_steps)), np.ones(1))[0])


def check_step(step: object, names: Collection[str] = (), hint: str = "") -> None:
    """Refuse `step` unless it is a rule, None or one of `names`. `hint` goes into the message."""
    if not (isinstance(step, StepRule | None) or (isinstance(step, str) and step in names)):
        raise ValueError(f"step must be a rule from mirrorstep.steps{hint}, got {step!r}")


def dual_averaging(
    sizes: StepRule | StepSizes,
    average: str | AveragingRule | None,
    *,
    counts_start: bool = False,
    aggressive_over: int = 0,
) -> Schedule:
    """Return a schedule of Deng, Lan and Rangarajan, whose `sizes` are 1 / gamma.

    Unless `average` is given, the output is theirs: the mean of x_1, ..., x_T, and of x_0 if
    `counts_start`. `aggressive_over` n blocks, subgradient t has weight n + t and x_t has weight t.
    """

    def coefficients(t: Floats) -> Floats:
        return aggressive_over + t if aggressive_over else np.ones_like(t)

    def weights(t: Floats, steps: Floats) -> Floats:
        return t if aggressive_over else np.minimum(t + counts_start, 1)

    if average is None:
        return Schedule(sizes, weights, coefficients, counts_last=True)
    return Schedule(sizes, averaging_rule(average), coefficients)


def strongly_convex_averaging(
    scheme: str,
    convexity: float,
    map_convexity: Floats,
    horizon: int,
    average: str | AveragingRule | None,
) -> Schedule:
    """Return the "simple" or the "aggressive" scheme of their Corollary 8."""
    n_blocks = len(map_convexity) if scheme == "aggressive" else 0
    steps = map_convexity / (convexity * (2 * n_blocks + horizon if n_blocks else 1))
    return dual_averaging(lambda t, drawn: steps[drawn], average, aggressive_over=n_blocks)

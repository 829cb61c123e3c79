"""Minimising a convex function of one variable by its derivatives.

Slopes stay informative where differences of values have drowned in rounding.
"""

import math
from collections.abc import Callable

_MOST_TRIALS = 60


def minimise_along(
    derivatives: Callable[[float], tuple[float, float]],
    slope: float,
    accuracy: float,
    *,
    limit: float = math.inf,
    resolution: float = 0,
) -> float:
    """Return a step, tried first at 1, at which the negative `slope` at 0 has shrunk by `accuracy`.

    The step is at most `limit`, and need not be found more finely than `resolution`.
    """
    low, high, step = 0.0, math.inf, 1.0
    for _ in range(_MOST_TRIALS):
        here, curvature = derivatives(step)
        # Past the minimum, only a far smaller slope shows that the function has fallen.
        if accuracy * slope <= here <= -min(accuracy, 1e-3) * slope or (here < 0 and step >= limit):
            return step
        low, high = (step, high) if here < 0 else (low, step)
        newton = step - here / curvature if curvature > 0 else math.nan
        if abs(newton - step) <= resolution:
            return step
        if high - low <= resolution + 1e-12 * low:
            break
        if low < newton < min(high, 16 * step):
            step = newton
        elif high == math.inf:
            step *= 16
        else:
            step = math.sqrt(low * high) if low else high / 16
        step = min(step, limit)
    return low

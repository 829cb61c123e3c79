"""Minimising a convex function of one variable by its derivatives.

Slopes stay informative where differences of values have drowned in rounding.
"""

import math
from collections.abc import Callable

# A search that has not ended after so many trials returns the longest step known to descend.
_MAX_TRIALS = 60
# Until the minimum is bracketed, a trial step grows or falls by at most this factor.
_EXPANSION = 16
# Past the minimum, only a slope this far below the first shows that the function has fallen.
_OVERSHOOT = 1e-3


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
    for _ in range(_MAX_TRIALS):
        here, curvature = derivatives(step)
        flat = accuracy * slope <= here <= -min(accuracy, _OVERSHOOT) * slope
        if flat or (here < 0 and step >= limit):
            return step
        low, high = (step, high) if here < 0 else (low, step)
        newton = step - here / curvature if curvature > 0 else math.nan
        if abs(newton - step) <= resolution:
            return step
        if high - low <= resolution + 1e-12 * low:
            break
        if low < newton < min(high, _EXPANSION * step):
            step = newton
        elif high == math.inf:
            step *= _EXPANSION
        else:
            step = math.sqrt(low * high) if low else high / _EXPANSION
        step = min(step, limit)
    return low

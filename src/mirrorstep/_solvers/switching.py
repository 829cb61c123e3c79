"""The rule by which one solver gives way to another, in memory and on shards.

Costs are counted, never timed, so a seed still decides the bits.
"""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

from .._objective.duality import Check

S = TypeVar("S")
# A forecast is trusted once a tenth of the rival's cost has been spent, within these many epochs.
# Early progress says little about late progress.
SHORTEST_TRIAL, LONGEST_TRIAL = 12, 64
# Whatever the forecast, a solver gives way at twice the rival's cost, or after this many epochs.
MAX_EPOCHS = 400
# A forecast looks no further than this factor on the gap, as when the tolerance is zero.
HORIZON = 1e6
# Below this relative gap it is rounding that slows progress, and would slow the rival too.
ROUNDING_FLOOR = 1e-11


class Rival(Generic[S]):
    """A solver that is expected to finish in `cost` epochs of the one now running.

    `make` builds it from the latest check and the best one.
    """

    def __init__(self, cost: float, make: Callable[[Check, Check], S], first_gap: float) -> None:
        self.cost, self.make = cost, make
        self._trail = [(0.0, first_gap)]  # the epochs spent, and the gap then

    def overtakes(self, epochs: float, best: Check, tol: float, epochs_left: float) -> bool:
        """Take note of the gap after so many epochs. Say whether the rival would now be quicker."""
        spent, gap = epochs + len(self._trail), best.gap  # a check costs an epoch too
        rate = self._recent_rate(spent, gap)
        self._trail.append((spent, gap))
        if not gap > ROUNDING_FLOOR * best.primal.objective:
            return False
        distance = math.log(gap / max(tol * best.primal.objective, gap / HORIZON))
        allowed = min(self.cost, epochs_left) if tol > 0 else self.cost
        tried = spent > min(max(self.cost / 10, SHORTEST_TRIAL), LONGEST_TRIAL)
        return (tried and distance > rate * allowed) or spent > min(2 * self.cost, MAX_EPOCHS)

    def _recent_rate(self, spent: float, gap: float) -> float:
        """Return how fast the gap's logarithm has fallen for each epoch.

        Progress is uneven, so it is judged over at least the latter half of the run.
        """
        then, earlier = next(past for past in reversed(self._trail) if past[0] <= spent / 2)
        return math.log(earlier / gap) / (spent - then) if gap < earlier else 0

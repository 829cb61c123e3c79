"""The record of a fit's checks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.types import Floats


class Record(NamedTuple):
    epoch: float
    objective: float
    gap: float
    time: float


def recent_rate(trail: Sequence[tuple[float, float]], epochs: float, gap: float) -> float:
    """Return how fast the gap's logarithm has fallen for each epoch, given earlier (epochs, gap).

    Progress is uneven, so it is judged over at least the latter half of the run.
    """
    halfway = (trail[0][0] + epochs) / 2
    then, earlier = next(past for past in reversed(trail) if past[0] <= halfway)
    return math.log(earlier / gap) / (epochs - then) if gap < earlier else 0


def combine_records(runs: list[list[Record]]) -> dict[str, Floats]:
    """Merge the records of one-against-the-rest problems, each of which starts at epoch 0.

    Each entry sums what every problem had reached, and the time it had taken, at its latest check
    up to that epoch. A problem that ran for fewer epochs goes on contributing its final record.
    """
    tables = [np.array(records, np.float64) for records in runs]
    epochs = np.unique(np.concatenate([table[:, 0] for table in tables]))
    totals = np.zeros((len(epochs), 3))
    for table in tables:
        totals += table[np.searchsorted(table[:, 0], epochs, side="right") - 1, 1:]
    objective, gap, time = np.ascontiguousarray(totals.T)
    if len(runs) > 1:
        gap += len(runs) * math.ulp(1.0) * (objective + gap)  # rounding in the two sums
    return {"epoch": epochs, "objective": objective, "gap": gap, "time": time}

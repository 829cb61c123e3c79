"""The record of a fit's checks."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.types import Floats


class Record(NamedTuple):
    epoch: float
    objective: float
    gap: float
    time: float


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

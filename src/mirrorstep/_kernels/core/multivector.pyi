from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats
from .rows import Rows

_Number = TypeVar("_Number", np.float32, np.float64)
MOST: int

def fill_table(table: Floats, vectors: Sequence[Floats] | Floats) -> None: ...
def read_table(table: NDArray[_Number], n_lanes: int) -> NDArray[_Number]: ...
def combine_lanes(rows: Rows, shares: Floats, pulls: Sequence[Floats]) -> Floats: ...

class Lanes:
    def __init__(self, rows: Rows, vectors: Sequence[Floats] | Floats) -> None: ...
    def multiply(self, scores: Floats, start: int, stop: int) -> None: ...

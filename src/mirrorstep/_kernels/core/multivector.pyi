from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats
from .rows import Rows

_Number = TypeVar("_Number", np.float32, np.float64)
MAX_WIDTH: int

def fill_table(table: Floats, vectors: Sequence[Floats] | Floats) -> None: ...
def read_table(table: NDArray[_Number], n_outputs: int) -> NDArray[_Number]: ...
def multi_rmatvec(rows: Rows, row_weights: Floats, dual_coefs: Sequence[Floats]) -> Floats: ...

class MultiVector:
    def __init__(self, rows: Rows, vectors: Sequence[Floats] | Floats) -> None: ...
    def matvec(self, scores: Floats, start: int, stop: int) -> None: ...

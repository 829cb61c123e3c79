from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from .rows import Rows

def mark_columns(rows: Rows, marks: NDArray[np.uint8], most: int) -> int: ...
def find_singletons(rows: Rows) -> NDArray[np.bool_]: ...
def merge_singletons(
    rows: Rows, singletons: NDArray[np.bool_]
) -> tuple[tuple[Floats, NDArray[np.int32], Integers], NDArray[np.int32], Floats]: ...
def expand(
    coef: NDArray[Any], numbers: NDArray[np.int32], factors: Floats, out: Floats
) -> None: ...

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows

class ColumnCache:
    counts: Integers
    gathered: NDArray[np.bool_]
    def __init__(self, rows: Rows, avx2: bool) -> None: ...
    def gather(self, wanted: Integers) -> None: ...
    def weigh(self, working: Integers, weights: Floats) -> Floats: ...
    def matvec(self, working: Integers, coef: Floats) -> Floats: ...
    def descend(
        self,
        working: Integers,
        weights: Floats,
        total: float,
        mean: Floats,
        curvatures: Floats,
        ridge: Floats,
        gradient: Floats,
        start: Floats,
        l1: Floats,
        centred: bool,
        accuracy: Floats,
        budget: int,
        seed: int,
    ) -> tuple[Floats, int, bool]: ...

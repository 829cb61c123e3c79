from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows

class BlockCoordinates:
    gaps: Floats
    def __init__(
        self,
        rows: Rows,
        codes: Integers,
        C: Floats,
        dual_coef: Floats,
        entropic: bool,
        multipliers: Floats,
        rho: float,
        threshold: float,
        scales: NDArray[np.float32] | None,
        offsets: Floats | None,
    ) -> None: ...
    def sweep(
        self,
        order: Integers,
        v: NDArray[Any],
        dual_sums: Floats,
        least_gap: float = 0,
        aggregation: float = 1,
        sigma: float = 1,
    ) -> Floats: ...

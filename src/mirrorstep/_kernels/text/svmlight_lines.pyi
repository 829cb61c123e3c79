from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers

def format_rows(
    labels: Floats,
    values: NDArray[Any],
    columns: Integers,
    starts: Integers,
    label_starts: Integers | None = None,
    index_base: int = 1,
) -> NDArray[np.uint8]: ...

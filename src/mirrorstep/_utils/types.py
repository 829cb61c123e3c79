"""Type aliases shared across the package."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Matrix = NDArray[Any]  # float64 or complex128
PathLike = str | os.PathLike[str]

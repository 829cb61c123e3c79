import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers

def shuffle(rng: NDArray[np.uint64], items: Integers) -> None: ...
def uniform(rng: NDArray[np.uint64], bound: int, count: int) -> Integers: ...
def weighted(
    rng: NDArray[np.uint64], cumulative: Floats, guide: Integers, count: int
) -> Integers: ...

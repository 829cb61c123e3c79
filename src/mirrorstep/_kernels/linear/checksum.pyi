from typing import Any

from numpy.typing import NDArray

from ..._utils.types import Floats, Integers

def hash_dense(coef: Floats, columns: Integers | None = None) -> int: ...
def hash_sparse(values: Floats, columns: NDArray[Any], starts: NDArray[Any]) -> int: ...

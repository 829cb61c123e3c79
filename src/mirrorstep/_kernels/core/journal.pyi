from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from ..._utils.types import Integers
from .rows import Rows

class Journal:
    n_saved: int
    def __init__(self, n_features: int, arrays: Sequence[NDArray[Any]] = ()) -> None: ...
    def clear(self) -> None: ...
    def restart(self, rows: Rows) -> Integers: ...
    def undo(self) -> None: ...

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from ..._utils.types import Floats, Integers

def cpu_has_avx2() -> bool: ...
def measure_nothing(work: Any, n_rows: int, n_entries: int) -> list[Any]: ...

class Rows:
    n_rows: int
    n_features: int
    longest: int
    n_entries: int
    n_unordered: int
    sparse: bool
    strided: bool
    float32: bool
    inexact_repeats: bool
    squared_norms: Floats
    norm_bounds: Floats
    def __init__(
        self,
        values: NDArray[Any],
        indices: NDArray[Any] | None,
        starts: Integers | None,
        n_features: int,
        avx2: bool,
        in_parts: Callable[[Callable[[int, int], Any], int, int], list[Any]],
    ) -> None: ...
    @property
    def column_major(self) -> bool: ...
    def renumbered(self, numbers: NDArray[Any]) -> Rows: ...
    def matvec(self, coef: Floats, start: int = 0, stop: int | None = None) -> Floats: ...
    def rmatvec(self, factors: Floats, start: int = 0, stop: int | None = None) -> Floats: ...
    def block_matvecs(self, coefs: Floats, start: int, stop: int) -> Floats: ...
    def block_rmatvecs(self, factors: Floats, start: int, stop: int) -> Floats: ...

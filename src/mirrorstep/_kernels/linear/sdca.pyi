from collections.abc import Callable
from typing import Any, Protocol, type_check_only

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .losses import LossShape

PATIENCE: float
RECALL: float
VARIABLE: np.dtype[np.void]

@type_check_only
class TermsShape(Protocol):
    @property
    def loss(self) -> LossShape: ...

@type_check_only
class CrewShape(Protocol):
    def divide(self, count: int) -> tuple[int, int]: ...
    def run(self, work: Callable[[int], Any], n_threads: int) -> list[Any]: ...

def make_variables(
    targets: Floats, shares: Floats, l2: float, squared_norms: Floats, along_centre: Floats
) -> NDArray[np.void]: ...

class DualAscent:
    course: dict[str, float]
    narrow: bool
    violation: float
    foresight: float
    estimate: float
    def __init__(
        self, rows: Rows, terms: TermsShape, variables: NDArray[np.void], seed: int
    ) -> None: ...
    def load(self, combination: ArrayLike, narrow: bool = False, n_threads: int = 1) -> None: ...
    def combination(self) -> Floats: ...
    def mean_worth(self) -> float: ...
    def intercept(self) -> float: ...
    def pending(self) -> Integers: ...
    def slacks(self, scores: Floats) -> Floats: ...
    def focus(self, slacks: Floats | None) -> None: ...
    def advance(self, budget: int, target: float, crew: CrewShape | None = None) -> int: ...

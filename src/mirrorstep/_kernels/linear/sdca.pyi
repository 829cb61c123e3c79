from collections.abc import Callable
from typing import Any, Protocol, type_check_only

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._utils.types import Floats, Integers
from ..core.row_cache import RowCache
from ..core.rows import Rows
from .losses import LossConstants

VARIABLE: np.dtype[np.void]
LAST_VISIT: np.dtype[np.void]

@type_check_only
class StepConstants(Protocol):
    @property
    def loss(self) -> LossConstants: ...

@type_check_only
class Team(Protocol):
    def divide(self, count: int) -> tuple[int, int]: ...
    def run(self, work: Callable[[int], Any], n_threads: int) -> list[Any]: ...

def make_variables(
    targets: Floats, row_weights: Floats, l2: float, squared_norms: Floats, along_centre: Floats
) -> NDArray[np.void]: ...

class DualCoordinates:
    state: dict[str, float]
    float32: bool
    violation: float
    extrapolation: float
    estimate: float
    drift_factor: float
    def __init__(
        self,
        rows: Rows,
        parameters: StepConstants,
        variables: NDArray[np.void],
        seed: int,
        cache: RowCache | None = None,
    ) -> None: ...
    def load(self, v: ArrayLike, float32: bool = False, n_threads: int = 1) -> None: ...
    def use_metric(self, scales: NDArray[np.float32], offsets: Floats | None) -> None: ...
    def edit_v(self) -> NDArray[Any]: ...
    @property
    def between_sweeps(self) -> bool: ...
    def read_v(self) -> Floats: ...
    def dual_loss_sum(self) -> float: ...
    def intercept(self) -> float: ...
    def pending(self) -> Integers: ...
    def kkt_margins(self, scores: Floats) -> Floats: ...
    def shrink(self, kkt_margins: Floats | None) -> None: ...
    def advance(
        self, budget: int, target: float, team: Team | None = None, min_steps: int = 0
    ) -> int: ...

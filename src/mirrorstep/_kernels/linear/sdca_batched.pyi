import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .sdca import StepConstants

ROW: np.dtype[np.void]

class BatchedCoordinates:
    n_outputs: int
    n_sweeps: int
    v: NDArray[np.float32]
    dual_coef: NDArray[np.float32]
    estimates: Floats
    violations: Floats
    objectives: Floats
    n_moved: Floats
    order: Integers
    def __init__(
        self,
        rows: Rows,
        parameters: StepConstants,
        given: NDArray[np.void],
        n_outputs: int,
        seed: int,
    ) -> None: ...
    def state(self, output: int) -> dict[str, float]: ...
    def set_state(self, output: int, state: dict[str, float]) -> None: ...
    def prioritise(self, priorities: Floats) -> None: ...
    def sweep(
        self, scales: NDArray[np.float32] | None = None, share: float | None = None
    ) -> None: ...
    def kkt_margins(self, scales: NDArray[np.float32] | None = None) -> NDArray[np.float32]: ...

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .sdca import StepConstants

class BatchedCoordinates:
    v: NDArray[np.float32]
    dual_coef: NDArray[np.float32]
    kkt_margins: NDArray[np.float32]
    estimates: Floats
    violations: Floats
    dual_sizes: Floats
    order: Integers
    def __init__(
        self,
        rows: Rows,
        parameters: StepConstants,
        variables: NDArray[np.void],
        codes: NDArray[np.intp],
        first: int,
        n_outputs: int,
        seed: int,
    ) -> None: ...
    def state(self, output: int) -> dict[str, float]: ...
    def count_within(self, limits: Floats) -> Integers: ...
    def sweep(self, scales: NDArray[np.float32] | None = None) -> None: ...

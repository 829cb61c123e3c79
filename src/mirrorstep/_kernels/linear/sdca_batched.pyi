import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .sdca import TermsShape

class JointAscent:
    combinations: NDArray[np.float32]
    pulls: NDArray[np.float32]
    slacks: NDArray[np.float32]
    estimates: Floats
    violations: Floats
    pull_sizes: Floats
    order: Integers
    def __init__(
        self,
        rows: Rows,
        terms: TermsShape,
        variables: NDArray[np.void],
        codes: NDArray[np.intp],
        first: int,
        n_lanes: int,
        seed: int,
    ) -> None: ...
    def course(self, lane: int) -> dict[str, float]: ...
    def count_within(self, limits: Floats) -> Integers: ...
    def sweep(self) -> None: ...

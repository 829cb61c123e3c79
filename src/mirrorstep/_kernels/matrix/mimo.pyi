import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..convex.oracles import Oracle

class Channels:
    n_links: int
    def __init__(
        self,
        gains: NDArray[np.complex128],
        offsets: Integers,
        sources: Integers,
        starts: Integers,
        n_tx: Integers,
        n_rx: Integers,
    ) -> None: ...
    def responses(self, x: Floats, own_signal: bool) -> tuple[Floats, Floats]: ...

class FeedbackOracle(Oracle):
    def __init__(self, channels: Channels, scales: Floats, variance: float, seed: int) -> None: ...

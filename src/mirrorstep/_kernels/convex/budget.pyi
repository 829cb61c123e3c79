from collections.abc import Callable
from typing import Any

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .oracles import Oracle

class Features:
    n_read: int
    def __init__(self, function: Callable[[int, Integers], Any]) -> None: ...

class StoredFeatures(Features):
    def __init__(self, rows: Rows) -> None: ...

class BudgetOracle(Oracle):
    def __init__(
        self,
        features: Features,
        targets: Floats,
        n_features: int,
        longest_block: int,
        n_probes: int,
        seed: int,
    ) -> None: ...
    def sample_values(self) -> Floats: ...

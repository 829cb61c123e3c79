from collections.abc import Mapping, Sequence
from typing import Any

from ..._utils.types import Floats, Integers
from ..core.rows import Rows
from .losses import LossConstants

class LazyWeights:
    defer: bool
    n_steps: int
    work: int
    rescale_work: int
    def __init__(
        self, bounds: Integers, averaged: bool, l1: float = 0, n_outputs: int = 1
    ) -> None: ...
    def start_from(self, coefs: Floats | None, intercepts: Floats | float) -> None: ...
    def states(self) -> list[dict[str, Any]]: ...
    def restore(self, states: Sequence[Mapping[str, Any]]) -> bool: ...
    def begin(self, rows: Rows) -> Integers: ...
    def undo(self) -> None: ...
    def last(self, columns: Integers | None = None) -> tuple[Floats, Floats]: ...
    def average(
        self, last_weight: float = 0, columns: Integers | None = None
    ) -> tuple[Floats, Floats]: ...
    def advance(
        self,
        rows: Rows,
        loss: LossConstants,
        targets: Floats,
        relative_weights: Floats,
        intercept_rate: float,
        order: Integers,
        drawn_blocks: Integers,
        steps: Floats,
        decays: Floats,
        average_weights: Floats | None,
        visits: Floats,
    ) -> None: ...

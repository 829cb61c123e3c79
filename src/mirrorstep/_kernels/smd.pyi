from .._types import Floats, Integers
from .rows import Rows

class LazyWeights:
    intercept: float
    n_steps: int
    work: int
    fold_work: int
    def __init__(self, bounds: Integers, averaged: bool) -> None: ...
    def last(self) -> Floats: ...
    def average(self, last_weight: float = 0) -> Floats: ...
    def advance(
        self,
        rows: Rows,
        signs: Floats,
        row_weights: Floats,
        intercept_rate: float,
        order: Integers,
        drawn_blocks: Integers,
        steps: Floats,
        shrinks: Floats,
        average_weights: Floats | None,
        visits: Floats,
    ) -> None: ...

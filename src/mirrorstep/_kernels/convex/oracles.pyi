from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils.types import Floats, Integers

class QueryPoint:
    array: Floats
    def __init__(self, x: Floats, shape: tuple[int, ...]) -> None: ...
    def show(self, blockwise: bool) -> Floats: ...

class Oracle:
    compiled: bool

class GivenOracle(Oracle):
    answer: object
    def __init__(self, blockwise: bool) -> None: ...

class PythonOracle(GivenOracle):
    def __init__(
        self,
        blockwise: bool,
        function: Callable[..., Any],
        rng: np.random.Generator | None,
    ) -> None: ...

class CompiledOracle(Oracle):
    def __init__(self, capsule: object, owner: object, seed: int) -> None: ...

class RegularisedOracle(Oracle):
    def __init__(self, oracle: Oracle, strength: float) -> None: ...

class FullGradient:
    point: QueryPoint
    gradient: Floats
    remaining: int
    def __init__(self, point: QueryPoint, bounds: Integers) -> None: ...
    def next_block(self) -> slice: ...
    def advance(self, oracle: Oracle, count: int) -> None: ...

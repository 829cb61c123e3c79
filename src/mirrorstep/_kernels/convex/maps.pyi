from collections.abc import Callable, Sequence

from ..._utils.types import Floats, Integers

class MirrorMap:
    size: int
    euclidean: bool
    compiled: bool
    def __init__(self, size: int) -> None: ...
    def to_primal(self, dual: Floats, l1: float = 0, l2: float = 0) -> tuple[Floats, Floats]: ...
    def to_dual(self, primal: Floats) -> Floats: ...
    def squared_dual_norms(self, gradient: Floats, bounds: Integers) -> Floats: ...
    def dual_norms(self, gradient: Floats, bounds: Integers) -> Floats: ...

class BoxMap(MirrorMap):
    def __init__(self, size: int, lower: Floats, upper: Floats) -> None: ...

class DiagonalMap(MirrorMap):
    def __init__(self, size: int, weights: Floats, lower: Floats, upper: Floats) -> None: ...

class BallMap(MirrorMap):
    def __init__(self, size: int, radius: float) -> None: ...

class SimplexMap(MirrorMap):
    def __init__(self, size: int, total: float, upper: Floats | float, exactly: bool) -> None: ...

class EntropyMap(MirrorMap):
    def __init__(self, size: int, total: float) -> None: ...

class PythonMap(MirrorMap):
    def __init__(
        self,
        size: int,
        minimiser: Callable[[Floats], Floats],
        gradient: Callable[[Floats], Floats] | None,
        squared_norm: Callable[[Floats], float],
    ) -> None: ...

class ProductMap(MirrorMap):
    def __init__(self, factors: Sequence[MirrorMap]) -> None: ...

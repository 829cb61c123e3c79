from ..convex.maps import MirrorMap

TINY: int

class Spectrum:
    def __init__(self, n: int, is_complex: bool) -> None: ...

class VonNeumannMap(MirrorMap):
    n: int
    is_complex: bool
    def __init__(self, n: int, trace: float, at_most: bool) -> None: ...
    def make_complex(self) -> None: ...

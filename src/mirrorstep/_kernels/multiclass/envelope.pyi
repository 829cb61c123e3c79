from ..._utils.types import Floats, Integers

def derivatives(
    codes: Integers, row_weights: Floats, scores: Floats, multipliers: Floats, mu: float, avx2: bool
) -> tuple[Floats, Floats]: ...
def slopes_along(
    codes: Integers,
    row_weights: Floats,
    scores: Floats,
    multipliers: Floats,
    mu: float,
    avx2: bool,
    moves: Floats,
    steps: Floats,
) -> Floats: ...

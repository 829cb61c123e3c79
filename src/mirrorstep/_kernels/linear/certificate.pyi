from ..._utils.types import Floats
from ..core.rows import Rows
from .losses import LossShape

def accurate_dot(left: Floats, right: Floats) -> float: ...
def mean_loss(
    loss: LossShape,
    targets: Floats,
    shares: Floats,
    scores: Floats,
    intercept: float,
    sizes: Floats,
    error_per_size: float,
) -> tuple[float, float]: ...
def mean_worth(
    loss: LossShape, targets: Floats, shares: Floats, pulls: Floats, scale: float
) -> tuple[float, float]: ...
def multiply_accurately(rows: Rows, coef: Floats) -> tuple[Floats, Floats]: ...
def multiply_and_combine(
    rows: Rows, coef: Floats, factors: Floats, start: int = 0
) -> tuple[Floats, Floats]: ...
def combine_accurately(rows: Rows, factors: Floats) -> tuple[Floats, Floats]: ...

from ..._utils.types import Floats
from ..core.rows import Rows
from .losses import LossConstants

def accurate_dot(left: Floats, right: Floats) -> float: ...
def mean_loss(
    loss: LossConstants,
    targets: Floats,
    row_weights: Floats,
    scores: Floats,
    intercept: float,
    score_errors: Floats,
) -> tuple[float, float]: ...
def mean_dual_loss(
    loss: LossConstants, targets: Floats, row_weights: Floats, dual_coef: Floats, scale: float
) -> tuple[float, float]: ...
def dual_sums(
    row_weights: Floats, dual_coef: Floats, norm_bounds: Floats
) -> tuple[float, float, float, int]: ...
def matvec_and_rmatvec(
    rows: Rows, coef: Floats, factors: Floats, start: int = 0
) -> tuple[Floats, Floats]: ...
def accurate_matvec(rows: Rows, coef: Floats, intercept: float) -> tuple[Floats, Floats]: ...
def accurate_rmatvec(rows: Rows, factors: Floats, centre: Floats) -> tuple[Floats, Floats]: ...

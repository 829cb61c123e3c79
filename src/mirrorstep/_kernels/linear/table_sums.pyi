import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats
from ..core.rows import Rows
from .losses import LossConstants

def mean_losses(
    rows: Rows,
    loss: LossConstants,
    labels: NDArray[np.uint32],
    row_weights: Floats,
    weights: NDArray[np.float32],
    intercepts: Floats,
    error_rates: Floats,
) -> Floats: ...
def dual_sides(
    loss: LossConstants,
    labels: NDArray[np.uint32],
    row_weights: Floats,
    dual_coef: NDArray[np.float32],
    shifts: Floats,
) -> Floats: ...
def dual_sums(
    rows: Rows,
    loss: LossConstants,
    labels: NDArray[np.uint32],
    row_weights: Floats,
    dual_coef: NDArray[np.float32],
    shifts: Floats,
    scales: Floats,
) -> tuple[Floats, Floats]: ...

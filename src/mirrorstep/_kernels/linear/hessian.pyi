from typing import Any

from numpy.typing import NDArray

from ..._utils.types import Floats, Integers
from ..core.rows import Rows

def diagonal(rows: Rows, weights: Floats, centre: Floats) -> tuple[Floats, Floats]: ...
def scaled_norms(rows: Rows, scales: Floats, centre: Floats) -> Floats: ...
def product(
    rows: Rows,
    listed: Integers,
    weights: Floats,
    vector: Floats,
    along_centre: float,
    scores: Floats | None = None,
) -> Floats: ...
def factor(
    rows: Rows, listed: Integers, weights: Floats, columns: Integers, centre: Floats
) -> Floats: ...
def panel(
    rows: Rows,
    listed: Integers,
    row_scales: Floats,
    columns: Integers,
    centre: Floats,
    column_scales: Floats,
    float32: bool,
) -> NDArray[Any]: ...
def sparse_gram(
    rows: Rows, listed: Integers, weights: Floats, columns: Integers, shifts: Floats
) -> tuple[Floats, Floats]: ...
def descend(matrix: Floats, gradient: Floats, coef: Floats, l1: Floats, n_sweeps: int) -> None: ...
def row_products(rows: Rows, listed: Integers, scales: Floats) -> Floats: ...

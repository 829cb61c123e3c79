"""Between users' Hermitian matrices and the kernels' packed form, Re X + Im X."""

import math
from typing import Any

import numpy as np

from .._kernels.core.faults import EvaluationError, as_numbers
from .._kernels.matrix import hermitian
from .types import Floats, Matrix

# A matrix is Hermitian if it differs from its conjugate transpose by less than this fraction of its
# largest entry. That admits float32.
TOLERANCE = 1e-6
# A gradient near a solution may be all rounding error, so it is measured against the largest one
# before it, and is allowed this much in any case. Its Hermitian part is what counts.
GRADIENT_SLACK = 1e-10
ROUNDING = 2.0**-53


def as_square(what: str, value: Any, n: int | None = None) -> Matrix:
    """Return `value` as a finite n x n array of float64 or complex128; any square if n is None."""
    matrix = as_numbers(what, value, allow_complex=True)
    if matrix.ndim != 2 or not matrix.size or matrix.shape != (n or len(matrix),) * 2:
        wanted = f"have shape ({n}, {n})" if n else "be a square matrix"
        raise EvaluationError(f"{what} must {wanted}, got shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        kind = "NaN" if np.isnan(matrix[row, column]) else "infinity"
        raise EvaluationError(f"{what} contains {kind} at row {row}, column {column}")
    return matrix


def pack(what: str, matrix: Matrix, scale: float = 0) -> tuple[Floats, float]:
    """Return the Hermitian part of a square matrix, packed and flat, and its largest entry's size.

    Raise an EvaluationError if the rest is not small beside that size or `scale`.
    """
    matrix = np.require(matrix, requirements="A")
    imaginary = matrix.imag if matrix.dtype.kind == "c" else None
    packed, largest, skew, row, column = hermitian.pack(matrix.real, imaginary)
    if skew > TOLERANCE * max(largest, scale):
        raise EvaluationError(
            f"{what} is not Hermitian: entry ({row}, {column}) is {matrix[row, column]:.6g}, and "
            f"entry ({column}, {row}) is {matrix[column, row]:.6g}"
        )
    return packed, largest


def unpack(packed: Floats, is_complex: bool = True) -> Matrix:
    return hermitian.unpack(packed.ravel(), math.isqrt(packed.size), is_complex)


def eigenvalues(packed: Floats) -> Floats:
    """Return those of a packed matrix, in ascending order."""
    matrix = unpack(packed)
    return np.linalg.eigvalsh(matrix if matrix.imag.any() else matrix.real)


def linear_gap(
    x: Floats, f: Floats, trace: float, at_most: bool, error: float = 0
) -> tuple[float, float]:
    """Bound from above the greatest tr((X - Z) F) over the set, for packed X and F: (3.45).

    Also return F's spectral norm. `error` is F's own relative error, in roundings.
    """
    values = eigenvalues(f)
    least = min(values[0], 0) if at_most else values[0]
    norm = float(max(-values[0], values[-1]))
    allowance = (16 * len(values) ** 1.5 + error) * ROUNDING * trace * norm
    return float(max(math.fsum((x * f).tolist()) - trace * least, 0) + allowance), norm

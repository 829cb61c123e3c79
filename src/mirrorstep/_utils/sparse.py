"""The structure of SciPy's sparse matrices, which SciPy itself trusts: checks, and stacking."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray


def check_shape(X: Any) -> None:
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"X must have at least one row and one column, got shape {X.shape}")


def check_sparse(X: Any) -> None:
    check_shape(X)
    if X.dtype.kind not in "biuf":
        raise ValueError(f"X must hold real numbers, got dtype {X.dtype}")


def to_csr(X: Any, name: str = "X") -> Any:
    # SciPy's conversions trust the indices, and its checks may rewrite them: check a new object.
    try:
        if X.format in ("csc", "bsr"):
            X = type(X)((X.data, X.indices, X.indptr), shape=X.shape)
            X.check_format(full_check=True)
            if (np.diff(X.indptr) < 0).any():
                raise ValueError("indptr decreases")
        elif X.format == "coo":
            X = type(X)((X.data, (X.row, X.col)), shape=X.shape)
    except ValueError as error:
        raise ValueError(f"{name} is a broken {X.format.upper()} matrix: {error}") from None
    return X.tocsr()


def stack_rows(blocks: Sequence[Any]) -> Any:
    """Return one CSR matrix of these. The narrower ones are widened in place."""
    width = max(block.shape[1] for block in blocks)
    for block in blocks:
        block.resize(block.shape[0], width)
    return sp.vstack(blocks, "csr")


def row_starts(X: Any, name: str = "X") -> NDArray[np.int64]:
    """Return a checked copy of `X.indptr`."""
    starts, indices, values = X.indptr, X.indices, X.data
    if not all(
        isinstance(part, np.ndarray) and part.ndim == 1 for part in (starts, indices, values)
    ):
        fault = "data, indices and indptr must be one-dimensional arrays"
    elif starts.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        fault = "indices and indptr must be integers"
    elif len(starts) != X.shape[0] + 1:
        fault = f"indptr has {len(starts)} entries for {X.shape[0]} rows"
    elif len(indices) != len(values):
        fault = f"it has {len(indices)} indices for {len(values)} values"
    elif starts[0] != 0 or starts[-1] > len(values):
        fault = f"indptr runs from {starts[0]} to {starts[-1]}, over {len(values)} values"
    elif (falls := starts[1:] < starts[:-1]).any():
        fault = f"indptr decreases at row {falls.argmax()}"
    else:
        return np.array(starts, np.int64)
    raise ValueError(f"{name} is a broken CSR matrix: {fault}")

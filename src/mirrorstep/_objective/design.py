"""The boundary for X: any accepted matrix becomes checked rows, without a copy where possible."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.utils import check_array

from .._kernels.core.rows import Rows
from .._utils.memory import require_weights
from .._utils.simd import instruction_set
from .._utils.sparse import check_sparse, row_starts, to_csr
from .._utils.threads import over_rows, worth_using

_FLOATS = np.dtype(np.float64), np.dtype(np.float32)
_INDICES = np.dtype(np.int64), np.dtype(np.int32)


def as_rows(X: Any, n_threads: int = 1) -> Rows:
    """Return a view of the rows of `X`, or raise an error that says what is wrong with it."""

    def share_out(work: Callable[[int, int], Any], n_rows: int, n_entries: int) -> list[Any]:
        return over_rows(work, n_rows, worth_using(n_threads, n_entries))

    how = instruction_set() == "avx2", share_out
    X = as_matrix(X)
    if not sp.issparse(X):
        return Rows(X, None, None, X.shape[1], *how)
    starts = row_starts(X)
    values, indices = X.data[: starts[-1]], X.indices[: starts[-1]]
    return Rows(_native(values, _FLOATS), _native(indices, _INDICES), starts, X.shape[1], *how)


def as_matrix(X: Any) -> Any:
    """Return an array of floats, or a CSR matrix. Its entries are yet to be checked."""
    if not sp.issparse(X):
        if np.ma.is_masked(X):
            raise ValueError("X has masked values; fill them in or drop their rows")
        X = check_array(X, dtype=_FLOATS, ensure_all_finite=False, input_name="X")
        return np.require(X, requirements="A")
    check_sparse(X)
    require_weights(1, X.shape[1])
    return X if X.format == "csr" else to_csr(X)


def _native(array: NDArray[Any], dtypes: tuple[np.dtype[Any], ...]) -> NDArray[Any]:
    return np.require(array, array.dtype if array.dtype in dtypes else dtypes[0], ["C", "A"])

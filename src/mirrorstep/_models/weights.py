"""A model's weights, with a row for each score: an array, or a CSR matrix of the non-zeros."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._utils.memory import require_weights
from .._utils.sparse import row_starts, to_csr
from .._utils.types import Floats


def as_weight_matrix(coef: Any) -> Any:
    """Return a 2-D array or a CSR matrix, without a copy if it is one already."""
    if not sp.issparse(coef):
        return np.atleast_2d(coef)
    coef = coef if coef.ndim == 2 else coef.reshape(1, -1)
    return coef if coef.format == "csr" else to_csr(coef, "coef_")


def canonical(coef: Any) -> sp.csr_matrix:
    """Return a checked CSR matrix of float64 with ascending indices. It may share the arrays."""
    starts = row_starts(coef, "coef_")
    values, columns = coef.data[: starts[-1]], coef.indices[: starts[-1]]
    if len(columns) and not 0 <= columns.min() <= columns.max() < coef.shape[1]:
        raise ValueError(f"coef_ has a column index outside its {coef.shape[1]} columns")
    coef = sp.csr_matrix((np.require(values, np.float64, "C"), columns, starts), coef.shape)
    if not coef.has_canonical_format:
        coef = coef.copy()
        coef.sum_duplicates()
    return coef


def count_nonzero(coef: Any) -> int:
    return int(np.count_nonzero(canonical(coef).data if sp.issparse(coef) else coef))


def to_dense(coef: Any) -> Floats:
    """Only the pages of memory that get a weight are written to."""
    if not sp.issparse(coef):
        return np.asarray(coef)
    require_weights(*coef.shape)
    coef, dense = canonical(coef), np.zeros(coef.shape)
    for row, start, stop in zip(dense, coef.indptr[:-1], coef.indptr[1:], strict=True):
        row[coef.indices[start:stop]] = coef.data[start:stop]
    return dense

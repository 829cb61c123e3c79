"""A model's weights, with a row for each score: an array, or a CSR matrix of the non-zeros."""

import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels.linear.checksum import hash_dense, hash_sparse
from .._utils.memory import require_weights, untouched_zeros
from .._utils.sparse import row_starts, to_csr
from .._utils.types import Floats, Integers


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
    coef, dense = canonical(coef), untouched_zeros(coef.shape)
    for row, start, stop in zip(dense, coef.indptr[:-1], coef.indptr[1:], strict=True):
        row[coef.indices[start:stop]] = coef.data[start:stop]
    return dense


def pruned(coef: Any, threshold: float = 0) -> sp.csr_matrix:
    """Return a new CSR matrix of the non-zero weights that are at least `threshold` in size."""
    if sp.issparse(coef):
        coef = canonical(coef).copy()
        coef.data[np.abs(coef.data) < threshold] = 0
        coef.eliminate_zeros()
        return coef
    index_type = np.int32 if coef.shape[1] < 2**31 else np.int64
    columns, values = [], []
    for row in coef:  # so that no temporary array has the size of them all
        own = np.flatnonzero(row != 0)
        own = own[~(np.abs(row[own]) < threshold)]
        columns.append(own.astype(index_type))
        values.append(row[own])
    starts = np.cumsum([0, *map(len, columns)])
    arrays = np.concatenate(values, dtype=np.float64), np.concatenate(columns), starts
    return sp.csr_matrix(arrays, coef.shape)


def checksum(coef: Any, intercept: Any, used_columns: Integers | None = None) -> int:
    """Return a number that changes with any weight, and is the same for both kinds of storage.

    Zeros add nothing to it, so of dense weights only the `used_columns` need be read.
    """
    if sp.issparse(coef):
        coef = canonical(coef)
        total = hash_sparse(coef.data, np.ascontiguousarray(coef.indices), coef.indptr)
    else:
        total = hash_dense(coef, used_columns)
    rest = hash_dense(np.concatenate([coef.shape, intercept], dtype=np.float64)[None])
    return 1 << 128 | rest << 64 | total


def has_checksum(coef: Any, intercept: Any, expected: int) -> bool:
    if expected >> 32:
        return bool(coef.ndim == 2 and checksum(coef, intercept) == expected)
    # Earlier releases' pickles hold a CRC-32.
    coef, intercept = (np.ascontiguousarray(x, "<f8") for x in (to_dense(coef), intercept))
    return zlib.crc32(coef.data, zlib.crc32(intercept.data)) == expected

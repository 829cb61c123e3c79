"""The tasks that give each block of X its labels and weights. Blocks are arrays or from pandas."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._objective.design import as_matrix
from ..shard import naming


def is_pandas(block: Any) -> bool:
    return hasattr(block, "iloc")


def as_scipy(block: Any) -> Any:
    """Convert a matrix of the `sparse` package, and leave anything else."""
    foreign = hasattr(block, "tocsr") and not sp.issparse(block)
    return block.tocsr() if foreign and block.ndim == 2 else block


def count_rows(block: Any) -> int:
    return int(block.shape[0])


def take_rows(block: Any, rows: slice) -> Any:
    if sp.issparse(block := as_scipy(block)):
        return block.tocsr()[rows]
    return block.iloc[rows] if is_pandas(block) else block[rows]


def join(spans: Sequence[slice], *blocks: Any) -> Any:
    """Return a span of each block's rows, end to end."""
    parts = [take_rows(block, span) for block, span in zip(blocks, spans, strict=True)]
    if len(parts) == 1:
        return parts[0]
    if sp.issparse(parts[0]):
        return sp.vstack(parts, "csr")
    if is_pandas(parts[0]):
        import pandas as pd  # type: ignore[import-untyped, unused-ignore]

        return pd.concat(parts)
    library: Any = np.ma if any(map(np.ma.is_masked, parts)) else np  # a mask is refused later
    return library.concatenate(parts)


def checksum(block: Any) -> int:
    """Return a number that depends on the rows and their order."""
    if is_pandas(block):
        import pandas as pd

        block = pd.util.hash_pandas_object(block)
    if sp.issparse(block := as_scipy(block)):
        block = block.tocsr()
        block = np.concatenate([block.indptr, block.indices, block.data])
    values = np.asarray(block)
    return zlib.crc32(
        repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes()
    )


def unpack_frame(name: str, X: Any, *columns: Any) -> tuple[Any, ...]:
    """Return a frame as a matrix, with its labels and any weights."""
    with naming(name):
        for argument, column in zip(("y", "sample_weight"), columns, strict=False):
            if is_pandas(column) and not _in_same_order(X.index, column.index):
                raise ValueError(
                    f"the indexes of X and {argument} differ, so their rows seem to be in "
                    "different orders. Take both from one Dask data frame, and persist that frame "
                    f"rather than each of them. If the order is right, pass {argument} as an array"
                )
        return as_matrix(X) if len(X) else np.empty(X.shape), *columns


def _in_same_order(first: Any, second: Any) -> bool:
    """Two ascending indexes may just count differently: many readers restart at each partition."""
    ascending = first.is_monotonic_increasing and second.is_monotonic_increasing
    return bool(ascending or first.equals(second))

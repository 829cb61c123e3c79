"""Writing the svmlight (LIBSVM) data format."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from ..._kernels.text.svmlight_lines import format_rows
from ..._utils.sparse import check_shape, check_sparse, row_starts, to_csr
from ..._utils.types import Floats, Integers, PathLike
from ..text.compression import write_text

BLOCK_ENTRIES = 1 << 15

# The first row's number, and the values, columns and row starts of a CSR matrix.
_Block = tuple[int, NDArray[Any], Integers, Integers]


def save_svmlight(path: PathLike, X: Any, y: ArrayLike) -> None:
    """Write lines like `label index:value index:value ...`, whole or not at all.

    Indices start at 1 and ascend, repeated ones are summed, and zeros are left out. Each number
    has the fewest digits that read back as exactly that number.

    Parameters
    ----------
    path : str or path
        The suffix .gz, .bz2 or .xz chooses that compression.
    X : array or sparse matrix of shape (n_rows, n_features)
        float32 is written to its own precision, and anything else as float64.
    y : array of n_rows numbers

    Raises
    ------
    ValueError
        If `X` or `y` holds anything but finite numbers.
    """
    if sp.issparse(X):
        check_sparse(X)
    else:
        check_shape(X := _numbers("X", X))
    labels = _labels(y, X.shape[0])
    blocks = _sparse_blocks(X) if sp.issparse(X) else _dense_blocks(X)
    write_text(path, (_lines(labels, *block) for block in blocks))


def _numbers(name: str, values: Any, advice: str = "") -> NDArray[Any]:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; fill them in or drop their rows")
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        for value in array.flat:
            if array.dtype.kind != "O" or not isinstance(value, Real | np.bool_):
                shown = value.item() if isinstance(value, np.generic) else value
                raise ValueError(f"{name} must hold real numbers, got {shown!r}{advice}")
    return array


def _floats(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    """Return a contiguous copy."""
    try:
        with np.errstate(over="raise"):
            return np.array(array, dtype, order="C")
    except (OverflowError, FloatingPointError):
        raise ValueError("X or y has a number too large for float64") from None


def _values(array: NDArray[Any]) -> NDArray[Any]:
    return _floats(array, np.float32 if array.dtype.type is np.float32 else np.float64)


def _labels(y: ArrayLike, n_rows: int) -> Floats:
    given = _numbers("y", y, ". Number the classes, as np.unique(y, return_inverse=True) does")
    if given.shape != (n_rows,):
        raise ValueError(f"y must have one label for each of {n_rows} rows, got {given.shape}")
    labels = _floats(given, np.float64)
    if not (finite := np.isfinite(labels)).all():
        raise ValueError(f"y contains {_name(labels[finite.argmin()])} at row {finite.argmin()}")
    if given.dtype.kind != "f":  # rounding could merge two classes
        for row in np.flatnonzero(abs(labels) >= 2**53):
            if int(given[row]) != int(labels[row]):
                raise ValueError(f"y has {given[row]} at row {row}, which float64 cannot hold")
    return labels


def _dense_blocks(X: NDArray[Any]) -> Iterator[_Block]:
    n_rows, width = X.shape
    step = min(max(BLOCK_ENTRIES // width, 1), n_rows)
    columns = np.tile(np.arange(width, dtype=np.int64), step)
    for first in range(0, n_rows, step):
        values = _values(X[first : first + step]).ravel()
        yield first, values, columns, np.arange(0, len(values) + 1, width, dtype=np.int64)


def _sparse_blocks(X: Any) -> Iterator[_Block]:
    if X.format != "csr":
        X = to_csr(X)
    starts, first = row_starts(X), 0
    while first < X.shape[0]:
        ends = starts[first + 1 : first + 1 + BLOCK_ENTRIES] - starts[first]
        ends = ends[: max(int(np.searchsorted(ends, BLOCK_ENTRIES, side="right")), 1)]
        entries = slice(starts[first], starts[first] + ends[-1])
        columns = X.indices[entries].astype(np.int64)
        if (outside := (columns < 0) | (columns >= X.shape[1])).any():
            row = first + np.searchsorted(ends, outside.argmax(), side="right")
            raise ValueError(
                f"X is a broken CSR matrix: row {row} has column index {columns[outside][0]}, "
                f"but there are {X.shape[1]} columns"
            )
        arrays = _values(X.data[entries]), columns, np.append(0, ends)
        block = sp.csr_array(arrays, shape=(len(ends), X.shape[1]))
        block.sum_duplicates()
        yield first, block.data, block.indices.astype(np.int64), block.indptr.astype(np.int64)
        first += len(ends)


def _lines(
    labels: Floats, first: int, values: NDArray[Any], columns: Integers, starts: Integers
) -> NDArray[np.uint8]:
    if not (finite := np.isfinite(values)).all():
        entry = finite.argmin()
        row = first + np.searchsorted(starts, entry, side="right") - 1
        raise ValueError(f"X contains {_name(values[entry])} at row {row}, column {columns[entry]}")
    return format_rows(labels[first : first + len(starts) - 1], values, columns, starts)


def _name(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity"

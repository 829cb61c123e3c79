"""Writing the svmlight (LIBSVM) data format."""

from collections.abc import Iterator
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._kernels.text.svmlight_lines import format_rows
from ..._utils.checks import check_flag
from ..._utils.sparse import check_shape, check_sparse, row_starts, to_csr
from ..._utils.types import Floats, Integers, PathLike
from ..text.compression import write_text

BLOCK_ENTRIES = 1 << 15
_NUMBER_THE_CLASSES = ". Number the classes, as np.unique(y, return_inverse=True) does"

# The first row's number, and the values, columns and row starts of a CSR matrix.
_Block = tuple[int, NDArray[Any], Integers, Integers]


def save_svmlight(path: PathLike, X: Any, y: Any, *, header: bool = False) -> None:
    """Write lines like `label index:value index:value ...`, whole or not at all.

    Indices start at 1 and ascend, repeated ones are summed, and zeros are left out. Each number
    has the fewest digits that read back as exactly that number.

    Parameters
    ----------
    path : str or path
        The suffix .gz, .bz2 or .xz chooses that compression.
    X : array or sparse matrix of shape (n_rows, n_features)
        float32 is written to its own precision, and anything else as float64.
    y : array of n_rows numbers, or array or sparse matrix of shape (n_rows, n_labels)
        A matrix holds zeros and ones, and each row is written as a list of columns, such as `3,17`.
    header : bool
        For a matrix `y`: begin with the line `rows features labels`, and count the indices from 0,
        as extreme-classification files do.

    Raises
    ------
    ValueError
        If `X` or `y` holds anything but finite numbers, or a matrix `y` anything but 0 and 1.
    """
    if sp.issparse(X):
        check_sparse(X)
    else:
        check_shape(X := _numbers("X", X))
    header = check_flag("header", header)
    y = y if sp.issparse(y) else _numbers("y", y, _NUMBER_THE_CLASSES)
    multilabel = sp.issparse(y) or (y.ndim == 2 and (header or y.shape[1] > 1))
    if header and not multilabel:
        raise ValueError("header=True needs multi-label data: a y with a column for each label")
    labels = _label_lists(y, X.shape[0]) if multilabel else _labels(y, X.shape[0])
    first_lines = [b"%d %d %d\n" % (*X.shape, labels.shape[1])] if header else []
    lines = (_lines(labels, int(not header), *block) for block in _blocks(X, "X"))
    write_text(path, chain(first_lines, lines))


def _numbers(name: str, values: Any, advice: str = "") -> NDArray[Any]:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; fill them in or drop their rows")
    try:
        array = np.asarray(values)
    except ValueError:
        remedy = "; MultiLabelBinarizer makes a matrix from lists of labels" * (name == "y")
        raise ValueError(f"the rows of {name} differ in length{remedy}") from None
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


def _labels(given: NDArray[Any], n_rows: int) -> Floats:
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


def _label_lists(y: Any, n_rows: int) -> Any:
    """Return a CSR matrix of just the ones."""
    if y.dtype.kind == "c":
        raise ValueError(f"y must hold real numbers, got dtype {y.dtype}")
    if y.ndim != 2 or y.shape[0] != n_rows or not 0 < y.shape[1] <= 2**53:
        raise ValueError(f"y must have {n_rows} rows and 1 to 2^53 columns, got shape {y.shape}")
    parts = []
    for first, values, columns, starts in _blocks(y, "y"):
        if (wrong := (values != 0) & (values != 1)).any():
            entry = wrong.argmax()
            raise ValueError(
                f"a y of several columns must hold only 0 and 1, but row "
                f"{first + _row_of(entry, starts)} has {values[entry]:g} in column {columns[entry]}"
            )
        arrays = values, columns[: len(values)], starts
        parts.append(sp.csr_array(arrays, (len(starts) - 1, y.shape[1]), bool, copy=True))
        parts[-1].eliminate_zeros()
    return sp.vstack(parts, "csr")


def _blocks(X: Any, name: str) -> Iterator[_Block]:
    return _sparse_blocks(X, name) if sp.issparse(X) else _dense_blocks(X)


def _row_of(entry: Any, starts: Integers) -> int:
    return int(np.searchsorted(starts, entry, side="right")) - 1


def _dense_blocks(X: NDArray[Any]) -> Iterator[_Block]:
    n_rows, width = X.shape
    step = min(max(BLOCK_ENTRIES // width, 1), n_rows)
    columns = np.tile(np.arange(width, dtype=np.int64), step)
    for first in range(0, n_rows, step):
        values = _values(X[first : first + step]).ravel()
        yield first, values, columns, np.arange(0, len(values) + 1, width, dtype=np.int64)


def _sparse_blocks(X: Any, name: str) -> Iterator[_Block]:
    if X.format != "csr":
        X = to_csr(X, name)
    starts, first = row_starts(X, name), 0
    while first < X.shape[0]:
        ends = starts[first + 1 : first + 1 + BLOCK_ENTRIES] - starts[first]
        ends = ends[: max(int(np.searchsorted(ends, BLOCK_ENTRIES, side="right")), 1)]
        entries = slice(starts[first], starts[first] + ends[-1])
        columns = X.indices[entries].astype(np.int64)
        if (outside := (columns < 0) | (columns >= X.shape[1])).any():
            row = first + np.searchsorted(ends, outside.argmax(), side="right")
            raise ValueError(
                f"{name} is a broken CSR matrix: row {row} has column index "
                f"{columns[outside][0]}, but there are {X.shape[1]} columns"
            )
        arrays = _values(X.data[entries]), columns, np.append(0, ends)
        block = sp.csr_array(arrays, shape=(len(ends), X.shape[1]))
        block.sum_duplicates()
        yield first, block.data, block.indices.astype(np.int64), block.indptr.astype(np.int64)
        first += len(ends)


def _lines(
    labels: Any,
    index_base: int,
    first: int,
    values: NDArray[Any],
    columns: Integers,
    starts: Integers,
) -> NDArray[np.uint8]:
    if not (finite := np.isfinite(values)).all():
        entry = finite.argmin()
        row = first + _row_of(entry, starts)
        raise ValueError(f"X contains {_name(values[entry])} at row {row}, column {columns[entry]}")
    own = labels[first : first + len(starts) - 1]
    if not sp.issparse(own):
        return format_rows(own, values, columns, starts)
    numbers, label_starts = own.indices.astype(np.float64), own.indptr.astype(np.int64)
    return format_rows(numbers, values, columns, starts, label_starts, index_base)


def _name(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity"

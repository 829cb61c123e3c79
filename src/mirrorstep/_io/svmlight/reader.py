"""Reading the svmlight (LIBSVM) data format."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from ..._utils.checks import check_flag, check_integer
from ..._utils.types import Floats
from ..text.reader import Source, is_source, naming_memory_errors, read_lines, source_name
from .chunk import ParsedLines


class Table(NamedTuple):
    X: Any
    y: Floats
    index_base: int


def load_svmlight(
    path: Source | Iterable[Source],
    n_features: int | None = None,
    zero_based: bool | Literal["auto"] = "auto",
    dtype: DTypeLike = np.float64,
) -> tuple[sp.csr_matrix, Floats]:
    """Read lines like `label index:value index:value ...`, plain or in gzip, bzip2 or xz.

    Parameters
    ----------
    path : str, path, open binary file, or a list of them
        "-" is standard input. A list is read as one data set, with one index base.
    n_features : int, optional
        The number of columns. A narrower file is padded; a wider one loses its extra columns, with
        a warning. By default, as many as the file uses.
    zero_based : bool or "auto"
        Whether the first column has index 0 or 1. "auto" means 0 only if the file uses that index,
        so say which when reading a test file that must line up with a zero-based training file.
    dtype : numpy.float64 or numpy.float32

    Returns
    -------
    X : scipy.sparse.csr_matrix with sorted indices
    y : ndarray of float64

    Raises
    ------
    ValueError
        With the file, line and token, if a line is malformed.
    """
    index_base = check_index_base(zero_based)
    paths: Any = list(path) if isinstance(path, Iterable) and not is_source(path) else [path]
    with naming_memory_errors(paths, "mirrorstep.streaming.fit trains without loading all rows"):
        return read_svmlight(paths, n_features, index_base, dtype)[:2]


def check_index_base(zero_based: object) -> int | None:
    automatic = isinstance(zero_based, str) and zero_based == "auto"
    return None if automatic else int(not check_flag("zero_based", zero_based))


def read_svmlight(
    paths: Sequence[Source],
    n_features: int | None = None,
    index_base: int | None = None,
    dtype: DTypeLike = np.float64,
    progress: Callable[[int], object] | None = None,
) -> Table:
    """Read files as one data set, as `load_svmlight` does, and also return the index base."""
    if n_features is not None:
        n_features = check_integer("n_features", n_features)
    if np.dtype(dtype) not in (np.float64, np.float32):
        raise ValueError(f"dtype must be float64 or float32, got {np.dtype(dtype)}")
    growing = _Growing(np.float64), _Growing(dtype), _Growing(np.int32), _Growing(np.int32)
    all_labels, all_values, all_indices, all_starts = growing
    all_starts.extend(np.zeros(1, np.int32))
    largest, has_zero = -1, False

    single = np.dtype(dtype) == np.float32
    for chunk in _chunks(paths, index_base, progress, single, small=True):
        largest, has_zero = max(largest, chunk.largest), has_zero or chunk.has_zero
        # SciPy wants one type for both arrays of integers, and would copy to get it.
        fits = max(largest, all_values.size + len(chunk.values)) < 2**31 - 1
        index_type = np.int32 if fits else np.int64
        all_starts.extend(np.add(chunk.starts[1:], all_values.size, dtype=index_type))
        all_indices.extend(chunk.indices.astype(index_type, copy=False))
        all_values.extend(chunk.values)
        all_labels.extend(chunk.labels)
    labels, values, indices, starts = (array.finish() for array in growing)

    if index_base is None:
        index_base = 0 if has_zero else 1
    indices -= index_base
    width = max(largest + 1 - index_base, 1)
    X = sp.csr_matrix((values, indices, starts), shape=(len(labels), max(width, n_features or 0)))
    if n_features is not None and width > n_features:
        n_entries = X.nnz
        X = X[:, :n_features]
        warnings.warn(
            f"the data have {width:,} columns: ignoring {n_entries - X.nnz:,} value(s) beyond the "
            f"first {n_features:,}",
            stacklevel=3,
        )
    return Table(X, labels, index_base)


def read_batches(
    paths: Sequence[Source],
    index_base: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Iterator[tuple[sp.csr_matrix, Floats]]:
    """Yield the rows and labels of each chunk of text, with the file's own indices as columns."""
    for chunk in _chunks(paths, index_base, progress):
        yield chunk.matrix(), chunk.labels


def _chunks(
    paths: Sequence[Source],
    index_base: int | None,
    progress: Callable[[int], object] | None,
    single: bool = False,
    small: bool = False,
) -> Iterator[ParsedLines]:
    """Yield the chunks that have rows."""
    if not paths:
        raise ValueError("the list of files is empty")
    wide = False  # after one huge index, expect more
    for path in paths:
        name, first_line, n_rows = source_name(path), 1, 0
        with closing(read_lines(path, progress, small=small)) as texts:
            for text in texts:
                try:
                    chunk = ParsedLines(text, name, first_line, single, wide)
                    if index_base == 1 and chunk.has_zero:
                        chunk.refuse_zero()
                except ValueError as error:
                    texts.throw(error)
                wide |= chunk.indices.dtype == np.int64
                first_line += chunk.n_lines
                n_rows += len(chunk.labels)
                if len(chunk.labels):
                    yield chunk
        if n_rows == 0:
            raise ValueError(f"{name} has no rows of data")


class _Growing:
    """An array that grows in place. Large blocks are remapped, so memory does not double."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.array: NDArray[Any] = np.empty(0, dtype)
        self.size = 0

    def extend(self, more: NDArray[Any]) -> None:
        if more.itemsize > self.array.itemsize:
            self.array = self.array.astype(more.dtype)
        size = self.size + len(more)
        if size > len(self.array):  # with room to spare, for allocators that do copy
            self.array.resize(size + size // 8, refcheck=False)
        self.array[self.size : size] = more
        self.size = size

    def finish(self) -> NDArray[Any]:
        self.array.resize(self.size, refcheck=False)
        return self.array

"""`.npz` archives: a matrix from `scipy.sparse.save_npz` or a dense `X`, and perhaps labels `y`.

`y` may have a column for each label or target.
"""

import warnings
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._utils.memory import require_memory
from .._utils.types import Integers
from .arrays import read_array
from .label_file import as_labels
from .tables.decimals import shown

Member = Callable[[str], NDArray[Any]]
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError


def read_npz(
    paths: Sequence[str], n_features: int | None, *, with_labels: bool
) -> tuple[Any, NDArray[Any] | None]:
    """Return the archives' rows as one matrix, and their labels if all have them."""
    parts = [_read_one(path, with_labels) for path in paths]
    width = n_features or max(X.shape[1] for X, _ in parts)
    blocks = [_fitted(X, width, path) for (X, _), path in zip(parts, paths, strict=True)]
    if len(blocks) == 1:
        return blocks[0], parts[0][1]
    sparse = any(map(sp.issparse, blocks))
    X = sp.vstack(list(map(sp.csr_matrix, blocks)), "csr") if sparse else np.vstack(blocks)
    labels = [y for _, y in parts if y is not None]
    if len({y.dtype == object for y in labels}) > 1:
        raise ValueError("the labels are text in some of the archives, and numbers in others")
    if len({y.shape[1:] for y in labels}) > 1:
        raise ValueError("'y' has more columns in some of the archives than in others")
    return X, np.concatenate(labels) if len(labels) == len(parts) else None


def _fitted(X: Any, width: int, path: str) -> Any:
    """Pad or cut a sparse matrix, as an svmlight file is."""
    if X.shape[1] == width:
        return X
    if not sp.issparse(X):
        raise ValueError(f"{path} has {X.shape[1]:,} columns, and {width:,} are needed")
    if X.shape[1] > width:
        message = f"{path} has {X.shape[1]:,} columns: ignoring those beyond the first {width:,}"
        warnings.warn(message, stacklevel=1)
        return X[:, :width]
    return sp.csr_matrix((X.data, X.indices, X.indptr), shape=(X.shape[0], width))


def _read_one(path: str, with_labels: bool) -> tuple[Any, NDArray[Any] | None]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive, with_labels)
        except _DAMAGE as error:
            raise ValueError(f"{path} is not a whole .npz archive: {error}") from None
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None


def _read_archive(archive: zipfile.ZipFile, with_labels: bool) -> tuple[Any, NDArray[Any] | None]:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}

    def member(name: str) -> NDArray[Any]:
        if name not in members:
            raise ValueError(f"it lacks the member {name!r}")
        if members[name].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name!r} is not compressed as NumPy does it")
        with archive.open(members[name]) as stream:
            return read_array(stream, members[name].file_size)

    require_memory(sum(info.file_size for info in members.values()))
    if "format" in members:
        X = _sparse(member, "coords" in members)
    elif "X" in members:
        X = np.ascontiguousarray(_reals(member("X"), "X", 2))
    else:
        raise ValueError(
            "it holds neither a matrix from scipy.sparse.save_npz nor an array 'X', but "
            f"{', '.join(map(shown, list(members)[:10])) or 'nothing'}; if it is a ZIP file of "
            "text, unpack it"
        )
    if 0 in X.shape:
        raise ValueError(f"its matrix is empty, of shape {X.shape}")
    y = member("y") if with_labels and "y" in members else None
    if y is not None:
        several = y.ndim == 2 and len(y) == X.shape[0] and y.shape[1] > 1
        y = _reals(y, "y", 2) if several else as_labels(y)
    if y is not None and len(y) != X.shape[0]:
        raise ValueError(f"it has {len(y):,} labels for {X.shape[0]:,} rows")
    return X, y


def _reals(array: NDArray[Any], name: str, ndim: int) -> NDArray[Any]:
    if array.dtype.kind not in "biuf" or array.ndim != ndim:
        raise ValueError(f"{name!r} is not a {ndim}-dimensional array of numbers")
    if array.dtype in (np.float32, np.float64):
        return array
    require_memory(8 * array.size)
    return array.astype(np.float64)


def _integers(array: NDArray[Any], name: str, stop: int, start: int = 0) -> Integers:
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise ValueError(f"{name!r} is not a list of integers")
    if array.size and not start <= int(array.min()) <= int(array.max()) < stop:
        raise ValueError(f"{name!r} has a value outside {start:,} to {stop - 1:,}")
    return array if array.dtype in (np.int32, np.int64) else array.astype(np.int64)


def _sparse(member: Member, has_coords: bool) -> Any:
    """SciPy trusts the indices that it converts, so all are checked first."""
    stored = member("format")
    layout = stored.astype(str).item() if stored.size == 1 else ""
    if layout not in ("csr", "csc", "bsr", "coo", "dia"):
        raise ValueError(f"{shown(layout)} is not a sparse format")
    shape = tuple(_integers(member("shape"), "shape", 1 << 60).tolist())
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"its matrix must have rows and columns, and has shape {shape}")
    require_memory(16 * shape[0])  # a start and a label for each row
    data = _reals(member("data"), "data", {"bsr": 3, "dia": 2}.get(layout, 1))

    if layout == "dia":
        offsets = _integers(member("offsets"), "offsets", 1 << 60, -(1 << 60))
        if len(offsets) != len(data):
            raise ValueError(f"it has {len(offsets)} offsets for {len(data)} diagonals")
        diagonals, columns = np.nonzero(data[:, : shape[1]])
        rows = columns - offsets[diagonals]
        inside = (rows >= 0) & (rows < shape[0])
        values = data[diagonals, columns][inside]
        return sp.csr_matrix((values, (rows[inside], columns[inside])), shape)
    if layout == "coo":
        places = np.atleast_2d(member("coords")) if has_coords else (member("row"), member("col"))
        if len(places) != 2:
            raise ValueError("'coords' is not a list of rows and one of columns")
        rows, columns = map(_integers, places, ("row", "col"), shape)
        return sp.csr_matrix((data, (rows, columns)), shape)

    block = data.shape[1:] or (1, 1)
    if 0 in block or shape[0] % block[0] or shape[1] % block[1]:
        raise ValueError(f"blocks of shape {block} do not tile a matrix of shape {shape}")
    outer, inner = shape[::-1] if layout == "csc" else (shape[0] // block[0], shape[1] // block[1])
    indices = _integers(member("indices"), "indices", inner)
    starts = _integers(member("indptr"), "indptr", len(data) + 1)
    if len(indices) != len(data):
        raise ValueError(f"it has {len(indices):,} indices for {len(data):,} values")
    if len(starts) != outer + 1 or starts[0] != 0 or (np.diff(starts) < 0).any():
        raise ValueError(f"'indptr' is not {outer + 1:,} positions that rise from 0")
    return getattr(sp, f"{layout}_matrix")((data, indices, starts), shape).tocsr()

"""Rows and their dual variables in temporary files, in small blocks that can be read in any order.

The files have no names, so nothing is left behind even by a kill.
"""

import errno
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._utils.types import Floats, PathLike
from ..shard import Shard

# The bytes of an entry; and of a row beside its entries, while a solver works on it.
ENTRY_BYTES, ROW_BYTES = 12, 160
# A chunk has up to this many blocks, of at least this many bytes.
MOST_BLOCKS, SMALLEST_BLOCK = 64, 2048


def cut_rows(starts: NDArray[Any], most_bytes: int) -> list[range]:
    """Return consecutive ranges of about so many bytes, given each row's first entry."""
    used = ENTRY_BYTES * starts.astype(np.int64) + ROW_BYTES * np.arange(len(starts))
    ends = np.searchsorted(used, np.linspace(0, used[-1], -(-used[-1] // most_bytes) + 1))
    return [range(*pair) for pair in pairwise(np.unique(ends).tolist())]


class Block(NamedTuple):
    first_row: int
    n_rows: int
    first_entry: int
    n_entries: int


class _TemporaryFile:
    def __init__(self, folder: PathLike | None) -> None:
        self.folder = folder or "the temporary folder"
        with self._explained():  # if all are full, there is no such folder
            self.folder = tempfile.gettempdir() if folder is None else folder
            self.file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self.lock = Lock()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = (
                "the cache of the rows needs a folder with room for them: name one with "
                "--cache-dir, or cache_dir in Python"
            )
            code = error.errno or errno.EIO
            raise OSError(code, f"{error.strerror} ({advice})", str(self.folder)) from None

    def write(self, offset: int, arrays: Iterable[NDArray[Any]]) -> None:
        with self.lock, self._explained():
            self.file.seek(offset)
            for array in arrays:
                left = np.ascontiguousarray(array).view(np.uint8).data
                while left:
                    left = left[self.file.write(left) :]

    def read(self, offset: int, arrays: Iterable[NDArray[Any]]) -> None:
        """What has never been written is zero."""
        with self.lock, self._explained():
            self.file.seek(offset)
            for array in arrays:
                left = array.view(np.uint8)
                while len(left) and (count := self.file.readinto(left.data)):
                    left = left[count:]
                left[:] = 0


class Cache:
    def __init__(self, folder: PathLike | None, chunk_bytes: int) -> None:
        self.blocks_a_chunk = min(max(chunk_bytes // SMALLEST_BLOCK, 1), MOST_BLOCKS)
        self.block_bytes, self.blocks = chunk_bytes // self.blocks_a_chunk, list[Block]()
        self._rows = _TemporaryFile(folder)
        self._duals = _TemporaryFile(folder)
        self._n_problems = 1
        self._codes: dict[Any, int] = {}  # of the labels, in order of appearance

    def close(self) -> None:
        self._rows.file.close()
        self._duals.file.close()

    @staticmethod
    def _offset(block: Block) -> int:
        return ENTRY_BYTES * block.first_entry + 24 * block.first_row

    def append(self, shard: Shard) -> list[Block]:
        """Add a shard of float64 CSR rows, and return its blocks."""
        X, values, n_before = shard.X, shard.values, len(self.blocks)
        if shard.labels is not None:
            codes = [self._codes.setdefault(x, len(self._codes)) for x in shard.labels.tolist()]
            values = np.array(codes, np.float64)[values]
        indices = X.indices.astype(np.int32, copy=False)
        lengths = np.diff(X.indptr).astype(np.int64)
        for span in cut_rows(X.indptr, self.block_bytes):
            last = self.blocks[-1] if self.blocks else Block(0, 0, 0, 0)
            rows = slice(span.start, span.stop)
            start, stop = X.indptr[span.start], X.indptr[span.stop]
            first_row, first_entry = last.first_row + last.n_rows, last.first_entry + last.n_entries
            self.blocks.append(block := Block(first_row, len(span), first_entry, int(stop - start)))
            entries = X.data[start:stop], indices[start:stop]
            per_row = lengths[rows], values[rows], shard.weights[rows]
            self._rows.write(self._offset(block), [*entries, *per_row])
        return self.blocks[n_before:]

    def read(self, blocks: Sequence[Block], n_features: int, labels: NDArray[Any] | None) -> Shard:
        """Return the blocks as one shard. `labels` are all that there are."""
        n_rows, n_entries = sum(b.n_rows for b in blocks), sum(b.n_entries for b in blocks)
        data, indices = np.empty(n_entries), np.empty(n_entries, np.int32)
        starts, (values, weights) = np.zeros(n_rows + 1, np.int64), np.empty((2, n_rows))
        entry = row = 0
        for block in blocks:
            entries = slice(entry, entry := entry + block.n_entries)
            rows = slice(row, row := row + block.n_rows)
            per_row = starts[1:][rows], values[rows], weights[rows]
            self._rows.read(self._offset(block), [data[entries], indices[entries], *per_row])
        X = sp.csr_matrix((data, indices, starts.cumsum()), shape=(n_rows, n_features))
        if labels is None:
            return Shard(X, values, None, weights)
        places = np.argsort([self._codes[label] for label in labels.tolist()])
        return Shard(X, places[values.astype(np.intp)], labels, weights)

    def clear_duals(self, n_problems: int) -> None:
        self._duals.file.truncate(0)
        self._n_problems = n_problems

    def _duals_offset(self, block: Block, k: int) -> int:
        return 8 * (self._n_problems * block.first_row + k * block.n_rows)

    def read_duals(self, blocks: Sequence[Block], k: int) -> Floats:
        dual_coef = np.empty(sum(block.n_rows for block in blocks))
        for block, part in self._parts(blocks, dual_coef):
            self._duals.read(self._duals_offset(block, k), [part])
        return dual_coef

    def write_duals(self, blocks: Sequence[Block], k: int, dual_coef: Floats) -> None:
        for block, part in self._parts(blocks, dual_coef):
            self._duals.write(self._duals_offset(block, k), [part])

    @staticmethod
    def _parts(blocks: Sequence[Block], dual_coef: Floats) -> Iterator[tuple[Block, Floats]]:
        start = 0
        for block in blocks:
            yield block, dual_coef[start : (start := start + block.n_rows)]

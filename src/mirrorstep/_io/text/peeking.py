"""Looking at the start of a source, without losing any of a pipe."""

import os
from itertools import chain
from typing import TypeGuard

from ..._utils.types import PathLike
from .reader import Source, read_lines, source_name


def is_file(source: Source) -> TypeGuard[PathLike]:
    """Return whether `source` can be read twice, as a pipe cannot."""
    return isinstance(source, str | os.PathLike) and source != "-" and os.path.isfile(source)


def starts_with(source: Source, magic: bytes | tuple[bytes, ...]) -> bool:
    """Look at a regular file's first bytes. A pipe is left unread."""
    if not is_file(source):
        return False
    with open(source, "rb") as file:
        return file.read(8).startswith(magic)


class Peeked:
    """Text whose first lines are known. To `read_lines`, it is a file still at its beginning."""

    def __init__(self, source: Source) -> None:
        chunks = read_lines(source)
        self.name, self.start = source_name(source), next(chunks, b"")
        self._chunks = chain([self.start], chunks)

    def read(self, size: int, /) -> bytes:
        """Return the next chunk, of whatever size."""
        return next(self._chunks, b"")

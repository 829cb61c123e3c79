"""A text file, however it is compressed or encoded, as chunks of whole lines."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterable, Iterator

from .._types import PathLike

CHUNK_BYTES = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNREAD = {b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"PK\x03\x04": "ZIP", b"\x28\xb5\x2f\xfd": "zstd"}


def read_lines(path: PathLike, progress: Callable[[int], object] | None = None) -> Iterator[bytes]:
    """Yield chunks of lines, each line ended by one line feed, in an encoding that extends ASCII.

    `progress` is told how many more bytes of the file have been read.
    """
    name = os.fspath(path)
    with open(path, "rb") as file:
        start, position = file.peek(8), 0
        for magic, kind in _UNREAD.items():
            if start.startswith(magic):
                raise ValueError(f"{name} is a {kind} file; unpack it, or compress it with gzip")
        stream = gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file
        try:
            for chunk in _whole_lines(_decoded(stream)):
                if progress is not None and file.seekable():
                    progress(file.tell() - position)
                    position = file.tell()
                yield chunk
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{name} is a truncated or damaged gzip file: {error}") from None
        except UnicodeError as error:
            raise ValueError(f"{name} is truncated or damaged text: {error}") from None


def _decoded(stream: io.BufferedIOBase) -> Iterator[bytes]:
    start = stream.read(4)
    encoding = _wide_encoding(start)
    if encoding is None:
        yield start.removeprefix(codecs.BOM_UTF8)
        while chunk := stream.read(CHUNK_BYTES):
            yield chunk
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    chunk = start
    while chunk:
        yield decoder.decode(chunk).encode()
        chunk = stream.read(CHUNK_BYTES)
    decoder.decode(b"", final=True)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, ASCII in UTF-16 shows as a zero in every other byte.
    zeros = tuple(byte == 0 for byte in start)
    patterns: dict[tuple[bool, ...], str] = {
        (False, True) * 2: "utf-16-le",
        (True, False) * 2: "utf-16-be",
    }
    return patterns.get(zeros)


def _whole_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    pending: list[bytes] = []
    after_return = False
    for chunk in filter(None, chunks):
        text = chunk.removeprefix(b"\n") if after_return else chunk
        after_return = chunk.endswith(b"\r")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if end := text.rfind(b"\n") + 1:
            yield b"".join([*pending, memoryview(text)[:end]])
            pending.clear()
        pending.append(text[end:])
    if any(pending):
        yield b"".join([*pending, b"\n"])

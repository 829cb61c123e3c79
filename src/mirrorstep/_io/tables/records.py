"""Delimited text as rows of cells, each with the number of its line."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from ..text.peeking import starts_with
from ..text.reader import Source, read_lines, source_name
from .decimals import shown

Record = tuple[int, list[str]]

_MARKS = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE
_UNDECODED = re.compile("[\udc80-\udcff]")


def decoded_lines(
    path: Source, encoding: str | None, progress: Callable[[int], object] | None = None
) -> Iterator[str]:
    """Yield each line. Bytes that do not decode are kept, as a title may hold any."""
    # read_lines has turned the wide encodings into UTF-8.
    if encoding is None or encoding.startswith("utf") or starts_with(path, _MARKS):
        encoding = "utf-8"
    for chunk in read_lines(path, progress):
        if b"\0" in chunk:
            raise ValueError(
                f"{source_name(path)} is not a text file, or is UTF-16 without a byte-order mark"
            )
        try:
            text = chunk.decode(encoding, "surrogateescape")
        except UnicodeError:
            raise ValueError(f"{source_name(path)} is not in --encoding {encoding}") from None
        # DOS ends a file with Ctrl-Z.
        yield from (f"{line}\n" for line in text.split("\n")[:-1] if line != "\x1a")


def is_decoded(text: str) -> bool:
    return text.isascii() or not _UNDECODED.search(text)


def undecoded(place: str, text: str, encoding: str | None) -> ValueError:
    return ValueError(
        f"{place}: {shown(text)} is not {encoding or 'UTF-8'} text; name the file's code page with "
        "--encoding, such as cp1252 (Western), cp1251 (Cyrillic) or cp932 (Japanese)"
    )


def read_records(
    lines: Iterable[str], delimiter: str, name: str | None, first_line: int = 1
) -> Iterator[Record]:
    """Yield the rows that are not empty. Broken quoting raises, or is skipped without a `name`."""
    held: list[str] = []  # the lines of the row being read

    def holding() -> Iterator[str]:
        for line in lines:
            held.append(line)
            yield line

    source = holding()
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    cell = (
        rf'(?: *+"(?:[^"]|"")*+"[^\S{re.escape(delimiter)}]*+|(?! *")[^{re.escape(delimiter)}]*+)'
    )
    well_quoted = re.compile(rf"{cell}(?:{re.escape(delimiter)}{cell})*+")
    while True:
        first_line += len(held)
        held.clear()
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            # The strict reader refuses padding after a closing quote. The lax one would let a
            # stray quote swallow rows, so what it takes is checked.
            again = chain(held.copy(), source)
            try:
                cells = next(csv.reader(again, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = []
            if not (cells and well_quoted.fullmatch("".join(held))):
                if name is None:
                    continue
                fault = "a quote is stray or never closed"
                if not cells:
                    fault += f", or a cell has over {csv.field_size_limit():,} characters"
                start = shown(held[0].rstrip())
                raise ValueError(f"{name}, line {first_line}: {fault}, in {start}") from None
        if any(map(str.strip, cells)):
            yield first_line, cells

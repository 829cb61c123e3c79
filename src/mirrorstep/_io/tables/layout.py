"""Finding a table's delimiter and header from its first lines."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import NamedTuple

from .decimals import is_number, shown
from .records import Record, read_records

_DELIMITERS = "\t;|,"  # a comma may be part of a number, so it loses a tie
_DECLARATION = re.compile(r'"?sep=([^\w"\n])"?[,;\s]*', re.IGNORECASE)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 17
_SAMPLE_CELLS = 4096  # of a row: enough to tell numbers from names


@dataclass(frozen=True)
class Dialect:
    """What the user has said of the files. The rest is found in each."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None  # 0 if there is no header


class TableLayout(NamedTuple):
    delimiter: str
    line: int  # of the header, or else of the first row
    has_header: bool
    # The trimmed names, or each column's first value; "" where the column has none.
    cells: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, up to the last that is not empty
    numeric: float  # the fraction of them that are numbers


def name_key(name: str) -> str:
    """Return a column's name without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def find_layout(
    lines: Iterator[str], name: str, dialect: Dialect, wanted: Set[str]
) -> tuple[TableLayout, Iterator[Record]]:
    """Return the layout and the rows of data. `wanted` are keys that the header should have."""
    declared, first_line, sample = _sample(lines, dialect.header_line or 1)
    delimiter = dialect.delimiter or declared
    readings = [_Reading(sample, each, first_line, wanted) for each in delimiter or _DELIMITERS]
    reading = max(readings, key=_Reading.merit)
    if not reading.rows:
        next(read_records(sample, reading.delimiter, name, first_line), None)  # a broken quote?
        raise ValueError(f"{name} has no rows of data")

    if dialect.header_line is None:
        header = reading.header(name)
    else:
        header = reading.rows[0] if dialect.header_line else None
    if header is not None:
        layout = TableLayout(reading.delimiter, header.line, True, header.cells)
        start = header.line
    else:
        layout, start = reading.without_header(first_line)
    rest = chain(sample[start - first_line :], lines)
    records = read_records(rest, reading.delimiter, name, start)
    if header is not None:
        next(records)
    return layout, records


def _sample(lines: Iterator[str], start: int) -> tuple[str | None, int, list[str]]:
    """Return Excel's declared delimiter, and the first lines from `start` with their number."""
    declared, sample, n_lines, size = None, [], 0, 0
    for number, line in enumerate(lines, 1):
        if number == 1 and (match := _DECLARATION.fullmatch(line)):
            declared, start = match[1], max(start, 2)
        elif number == start and not line.strip(_DELIMITERS + " \n"):
            start += 1
        elif number >= start:
            sample.append(line)
            n_lines += bool(line.strip(_DELIMITERS + " \n"))
            size += len(line)
            if n_lines >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and n_lines >= 20):
                break
    return declared, start, sample


class _Reading:
    """The first lines, as split by one delimiter."""

    def __init__(self, sample: list[str], delimiter: str, first_line: int, wanted: Set[str]):
        self.delimiter, self.wanted = delimiter, {key.casefold() for key in wanted}
        self.rows = [_row(*each) for each in read_records(sample, delimiter, None, first_line)]
        numeric = [row for row in self.rows if row.numeric] or self.rows
        self.body = numeric[len(numeric) // 2 :]  # safely below any title
        widths = Counter(len(row.cells) for row in self.body)
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        # The header is sought no further than the first row that could be data, so none is lost.
        self.top: list[_Row] = []
        for row in self.rows:
            self.top.append(row)
            if row.numeric and self._is_full(row):
                break
        self.named = max(self.top, key=self._claim, default=None)

    def _is_full(self, row: _Row) -> bool:
        return len(row.cells) >= self.width

    def _is_run_on(self, row: _Row) -> bool:
        """One huge row alone has more likely lost its line breaks than it is the whole table."""
        return len(row.cells) > _SAMPLE_CELLS and sum(map(self._is_full, self.rows)) == 1

    def _claim(self, row: _Row) -> tuple[int, bool, bool]:
        # All cells in one call, as there may be millions. No cell holds a NUL.
        keys = name_key("\0".join(row.cells)).casefold().split("\0") if self.wanted else []
        return len(self.wanted.intersection(keys)), not row.numeric, self._is_full(row)

    def merit(self) -> tuple[float, ...]:
        if self.named is None:
            return ()
        n_wanted, _, is_full = self._claim(self.named)
        fraction = sum(row.numeric for row in self.body) / len(self.body)
        plain = self.width == 1 and self.delimiter == ","
        return n_wanted, n_wanted and is_full, self.width > 1, fraction, plain

    def header(self, name: str) -> _Row | None:
        if self.named is not None and self._claim(self.named)[0]:
            return self.named
        *above, first = self.top
        if not first.numeric:
            return self.named
        if above and self._is_full(above[-1]):
            return above[-1]
        if above and len(above[-1].cells) > 1 and self._is_run_on(first):
            return above[-1]
        if not self.wanted and _may_be_names(first, self.rows[-1]):
            raise ValueError(
                f"{name}, line {first.line}: {shown(self.delimiter.join(first.cells))} may be "
                f"names or data; pass --header-line {first.line} or --no-header"
            )
        return None

    def without_header(self, first_line: int) -> tuple[TableLayout, int]:
        """Also return the line to read from: only a narrower row without numbers is a title."""
        n_titles = next(k for k, row in enumerate(self.rows) if row.numeric or self._is_full(row))
        rows = self.rows[n_titles:]
        cells = [
            next((row.cells[k] for row in rows if k < len(row.cells) and row.cells[k]), "")
            for k in range(self.width)
        ]
        start = rows[0].line if n_titles else first_line
        return TableLayout(self.delimiter, rows[0].line, False, cells), start


def _row(line: int, cells: list[str]) -> _Row:
    cells = "\0".join(map(str.strip, cells)).rstrip("\0").split("\0")
    sample = cells[:: len(cells) // _SAMPLE_CELLS + 1]
    return _Row(line, cells, sum(map(is_number, sample)) / len(sample))


def _may_be_names(row: _Row, later: _Row) -> bool:
    """Names may be numbers: years, or the 0, 1, 2 of a data frame."""
    pairs = zip(row.cells, later.cells, strict=False)
    if any(cell and not is_number(cell) and is_number(below) for cell, below in pairs):
        return True
    numbers = list(islice(filter(is_number, row.cells), _SAMPLE_CELLS))
    counts = [int(cell) for cell in numbers if cell.isdecimal() and len(cell) < 10]
    return len(counts) == len(numbers) > 2 and all(b == a + 1 for a, b in pairwise(counts))

"""CSV and TSV files as batches of rows. docs/tables.md gives the rules."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._utils.types import Floats
from ..text.reader import Source, source_name
from .columns import Column, ColumnRequest, Columns
from .decimals import BadCell, Decimals, is_missing, is_number, shown
from .label_cells import Kind, are_numbers, as_text, warn_of_gaps
from .layout import Dialect, find_layout
from .records import Record, decoded_lines, is_decoded, undecoded

BATCH_ROWS = 4096
_BATCH_CELLS = 1 << 19  # each is a Python string for a moment


class _Batch(NamedTuple):
    X: Floats
    numbers: Floats | None  # the labels, if all of these are numbers
    text: NDArray[Any] | None  # the labels as written, unless they must be numbers
    place: Callable[[int], str]  # where a row's label is


class Tables:
    """Files read as one data set. Iterating yields `(X, y)` batches in bounded memory.

    `y` is float64, or an object array of strings. When predicting, it is None without a label
    column, and NaN or "" for a row without a label. From the first batch on, `names` holds the
    features' names, if they have any, and `label_column` says where the labels were.
    """

    def __init__(
        self,
        paths: Sequence[Source],
        dialect: Dialect,
        request: ColumnRequest,
        kind: Kind = "auto",
        progress: Callable[[int], object] | None = None,
    ) -> None:
        self.paths, self.dialect, self.request = paths, dialect, request
        self.kind, self.progress = kind, progress
        self.names = request.names
        self.label_column: Column | None = None

    def __iter__(self) -> Iterator[tuple[Floats, NDArray[Any] | None]]:
        numeric = None
        for batch in self._batches():
            numeric = batch.numbers is not None if numeric is None else numeric
            if numeric and batch.numbers is None and batch.text is not None:
                row = next(k for k, label in enumerate(batch.text) if not are_numbers([label]))
                raise ValueError(
                    f"{batch.place(row)}: the label {shown(batch.text[row])} is text, but the "
                    "stream began with numbers; move a row with such a label to the top"
                )
            yield batch.X, batch.numbers if numeric else batch.text

    def read(self) -> tuple[Floats, NDArray[Any] | None]:
        """Return all the rows and their labels."""
        X = np.empty((0, 0))
        numbers: list[Any] = []
        texts: list[Any] = []
        for batch in self._batches():
            # In place: large blocks are remapped, not copied, so memory does not double.
            X.resize((len(X) + len(batch.X), batch.X.shape[1]), refcheck=False)
            X[-len(batch.X) :] = batch.X
            numbers.append(batch.numbers)
            texts.append(batch.text)
        if all(part is not None for part in numbers):
            return X, np.concatenate(numbers)
        if texts[0] is None:
            return X, None
        y = np.concatenate(texts)
        if self.kind == "auto":
            warn_of_gaps(y)
        return X, y

    def _batches(self) -> Iterator[_Batch]:
        request = self.request
        for number, path in enumerate(self.paths):
            file = _File(path, self.dialect, request, self.kind, self.progress)
            if number == 0:
                request = self._learn(file.columns)
            yield from file.batches()

    def _learn(self, columns: Columns) -> ColumnRequest:
        """Note the first file's columns, and return what the other files must have."""
        request, cells, label = self.request, columns.layout.cells, columns.label
        if columns.layout.has_header and request.names is None:
            self.names = [cells[k] for k in columns.features]
            request = replace(request, names=self.names, follows=columns.name)
        if request.n_features is None:
            request = replace(request, n_features=len(columns.features), follows=columns.name)
        if label is not None and columns.layout.has_header and cells[label]:
            self.label_column = cells[label]
            request = replace(request, label=cells[label])
        elif label is not None and not request.ignore:  # or its place would mislead
            self.label_column = label + 1
        return request


class _File:
    def __init__(
        self,
        path: Source,
        dialect: Dialect,
        request: ColumnRequest,
        kind: Kind,
        progress: Callable[[int], object] | None,
    ) -> None:
        self.name, self.kind, self.predicting = source_name(path), kind, request.predicting
        lines = decoded_lines(path, dialect.encoding, progress)
        self.layout, self.records = find_layout(lines, self.name, dialect, request.keys())
        if request.names and not self.layout.has_header and dialect.header_line is None:
            raise ValueError(
                f"{self.name} has no header with the column {shown(request.names[0])}; pass "
                "--header-line, or --no-header to take the columns in order"
            )
        self.columns = Columns(self.name, self.layout, request, dialect.encoding)
        self.decimals = Decimals(dialect.decimal, expect_point=self.layout.delimiter == ",")
        self.warned_of_text = False

    def batches(self) -> Iterator[_Batch]:
        size = min(BATCH_ROWS, _BATCH_CELLS // len(self.layout.cells) + 1)
        records = list(islice(self.records, size))
        if not records:
            raise ValueError(f"{self.name} has no rows of data")
        while records:
            yield self._batch(records)
            records = list(islice(self.records, size))

    def _place(self, line: int, column: int) -> str:
        return f"{self.name}, line {line}, {self.columns.describe(column)}"

    def _batch(self, records: list[Record]) -> _Batch:
        self._check_shape(records)
        features, label = self.columns.features, self.columns.label
        if label is None:
            return _Batch(self._numbers(records, features), None, None, str)

        def place(row: int) -> str:
            return self._place(records[row][0], label)

        labels = [cells[label].strip() for _, cells in records]
        if self.kind == "numbers":
            unknown = [
                k for k, cell in enumerate(labels) if self.predicting and not is_number(cell)
            ]
            for k in unknown:
                if not (self.warned_of_text or is_missing(labels[k])):
                    self.warned_of_text = True
                    warnings.warn(
                        f"{place(k)}: the model lacks the label {shown(labels[k])}, as its own are "
                        "numbers; such rows are left out of the score, so write them as numbers",
                        stacklevel=1,
                    )
                records[k][1][label] = "0"
            values = self._numbers(records, [*features, label])
            values[unknown, -1] = np.nan
            return _Batch(values[:, :-1].copy(), values[:, -1].copy(), None, place)

        for cell in dict.fromkeys(labels):
            if not is_decoded(cell):
                raise undecoded(place(labels.index(cell)), cell, self.columns.encoding)
            if not cell and not self.predicting:
                raise ValueError(f"{place(labels.index(cell))}: the label is missing")
        if self.kind == "text" or not are_numbers(labels):
            return _Batch(self._numbers(records, features), None, as_text(labels), place)
        values = self._numbers(records, [*features, label])
        return _Batch(values[:, :-1].copy(), values[:, -1].copy(), as_text(labels), place)

    def _check_shape(self, records: list[Record]) -> None:
        width, empty = len(self.layout.cells), self.columns.empty
        for line, cells in records:
            if len(cells) != width and (len(cells) < width or "".join(cells[width:]).strip()):
                model = f"line {self.layout.line} has" if self.layout.has_header else "most have"
                raise ValueError(
                    f"{self.name}, line {line}: {len(cells)} cell(s) where {model} {width}, in "
                    f"{shown(self.layout.delimiter.join(cells))}; mend the row, or pass "
                    "--delimiter or --header-line"
                )
            for k in empty:
                if cells[k].strip():
                    lack = "has no name" if self.layout.has_header else "began empty"
                    raise ValueError(
                        f"{self._place(line, k)}: {shown(cells[k])} is in a column that {lack}; "
                        f"to leave it out, pass --ignore {k + 1}"
                    )

    def _numbers(self, records: list[Record], places: list[int]) -> Floats:
        cells = [row[k] for _, row in records for k in places]
        try:
            values = self.decimals.read(cells, lambda index: records[index // len(places)][0])
        except BadCell as fault:
            row, k = divmod(fault.index, len(places))
            advice = ""
            if fault.is_text and places[k] == self.columns.label:
                advice = ", as the label of a regression or of this model must be"
            elif fault.is_text and not self.predicting:
                advice = "; if the column is not a feature, pass it to --ignore"
            raise ValueError(
                f"{self._place(records[row][0], places[k])}: {shown(cells[fault.index].strip())} "
                f"{fault.reason}{advice}"
            ) from None
        return values.reshape(len(records), len(places))

"""Labels kept apart from their matrix: an array, or text with one a line."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import read_array
from .tables.decimals import BadCell, Decimals, shown
from .tables.label_cells import Kind, are_numbers, as_text, warn_of_gaps
from .tables.layout import Dialect
from .tables.records import decoded_lines, is_decoded, read_records, undecoded
from .text.peeking import starts_with
from .text.reader import source_name


def as_labels(array: NDArray[Any]) -> NDArray[Any]:
    """Return a stored vector, row or column as labels."""
    if array.ndim == 0 or array.size != max(array.shape):
        raise ValueError(f"labels of shape {array.shape} are not one for each row")
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8")
    return as_text(array.ravel().tolist()) if array.dtype.kind == "U" else array.ravel()


def read_labels(path: str, dialect: Dialect, kind: Kind) -> NDArray[Any]:
    name = source_name(path)
    if starts_with(path, b"\x93NUMPY"):
        with open(path, "rb") as file:
            try:
                return as_labels(read_array(file, os.path.getsize(path)))
            except ValueError as error:
                raise ValueError(f"cannot read {name}: {error}") from None

    # A spreadsheet may quote its one column. No text has the delimiter, so a line is a cell.
    records = list(read_records(decoded_lines(path, dialect.encoding), "\0", name))
    labels = [cells[0].strip() for _, cells in records]
    for (line, _), label in zip(records, labels, strict=True):
        if not is_decoded(label):
            raise undecoded(f"{name}, line {line}", label, dialect.encoding)
    if kind == "text" or (kind == "auto" and not are_numbers(labels)):
        if kind == "auto":
            warn_of_gaps(labels)
        return as_text(labels)
    try:
        return Decimals(dialect.decimal, expect_point=True).read(labels, lambda k: records[k][0])
    except BadCell as fault:
        line, label = records[fault.index][0], labels[fault.index]
        raise ValueError(f"{name}, line {line}: {shown(label)} {fault.reason}") from None

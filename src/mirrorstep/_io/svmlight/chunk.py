"""Some whole lines of an svmlight file as rows, or else an error that says what is wrong."""

import re
from itertools import islice
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from ..._kernels.text.svmlight import BadToken, parse

_NUMBER = r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?"
_ROW = re.compile(rb"^[ \t]*+[^#\n]++", re.MULTILINE)
_TOKEN = re.compile(rb"[^ \t\n#]{0,2000}")


class ParsedLines:
    """The rows of `text`, with the file's own indices as columns, sorted in each row."""

    def __init__(self, text: bytes, name: str, first_line: int, single: bool, wide: bool) -> None:
        self._text, self._name, self._first_line = text, name, first_line
        try:
            parsed = parse(text, single, wide)
        except BadToken as error:
            self._refuse(error.args[0])
        self.labels, arrays, self.largest, self.has_zero, ascending, self.n_lines = parsed
        self.values, self.indices, self.starts = arrays
        if not ascending:
            self._sort()

    def matrix(self) -> sp.csr_matrix:
        shape = len(self.labels), max(self.largest + 1, 1)
        return sp.csr_matrix((self.values, self.indices, self.starts), shape=shape)

    def _sort(self) -> None:
        X = self.matrix()
        X.sort_indices()
        self.values, self.indices = X.data, X.indices
        if not X.has_canonical_format:
            repeats = np.flatnonzero(np.diff(self.indices) == 0) + 1
            entry = repeats[~np.isin(repeats, self.starts)][0]
            self._refuse_entry(entry, 1, "the line repeats this index")

    def refuse_zero(self) -> NoReturn:
        self._refuse_entry(int(self.indices.argmin()), 0, "indices were expected to start at 1")

    def _refuse_entry(self, entry: int, occurrence: int, reason: str) -> NoReturn:
        row = int(np.searchsorted(self.starts, entry, side="right")) - 1
        line = next(islice(_ROW.finditer(self._text), row, None))
        tokens = re.compile(rb"[ \t]0*%d:" % self.indices[entry])
        token = next(islice(tokens.finditer(self._text, *line.span()), occurrence, None))
        self._refuse(token.start() + 1, reason)

    def _refuse(self, offset: int, reason: str | None = None) -> NoReturn:
        text = self._text
        token = next(_TOKEN.finditer(text, offset))[0].decode(errors="replace")
        is_label = not text[text.rfind(b"\n", 0, offset) + 1 : offset].strip(b" \t")
        line = self._first_line + text.count(b"\n", 0, offset)
        shown = token if len(token) <= 40 else token[:40] + "..."
        reason = reason or _diagnose(token, is_label)
        raise ValueError(f"{self._name}, line {line}: cannot read {shown!r}: {reason}") from None


def _diagnose(token: str, is_label: bool) -> str:
    if "\0" in token:
        return "this is not a text file"
    if "\ufeff" in token:
        return "a byte-order mark is inside the line; end each file with a newline before joining"
    if is_label:
        if re.fullmatch(r"\d+(,\d+)+", token):
            return "comma-separated labels mean multi-label data (or CSV), which is not supported"
        if "," in token or ";" in token:
            return (
                "a line is a label and index:value pairs, separated by spaces; this looks like CSV"
            )
        return "the line has no label" if ":" in token else "a label must be a finite number"
    index, colon, value = token.partition(":")
    if not colon:
        return "expected index:value"
    if index == "qid":
        return "qid must be a non-negative integer, straight after the label"
    if not re.fullmatch(r"0*[0-9]{1,19}", index) or int(index[-19:]) >= 2**63 - 1:
        return "an index must be a non-negative integer below 2^63 - 1 (any of 18 digits will do)"
    if re.fullmatch(_NUMBER, value, re.ASCII):
        return "the value is too large"
    return "a value must be a finite number" + (", with a decimal point" if "," in value else "")

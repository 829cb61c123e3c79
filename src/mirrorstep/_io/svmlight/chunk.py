"""Some whole lines of an svmlight file as rows, or else an error that says what is wrong."""

import re
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from ..._kernels.text.svmlight import BadToken, parse
from .header import HEADER_LINE, MULTILABEL_LINE, Header

_NUMBER = r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?"
_ROW = re.compile(rb"^[ \t]*+[^#\n]++", re.MULTILINE)
_TOKEN = re.compile(rb"[^ \t\n#]{0,2000}")
_REMEDY = "pass multilabel=True, or --multilabel to the command"
_MISPLACED_HEADER = (
    "expected index:value; a header may only begin a file, so do not join such files"
)
_UNEXPECTED_HEADER = f"expected index:value; if this is the header of multi-label data, {_REMEDY}"


class ParsedLines:
    """The rows of `text`, with the file's own indices as columns, sorted in each row."""

    def __init__(
        self, text: bytes, name: str, first_line: int, single: bool, wide: bool, multilabel: bool
    ) -> None:
        self._text, self._name, self._first_line = text, name, first_line
        self._multilabel = multilabel
        try:
            parsed = parse(text, single, wide, multilabel)
        except BadToken as error:
            self._refuse(error.args[0])
        labels, label_starts, arrays, self.largest, self.has_zero, ascending, self.n_lines = parsed
        self.values, self.indices, self.starts = arrays
        self.n_rows, self.width = len(self.starts) - 1, max(self.largest + 1, 1)
        self.labels: Any = labels  # a vector, or a CSR matrix with a column for each label
        if label_starts is not None:
            arrays = np.ones(len(labels)), labels.astype(np.int64), label_starts
            self.labels = sp.csr_matrix(arrays, shape=(self.n_rows, int(labels.max(initial=0)) + 1))
            if (entry := _sort(self.labels)) is not None:
                self._refuse_label(entry, "the line repeats the label {}")
        if not ascending:
            entry = _sort(X := self.matrix())
            self.values, self.indices = X.data, X.indices
            if entry is not None:
                self._refuse_entry(entry, 1, "the line repeats this index")

    def matrix(self) -> sp.csr_matrix:
        shape = self.n_rows, self.width
        return sp.csr_matrix((self.values, self.indices, self.starts), shape=shape)

    def conform(self, header: Header, index_base: int) -> None:
        """Take the header's widths, or refuse what lies beyond them."""
        if self.largest >= header.n_features + index_base:
            reason = f"the header declares {header.n_features:,} features, from index {index_base}"
            if index_base == 0 and self.largest == header.n_features:
                reason += "; if they start at 1, pass zero_based=False, or --index-base 1"
            self._refuse_entry(int(self.indices.argmax()), 0, reason)
        if (beyond := self.labels.indices >= header.n_labels).any():
            reason = f"the header declares {header.n_labels:,} labels, from 0, so there is no {{}}"
            self._refuse_label(int(beyond.argmax()), reason)
        self.width = max(header.n_features + index_base, 1)
        self.labels.resize(self.n_rows, max(header.n_labels, 1))

    def refuse_zero(self) -> NoReturn:
        self._refuse_entry(int(self.indices.argmin()), 0, "indices were expected to start at 1")

    def _refuse_entry(self, entry: int, occurrence: int, reason: str) -> NoReturn:
        line = self._line_of(entry, self.starts)
        tokens = re.compile(rb"(?<![^ \t])0*%d:" % self.indices[entry])
        token = next(islice(tokens.finditer(line[0]), occurrence, None))
        self._refuse(line.start() + token.start(), reason)

    def _refuse_label(self, entry: int, reason: str) -> NoReturn:
        line = self._line_of(entry, self.labels.indptr)
        offset = line.end() - len(line[0].lstrip(b" \t"))
        self._refuse(offset, reason.format(self.labels.indices[entry]))

    def _line_of(self, entry: int, starts: Any) -> re.Match[bytes]:
        row = int(np.searchsorted(starts, entry, side="right")) - 1
        rows = MULTILABEL_LINE if self._multilabel else _ROW
        return next(islice(rows.finditer(self._text), row, None))

    def _refuse(self, offset: int, reason: str | None = None) -> NoReturn:
        text = self._text
        token = next(_TOKEN.finditer(text, offset))[0].decode(errors="replace")
        start = text.rfind(b"\n", 0, offset) + 1
        is_first = not text[start:offset].strip(b" \t")
        line = self._first_line + text.count(b"\n", 0, offset)
        shown = token if len(token) <= 40 else token[:40] + "..."
        if reason is None and HEADER_LINE.match(text, start):
            reason = _MISPLACED_HEADER if self._multilabel else _UNEXPECTED_HEADER
        reason = reason or _diagnose(token, is_first, self._multilabel)
        raise ValueError(f"{self._name}, line {line}: cannot read {shown!r}: {reason}") from None


def _sort(matrix: sp.csr_matrix) -> int | None:
    """Sort each row in place, and return the first entry that repeats a column, if any does."""
    matrix.sort_indices()
    if matrix.has_canonical_format:
        return None
    repeats = np.flatnonzero(np.diff(matrix.indices) == 0) + 1
    return int(repeats[~np.isin(repeats, matrix.indptr)][0])


def _diagnose(token: str, is_first: bool, multilabel: bool) -> str:
    if "\0" in token:
        return "this is not a text file"
    if "\ufeff" in token:
        return "a byte-order mark is inside the line; end each file with a newline before joining"
    if is_first and multilabel and not re.match(r"(qid|-?\d*):", token):
        return "labels must be whole numbers from 0 to 2^53 - 1, joined by commas without spaces"
    if is_first and not multilabel:
        if re.fullmatch(r"\d+(,\d+)+,?", token):
            return f"comma-separated labels mean CSV, or multi-label data; for that, {_REMEDY}"
        if "," in token or ";" in token:
            return (
                "a line is a label and index:value pairs, separated by spaces; this looks like CSV"
            )
        if ":" in token:
            return f"the line has no label; if these are multi-label data, {_REMEDY}"
        return "a label must be a finite number"
    index, colon, value = token.partition(":")
    if not colon:
        return "expected index:value" + "; labels are joined by commas alone" * multilabel
    if index == "qid":
        return "qid must be a non-negative integer, straight after the label"
    if not re.fullmatch(r"0*[0-9]{1,19}", index) or int(index[-19:]) >= 2**63 - 1:
        return "an index must be a non-negative integer below 2^63 - 1 (any of 18 digits will do)"
    if re.fullmatch(_NUMBER, value, re.ASCII):
        return "the value is too large"
    return "a value must be a finite number" + (", with a decimal point" if "," in value else "")

"""What `predict` writes for each row."""

import codecs
import os
from argparse import Namespace
from collections.abc import Iterable, Iterator

import numpy as np

from .._io.text.compression import split_suffix
from .._models.model import Model, best_classes, log_probabilities, top_classes
from .._utils.types import Floats
from .escapes import printable, spreadsheet_cell
from .summary import plain_labels

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


class PredictionLines:
    """An output that is named as a table is written for a spreadsheet."""

    def __init__(self, model: Model, arguments: Namespace, data_format: str) -> None:
        self.model, self.top, self.probabilities = model, arguments.top, arguments.probabilities
        name = split_suffix(arguments.output or "")[0]
        delimiter = _DELIMITERS.get(os.path.splitext(name)[1].lower())
        labels = [] if model.classes is None else plain_labels(model.classes)
        escape = spreadsheet_cell if delimiter else printable
        self.names = np.array([escape(str(label)) for label in labels], object)
        self.header, self.is_table = "", delimiter is not None

        if self.probabilities and not self.top:
            assert model.classes is not None
            # Scripts that predict numbers from svmlight files rely on spaces, whatever the name.
            if data_format == "svmlight" and model.classes.dtype.kind in "biuf":
                delimiter = None
            if delimiter:
                self.header = delimiter.join(self.names) + "\n"
        spaced = self.top and any(" " in name for name in self.names)
        self.delimiter = delimiter or ("\t" if spaced else " ")

    def of(self, scores: Floats) -> str:
        """Return the lines of some rows."""
        model = self.model
        lines: Iterable[str]
        if model.classes is None:
            lines = self._numbers(scores.reshape(len(scores), -1))
        elif self.top:
            lines = self._top(scores)
        elif self.probabilities:
            lines = self._numbers(self._probabilities(scores))
        elif model.multi_output:
            lines = (",".join(self.names[row]) for row in scores > 0)
            lines = map(spreadsheet_cell, lines) if self.is_table else lines
        else:
            lines = self.names[best_classes(scores, np.arange(len(self.names)), model.tie_order)]
        return "\n".join(lines) + "\n"

    def encoded(self, texts: Iterable[str]) -> Iterator[bytes]:
        if self.is_table and not all(name.isascii() for name in self.names):
            yield codecs.BOM_UTF8  # without it, Excel reads the system's code page
        for text in texts:
            yield text.encode("utf-8", "backslashreplace")

    def _numbers(self, rows: Floats) -> Iterator[str]:
        if rows.shape[1] == 1:
            return map(repr, rows.ravel().tolist())
        return (self.delimiter.join(map(repr, row.tolist())) for row in rows)

    def _probabilities(self, scores: Floats) -> Floats:
        model = self.model
        return np.exp(log_probabilities(scores, model.parameters["loss"], model.multi_output))

    def _top(self, scores: Floats) -> Iterator[str]:
        places = top_classes(scores, np.arange(len(self.names)), self.top, self.model.tie_order)[0]
        cells = self.names[places]
        if self.probabilities:
            chosen = np.take_along_axis(self._probabilities(scores), places, axis=1)
            cells += self.delimiter if self.is_table else ":"
            cells += np.frompyfunc(repr, 1, 1)(chosen)
        return map(self.delimiter.join, cells.tolist())

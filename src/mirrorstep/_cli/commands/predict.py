"""`mirrorstep predict`."""

import os
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._io.text.compression import split_suffix, write_text
from ..._io.text.reader import naming_memory_errors, source_name
from ..._models.model import PROBABILISTIC_LOSSES, Model, best_classes, log_probabilities
from ..._objective.design import as_rows
from ..._utils.threads import count_threads
from ..._utils.types import Floats
from ..escapes import printable, spreadsheet_cell
from ..files import Dataset, check_output, read_data, read_model
from ..labels import listed, warn_of_unknown
from ..memory import remedy_for_rows
from ..summary import plain_labels

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def run(arguments: Namespace) -> None:
    check_output(arguments.output, [arguments.model, *arguments.data, arguments.labels])
    model, n_threads = read_model(arguments.model), count_threads(arguments.n_jobs)
    if arguments.probabilities and (loss := model.parameters["loss"]) not in PROBABILISTIC_LOSSES:
        raise ValueError(f"--probabilities needs log_loss or modified_huber, not {loss}")
    data = read_data(arguments, model)
    if data.index_base == 1 and model.index_base is None and arguments.index_base is None:
        warnings.warn(
            "the model was not trained from an svmlight file, so the first feature is taken to "
            "have index 1; pass --index-base to say which",
            stacklevel=1,
        )

    with naming_memory_errors(arguments.data, remedy_for_rows(arguments, data.format)):
        predicted = scores = model.scores(as_rows(data.X, n_threads), n_threads)
        if model.classes is not None:
            predicted = best_classes(scores, model.classes, model.tie_order)
        _write(model, data, scores, predicted, arguments)
    if data.y is not None:
        name = source_name(arguments.labels or arguments.data[0])
        print(_score(model, data.y, predicted, name), file=sys.stderr)


def _write(
    model: Model, data: Dataset, scores: Floats, predicted: NDArray[Any], arguments: Namespace
) -> None:
    name = split_suffix(arguments.output or "")[0]
    delimiter = _DELIMITERS.get(os.path.splitext(name)[1].lower())
    if arguments.probabilities:
        text = _probabilities(model, data, scores, delimiter)
    elif model.classes is not None:
        lines = _class_names(model, delimiter) + "\n"
        text = "".join(lines[np.searchsorted(model.classes, predicted)])
    else:
        text = "".join(f"{value!r}\n" for value in predicted.tolist())
    if arguments.output is None:
        sys.stdout.write(text)
        sys.stdout.flush()
    else:
        # Without a byte-order mark, Excel reads the system's code page.
        encoding = "utf-8-sig" if delimiter and not text.isascii() else "utf-8"
        write_text(arguments.output, [text.encode(encoding, "backslashreplace")])


def _class_names(model: Model, delimiter: str | None) -> NDArray[Any]:
    escape = spreadsheet_cell if delimiter else printable
    return np.array([escape(str(label)) for label in plain_labels(model.classes)], object)


def _probabilities(model: Model, data: Dataset, scores: Floats, delimiter: str | None) -> str:
    assert model.classes is not None
    # Scripts that predict numbers from svmlight files rely on spaces, whatever the file's name.
    if delimiter is None or (data.format == "svmlight" and model.classes.dtype.kind in "biuf"):
        header, delimiter = "", " "
    else:
        header = delimiter.join(_class_names(model, delimiter)) + "\n"
    rows = np.exp(log_probabilities(scores, model.parameters["loss"])).tolist()
    return header + "".join(delimiter.join(map(repr, row)) + "\n" for row in rows)


def _score(model: Model, y: NDArray[Any], predicted: NDArray[Any], name: str) -> str:
    is_text = y.dtype == object
    known = y != "" if is_text else ~np.isnan(y)
    note = "" if known.all() else f", leaving out {np.count_nonzero(~known)} row(s) without a label"
    y, predicted = y[known], predicted[known]
    if model.classes is None:
        if is_text or not len(y):
            return "no errors to report: the file's labels are not numbers"
        errors = np.abs(y - predicted)
        root = np.hypot.reduce(errors) / np.sqrt(len(y))
        return f"root mean squared error {root:.6g}, mean absolute error {errors.mean():.6g}{note}"
    classes = model.classes
    if is_text:
        classes = np.array(list(map(str, plain_labels(classes))), object)
        predicted = classes[np.searchsorted(model.classes, predicted)]
    if (is_text or classes.dtype.kind in "biuf") and np.isin(y, classes).any():
        warn_of_unknown(y, classes, name)
        correct = int(np.count_nonzero(predicted == y))
        return f"accuracy {correct / len(y):.2%} ({correct}/{len(y)}){note}"
    return f"no accuracy: the file's labels are not the model's classes ({listed(classes)})"

"""`mirrorstep predict`."""

import os
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import is_classifier

from ..._io.text.compression import split_suffix, write_text
from ..._io.text.reader import naming_memory_errors, source_name
from ..._linear.base import LinearModel
from ..escapes import printable, spreadsheet_cell
from ..files import Data, check_output, read_data, read_model
from ..labels import listed, warn_of_unknown
from ..memory import remedy_for_rows
from ..summary import plain_labels

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def run(arguments: Namespace) -> None:
    check_output(arguments.output, [arguments.model, *arguments.data, arguments.labels])
    model = read_model(arguments.model).set_params(n_jobs=arguments.n_jobs)
    if arguments.probabilities and not hasattr(model, "predict_proba"):
        raise ValueError(f"--probabilities needs log_loss or modified_huber, not {model.loss}")
    data = read_data(arguments, model)
    if data.index_base == 1 and model._index_base is None and arguments.index_base is None:
        warnings.warn(
            "the model was not trained from an svmlight file, so the first feature is taken to "
            "have index 1; pass --index-base to say which",
            stacklevel=1,
        )
    vars(model).pop("feature_names_in_", None)  # the columns are in the model's order by now

    with naming_memory_errors(arguments.data, remedy_for_rows(arguments, data.format)):
        predicted = model.predict(data.X)
        _write(model, data, predicted, arguments)
    if data.y is not None:
        name = source_name(arguments.labels or arguments.data[0])
        print(_score(model, data.y, predicted, name), file=sys.stderr)


def _write(model: LinearModel, data: Data, predicted: NDArray[Any], arguments: Namespace) -> None:
    name = split_suffix(arguments.output or "")[0]
    delimiter = _DELIMITERS.get(os.path.splitext(name)[1].lower())
    if arguments.probabilities:
        text = _probabilities(model, data, delimiter)
    elif is_classifier(model):
        lines = _class_names(model, delimiter) + "\n"
        text = "".join(lines[np.searchsorted(model.classes_, predicted)])
    else:
        text = "".join(f"{value!r}\n" for value in predicted.tolist())
    if arguments.output is None:
        sys.stdout.write(text)
        sys.stdout.flush()
    else:
        # Without a byte-order mark, Excel reads the system's code page.
        encoding = "utf-8-sig" if delimiter and not text.isascii() else "utf-8"
        write_text(arguments.output, [text.encode(encoding, "backslashreplace")])


def _class_names(model: LinearModel, delimiter: str | None) -> NDArray[Any]:
    escape = spreadsheet_cell if delimiter else printable
    return np.array([escape(str(label)) for label in plain_labels(model.classes_)], object)


def _probabilities(model: LinearModel, data: Data, delimiter: str | None) -> str:
    # Scripts that predict numbers from svmlight files rely on spaces, whatever the file's name.
    if delimiter is None or (data.format == "svmlight" and model.classes_.dtype.kind in "biuf"):
        header, delimiter = "", " "
    else:
        header = delimiter.join(_class_names(model, delimiter)) + "\n"
    rows = model.predict_proba(data.X).tolist()
    return header + "".join(delimiter.join(map(repr, row)) + "\n" for row in rows)


def _score(model: LinearModel, y: NDArray[Any], predicted: NDArray[Any], name: str) -> str:
    is_text = y.dtype == object
    known = y != "" if is_text else ~np.isnan(y)
    note = "" if known.all() else f", leaving out {np.count_nonzero(~known)} row(s) without a label"
    y, predicted = y[known], predicted[known]
    if not is_classifier(model):
        if is_text or not len(y):
            return "no errors to report: the file's labels are not numbers"
        errors = np.abs(y - predicted)
        root = np.hypot.reduce(errors) / np.sqrt(len(y))
        return f"root mean squared error {root:.6g}, mean absolute error {errors.mean():.6g}{note}"
    classes = model.classes_
    if is_text:
        classes = np.array(list(map(str, plain_labels(classes))), object)
        predicted = classes[np.searchsorted(model.classes_, predicted)]
    if (is_text or classes.dtype.kind in "biuf") and np.isin(y, classes).any():
        warn_of_unknown(y, classes, name)
        correct = int(np.count_nonzero(predicted == y))
        return f"accuracy {correct / len(y):.2%} ({correct}/{len(y)}){note}"
    return f"no accuracy: the file's labels are not the model's classes ({listed(classes)})"

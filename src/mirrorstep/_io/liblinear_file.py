"""LIBLINEAR's model file: lines of keywords, then a line of weights for each feature."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._utils.memory import require_memory
from .._utils.types import Floats, PathLike
from .tables.decimals import shown
from .text.compression import write_text
from .text.reader import read_lines

INT32 = range(-(2**31), 2**31)
# Each solver's loss and penalty.
SOLVERS = {
    "L2R_LR": ("log_loss", "l2"),
    "L2R_LR_DUAL": ("log_loss", "l2"),
    "L1R_LR": ("log_loss", "l1"),
    "L2R_L2LOSS_SVC": ("squared_hinge", "l2"),
    "L2R_L2LOSS_SVC_DUAL": ("squared_hinge", "l2"),
    "L1R_L2LOSS_SVC": ("squared_hinge", "l1"),
    "L2R_L1LOSS_SVC_DUAL": ("hinge", "l2"),
    "MCSVM_CS": ("crammer_singer", "l2"),
    "L2R_L2LOSS_SVR": ("squared_epsilon_insensitive", "l2"),
    "L2R_L2LOSS_SVR_DUAL": ("squared_epsilon_insensitive", "l2"),
    "L2R_L1LOSS_SVR_DUAL": ("epsilon_insensitive", "l2"),
}
_KEYWORDS = "solver_type", "nr_class", "label", "nr_feature", "bias"
_START = re.compile(rb"\s*(solver_type|nr_class|nr_feature|svm_type)\s")
_LINES_AT_ONCE = 1 << 14


class Contents(NamedTuple):
    solver: str
    labels: list[int] | None  # None for a regression
    bias: float  # the value of one more feature; negative if there is none
    weights: Floats  # a row for each feature, that one last


def write_liblinear(path: PathLike, model: Contents) -> None:
    write_text(path, map(str.encode, _text(model)))


def _text(model: Contents) -> Iterator[str]:
    n_classes = 2 if model.labels is None else len(model.labels)
    lines = [f"solver_type {model.solver}", f"nr_class {n_classes}"]
    if model.labels is not None:
        lines.append(f"label {' '.join(map(str, model.labels))}")
    lines += [f"nr_feature {len(model.weights) - (model.bias >= 0)}", f"bias {model.bias:g}", "w\n"]
    yield "\n".join(lines)
    for start in range(0, len(model.weights), _LINES_AT_ONCE):
        rows = model.weights[start : start + _LINES_AT_ONCE].tolist()
        yield "".join(" ".join(map(repr, row)) + " \n" for row in rows)


def read_liblinear(path: PathLike) -> Contents:
    """Read a model file that is not in our own format, or raise ValueError."""
    chunks = read_lines(path)
    foreign = f"{os.fspath(path)} is not a mirrorstep model file, nor one of LIBLINEAR"
    try:
        first = next(chunks, b"")
    except ValueError as error:
        cause = error if os.path.isfile(path) else "only LIBLINEAR's can come through a pipe"
        raise ValueError(f"{foreign}: {cause}") from None
    if first.startswith(b"PK\3\4"):
        raise ValueError(f"{foreign}: if it is a model that was compressed, unpack it")
    if not _START.match(first):
        raise ValueError(foreign)
    try:
        return _read(chain([first], chunks))
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)} as a LIBLINEAR model: {error}") from None


def _read(chunks: Iterator[bytes]) -> Contents:
    header, line, rest = _read_header(chunks)
    solver = " ".join(header["solver_type"])
    if solver not in SOLVERS:
        raise ValueError(f"the solver_type {shown(solver)} is unknown")
    (n_classes,), (n_features,) = (_integers(header, key, 1) for key in ("nr_class", "nr_feature"))
    if n_classes == 1:
        raise ValueError("it has only one class, and a classifier needs two")
    if n_classes < 2 or n_features < 1 or ("SVR" in solver and n_classes != 2):
        raise ValueError(f"nr_class {n_classes} and nr_feature {n_features} make no model")
    labels = None if "SVR" in solver else _integers(header, "label", n_classes)
    if labels is not None and len(set(labels)) < n_classes:
        raise ValueError("a label is repeated")
    bias = _number(" ".join(header["bias"]).encode())
    if not math.isfinite(bias):
        raise ValueError("the bias is not a finite number")

    n_columns = 1 if n_classes == 2 and solver != "MCSVM_CS" else n_classes
    n_weights = (n_features + (bias >= 0)) * n_columns
    require_memory(16 * n_weights)
    weights = _read_weights(chain([rest], chunks), line + 1, n_weights)
    return Contents(solver, labels, bias, weights.reshape(-1, n_columns))


def _read_header(chunks: Iterator[bytes]) -> tuple[dict[str, list[str]], int, bytes]:
    """Return each keyword's words, the number of the line `w`, and the rest of its chunk."""
    header: dict[str, list[str]] = {}
    line = 0
    for chunk in chunks:
        for match in re.finditer(rb"(.*)\n", chunk):
            line += 1
            if not (words := match[1].decode(errors="replace").split()):
                continue
            key, *values = words
            if key == "svm_type":
                raise ValueError("it is a model of LIBSVM")
            if key == "rho" or values == ["ONECLASS_SVM"]:
                raise ValueError("it is a one-class SVM, which mirrorstep does not have")
            if words == ["w"]:
                if lacking := set(_KEYWORDS) - {"label", *header}:
                    raise ValueError(f"it lacks {min(lacking)}")
                return header, line, chunk[match.end() :]
            if key in header or key not in _KEYWORDS:
                fault = "repeated" if key in header else "unknown"
                raise ValueError(f"line {line}: the keyword {shown(key)} is {fault}")
            header[key] = values
    raise ValueError("it is truncated before the weights")


def _integers(header: dict[str, list[str]], key: str, count: int) -> list[int]:
    words = header.get(key, [])
    if len(words) != count:
        raise ValueError(f"{key} has {len(words):,} value(s), and needs {count:,}")
    for word in words:
        if not re.fullmatch(r"[+-]?[0-9]{1,10}", word) or int(word) not in INT32:
            raise ValueError(f"{key} has {shown(word)}, which is not a 32-bit integer")
    return list(map(int, words))


def _number(word: bytes) -> float:
    try:
        return math.nan if b"_" in word else float(word)
    except ValueError:
        return math.nan


def _read_weights(chunks: Iterable[bytes], line: int, expected: int) -> Floats:
    """Memory grows with the weights found, whatever the header claims."""
    parts, count, spaced, last = [], 0, False, b""
    for chunk in chunks:
        words = chunk.split()
        parts.append(np.fromiter(map(_number, words), np.float64, len(words)))
        if not np.isfinite(parts[-1]).all():
            word = words[int(np.isfinite(parts[-1]).argmin())]
            line += next(k for k, text in enumerate(chunk.split(b"\n")) if word in text.split())
            raise ValueError(f"line {line}: {shown(word.decode('latin-1'))} is not a finite number")
        if (count := count + len(words)) > expected:
            raise ValueError(f"it has more than the {expected:,} weights that its header announces")
        line += chunk.count(b"\n")
        spaced |= b" \n" in chunk
        last = chunk or last
    if count < expected:
        raise ValueError(f"it is truncated, with {count:,} of {expected:,} weights")
    # LIBLINEAR puts a space after every weight, and only that shows the last one to be whole.
    if spaced and not last[-2:].isspace():
        raise ValueError("it seems truncated: only its last weight has no space after it")
    return np.concatenate(parts)

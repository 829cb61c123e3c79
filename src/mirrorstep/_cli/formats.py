"""Choosing the data's format."""

import os
import re
from argparse import Namespace

from .._io.text.peeking import Peeked, is_file, starts_with
from .._io.text.reader import Source, source_name
from .._models.model import Model

_TABLE_NAME = re.compile(r"\.(csv|tsv|tab)(\.(gz|bz2|xz))?$", re.IGNORECASE)
_LONE_LABEL = re.compile(rb"[-+.\deE]*")
_SVMLIGHT_ROW = re.compile(rb"([-+.,\deE]+[ \t]+)?(qid|-?\d+):[^\s:;|]*(\s|$)")
_BOOKS = b"PK\3\4", b"\xd0\xcf\x11\xe0"  # a ZIP archive, or Microsoft's older container
# The formats that take each flag.
_TAKERS = {
    "label": ["csv"],
    "ignore": ["csv"],
    "delimiter": ["csv"],
    "header_line": ["csv"],
    "decimal": ["csv", "npz"],  # for --labels
    "encoding": ["csv", "npz"],
    "labels": ["npz"],
    "index_base": ["svmlight"],
    "multilabel": ["svmlight", "npz"],
}


def choose_format(arguments: Namespace, model: Model | None) -> str:
    """Return "svmlight", "csv" (for any delimiter) or "npz", and refuse the others' flags.

    If this has to look into a pipe, it leaves a `Peeked` in its place in `arguments.data`.
    """
    paths: list[Source] = arguments.data
    given = [flag for flag in _TAKERS if getattr(arguments, flag) is not None]
    for path in paths:
        if isinstance(path, str) and path != "-":
            os.stat(path)  # a missing file is the first thing to know
    chosen: str = "csv" if arguments.format == "tsv" else arguments.format
    if chosen is None:
        chosen = _detect(paths, _TAKERS[given[0]][0] if given else None, model)
    if chosen == "npz" and (pipes := [path for path in paths if not is_file(path)]):
        raise ValueError(f"{source_name(pipes[0])} is not a regular file, as an .npz must be")
    for flag in given:
        if chosen not in _TAKERS[flag]:
            name = "no-header" if flag == "header_line" and not arguments.header_line else flag
            raise ValueError(
                f"--{name.replace('_', '-')} is for {_TAKERS[flag][0]} data, not {chosen}"
            )
    return chosen


def _detect(paths: list[Source], asked: str | None, model: Model | None) -> str:
    from_table = model is not None and model.label_column is not None
    files = list(filter(is_file, paths))
    if not files:  # only the first pipe is opened, as the others' writers may wait for its end
        if asked is not None:
            return asked
        paths[0] = first = paths[0] if isinstance(paths[0], Peeked) else Peeked(paths[0])
        return _format_of_text(first, from_table)
    found = {}
    for path in files:
        if starts_with(path, b"\x93NUMPY"):
            raise ValueError(f"{path} is one .npy array; save the data with numpy.savez(X=X, y=y)")
        if os.fspath(path).lower().endswith((".xls", ".xlsx", ".ods")) and starts_with(
            path, _BOOKS
        ):
            raise ValueError(f"{path} is a spreadsheet's workbook; save the sheet as CSV")
        if starts_with(path, (b"PK\3\4", b"PK\5\6")):
            found["npz"] = path
        else:
            found[asked if asked == "csv" else _format_of_text(Peeked(path), from_table)] = path
    if len(found) > 1:
        kinds = " and ".join(f"{path} is {kind}" for kind, path in found.items())
        raise ValueError(f"the files must have one format, but {kinds}; or pass --format")
    return next(iter(found))


def _format_of_text(text: Peeked, from_table: bool) -> str:
    lines = [line.partition(b"#")[0].strip() for line in text.start.split(b"\n")]
    lines = [line for line in lines if not _LONE_LABEL.fullmatch(line)][:20]
    if lines and _SVMLIGHT_ROW.match(lines[0]):  # whatever its name
        return "svmlight"
    if text.start and not lines and not _TABLE_NAME.search(text.name):  # only labels and comments
        return "svmlight"
    if text.name.lower().endswith(".npz"):
        return "npz"
    delimited = any(re.search(rb"[,;|\t]", line) for line in lines)
    named = _TABLE_NAME.search(text.name)
    is_table = named or from_table or (delimited and not any(map(_SVMLIGHT_ROW.match, lines)))
    return "csv" if is_table else "svmlight"

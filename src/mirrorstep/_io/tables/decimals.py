"""Numbers as people write them: with a decimal point or comma, and thousands set apart."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ..._utils.types import Floats

# U+DCA0 is the no-break space of most code pages, left undecoded.
_SPACERS = " '\u00a0\u2009\u202f\u2019\udca0"
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "."}


def _grammar(mark: str) -> re.Pattern[str]:
    # Groups of two before the last three are the Indian style.
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)+)\d{{3}}"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+\u2212-]?\d+)?"
    return re.compile(rf"[+\u2212-]?(?:{plain}|{grouped}(?:[{mark}]\d*)?)", re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}
_TO_PYTHON = {
    mark: str.maketrans(mark + "\u2212", ".-", other + _SPACERS) for mark, other in _OTHER.items()
}


def shown(text: str) -> str:
    """Return a piece of a file as a message quotes it."""
    text = re.sub("[\udc80-\udcff]", "\ufffd", text[:61])
    return repr(text if len(text) <= 60 else text[:60] + "...")


def is_number(cell: str) -> bool:
    """Return whether a trimmed cell is a number with either decimal mark."""
    return any(grammar.fullmatch(cell) for grammar in _GRAMMARS.values())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _value(cell: str, mark: str) -> float | None:
    return float(cell.translate(_TO_PYTHON[mark])) if _GRAMMARS[mark].fullmatch(cell) else None


class BadCell(Exception):
    def __init__(self, index: int, reason: str, *, is_text: bool = False) -> None:
        self.index, self.reason, self.is_text = index, reason, is_text


class Decimals:
    """Reads one file's numbers. Unless `mark` is given, the first cell that can tell sets it."""

    def __init__(self, mark: str | None, *, expect_point: bool) -> None:
        self.mark, self.expect_point = mark, expect_point
        self.evidence = f"--decimal is {mark!r}"

    def read(self, cells: Sequence[str], line_of: Callable[[int], int]) -> Floats:
        """Return the cells' values, correctly rounded, or raise BadCell."""
        text = "\0".join(cells)
        if self.mark is None and ("." in text or "," in text):
            self._set_mark(cells, line_of)
        mark = self.mark or "."
        # Of these characters, Python's float() accepts no more than the grammar does.
        if text.isascii() and not text.encode().translate(
            None, f"0123456789eE+- \0{mark}".encode()
        ):
            try:
                values = np.array(
                    cells if mark == "." else text.replace(",", ".").split("\0"), float
                )
            except ValueError:
                pass
            else:
                if np.isfinite(values).all():
                    return values
        return np.array([self._one(k, cell.strip(), mark) for k, cell in enumerate(cells)])

    def _set_mark(self, cells: Sequence[str], line_of: Callable[[int], int]) -> None:
        doubts: dict[str, int] = {}  # the first 1.234 and the first 1,234
        for k, cell in enumerate(map(str.strip, cells)):
            if "." in cell or "," in cell:
                marks = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(cell)]
                if not marks:
                    raise _not_a_number(k, cell)
                if len(marks) == 1:
                    break
                doubts.setdefault(cell[-4], k)
        else:
            if "," in doubts or not self.expect_point:
                k = doubts[","] if "," in doubts else doubts["."]
                point, comma = (_value(cells[k].strip(), mark) for mark in ".,")
                raise BadCell(
                    k,
                    f"is {point:g} with a decimal point and {comma:g} with a decimal comma; "
                    "pass --decimal point or --decimal comma",
                )
            k, marks = doubts["."], ["."]
        self.mark = marks[0]
        self.evidence = f"line {line_of(k)} has {shown(cells[k].strip())}"

    def _one(self, index: int, cell: str, mark: str) -> float:
        value = _value(cell, mark)
        if value is None and is_number(cell):
            name = _NAMES[_OTHER[mark]]
            reason = (
                f"needs a decimal {name}, but {self.evidence}; if all do, pass --decimal {name}"
            )
            raise BadCell(index, reason)
        if value is None:
            raise _not_a_number(index, cell)
        if math.isinf(value):
            raise BadCell(index, "is too large")
        return value


def _not_a_number(index: int, cell: str) -> BadCell:
    if is_missing(cell):
        return BadCell(index, "is a missing value; fill it in or drop the row")
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return BadCell(index, "is not a finite number")
    return BadCell(index, "is not a number", is_text=True)

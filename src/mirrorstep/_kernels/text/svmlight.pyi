from typing import Any

from numpy.typing import NDArray

from ..._utils.types import Floats, Integers

class BadToken(Exception): ...

def count_lines(text: bytes) -> int: ...
def parse(
    text: bytes, single: bool, wide: bool, multilabel: bool
) -> tuple[
    Floats, Integers | None, tuple[NDArray[Any], NDArray[Any], NDArray[Any]], int, bool, bool, int
]: ...

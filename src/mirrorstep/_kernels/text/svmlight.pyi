from typing import Any

from numpy.typing import NDArray

from ..._utils.types import Floats

class BadToken(Exception): ...

def count_lines(text: bytes) -> int: ...
def parse(
    text: bytes, single: bool, wide: bool
) -> tuple[Floats, tuple[NDArray[Any], NDArray[Any], NDArray[Any]], int, bool, bool, int]: ...

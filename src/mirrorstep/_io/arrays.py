"""Reading `.npy` arrays from files that may be damaged or hostile."""

import math
import tokenize
import warnings
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .._utils.memory import require_memory


def read_layout(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Read up to the first number. Return the shape and dtype if they fit `size` bytes."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of the header's Python syntax
            old = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, _, dtype = read(stream)
    except (tokenize.TokenError, SyntaxError, TypeError, RecursionError):
        raise ValueError("an array's header is damaged") from None
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded; save numbers, or text as "
            "array.astype(str)"
        )
    if dtype.kind not in "biufUS" or not dtype.itemsize:
        raise ValueError(f"it holds {dtype}, not real numbers or text")
    if dtype.itemsize * math.prod(shape) != size - stream.tell() or max(shape, default=0) >> 62:
        raise ValueError(f"an array of shape {shape} does not match its {size:,} bytes")
    return shape, dtype


def read_array(stream: IO[bytes], size: int) -> NDArray[Any]:
    """Return the array of numbers or text in `size` bytes, or raise ValueError. Never unpickle."""
    _, dtype = read_layout(stream, size)
    require_memory(size)
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):
        array: NDArray[Any] = npy.read_array(stream, allow_pickle=False)
    if dtype.kind == "U" and (np.frombuffer(array.tobytes(), f"{dtype.str[0]}u4") > 0x10FFFF).any():
        raise ValueError("its text is damaged")
    return array

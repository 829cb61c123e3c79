"""Checks of arguments, with errors that name the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from ._types import Floats


def check_number(name: str, value: object, *, allow_zero: bool = False) -> float:
    """Return `value` as a finite, positive float."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
            return number
    kind = "non-negative" if allow_zero else "positive"
    raise ValueError(f"{name} must be a finite, {kind} number, got {value!r}")


def check_integer(name: str, value: object, *, minimum: int = 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")


def check_flag(name: str, value: object) -> bool:
    if isinstance(value, Integral | np.bool_) and value in (0, 1):
        return bool(value)
    raise ValueError(f"{name} must be True or False, got {value!r}")


def check_vector(name: str, values: object, length: int, *, allow_zero: bool = False) -> Floats:
    """Return `values` as `length` finite, positive float64s, copying only if necessary."""
    try:
        vector = np.asarray(values).astype(np.float64, order="C", casting="unsafe", copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from None
    if vector.shape != (length,):
        raise ValueError(f"{name} must have shape ({length},), got {vector.shape}")
    valid = (vector >= 0 if allow_zero else vector > 0) & (vector < np.inf)
    if not valid.all():
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, got {vector[~valid][0]}")
    return vector

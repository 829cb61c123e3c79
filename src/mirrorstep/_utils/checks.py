"""Checks of arguments, with errors that name the argument."""

import math
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np

from .types import Floats, Matrix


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


def check_reals(name: str, values: object, *, allow_infinite: bool = False) -> Floats:
    """Return a read-only float64 copy of a number or of a non-empty array of any shape."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO" or np.ma.is_masked(values):
            raise TypeError(f"got {'masked values' if np.ma.is_masked(values) else given.dtype}")
        array = np.array(given, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be real numbers: {error}") from None
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    valid = ~np.isnan(array) if allow_infinite else np.isfinite(array)
    if not valid.all():
        raise ValueError(
            f"{name} must be {'numbers' if allow_infinite else 'finite'}, got {array[~valid][0]}"
        )
    array.flags.writeable = False
    return array


def check_point(name: str, values: Any) -> Matrix:
    """Like `check_reals`, but pass on complex numbers for the geometry to judge."""
    with suppress(TypeError, ValueError):
        if np.iscomplexobj(values) and np.size(values):
            return np.asarray(values)
    return check_reals(name, values)


def check_per_block(name: str, values: object, count: int, *, allow_zero: bool = False) -> Floats:
    """Return one positive number for each of `count` blocks. A single number stands for each."""
    array = check_reals(name, values)
    return check_vector(
        name, np.full(count, array) if array.ndim == 0 else array, count, allow_zero=allow_zero
    )


def check_distribution(probabilities: object, count: int) -> Floats:
    given = check_vector("probabilities", probabilities, count)
    if abs(given.sum() - 1) > 1e-6:
        raise ValueError(f"probabilities must sum to 1, got a sum of {given.sum():.9g}")
    normalised: Floats = given / given.sum()
    return normalised


def check_generator(name: str, value: Any) -> np.random.Generator:
    if isinstance(value, np.random.RandomState):
        value = value.randint(2**31, size=4)
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be None, a non-negative integer or a NumPy generator, got {value!r}"
        ) from None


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

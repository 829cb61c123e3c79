"""Calls from a kernel into a user's Python code, and what to say when they go wrong."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ..._utils.types import Floats, Matrix


class EvaluationError(ValueError):
    """A user's function raised or returned something unusable, or a step overflowed.

    No state has changed. A driver, which knows the step's number, turns it into a `StepError`.
    """


def call(who: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise EvaluationError(f"{who} raised {error!r}") from error


def as_numbers(what: str, value: Any, *, allow_complex: bool = False) -> Matrix:
    """Return `value` as a float64 or complex128 array. An error calls it `what`."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf" + "c" * allow_complex or np.ma.is_masked(value):
        kind = f"dtype {value.dtype}" if type(value) is np.ndarray else type(value).__name__
        numbers = "numbers" if allow_complex else "real numbers"
        raise EvaluationError(f"{what} must be a dense array of {numbers}, got {kind}")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def as_floats(what: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Return `value`, which must have this shape, as a flat, finite float64 array."""
    array = as_numbers(what, value)
    if array.shape != shape and not (array.shape == () and shape == (1,)):
        raise EvaluationError(f"{what} must have shape {shape}, got {array.shape}")
    flat: Floats = np.require(array.reshape(-1), np.float64, ["C", "A"])
    require_finite(what, flat)
    return flat


def require_finite(what: str, values: Floats, first: int = 0) -> None:
    """Raise an EvaluationError unless `values`, the entries numbered from `first`, are finite."""
    finite = np.isfinite(values)
    if not finite.all():
        k = int(finite.argmin())
        kind = "NaN" if np.isnan(values[k]) else "infinity"
        raise EvaluationError(f"{what} contains {kind} at index {first + k}")

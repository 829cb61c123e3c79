"""Labels that are unlikely to mean what the command takes them for."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._io.tables.decimals import shown

_REMEDY = "to predict a quantity, pass a regression loss such as --loss squared_error"
# Class numbers are seldom so many, or so far apart, unless they count up from 0 or 1.
_MANY_CLASSES, _WIDE_RANGE = 20, 1000


def distinct(y: NDArray[Any]) -> NDArray[Any]:
    """Return the labels in ascending order. Sorting every row's text would be slow."""
    return np.array(sorted(set(y)), object) if y.dtype == object else np.unique(y)


def listed(labels: NDArray[Any]) -> str:
    """Return the first few as a data file has them."""
    first = [
        shown(label) if isinstance(label, str) else str(label).removesuffix(".0")
        for label in labels[:5].tolist()
    ]
    return ", ".join(first) + (", ..." if len(labels) > 5 else "")


def refuse_fractions(y: NDArray[Any]) -> None:
    if y.dtype.kind == "f" and (fractional := np.isfinite(y) & (y != np.round(y))).any():
        raise ValueError(
            f"the labels have continuous values such as {y[fractional.argmax()]}, and classes "
            f"must be whole numbers or text; {_REMEDY}"
        )


def warn_of_quantities(classes: NDArray[Any], n_rows: int, arguments: Namespace) -> None:
    """Warn if the distinct, ascending labels look like prices or counts more than like classes."""
    if len(classes) < 3 or arguments.start is not None:
        return
    taken = f"the labels ({listed(classes)}) are taken for {len(classes):,} classes"
    is_numeric = classes.dtype.kind in "iuf"
    if n_rows > _MANY_CLASSES and 2 * len(classes) > n_rows:
        remedy = _REMEDY if is_numeric else f"check the labels' column, or write numbers; {_REMEDY}"
        warnings.warn(f"{taken}, in only {n_rows:,} rows; {remedy}", stacklevel=1)
    elif is_numeric and arguments.loss is None and _look_like_quantities(classes):
        warnings.warn(f"{taken}; {_REMEDY}, or else confirm with --loss hinge", stacklevel=1)


def _look_like_quantities(classes: NDArray[Any]) -> bool:
    lowest, highest = float(classes[0]), float(classes[-1])
    counted = lowest in (0, 1) and highest < 2 * len(classes)
    return not counted and (len(classes) > _MANY_CLASSES or highest - lowest >= _WIDE_RANGE)


def warn_of_unknown(y: NDArray[Any], classes: NDArray[Any], name: str) -> None:
    if len(unknown := y[~np.isin(y, classes)]):
        warnings.warn(
            f"{name} has labels that the model lacks ({listed(distinct(unknown))}), so "
            f"{len(unknown):,} of {len(y):,} rows count as wrong; write the labels as the model's "
            f"classes ({listed(classes)}), or train on data that have them all",
            stacklevel=1,
        )

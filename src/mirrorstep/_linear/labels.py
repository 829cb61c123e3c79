"""The boundary for y: labels and weights become classes, class numbers and shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import column_or_1d

from .._checks import check_number, check_vector
from .._kernels.certificate import accurate_dot
from .._types import Floats

ClassWeight = Mapping[Any, float] | str | None


@dataclass(frozen=True)
class Labels:
    classes: NDArray[Any]  # sorted; a class whose rows all weigh nothing is left out
    codes: NDArray[np.intp]  # each row's place in `classes`, or -1
    shares: Floats  # each row's weight over the total weight


def encode_labels(
    y: ArrayLike, n_rows: int, sample_weight: ArrayLike | None, class_weight: ClassWeight
) -> Labels:
    if y is None:
        raise ValueError("this estimator requires y to be passed, but the target y is None")
    labels = column_or_1d(y, warn=True)
    if labels.dtype.kind == "T":  # NumPy's variable-width strings
        labels = labels.astype(object)
    if len(labels) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(labels)} labels")
    classes = _classes(labels)
    codes = np.searchsorted(classes, labels)

    if sample_weight is None and class_weight is None:
        shares = np.full(n_rows, 1 / n_rows)
    else:
        shares = _shares(classes, codes, sample_weight, class_weight)
        present = np.bincount(codes, shares) > 0
        classes, codes = classes[present], np.where(present, present.cumsum() - 1, -1)[codes]
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class with any weight ({classes[0]}), and a classifier needs two"
        )
    return Labels(classes, codes, shares)


def _classes(labels: NDArray[Any]) -> NDArray[Any]:
    if labels.dtype.kind not in "biufUSO":
        raise ValueError(f"Unknown label type: y has dtype {labels.dtype}")
    try:
        classes = np.unique(labels)
    except TypeError:
        raise ValueError("y mixes labels of different types, or has missing ones") from None
    if labels.dtype.kind == "O" and not all(isinstance(label, str) for label in classes):
        raise ValueError("Unknown label type: y has dtype object, but does not hold strings")
    if labels.dtype.kind == "f":
        if not np.isfinite(classes).all():
            raise ValueError(f"y contains {'NaN' if np.isnan(classes).any() else 'infinity'}")
        if (fractional := classes != np.round(classes)).any():
            raise ValueError(
                f"Unknown label type: y has continuous values such as {classes[fractional][0]}, "
                "and a classifier needs whole numbers or strings"
            )
    return classes


def _shares(
    classes: NDArray[Any],
    codes: NDArray[np.intp],
    sample_weight: ArrayLike | None,
    class_weight: ClassWeight,
) -> Floats:
    weights = np.ones(len(codes))
    if sample_weight is not None:
        given = np.full(len(codes), sample_weight) if np.isscalar(sample_weight) else sample_weight
        weights = _normalised(check_vector("sample_weight", given, len(codes), allow_zero=True))

    if isinstance(class_weight, Mapping):
        known = classes.tolist()
        # A fold of a cross-validation may lack a class, so a spare key alone is no mistake.
        spare = [label for label in class_weight if label not in known]
        if spare and any(label not in class_weight for label in known):
            raise ValueError(f"class_weight names {spare[0]!r}, which is not a class in y")
        factors = [
            check_number(f"class_weight[{label!r}]", class_weight.get(label, 1), allow_zero=True)
            for label in known
        ]
        return _normalised(weights * _normalised(np.array(factors))[codes])
    if isinstance(class_weight, str) and class_weight == "balanced":
        for code in range(len(classes)):
            if weights[members := codes == code].any():
                weights[members] = _normalised(weights[members])
        return _normalised(weights)
    if class_weight is not None:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {class_weight!r}")
    return weights


def _normalised(weights: Floats) -> Floats:
    """Return a copy that sums to 1, each entry good to a few roundings whatever their scale."""
    if not weights.any():
        raise ValueError("all weights are zero; at least two classes need a non-zero weight")
    weights = weights / weights.max()
    return weights / accurate_dot(weights, np.ones(len(weights)))

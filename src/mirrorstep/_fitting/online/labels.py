"""A classifier's batch of labels, and the `classes` that may be named with it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._objective.targets import ClassWeight, Targets, as_outputs, encode_labels, find_classes


def encode_batch(
    y: Any,
    n_rows: int,
    sample_weight: ArrayLike | None,
    class_weight: ClassWeight,
    classes: Any,
    known: NDArray[Any] | None,
) -> Targets:
    """`classes` is what the caller passed, and `known` what the model has from before."""
    labels = as_outputs(y, n_rows)
    if labels.ndim == 2:
        _check_label_classes(classes, labels.shape[1])
    else:
        known = _all_classes(classes, known)
        if isinstance(class_weight, str) and class_weight == "balanced":
            raise ValueError("class_weight='balanced' needs all the data: give partial_fit a dict")
    return encode_labels(labels, n_rows, sample_weight, class_weight, known)


def _all_classes(classes: Any, known: NDArray[Any] | None) -> NDArray[Any]:
    if classes is not None and not (known is not None and np.array_equal(known, classes)):
        given = find_classes(np.ravel(classes))
        if known is not None and not np.array_equal(known, given):
            raise ValueError(f"classes={given} differs from the model's classes, {known}")
        known = given if known is None else known
    if known is None:
        raise ValueError("the first call to partial_fit needs classes=, with every label")
    return known


def _check_label_classes(classes: Any, n_labels: int) -> None:
    """A column for each label needs no `classes`, but scikit-learn's conventions pass some.

    `MLPClassifier` takes the labels' numbers, and `MultiOutputClassifier` the values of each label.
    """
    if classes is None:
        return
    if np.iterable(classes) and all(np.ndim(each) == 1 for each in classes):
        fits = [set(each) <= {0, 1} for each in classes] == [True] * n_labels
    else:
        named = set(np.ravel(classes).tolist())
        fits = named <= {0, 1} or named == set(range(n_labels))
    if not fits:
        raise ValueError(
            f"y has a column of 0 and 1 for each of {n_labels} labels, which are numbered 0 to "
            f"{n_labels - 1}. classes= names others, and can be left out"
        )

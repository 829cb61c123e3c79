"""Describing a fitted model, for people or as JSON."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._linear.classifier import LinearClassifier


def plain_labels(classes: Any) -> list[Any]:
    """Return the labels as they are written in a data file: 1, not 1.0."""
    if classes.dtype.kind == "S":
        return [label.decode(errors="replace") for label in classes]
    return [int(label) for label in classes] if classes.dtype.kind == "f" else classes.tolist()


def summarise(model: LinearClassifier) -> dict[str, Any]:
    return {
        "estimator": type(model).__name__,
        "loss": model.loss,
        "penalty": model.penalty,
        "alpha": model.alpha,
        "fit_intercept": model.fit_intercept,
        "classes": plain_labels(model.classes_),
        "n_features": model.n_features_in_,
        "index_base": model._index_base,
        "nonzero_weights": int(np.count_nonzero(model.coef_)),
        "solver": model.solver_,
        "n_iter": model.n_iter_,
        "objective": model.objective_,
        "dual_gap": model.dual_gap_,
        "tol": model.tol,
        "converged": model.dual_gap_ <= model.tol * model.objective_,
    }


def print_summary(summary: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(summary))
        return
    for name, value in summary.items():
        print(f"{name:<17}{_readable(value)}")


def _readable(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        f"{value:.6g}" if isinstance(value, float) else "unknown" if value is None else str(value)
    )

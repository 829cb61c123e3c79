"""Describing a fitted model, for people or as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np

from .._linear.base import LinearModel
from .._models.liblinear import imported_solver
from .._objective.losses import REGRESSION
from .escapes import printable

# LIBLINEAR's file does not say how its model was trained.
_NOT_IMPORTED = "alpha", "epsilon", "n_iter", "objective", "tol", "converged"


def plain_labels(classes: Any) -> list[Any]:
    """Return the labels as they are written in a data file: 1, not 1.0."""
    if classes.dtype.kind == "S":
        return [label.decode(errors="replace") for label in classes]
    return [int(label) for label in classes] if classes.dtype.kind == "f" else classes.tolist()


def summarise(model: LinearModel) -> dict[str, Any]:
    summary = {"estimator": model._kind, "loss": model.loss, "penalty": model.penalty or "none"}
    summary["alpha"] = model.alpha_ if hasattr(model, "alpha_") else model.alpha
    if model.penalty == "elasticnet":
        summary["l1_ratio"] = model.l1_ratio
    summary["fit_intercept"] = model.fit_intercept
    if hasattr(model, "classes_"):
        summary["classes"] = plain_labels(model.classes_)
    elif REGRESSION[model.loss][1]:
        summary["epsilon"] = model.epsilon
    if hasattr(model, "alpha_"):
        summary["alphas"] = model.alphas_.tolist()
        summary["cv_scores"] = [_finite(score) for score in model.cv_scores_.mean(axis=1).tolist()]
    if model._label_column is not None:
        summary["label_column"] = model._label_column
    summary |= {
        "n_features": model.n_features_in_,
        "index_base": model._index_base,
        "nonzero_weights": int(np.count_nonzero(model.coef_)),
        "solver": model.solver_,
        "n_iter": model.n_iter_,
        "objective": model.objective_,
        "dual_gap": _finite(model.dual_gap_),
        "tol": model.tol,
        "converged": model._converged,
    }
    if solver := imported_solver(model):
        summary |= {name: None for name in _NOT_IMPORTED if name in summary}
        summary["loss"] = "crammer_singer" if solver == "MCSVM_CS" else model.loss
    return summary


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None  # JSON has no infinity


def print_summary(summary: Mapping[str, Any], as_json: bool, file: TextIO | None = None) -> None:
    if as_json:
        print(json.dumps(summary), file=file)
        return
    for name, value in summary.items():
        print(f"{name:<17}{printable(_readable(value))}", file=file)


def _readable(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(f"{item:.4g}" if isinstance(item, float) else str(item) for item in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        f"{value:.6g}" if isinstance(value, float) else "unknown" if value is None else str(value)
    )

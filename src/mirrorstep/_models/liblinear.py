"""An estimator as LIBLINEAR's model file holds it, and back. See docs/liblinear.md."""

import math
import warnings
from typing import Any

import numpy as np

from .._io.liblinear_file import INT32, SOLVERS, Contents, write_liblinear
from .._solvers.history import Record
from .._utils.types import PathLike
from .model_file import check_arrays

_PREFIX = "liblinear:"
# LIBLINEAR predicts alike with all of a kind, so any of its losses can stand in for one it lacks.
_NEAREST = {
    "modified_huber": "squared_hinge",
    "squared_error": "squared_epsilon_insensitive",
    "huber": "squared_epsilon_insensitive",
    "absolute_error": "epsilon_insensitive",
}


def imported_solver(model: Any) -> str | None:
    """Return the solver_type of the file that the weights came from, if they did."""
    solver: str = getattr(model, "solver_", "")
    return solver.removeprefix(_PREFIX) if solver.startswith(_PREFIX) else None


def export_estimator(model: Any, path: PathLike) -> None:
    classes = getattr(model, "classes_", None)
    coef, intercept = np.atleast_2d(model.coef_), np.ravel(model.intercept_)
    check_arrays({"coef": coef, "intercept": intercept}, classes)
    if coef.shape[1] + 1 not in INT32:
        raise ValueError(f"LIBLINEAR's format cannot hold {coef.shape[1]:,} features")
    solver = _solver_type(model)
    bias = 1 if model.fit_intercept or intercept.any() else -1
    weights = np.vstack([coef.T, intercept] if bias > 0 else [coef.T], dtype=np.float64)
    labels = None
    if classes is not None:
        order = list(model._tie_order or range(len(classes)))
        if len(order) > 2:
            weights = weights[:, order]
        else:  # a positive score means the first label, and zero the second
            order.reverse()
            weights *= 1 if order[0] == 1 else -1
            weights = np.hstack([weights, -weights]) if solver == "MCSVM_CS" else weights
        labels = np.take(_integer_labels(classes), order).tolist()
    if getattr(model, "_index_base", None) == 0:
        warnings.warn(
            "the training files count features from 0, and LIBLINEAR counts from 1: add 1 to every "
            "index in the data that the exported model is to predict",
            stacklevel=3,
        )
    write_liblinear(path, Contents(solver, labels, bias, weights))


def _solver_type(model: Any) -> str:
    loss = _NEAREST.get(model.loss, model.loss)
    names = [name for name, (its_loss, _) in SOLVERS.items() if its_loss == loss]
    if (imported := imported_solver(model)) in names:
        return imported
    return next((name for name in names if SOLVERS[name][1] == model.penalty), names[0])


def _integer_labels(classes: Any) -> list[int]:
    for label in classes.tolist():
        if classes.dtype.kind not in "iuf" or label % 1 or int(label) not in INT32:
            kind = "text" if isinstance(label, str | bytes) else "not one"
            raise ValueError(
                f"LIBLINEAR's labels are 32-bit integers, and the class {label!r} is {kind}; "
                "number the classes and train again"
            )
    return [int(label) for label in classes]


def import_estimator(model: Any, contents: Contents) -> None:
    """Give a new estimator the file's weights, or raise ValueError."""
    loss, penalty = SOLVERS[contents.solver]
    model.set_params(loss=loss, penalty=penalty, fit_intercept=contents.bias > 0)
    weights, labels, classes = contents.weights.T, contents.labels, None
    if labels is not None:
        model.classes_ = classes = np.sort(np.array(labels, np.int64))
        order = np.searchsorted(classes, labels).tolist()
        if len(order) > 2:
            weights = weights[np.argsort(labels)]
        else:  # even of Crammer and Singer's two columns, LIBLINEAR looks only at the first
            weights = weights[:1] * (1 if order[0] == 1 else -1)
            order.reverse()
        if order != sorted(order):
            model._tie_order = order
    coef, intercept = weights, np.zeros(len(weights))
    if contents.bias >= 0:
        with np.errstate(all="ignore"):
            coef, intercept = weights[:, :-1], contents.bias * weights[:, -1]
    check_arrays({"coef": coef, "intercept": intercept}, classes)
    model.coef_ = np.array(coef[0] if labels is None else coef, order="C")
    model.intercept_, model.n_features_in_, model._index_base = intercept, coef.shape[1], 1
    model.objective_, model.dual_gap_, model.n_iter_ = math.nan, math.inf, 0
    model.history_ = {name: np.empty(0) for name in Record._fields}
    model.solver_ = _PREFIX + contents.solver

"""What a model file holds of an estimator. docs/files.md describes the format."""

import dataclasses
import math
import sys
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from .. import steps
from .._solvers.history import Record
from .._utils.checks import check_number
from .._utils.types import PathLike
from .archive import MODEL

_SCALARS = {"n_iter": int, "solver": str}
_CV_ARRAYS = "alphas", "cv_scores"
_RULES = {name: getattr(steps, name) for name in steps.__all__ if name != "StepRule"}


def save_estimator(model: Any, kind: str, path: PathLike) -> None:
    parameters = {}
    for name, value in model.get_params(deep=False).items():
        try:
            parameters[name] = _encode(value)
        except TypeError:
            parameters[name] = None
            warnings.warn(
                f"a model file holds only plain data, so {name}={value!r} is saved as None; "
                "the fitted model itself is saved in full",
                stacklevel=3,
            )
    names = getattr(model, "feature_names_in_", None)
    classes = getattr(model, "classes_", None)
    header = {
        "estimator": kind,
        "parameters": parameters,
        "classes": None if classes is None else _encode_labels(classes),
        "feature_names": None if names is None else names.tolist(),
        "index_base": model._index_base,
        "label_column": model._label_column,
        "tie_order": model._tie_order,
        "objective": None if math.isnan(model.objective_) else model.objective_,
        "dual_gap": model.dual_gap_ if math.isfinite(model.dual_gap_) else None,
        "converged": model._converged,
        "memory": [list(memory) for memory in model._memory],
        "seen": _encode([min(number, sys.float_info.max) for number in model._seen]),
        **{name: getattr(model, f"{name}_") for name in _SCALARS},
    }
    arrays = {"coef": np.atleast_2d(model.coef_), "intercept": np.ravel(model.intercept_)}
    arrays |= {f"history/{name}": column for name, column in model.history_.items()}
    for k, memory in enumerate(model._memory):
        arrays |= {f"memory/{k}/{name}": part for name, part in memory.items()}
    if hasattr(model, "alpha_"):
        header["alpha"] = model.alpha_
        arrays |= {name: getattr(model, f"{name}_") for name in _CV_ARRAYS}
    check_arrays(arrays, classes)
    MODEL.write(path, header, arrays)


def restore_estimator(model: Any, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Make a new estimator the saved one. Nonsense raises LookupError, TypeError or ValueError."""
    model.set_params(**{name: _decode(value) for name, value in dict(header["parameters"]).items()})
    classes = _decode_labels(header["classes"]) if is_classifier(model) else None
    check_arrays(arrays, classes)
    model.coef_, model.intercept_ = arrays["coef"], arrays["intercept"]
    n_scores, model.n_features_in_ = model.coef_.shape
    if classes is None:
        model.coef_ = model.coef_[0]
    else:
        model.classes_ = classes
    model.objective_ = math.nan if header["objective"] is None else float(header["objective"])
    model.dual_gap_ = math.inf if header["dual_gap"] is None else float(header["dual_gap"])
    model.history_ = {name: arrays[f"history/{name}"] for name in Record._fields}
    for name, kind in _SCALARS.items():
        setattr(model, f"{name}_", kind(header[name]))
    if header["format_version"] == 1:  # it kept nothing to go on from
        converged = model.dual_gap_ <= model.tol * model.objective_
        header = {**header, "converged": converged, "seen": [0, 0], "memory": []}
    model._converged, model._seen = bool(header["converged"]), _decode_seen(header["seen"])
    model._memory = _decode_memory(header["memory"], arrays, n_scores)
    if hasattr(model, "alphas"):
        model.alpha_ = float(header["alpha"])
        model.alphas_, model.cv_scores_ = (arrays[name] for name in _CV_ARRAYS)
    if header["feature_names"] is not None:
        model.feature_names_in_ = np.array(header["feature_names"], object)
        if model.feature_names_in_.shape != (model.n_features_in_,):
            raise ValueError("the feature names do not match the coefficients")
        if not all(isinstance(name, str) for name in model.feature_names_in_):
            raise ValueError("the feature names are not text")
    if header["index_base"] not in (None, 0, 1):
        raise ValueError(f"the index base is {header['index_base']!r}")
    model._index_base = header["index_base"]
    if header["format_version"] >= 3:
        _restore_origin(model, header["label_column"], header["tie_order"])


def _restore_origin(model: Any, label_column: Any, tie_order: Any) -> None:
    if label_column is not None:
        if not (isinstance(label_column, str) or (type(label_column) is int and label_column > 0)):
            raise ValueError(f"the label column is {label_column!r}")
        model._label_column = label_column
    if tie_order is not None:
        if not is_classifier(model) or sorted(tie_order) != list(range(len(model.classes_))):
            raise ValueError("the order for ties does not match the classes")
        model._tie_order = [int(place) for place in tie_order]


def _decode_seen(stored: Any) -> list[float]:
    n_rows, mean_weight = (check_number("seen", number, allow_zero=True) for number in stored)
    if n_rows > 2**53:
        raise ValueError(f"it claims to have seen {n_rows:g} rows")
    return [n_rows, mean_weight]


def _decode_memory(names: Any, arrays: Mapping[str, Any], n_scores: int) -> list[dict[str, Any]]:
    """A solver checks its own part when it is asked to go on."""
    if len(names) not in (0, n_scores):
        raise ValueError("the solver's memory does not match the coefficients")
    return [{name: arrays[f"memory/{k}/{name}"] for name in each} for k, each in enumerate(names)]


def check_arrays(arrays: Mapping[str, Any], classes: Any) -> None:
    coef, intercept = arrays["coef"], arrays["intercept"]
    n_classes = 2 if classes is None else len(classes)
    n_scores = 1 if n_classes == 2 else n_classes
    if n_classes < 2 or coef.ndim != 2 or len(coef) != n_scores or intercept.shape != (n_scores,):
        raise ValueError(
            f"{n_scores} score(s) for each row do not match coefficients of shape {coef.shape} and "
            f"intercepts of shape {intercept.shape}"
        )
    if not (coef.size and np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError("the coefficients are missing or not finite")


def _encode(value: Any) -> Any:
    """Return `value` as JSON data, or raise TypeError."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, Real) and math.isfinite(value):  # any number that `fit` reads as a float
        return float(value)
    if isinstance(value, list | tuple | range):
        return [_encode(item) for item in value]
    if isinstance(value, Mapping):  # as pairs, because the keys of a JSON object are strings
        return {"pairs": _encode(list(value.items()))}
    if type(value) in _RULES.values():
        return {"rule": type(value).__name__, **dataclasses.asdict(value)}
    raise TypeError(value)


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "pairs" in value:
        return dict(value["pairs"])
    return _RULES[value.pop("rule")](**value)


def _encode_labels(classes: Any) -> dict[str, Any]:
    kind = classes.dtype.kind
    values = np.char.decode(classes, "latin-1") if kind == "S" else classes
    values = values.astype(float) if kind == "f" else values
    return {"dtype": kind if kind in "USO" else classes.dtype.name, "values": values.tolist()}


def _decode_labels(stored: Mapping[str, Any]) -> Any:
    dtype, values = np.dtype(stored["dtype"]), stored["values"]
    if dtype.kind not in "biufUSO" or np.ndim(values) != 1 or dtype.itemsize > 16:
        raise ValueError("the classes are not a list of numbers or strings")
    classes = np.char.encode(values, "latin-1") if dtype.kind == "S" else np.array(values, dtype)
    if not (classes[:-1] < classes[1:]).all():
        raise ValueError("the classes are not in ascending order")
    return classes

"""From `train`'s flags to an estimator."""

import math
from argparse import Namespace
from typing import Any

from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer_names

from .._linear.base import LinearModel
from .._linear.classifier import LinearClassifier
from .._linear.cross_validation import LinearClassifierCV, LinearRegressorCV
from .._linear.regressor import LinearRegressor
from .._objective.losses import REGRESSION
from .files import read_model

# The flags that only some estimators take, by their parameters' names.
_NEEDS = {
    "alphas": "--cv",
    "scoring": "--cv",
    "epsilon": "a regression loss",
    "class_weight": "a classification loss",
    "average": "a fixed penalty, not --cv",
    "check_every": "a fixed penalty, not --cv",
    "blocks": "a fixed penalty, not --cv",
}


def build_model(arguments: Namespace) -> tuple[LinearModel, LinearModel | None]:
    """Return an estimator with checked options, and the model that it starts from, if any."""
    earlier = None if arguments.start is None else read_model(arguments.start)
    settings: dict[str, Any] = {} if earlier is None else earlier.get_params(deep=False)
    if earlier is not None:
        settings["alpha"] = getattr(earlier, "alpha_", settings.get("alpha"))
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    settings |= given
    if settings.get("penalty") == "none":
        settings["penalty"] = None

    regression = settings.get("loss") in REGRESSION
    kinds = (
        (LinearRegressor, LinearRegressorCV)
        if regression
        else (LinearClassifier, LinearClassifierCV)
    )
    model: LinearModel = kinds["cv" in given]()
    known = model.get_params()
    for name, need in _NEEDS.items():
        if name in given and name not in known:
            raise ValueError(f"--{name.replace('_', '-')} needs {need}")
    model.set_params(**{name: value for name, value in settings.items() if name in known})
    if "l1_ratio" in given and model.penalty != "elasticnet":
        raise ValueError("--l1-ratio needs --penalty elasticnet")
    if "epsilon" in given and REGRESSION[model.loss][1] is None:
        raise ValueError(f"--loss {model.loss} has no --epsilon")
    if model.penalty is None and given.keys() & {"alpha", "C", "cv"}:
        raise ValueError("--penalty none has no strength to set or to cross-validate")
    if "scoring" in given and model.scoring not in get_scorer_names():
        raise ValueError(f"--scoring {model.scoring!r} is not the name of a scikit-learn scorer")
    model._check_options()

    if earlier is not None:
        if "cv" in given:
            raise ValueError("--warm-start needs a fixed penalty, not --cv")
        if is_classifier(earlier) == regression:
            raise ValueError(f"{arguments.start} is a {earlier._kind}, and cannot take this --loss")
        for name in "coef_", "intercept_", "classes_", "_memory", "_seen":
            if hasattr(earlier, name):
                setattr(model, name, getattr(earlier, name))
        model.warm_start = True
    return model, earlier


def set_class_weight(model: LinearModel, arguments: Namespace, y: NDArray[Any]) -> None:
    """Read the labels in --class-weight as numbers, unless those in `y` are text."""
    given = arguments.class_weight
    if not isinstance(given, dict) or y.dtype == object:
        return
    try:
        weights = {float(label): weight for label, weight in given.items()}
    except ValueError:
        weights = {}
    if len(weights) != len(given) or not all(map(math.isfinite, weights)):
        raise ValueError(
            f"the labels are numbers, so --class-weight needs each label once as in 1=5,-1=1, "
            f"got {list(given)}"
        )
    model.class_weight = weights

"""Opening saved models as estimators."""

from .._fitting.loading import load_model
from .._models.model import Model
from .._utils.types import PathLike
from .base import LinearModel
from .classifier import LinearClassifier
from .cross_validation import LinearClassifierCV, LinearRegressorCV
from .regressor import LinearRegressor

ESTIMATORS: dict[str, type[LinearModel]] = {
    kind._kind: kind
    for kind in (LinearClassifier, LinearRegressor, LinearClassifierCV, LinearRegressorCV)
}


def load(path: PathLike) -> LinearModel:
    """Return the model that `save`, `mirrorstep train` or LIBLINEAR wrote.

    No code in the file is ever run. Raises ValueError if the file is not a model, is damaged, or
    needs a newer mirrorstep.
    """
    return as_estimator(load_model(path))


def as_estimator(model: Model) -> LinearModel:
    estimator = ESTIMATORS[model.kind](**model.parameters)
    estimator._adopt(model)
    return estimator

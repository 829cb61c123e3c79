"""Opening saved models."""

import os

from .._io.liblinear_file import read_liblinear
from .._io.text.peeking import starts_with
from .._models.archive import MODEL
from .._models.liblinear import import_estimator
from .._models.model_file import restore_estimator
from .._utils.types import PathLike
from .base import LinearModel
from .classifier import LinearClassifier
from .cross_validation import LinearClassifierCV, LinearRegressorCV
from .regressor import LinearRegressor

_ESTIMATORS = {
    kind._kind: kind
    for kind in (LinearClassifier, LinearRegressor, LinearClassifierCV, LinearRegressorCV)
}


def load(path: PathLike) -> LinearModel:
    """Return the model that `save`, `mirrorstep train` or LIBLINEAR wrote.

    No code in the file is ever run. Raises ValueError if the file is not a model, is damaged, or
    needs a newer mirrorstep.
    """
    path = os.fsdecode(path)
    if path == "-":  # a file's name here, not standard input
        path = os.path.join(os.curdir, "-")
    if not starts_with(path, b"PK"):
        return _load_liblinear(path)
    header, arrays = MODEL.read(path)
    try:
        model: LinearModel = _ESTIMATORS[header["estimator"]]()
        restore_estimator(model, header, arrays)
        model._check_options()
    except (LookupError, OverflowError, TypeError, ValueError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise MODEL.damaged(path, cause) from None
    return model


def _load_liblinear(path: PathLike) -> LinearModel:
    contents = read_liblinear(path)
    model = LinearRegressor() if contents.labels is None else LinearClassifier()
    try:
        import_estimator(model, contents)
    except ValueError as error:
        raise MODEL.damaged(path, error) from None
    return model

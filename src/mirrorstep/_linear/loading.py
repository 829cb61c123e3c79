"""Opening saved models."""

from .._io.model_file import damaged, read_model_file
from .._types import PathLike
from .classifier import LinearClassifier
from .storage import restore_estimator

_ESTIMATORS = {"LinearClassifier": LinearClassifier}


def load(path: PathLike) -> LinearClassifier:
    """Return the model that `save` or `mirrorstep train` wrote. No code in the file is ever run.

    Raises ValueError if the file is not a model, is damaged, or needs a newer mirrorstep.
    """
    header, arrays = read_model_file(path)
    try:
        model = _ESTIMATORS[header["estimator"]]()
        restore_estimator(model, header, arrays)
        model._check_options()
    except (LookupError, OverflowError, TypeError, ValueError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise damaged(path, cause) from None
    return model

"""Opening a saved model, with its parameters checked as a fit would check them."""

import os

from .._io.text.peeking import starts_with
from .._models.liblinear import import_model
from .._models.model import Model
from .._models.model_file import read_model
from .._models.schema import MODEL
from .._utils.types import PathLike
from .options import check_options


def load_model(path: PathLike, keep_sparse: bool = False) -> Model:
    """With `keep_sparse`, dense weights that were stored sparsely are not expanded."""
    path = os.fsdecode(path)
    if path == "-":  # a file's name here, not standard input
        path = os.path.join(os.curdir, "-")
    if not starts_with(path, b"PK"):
        return import_model(path)
    model = read_model(path, keep_sparse)
    try:
        check_options(model.kind, model.parameters)
    except (OverflowError, TypeError, ValueError) as error:
        raise MODEL.damaged(path, error) from None
    return model

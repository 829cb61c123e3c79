"""`train --plot`. Only calling these functions loads Matplotlib."""

import os
from argparse import Namespace
from importlib import import_module
from typing import Any

from .._io.atomic import atomic_write
from .._models.checkpoint import Checkpoints
from .._models.model import Model
from .files import check_output, same_file

_FORMATS = "png", "svg", "pdf"


def check_figure(arguments: Namespace, checkpoints: Checkpoints | None) -> None:
    """Raise now what `save_figure` would raise after the training."""
    path = arguments.plot
    if _format(path) not in _FORMATS:
        raise ValueError(f"--plot needs a name that ends in .png, .svg or .pdf, got {path!r}")
    inputs = [*arguments.data, arguments.sample_weights, arguments.labels, arguments.start]
    check_output(path, inputs)
    for kind, other in (
        ("model", arguments.output),
        ("checkpoint", checkpoints and checkpoints.path),
    ):
        if other and same_file(path, other):
            raise ValueError(f"--plot must not be the {kind} file")
    import_module("..plot", __package__)


def save_figure(model: Model, arguments: Namespace) -> None:
    try:
        _draw(model, arguments.plot)
    except Exception as error:  # Matplotlib's errors are of many kinds, and depend on its settings
        raise ValueError(
            f"the model is saved in {arguments.output}, but the plot failed: {error}"
        ) from error


def _draw(model: Model, path: str) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, it never looks for a display

    from .. import plot
    from .._linear.loading import as_estimator

    estimator: Any = as_estimator(model)
    n_panels = 2 if model.alphas is not None else 1
    figure = Figure(figsize=(5.5 * n_panels, 4), layout="constrained")
    ax = plot.convergence(estimator, figure.add_subplot(1, n_panels, 1))
    ax.set_title(f"Convergence ({model.solver})")
    if model.alphas is not None:
        plot.path(estimator, figure.add_subplot(1, 2, 2)).set_title("Cross-validation")
    with atomic_write(path) as file:
        figure.savefig(file, format=_format(path))


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()

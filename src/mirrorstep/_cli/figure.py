"""`train --plot`. Only calling these functions loads Matplotlib."""

import os
from argparse import Namespace
from importlib import import_module

from .._io.atomic import atomic_write
from .._linear.base import LinearModel
from .._linear.cross_validation import CrossValidated
from .._models.checkpoint import Checkpoints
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


def save_figure(model: LinearModel, arguments: Namespace) -> None:
    try:
        _draw(model, arguments.plot)
    except Exception as error:  # Matplotlib's errors are of many kinds, and depend on its settings
        raise ValueError(
            f"the model is saved in {arguments.output}, but the plot failed: {error}"
        ) from error


def _draw(model: LinearModel, path: str) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, it never looks for a display

    from .. import plot

    n_panels = 2 if isinstance(model, CrossValidated) else 1
    figure = Figure(figsize=(5.5 * n_panels, 4), layout="constrained")
    ax = plot.convergence(model, figure.add_subplot(1, n_panels, 1))
    ax.set_title(f"Convergence ({model.solver_})")
    if isinstance(model, CrossValidated):
        plot.path(model, figure.add_subplot(1, 2, 2)).set_title("Cross-validation")
    with atomic_write(path) as file:
        figure.savefig(file, format=_format(path))


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()

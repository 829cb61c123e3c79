"""A precision matrix's pattern."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._precision.estimator import SparsePrecision
from .._utils.types import Floats
from ._axes import axes_or_new, check_names

# A figure of the usual size can show no more than these.
_MAX_CELLS, _MAX_NAMES = 200, 30


def precision(
    model: SparsePrecision | ArrayLike,
    ax: Axes | None = None,
    *,
    names: Iterable[object] | None = None,
) -> Axes:
    """Draw the pattern of a precision matrix `P`: zeros are blank, and the diagonal is grey.

    The colour is the partial correlation `-P[j, k] / sqrt(P[j, j] P[k, k])`, which has no units.
    With over 200 variables, a cell stands for several entries and shows the strongest.

    Parameters
    ----------
    model : SparsePrecision or array_like of shape (n_features, n_features)
        A fitted estimator, or the matrix itself.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    names : sequence of str, optional
        By default the estimator's `feature_names_in_`, or else numbers from 0. Of more than 30,
        evenly spaced ones are shown.

    Returns
    -------
    matplotlib.axes.Axes
    """
    matrix = _precision_matrix(model)
    size, scales = len(matrix), np.sqrt(matrix.diagonal())
    labels = check_names(
        getattr(model, "feature_names_in_", None) if names is None else names, size
    )
    partial = -matrix / scales / scales[:, None]
    np.fill_diagonal(partial, 0)

    # Matplotlib would shrink the image by dropping entries, which hides a sparse pattern.
    width = math.ceil(size / _MAX_CELLS)
    starts = np.arange(0, size, width)
    high, low = (
        extreme.reduceat(extreme.reduceat(partial, starts, axis=0), starts, axis=1)
        for extreme in (np.maximum, np.minimum)
    )
    cells = np.where(high >= -low, high, low)

    ax, end, limit = axes_or_new(ax), len(starts) * width - 0.5, np.abs(cells).max() or 1
    grid: dict[str, Any] = {"extent": (-0.5, end, end, -0.5), "interpolation": "nearest"}
    ax.imshow(np.ma.masked_equal(np.eye(len(cells)), 0), ListedColormap(["0.6"]), **grid)
    # Without the white middle of the scale, the weakest entry still differs from a zero.
    colours = ListedColormap(colormaps["RdBu_r"](np.r_[0:0.38:128j, 0.62:1:128j]))
    image = ax.imshow(np.ma.masked_equal(cells, 0), colours, vmin=-limit, vmax=limit, **grid)
    ax.figure.colorbar(image, ax.inset_axes((1.04, 0, 0.04, 1)), label="partial correlation")
    ax.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5))
    if labels is None:
        ax.set(xlabel="variable", ylabel="variable")
        ax.locator_params(integer=True, min_n_ticks=1)
    else:
        stride = math.ceil(size / _MAX_NAMES)
        style: dict[str, Any] = {"fontsize": "small" if size <= 20 else "x-small"}
        ticks, shown = range(0, size, stride), labels[::stride]
        ax.set_xticks(ticks, shown, parse_math=False, rotation=90, **style)
        ax.set_yticks(ticks, shown, parse_math=False, **style)
    return ax


def _precision_matrix(model: object) -> Floats:
    if isinstance(model, SparsePrecision):
        check_is_fitted(model, "precision_")
        model = model.precision_
    matrix = np.asarray(model)
    if matrix.dtype.kind not in "iuf":
        raise TypeError(
            f"expected a SparsePrecision or a dense real matrix; got {type(model).__name__}"
        )
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(f"a precision matrix is square, got shape {matrix.shape}")
    if not (np.isfinite(matrix).all() and matrix.diagonal().min() > 0):
        raise ValueError("a precision matrix is finite, and has a positive diagonal")
    return np.asarray(matrix, np.float64)

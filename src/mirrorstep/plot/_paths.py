"""Coefficients or held-out scores against the penalty."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from sklearn.utils.validation import check_is_fitted

from .._linear.cross_validation import CrossValidated
from .._linear.path import Path
from ._axes import COLOURS, axes_or_new, check_names, note, shorten

_MAX_CURVES = 200  # a figure of the usual size can show no more


def path(
    result: Path | CrossValidated, ax: Axes | None = None, *, names: Iterable[object] | None = None
) -> Axes:
    """Draw a path's coefficients, or a cross-validated model's scores, against the penalty.

    Of a path, the 200 coefficients that grow largest are drawn, and the top seven are named.
    Scores are the mean over the folds, in a band of one standard deviation.

    Parameters
    ----------
    result : path, LinearClassifierCV or LinearRegressorCV
        What `regularization_path` returned, or a fitted model.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    names : sequence of str, optional
        For a path: each feature's name. By default they are numbered from 0.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(result, Path):
        labels = check_names(names, result.coefs.shape[-1])
        _draw_coefficients(ax := axes_or_new(ax), result, labels)
    elif isinstance(result, CrossValidated):
        check_is_fitted(result, "cv_scores_")
        if names is not None:
            raise ValueError("names are for a path's coefficients; scores have none")
        _draw_scores(ax := axes_or_new(ax), result)
    else:
        raise TypeError(
            "expected the result of regularization_path, a LinearClassifierCV or a "
            f"LinearRegressorCV; got {type(result).__name__}"
        )
    ax.set_xlabel("alpha")
    return ax


def _draw_coefficients(ax: Axes, result: Path, names: list[str] | None) -> None:
    alphas, n_features = result.alphas, result.coefs.shape[-1]
    coefs = result.coefs.reshape(len(alphas), -1)
    peaks = np.maximum(coefs.max(axis=0), -coefs.min(axis=0))  # abs would copy them all
    n_used = np.count_nonzero(peaks)
    drawn = np.argsort(-peaks, kind="stable")[: min(n_used, _MAX_CURVES)]
    marker = "o" if len(alphas) == 1 else ""

    ax.set_xscale("log")
    ax.update_datalim([(alphas.min(), 0), (alphas.max(), 0)])
    handles: list[Any] = []
    for k, colour in zip(drawn, COLOURS, strict=False):
        problem, feature = divmod(int(k), n_features)
        label = f"feature {feature}" if names is None else names[feature]
        if result.multi_output:
            label += f", {'target' if result.classes is None else 'label'} {problem}"
        elif result.classes is not None and len(result.classes) > 2:
            label += f", class {shorten(result.classes[problem])}"
        handles += ax.plot(alphas, coefs[:, k], c=colour, marker=marker, label=label)
    if len(rest := drawn[len(COLOURS) :]):
        label = f"{len(rest)} more" + f" of {n_used:,} in use" * int(n_used > len(drawn))
        curves = [np.column_stack([alphas, coefs[:, k]]) for k in rest]
        grey: dict[str, Any] = {"color": "0.7", "linewidth": 0.6, "zorder": 1, "label": label}
        handles.append(
            ax.scatter(np.repeat(alphas, len(rest)), coefs[0, rest], s=8, **grey)
            if marker
            else ax.add_collection(LineCollection(curves, **grey))
        )
    ax.autoscale_view()
    ax.set_ylabel("coefficient")
    if not handles:
        note(ax, "Every coefficient is zero")
        return
    legend = ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)  # a name may hold dollar signs


def _draw_scores(ax: Axes, model: CrossValidated) -> None:
    scores = np.where(np.isfinite(model.cv_scores_), model.cv_scores_, np.nan)
    mean, spread, alphas = scores.mean(axis=1), scores.std(axis=1), model.alphas_
    ax.set_xscale("log")
    ax.plot(alphas, mean, "o-", c=COLOURS[0], ms=4, label=f"mean of {scores.shape[1]} folds")
    band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.2, "linewidth": 0}
    ax.fill_between(alphas, mean - spread, mean + spread, label="± standard deviation", **band)
    ax.axvline(model.alpha_, c=COLOURS[1], ls="--", label=f"chosen: {model.alpha_:.3g}")
    scoring = model._scoring()
    ax.set_ylabel(f"held-out {scoring if isinstance(scoring, str) else 'score'}")
    ax.legend(loc="best", framealpha=1)

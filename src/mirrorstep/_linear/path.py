"""The public face of a path of penalties."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._fitting.grid import choose_alphas
from .._fitting.in_memory import FitContext
from .._fitting.options import check_options
from .._fitting.path import follow_path
from .._utils.memory import require_weights
from .._utils.types import Floats
from .base import LinearEstimator, flattened, warn_about


@dataclass(frozen=True)
class Path:
    """Each array but `classes` has an entry for each penalty, the strongest first."""

    alphas: Floats
    coefs: Floats
    intercepts: Floats
    objectives: Floats
    dual_gaps: Floats
    n_iters: NDArray[np.int64]
    classes: NDArray[Any] | None
    multi_output: bool = False  # whether y had a column for each label or target


def regularization_path(
    estimator: LinearEstimator,
    X: Any,
    y: ArrayLike,
    alphas: ArrayLike = 20,
    *,
    sample_weight: ArrayLike | None = None,
) -> Path:
    """Fit and certify a model at each of several penalties, each warm-started from the last.

    Parameters
    ----------
    estimator : LinearClassifier or LinearRegressor
        Gives the loss, the kind of penalty and all other settings but `alpha`, `callback` and
        `prune_below`. It is not changed.
    X, y, sample_weight
        As in `fit`.
    alphas : int or sequence of float, default=20
        The penalties, or how many to take from the data. That grid is geometric, and starts where
        no penalised feature has a weight (L1 and elastic net), or nearly so (L2).

    Returns
    -------
    path
        With the arrays `alphas` (descending), `coefs`, `intercepts`, `objectives`, `dual_gaps` and
        `n_iters`, whose entry k is the estimator's attribute at `alphas[k]`; `classes`; and
        `multi_output`, which says whether y had several columns.
    """
    if not isinstance(estimator, LinearEstimator):
        raise TypeError(
            "the first argument must be a LinearClassifier or a LinearRegressor, "
            f"got {type(estimator).__name__}"
        )
    options = check_options(
        estimator._kind, estimator._parameters() | {"alpha": 1, "prune_below": None}
    )
    with np.errstate(all="ignore"):
        rng = copy.deepcopy(options.generator())  # the estimator's own generator stays as it is
        context = FitContext.of(options, rng, X, flattened(y), sample_weight)
        grid, targets, n_features = (
            choose_alphas(context, alphas),
            context.targets,
            context.n_features,
        )
        require_weights(len(grid) * targets.n_problems, n_features)
        coefs, rest = np.empty((len(grid), targets.n_problems, n_features)), []
        for k, fit in enumerate(follow_path(context, grid)):
            coefs[k], model = fit.model.coef, fit.model
            rest.append((model.intercept, model.objective, model.dual_gap, model.n_iter))
            warn_about(fit, f"at alpha={grid[k]:.3g}, ")
    intercepts, objectives, gaps, n_iters = map(np.array, zip(*rest, strict=True))
    coefs = coefs[:, 0] if targets.classes is None and not targets.multi_output else coefs
    return Path(
        grid, coefs, intercepts, objectives, gaps, n_iters, targets.classes, targets.multi_output
    )

"""Fitting a sequence of penalties, each from the answers before it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone

from .._fitting.grid import choose_alphas
from .._fitting.in_memory import Fit, Task
from .._objective.problem import Problem
from .._solvers.warm_start import Opening, extrapolate
from .._utils.memory import require_weights
from .._utils.types import Floats
from .base import warn_if_short
from .estimator import LinearEstimator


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
        Gives the loss, the kind of penalty and all other settings but `alpha`. It is not changed.
    X, y, sample_weight
        As in `fit`.
    alphas : int or sequence of float, default=20
        The penalties, or how many to take from the data. That grid is geometric, and starts where
        the model is empty (L1 and elastic net) or nearly so (L2).

    Returns
    -------
    path
        With the arrays `alphas` (descending), `coefs`, `intercepts`, `objectives`, `dual_gaps` and
        `n_iters`, whose entry k is the estimator's attribute at `alphas[k]`; and `classes`.
    """
    if not isinstance(estimator, LinearEstimator):
        raise TypeError(
            "the first argument must be a LinearClassifier or a LinearRegressor, "
            f"got {type(estimator).__name__}"
        )
    with np.errstate(all="ignore"):
        task = clone(estimator).set_params(alpha=1)._task(X, y, sample_weight)
        grid, labels = choose_alphas(task, alphas), task.labels
        require_weights(len(grid) * labels.n_problems, task.rows.n_features)
        coefs, rest = np.empty((len(grid), labels.n_problems, task.rows.n_features)), []
        for k, fit in enumerate(follow_path(task, grid, bool(estimator.verbose))):
            coefs[k] = fit.model.coef
            rest.append((fit.model.intercept, fit.objective, fit.gap, fit.n_iter))
            warn_if_short(fit, task.options, f"at alpha={grid[k]:.3g}, ")
    intercepts, objectives, gaps, n_iters = map(np.array, zip(*rest, strict=True))
    coefs = coefs[:, 0] if labels.classes is None else coefs
    return Path(grid, coefs, intercepts, objectives, gaps, n_iters, labels.classes)


def follow_path(task: Task, alphas: Floats, verbose: bool) -> Iterator[Fit]:
    """Yield the fit at each of the descending penalties."""
    known: list[Fit] = []
    penalties: list[float] = alphas.tolist()

    def guess(three: list[float], k: int, problem: Problem) -> Opening:
        return extrapolate(problem, known[0].checks[k], known[1].checks[k], three)

    for place, alpha in enumerate(penalties):
        three = penalties[max(place - 2, 0) : place + 1]
        regular = len(three) == 3 and three[0] > three[1] > alpha > 0.01 * three[1]
        fit = task.solve(
            alpha,
            known[-1].model if known else None,
            remember=True,
            verbose=verbose,
            started=time.perf_counter(),
            guess=partial(guess, three) if regular else None,
        )
        known = [*known[-1:], fit]
        yield fit

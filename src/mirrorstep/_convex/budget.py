"""The lasso for a learner that may see only a few features of each sample (attribute-efficient).

Each step reads one block of a sample's features, and a few random ones that estimate its prediction
without bias. That gives the block's stochastic gradient, which `minimize` takes as its oracle.

Deng, Lan and Rangarajan, "Randomized Block Subgradient Methods for Convex Nonsmooth and Stochastic
Optimization", section 5.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._kernels.convex.budget import BudgetOracle, Features, StoredFeatures
from .._objective.design import as_rows
from .._rules.schedules import check_step
from .._utils.checks import check_choice, check_generator, check_integer, check_reals
from .._utils.memory import require_weights
from .._utils.seeds import draw_seed
from .._utils.types import Floats
from ..penalties import L1
from ..steps import Constant, StepRule
from .minimize import minimize

# The features' scale is measured on this fraction of the samples, but on no more than so many.
PILOT_FRACTION, MAX_PILOT_SAMPLES = 0.05, 2000
# A run holds about this many vectors of the weights' size at once.
_WORKING_VECTORS = 40


def budget_lasso(
    X: Any,
    y: ArrayLike,
    alpha: float,
    budget: int = 2,
    *,
    n_features: int | None = None,
    epochs: int = 1,
    method: str = "sbda-u",
    step: StepRule | None = None,
    objective: Callable[[Floats], float] | None = None,
    rng: int | np.random.Generator | np.random.RandomState | None = None,
) -> OptimizeResult:
    """Minimise `mean (y - <w, x>)^2 / 2 + alpha |w|_1`, seeing `budget` features of each sample.

    This is the third experiment of Deng, Lan and Rangarajan. Half of the budget goes to the block
    of weights that a step updates, and half to random features that estimate the prediction. There
    is no intercept, and all features share one step size: standardise X and centre y first.

    Parameters
    ----------
    X : array, sparse matrix or callable
        The samples; or a function `X(sample, columns)` that returns one sample's values in those
        columns, for features that are costly to obtain. A stored matrix is checked in full.
    y : array_like of shape (n_samples,)
    alpha : float
    budget : int, default=2
        The most features to read at each visit to a sample.
    n_features : int, optional
        Required if X is a function.
    epochs : int, default=1
        The visits to each sample.
    method : {"sbda-u", "smd"}, default="sbda-u"
        Block dual averaging, which gives the sparser weights, or averaged block mirror descent.
    step : mirrorstep.steps.StepRule, optional
        By default a constant step, from the scale of the features in the first 5% of the samples.
    objective, rng
        As in `minimize`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `minimize`, with the weights in `x` and the number of values read in `n_read`.
    """
    penalty, targets = L1(alpha), check_reals("y", y)
    budget, epochs = check_integer("budget", budget, minimum=2), check_integer("epochs", epochs)
    check_choice("method", method, ("sbda-u", "smd"))
    check_step(step)
    if targets.ndim != 1:
        raise ValueError(f"y must have one dimension, got shape {targets.shape}")
    features, n_features = _features(X, len(targets), n_features)
    require_weights(_WORKING_VECTORS, n_features)

    generator = check_generator("rng", rng)
    block_size = min(budget // 2, n_features)
    n_probes, n_steps = budget - block_size, epochs * len(targets)
    oracle = BudgetOracle(features, targets, n_features, block_size, n_probes, draw_seed(generator))
    if step is None:
        n_pilot = min(math.ceil(PILOT_FRACTION * n_steps), MAX_PILOT_SAMPLES, n_steps - 1)
        n_steps -= n_pilot
        step = _constant_step(oracle, n_pilot, n_steps * block_size * (1 + n_features / n_probes))

    result = minimize(
        oracle,
        np.zeros(n_features),
        method,
        step=step,
        average="uniform" if method == "smd" else None,
        penalty=penalty,
        blocks=math.ceil(n_features / block_size),
        objective=objective,
        max_iter=n_steps,
        rng=generator,
        blockwise=True,
    )
    result.n_read = features.n_read
    return result


def _features(X: Any, n_samples: int, n_features: int | None) -> tuple[Features, int]:
    if callable(X):
        return Features(X), check_integer("n_features, which a function X needs,", n_features)
    rows = as_rows(X)
    if rows.n_rows != n_samples:
        raise ValueError(f"X has {rows.n_rows} rows, but y has {n_samples} values")
    if n_features not in (None, rows.n_features):
        raise ValueError(f"X has {rows.n_features} columns, but n_features={n_features!r}")
    return StoredFeatures(rows), rows.n_features


def _constant_step(oracle: BudgetOracle, n_pilot: int, noise: float) -> Constant:
    """Return 1 / (q sqrt(noise)), where q is the features' mean square in `n_pilot` samples.

    That is the best step of `bounds.constant_step` for weights that predict values of y's size from
    independent features. The usual pilot run would need dozens of samples for each feature.
    """
    seen = np.array([oracle.sample_values() for _ in range(n_pilot)])
    with np.errstate(all="ignore"):
        step = 1 / ((np.mean(seen**2) if seen.any() else 1) * math.sqrt(noise))
    if not 0 < step < math.inf:
        raise ValueError("X has values too large or too small for float64. Rescale the data")
    return Constant(step)

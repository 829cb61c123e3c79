"""The best intercept for given scores, and the best model that has no weights."""

import numpy as np

from .._kernels.linear.losses import SmoothedLoss, best_pulls
from .._utils.line_search import minimise_along
from .._utils.types import Floats
from .problem import Point, Problem


def best_intercept(problem: Problem, scores: Floats, guess: float) -> float:
    if not problem.fit_intercept:
        return 0.0
    return _root(problem, scores, guess) if problem.loss.smooth else _quantile(problem, scores)


def empty_model(problem: Problem) -> Point:
    """Return it with balanced pulls: rows at a kink of the loss share what the others leave."""
    zeros, loss, targets = np.zeros(problem.rows.n_rows), problem.loss, problem.targets
    intercept = best_intercept(problem, zeros, problem.baseline)
    pulls = best_pulls(loss, targets, zeros + intercept)
    if problem.fit_intercept and not loss.smooth:
        rising, falling = targets - loss.tube == intercept, targets + loss.tube == intercept
        pulls[rising | falling] = 0
        left = -float(np.sum(problem.shares * pulls))
        sharing = rising if left > 0 else falling
        if (total := problem.shares[sharing].sum()) > 0:
            pulls[sharing] = left / total
    return Point(np.zeros(problem.rows.n_features), intercept, pulls)


def _root(problem: Problem, scores: Floats, guess: float) -> float:
    loss = SmoothedLoss(problem.loss, problem.targets, problem.shares)
    guess = guess if np.isfinite(guess) else problem.baseline
    scores, ones = scores + guess, np.ones(len(scores))
    slope, curvature = loss.along(scores, ones, 0)
    longest = problem.residual + float(np.abs(scores - problem.targets).max())
    move = -slope / curvature if abs(slope) < curvature * longest else -np.sign(slope) * longest
    resolution = 1e-14 * (abs(guess) + problem.residual)
    if not resolution < abs(move) < np.inf:
        return guess

    def derivatives(step: float) -> tuple[float, float]:
        first, second = loss.along(scores, ones, step * move)
        return first * move, second * move * move

    step = minimise_along(derivatives, slope * move, 1e-7, resolution=resolution / abs(move))
    return guess + step * move


def _quantile(problem: Problem, scores: Floats) -> float:
    """Return the minimiser of a piecewise linear loss; the middle one if there are many.

    The loss falls at the rate of the total share of the rows that can pull upwards, and each kink
    adds its row's share to that slope. So the minimum is at a weighted quantile of the kinks.
    """
    kinks, shares, rising = problem.targets - scores, problem.shares, problem.targets > 0
    if not problem.loss.one_sided:
        kinks = np.concatenate([kinks - problem.loss.tube, kinks + problem.loss.tube])
        shares, rising = np.tile(shares, 2), np.arange(len(kinks)) < len(scores)
    if not (weighted := shares > 0).all():
        kinks, shares, rising = kinks[weighted], shares[weighted], rising[weighted]
    if shares.min() == shares.max():
        k = np.count_nonzero(rising)
        kinks.partition(k)
        return float(kinks[:k].max() + kinks[k]) / 2
    order = np.argsort(kinks)
    levels = shares[rising].sum() * np.array([1 - 1e-13, 1 + 1e-13])
    ends = np.searchsorted(shares[order].cumsum(), levels).clip(max=len(order) - 1)
    return float(kinks[order[ends]].sum()) / 2

"""The best intercept for given scores, and the null model: the best one that has no weights."""

import numpy as np

from .._kernels.linear.losses import SmoothedLoss
from .._utils.line_search import minimise_along
from .._utils.types import Floats
from .problem import Point, Problem


def best_intercept(problem: Problem, scores: Floats, guess: float) -> float:
    if not problem.fit_intercept:
        return 0.0
    return _root(problem, scores, guess) if problem.loss.smooth else _best_kink(problem, scores)


def null_model(problem: Problem) -> Point:
    """Return it with balanced dual variables: rows at a kink take up what the others leave."""
    zeros, loss, targets = np.zeros(problem.rows.n_rows), problem.loss, problem.targets
    intercept = best_intercept(problem, zeros, problem.initial_intercept)
    dual_coef = loss.neg_gradient(targets, zeros + intercept)
    if problem.fit_intercept and not loss.smooth:
        rising, falling = targets - loss.epsilon == intercept, targets + loss.epsilon == intercept
        dual_coef[rising | falling] = 0
        left = -float(np.sum(problem.row_weights * dual_coef))
        movable = rising if left > 0 else falling
        if (total := problem.row_weights[movable].sum()) > 0:
            dual_coef[movable] = left / total
    return Point(np.zeros(problem.rows.n_features), intercept, dual_coef)


def _root(problem: Problem, scores: Floats, guess: float) -> float:
    loss = SmoothedLoss(problem.loss, problem.targets, problem.row_weights)
    guess = guess if np.isfinite(guess) else problem.initial_intercept
    scores, ones = scores + guess, np.ones(len(scores))
    slope, curvature = loss.along(scores, ones, 0)
    longest = problem.target_scale + float(np.abs(scores - problem.targets).max())
    move = -slope / curvature if abs(slope) < curvature * longest else -np.sign(slope) * longest
    resolution = 1e-14 * (abs(guess) + problem.target_scale)
    if not resolution < abs(move) < np.inf:
        return guess

    def derivatives(step: float) -> tuple[float, float]:
        first, second = loss.along(scores, ones, step * move)
        return first * move, second * move * move

    step = minimise_along(derivatives, slope * move, 1e-7, resolution=resolution / abs(move))
    return guess + step * move


def _best_kink(problem: Problem, scores: Floats) -> float:
    """Return the minimiser of a piecewise linear loss; the middle one if there are many.

    Far to the left, the mean loss falls at a rate to which each row adds the top of its dual range.
    Each kink takes some of that away, so the minimum is at a weighted quantile of the kinks.
    """
    loss, kinks, jumps = problem.loss, problem.targets - scores, problem.row_weights
    if loss.margin_based:
        rising = problem.targets > 0
    else:
        kinks = np.concatenate([kinks - loss.epsilon, kinks + loss.epsilon])
        jumps = np.concatenate([loss.upper * jumps, -loss.lower * jumps])
        rising = np.arange(len(kinks)) < len(scores)
    if not (weighted := jumps > 0).all():
        kinks, jumps, rising = kinks[weighted], jumps[weighted], rising[weighted]
    if jumps.min() == jumps.max():
        k = np.count_nonzero(rising)
        kinks.partition(k)
        return float(kinks[:k].max() + kinks[k]) / 2
    order = np.argsort(kinks)
    levels = jumps[rising].sum() * np.array([1 - 1e-13, 1 + 1e-13])
    ends = np.searchsorted(jumps[order].cumsum(), levels).clip(max=len(order) - 1)
    return float(kinks[order[ends]].sum()) / 2

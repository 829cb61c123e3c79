"""The duality gap: a proof, rounding errors included, of how far a model is from the optimum.

For any pulls u_i in [0, 1], and f_i = sign_i share_i u_i, the optimum is at least

    sum_i |f_i| - |X^T f|^2 / (2 alpha)

provided that sum_i f_i = 0 if there is an intercept. Nothing here trusts a solver: X^T f is rebuilt
from the pulls, and the objective is evaluated at exactly the weights returned.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._kernels.certificate import (
    accurate_dot,
    combine_accurately,
    mean_loss,
    multiply_and_combine,
)
from .._types import Floats
from .problem import Problem

_ROUNDING = 2.0**-53
# Squares of numbers below this underflow, so every computed length is raised by it.
_UNDERFLOW = 1e-150


@dataclass(frozen=True)
class Primal:
    """A model. Its exact objective is within `error` of `objective`."""

    coef: Floats
    intercept: float
    objective: float
    error: float

    def gap(self, lower_bound: float) -> float:
        return math.nextafter((self.objective - lower_bound) + self.error, math.inf)


def certify(problem: Problem, coef: Floats, pulls: Floats) -> tuple[Primal, float, Floats]:
    """Return `coef` with its best intercept, a lower bound on the optimum, and `X @ coef`."""
    rows = problem.rows
    factors = _feasible_factors(problem, pulls)
    scores, combination = multiply_and_combine(rows, coef, factors)
    primal = _evaluate(problem, coef, scores)

    n_terms = int(np.count_nonzero(factors)) + rows.n_unordered
    bound, forfeit = _lower_bound(problem, factors, combination, _plain_error(n_terms))
    if forfeit > 0.1 * primal.gap(bound):
        combination = combine_accurately(rows, factors)
        bound, _ = _lower_bound(problem, factors, combination, _compensated_error(n_terms))
    return primal, bound, scores


def best_intercept(problem: Problem, scores: Floats) -> float:
    """Return the intercept that minimises the loss; the middle one if there are many.

    The loss falls at the rate of the positive rows' total share, and each row adds its own share to
    that slope at b = sign_i - score_i. So the minimum is at a weighted quantile of those points.
    """
    kinks, shares, positive = problem.signs - scores, problem.shares, problem.signs > 0
    if shares.min() == shares.max():
        k = np.count_nonzero(positive)
        kinks.partition(k)
        return float(kinks[:k].max() + kinks[k]) / 2
    order = np.argsort(kinks)
    order = order[shares[order] > 0]
    levels = shares[positive].sum() * np.array([1 - 1e-13, 1 + 1e-13])
    ends = np.searchsorted(shares[order].cumsum(), levels).clip(max=len(order) - 1)
    return float(kinks[order[ends]].mean())


def _plain_error(n_terms: int) -> float:
    """Bound the error of a sum of products in any order, relative to the sum of their sizes."""
    return 1.01 * (n_terms + 4) * _ROUNDING


def _compensated_error(n_terms: int) -> float:
    """The same for a compensated sum (Ogita, Rump and Oishi), with a few roundings to spare."""
    return 8 * _ROUNDING + _plain_error(n_terms) ** 2


def _length(squared: float, n_terms: int) -> float:
    """Bound a vector's length from above, given its `accurate_dot` with itself."""
    return math.sqrt(squared * (1 + _compensated_error(n_terms))) + _UNDERFLOW


def _evaluate(problem: Problem, coef: Floats, scores: Floats) -> Primal:
    rows, shares = problem.rows, problem.shares
    intercept = best_intercept(problem, scores) if problem.fit_intercept else 0.0
    loss = mean_loss(scores, intercept, problem.signs, shares)
    squared_norm = accurate_dot(coef, coef)
    objective = loss + problem.alpha / 2 * squared_norm

    # The hinge passes on a score's error undiminished. The 16 covers rounding in the shares.
    length = _length(squared_norm, len(coef))
    typical_score = (accurate_dot(shares, rows.magnitudes) + _UNDERFLOW) * length + abs(intercept)
    error = _plain_error(rows.longest) * typical_score + problem.alpha * _UNDERFLOW**2
    error += 16 * _compensated_error(rows.n_rows + rows.n_features) * objective
    if not math.isfinite(objective + error):
        return Primal(coef, intercept, math.inf, math.inf)
    return Primal(coef, intercept, objective, error)


def _feasible_factors(problem: Problem, pulls: Floats) -> Floats:
    """Return f, changed as little as will make it sum to zero if there is an intercept."""
    signs, shares = problem.signs, problem.shares
    pulls = np.clip(pulls, 0, 1)
    if not problem.fit_intercept:
        return signs * shares * pulls

    # Near the optimum the dual is flat in the pulls strictly between 0 and 1: move those first.
    signed_shares = signs * shares
    room = pulls * (1 - pulls)
    total_room = accurate_dot(shares, room)
    if total_room > 0:
        shift = min(max(accurate_dot(signed_shares, pulls) / total_room, -1), 1)
        pulls = np.clip(pulls - shift * signs * room, 0, 1)

    # Scaling down the heavier class removes whatever is left.
    factors = signed_shares * pulls
    positive = accurate_dot(np.maximum(factors, 0), signs)
    negative = accurate_dot(np.minimum(factors, 0), signs)
    if positive != negative:
        heavier = (signs > 0) == (positive > negative)
        factors *= np.where(heavier, min(positive, negative) / max(positive, negative), 1)
    return factors


def _lower_bound(
    problem: Problem, factors: Floats, combination: Floats, combination_error: float
) -> tuple[float, float]:
    """Return a lower bound on the optimum, and how much of it `combination_error` forfeits."""
    sizes = np.abs(factors)
    total = accurate_dot(factors, problem.signs)
    if not total > _UNDERFLOW:
        return 0.0, 0.0
    sum_error = _compensated_error(len(factors))

    # The sum of f is zero only up to rounding. Shrinking the heavier class by a fraction of at most
    # `imbalance` would make it zero exactly; the bound is for that exactly feasible point.
    imbalance = 0.0
    if problem.fit_intercept:
        residual = accurate_dot(sizes, problem.signs)
        imbalance = 2.01 * (abs(residual) / total + sum_error)
    total *= max(1 - imbalance - sum_error, 0)
    scale = 1.01 * accurate_dot(sizes, problem.rows.magnitudes) + _UNDERFLOW
    length = _length(accurate_dot(combination, combination), len(combination)) + imbalance * scale

    def dual(length: float) -> float:
        # f times any theta in [0, 1] is feasible too, and the best theta keeps the bound positive.
        quadratic = length * (length / problem.alpha)
        if not quadratic < math.inf:
            return 0.0
        theta = total / quadratic if quadratic > total else 1
        # The last factor covers these few operations, and rounding in the shares.
        return theta * (total - theta * quadratic / 2) * (1 - 8 * sum_error)

    bound = dual(length + combination_error * scale)
    return bound, dual(length) - bound

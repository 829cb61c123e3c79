"""The duality gap of a problem in memory: a proof of how far a model is from the optimum.

Nothing here trusts a solver: the pulls' combination is rebuilt from them, and the objective is
evaluated at exactly the weights returned. `proof.py` has the inequality, and counts the roundings.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._kernels.linear.certificate import combine_accurately, mean_worth, multiply_accurately
from .._kernels.linear.losses import best_pulls, feasible_pulls
from .._utils.types import Floats
from .duality import (
    NOTICEABLE,
    Primal,
    Witness,
    add_penalty,
    compensated_error,
    plain_error,
    sum_losses,
    sum_pulls,
)
from .intercept import best_intercept
from .problem import Point, Problem
from .products import both_products, combine_each, lanes_pay, multiply


@dataclass(frozen=True)
class Dual:
    """Feasible pulls and their `combination` v. Times `scale`, they prove the `bound`."""

    pulls: Floats
    combination: Floats
    scale: float
    bound: float  # on the optimum, from below; minus infinity if there is no penalty
    blur: Floats | float = 0  # the most that rounding may have hidden of each entry of v


@dataclass(frozen=True)
class Check:
    primal: Primal
    dual: Dual
    scores: Floats  # X @ coef

    @property
    def gap(self) -> float:
        return self.primal.gap(self.dual.bound)


def certify(problem: Problem, point: Point) -> Check:
    """Return the point's weights with their best intercept, and a lower bound on the optimum."""
    rows, coef, pulls = problem.rows, point.coef, point.pulls
    if pulls is not None and coef.any():
        pulls = _feasible(problem, pulls)
        scores, combination = both_products(rows, coef, problem.shares * pulls, problem.n_threads)
        intercept = best_intercept(problem, scores, point.intercept)
    else:
        scores = problem.multiply(coef) if coef.any() else np.zeros(rows.n_rows)
        intercept = best_intercept(problem, scores, point.intercept)
        if pulls is None:
            pulls = best_pulls(problem.loss, problem.targets, scores + intercept)
        pulls = _feasible(problem, pulls)
        combination = problem.combine(problem.shares * pulls)
    return _conclude(problem, coef, intercept, pulls, scores, combination)


def certify_together(requests: Sequence[tuple[Problem, Point]]) -> list[Check]:
    """Certify points of problems that have the same rows and shares, in fewer passes over X."""
    known = [(problem, point.pulls) for problem, point in requests if point.pulls is not None]
    if len(known) < max(len(requests), 2) or not lanes_pay(known[0][0].rows, len(known)):
        return [certify(*request) for request in requests]
    shares, rows = known[0][0].shares, known[0][0].rows
    pulls = [_feasible(*pair) for pair in known]
    combinations = combine_each(rows, shares, pulls)
    scores = multiply(rows, [point.coef for _, point in requests])
    checks = []
    for k, (problem, point) in enumerate(requests):
        intercept = best_intercept(problem, scores[k], point.intercept)
        parts = pulls[k], scores[k], combinations[k]
        checks.append(_conclude(problem, point.coef, intercept, *parts))
    return checks


def _feasible(problem: Problem, pulls: Floats) -> Floats:
    return feasible_pulls(
        problem.loss, problem.targets, problem.shares, pulls, problem.fit_intercept
    )


def _conclude(
    problem: Problem,
    coef: Floats,
    intercept: float,
    pulls: Floats,
    scores: Floats,
    combination: Floats,
) -> Check:
    """The bounds on rounding hold for any order of summation: in lanes, and on any threads."""
    rows = problem.rows
    primal = evaluate(problem, coef, intercept, scores)
    n_terms = int(np.count_nonzero(pulls != 0)) + rows.n_unordered
    dual, forfeit = _lower_bound(problem, pulls, combination, plain_error(n_terms))
    if forfeit > NOTICEABLE * primal.gap(dual.bound):
        combination, sizes = combine_accurately(rows, problem.shares * pulls)
        dual, _ = _lower_bound(problem, pulls, combination, compensated_error(n_terms), sizes)
    if primal.error > NOTICEABLE * min(primal.gap(dual.bound), primal.objective) and coef.any():
        scores, sizes = multiply_accurately(rows, coef)
        primal = evaluate(problem, coef, best_intercept(problem, scores, intercept), scores, sizes)
    return Check(primal, dual, scores)


def evaluate(
    problem: Problem, coef: Floats, intercept: float, scores: Floats, sizes: Floats | None = None
) -> Primal:
    """Return the model with its objective. Compensated scores come with their terms' `sizes`."""
    loss, error = sum_losses(problem, coef, intercept, scores, sizes)
    return add_penalty(coef, intercept, loss, error, problem.l1, problem.l2, problem.rows.n_rows)


def _lower_bound(
    problem: Problem,
    pulls: Floats,
    combination: Floats,
    combination_error: float,
    column_sizes: Floats | None = None,
) -> tuple[Dual, float]:
    """Return a lower bound on the optimum, and how much of it `combination_error` forfeits."""
    worth = partial(mean_worth, problem.loss, problem.targets, problem.shares, pulls)
    sums, sum_error = sum_pulls(problem, pulls), compensated_error(len(pulls))
    witness = Witness(sums, sum_error, worth, combination, combination_error, column_sizes)
    bound = witness.lower_bound(problem.l1, problem.l2, problem.fit_intercept)
    return Dual(pulls, combination, bound.scale, bound.value, bound.blur), bound.forfeit

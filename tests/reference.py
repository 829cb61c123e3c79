"""Independent answers: plain NumPy, exact fractions and CVXPY. Nothing here uses mirrorstep."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np


def one_against_rest(y):
    """Return a row of signs for each two-class problem."""
    classes = np.unique(y)
    return np.where(y == (classes[1:] if len(classes) == 2 else classes)[:, None], 1.0, -1.0)


CLASSIFICATION = ["hinge", "squared_hinge", "log_loss", "modified_huber"]
REGRESSION = [
    "squared_error",
    "absolute_error",
    "huber",
    "epsilon_insensitive",
    "squared_epsilon_insensitive",
]
LOSSES = CLASSIFICATION + REGRESSION


def losses(loss, y, z, epsilon):
    """Each row's loss, for floats or fractions. The logistic loss rounds the exact margin.

    For the quantile loss, `epsilon` is the quantile.
    """
    if loss == "log_loss":
        return np.logaddexp(0, np.asarray(-y * z, float))
    hinge, size = np.maximum(0, 1 - y * z), abs(y - z)
    return {
        "hinge": lambda: hinge,
        "squared_hinge": lambda: hinge**2,
        "modified_huber": lambda: np.where(y * z < -1, -4 * y * z, hinge**2),
        "squared_error": lambda: size**2 / 2,
        "absolute_error": lambda: size,
        "huber": lambda: np.where(size < epsilon, size**2 / 2, epsilon * (size - epsilon / 2)),
        "epsilon_insensitive": lambda: np.maximum(0, size - epsilon),
        "squared_epsilon_insensitive": lambda: np.maximum(0, size - epsilon) ** 2,
        "quantile": lambda: np.maximum(epsilon * (y - z), (epsilon - 1) * (y - z)),
    }[loss]()


def targets(loss, y):
    return one_against_rest(y) if loss in CLASSIFICATION else np.asarray(y, float)[None]


def objective(
    X,
    y,
    alpha,
    coef,
    intercept,
    weights=None,
    loss="hinge",
    ratio=0,
    epsilon=0.1,
    factors=1,
    number=None,
):
    """`ratio` is the L1 part of the penalty. With `number=Fraction` nothing is rounded."""
    cast = np.frompyfunc(number, 1, 1) if number else lambda values: values
    coef, weights = cast(np.atleast_2d(coef)), cast(np.ones(len(y)) if weights is None else weights)
    scores = (cast(X) @ coef.T + cast(intercept)).T
    total = (losses(loss, cast(targets(loss, y)), scores, cast(epsilon)) * weights).sum()
    penalty = (cast(factors) * (cast(ratio) * abs(coef) + (1 - cast(ratio)) * coef**2 / 2)).sum()
    return total / weights.sum() + cast(alpha) * penalty


def exact_objective(*arguments, **options):
    return objective(*arguments, **options, number=Fraction)


def convex_losses(loss, y, z, epsilon):
    margins, size = cp.multiply(y, z), cp.abs(y - z)
    return {
        "hinge": lambda: cp.pos(1 - margins),
        "squared_hinge": lambda: cp.square(cp.pos(1 - margins)),
        "log_loss": lambda: cp.logistic(-margins),
        "modified_huber": lambda: cp.huber(cp.pos(1 - margins), 2),
        "squared_error": lambda: cp.square(y - z) / 2,
        "absolute_error": lambda: size,
        "huber": lambda: cp.huber(y - z, epsilon) / 2,
        "epsilon_insensitive": lambda: cp.pos(size - epsilon),
        "squared_epsilon_insensitive": lambda: cp.square(cp.pos(size - epsilon)),
        "quantile": lambda: cp.maximum(epsilon * (y - z), (epsilon - 1) * (y - z)),
    }[loss]()


def solve(
    X, y, alpha, fit_intercept=True, weights=None, loss="hinge", ratio=0, epsilon=0.1, factors=1
):
    """Return CVXPY's coefficients and intercepts. It works on standardised columns."""
    row_weights = np.ones(len(y)) / len(y) if weights is None else weights / weights.sum()
    centre = X.mean(axis=0) * fit_intercept
    widths = np.maximum(np.sqrt(np.mean((X - centre) ** 2, axis=0)), 1)
    coef, intercept = [], []
    for target in targets(loss, y):
        v, b = cp.Variable(X.shape[1]), cp.Variable()
        w, scores = cp.multiply(1 / widths, v), (X - centre) / widths @ v + b
        total = row_weights @ convex_losses(loss, target, scores, epsilon)
        if alpha * ratio:
            total += alpha * ratio * cp.norm1(cp.multiply(factors, w))
        if alpha * (1 - ratio):
            total += alpha * (1 - ratio) / 2 * cp.sum_squares(cp.multiply(np.sqrt(factors), w))
        with warnings.catch_warnings():  # an inexact answer is still an upper bound
            warnings.simplefilter("ignore")
            problem = cp.Problem(cp.Minimize(total), [] if fit_intercept else [b == 0])
            problem.solve(cp.CLARABEL, accept_unknown=True)
        coef.append(w.value)
        intercept.append((b.value - centre @ w.value) * fit_intercept)
    return np.array(coef), np.array(intercept)


def optimum(X, y, alpha, fit_intercept=True, weights=None, **model):
    """Return the objective at CVXPY's solution: near the optimum, and never below it."""
    answer = solve(X, y, alpha, fit_intercept, weights, **model)
    return objective(X, y, alpha, *answer, weights, **model)


def mirror_descent(X, signs, row_weights, intercept_rate, alpha, bounds, order, blocks, steps):
    """Yield (w, b, whether the hinge was active) at the start of RB-SSMD and after each step."""
    w, b = np.zeros(X.shape[1]), 0.0
    yield w.copy(), b, None
    for i, block, step in zip(order, blocks, steps, strict=True):
        active = float(signs[i] * (X[i] @ w + b) < 1)
        derivative = -row_weights[i] * signs[i] * active
        part = slice(bounds[block], bounds[block + 1])
        w[part] = (1 - step * alpha) * w[part] - step * derivative * X[i, part]
        if block == len(bounds) - 2:
            b -= step * intercept_rate * derivative
        yield w.copy(), b, active

"""Independent answers: plain NumPy, exact fractions and CVXPY. Nothing here uses mirrorstep."""

from fractions import Fraction

import cvxpy as cp
import numpy as np


def one_against_rest(y):
    """Return a row of signs for each two-class problem."""
    classes = np.unique(y)
    return np.where(y == (classes[1:] if len(classes) == 2 else classes)[:, None], 1.0, -1.0)


def objective(X, y, alpha, coef, intercept, weights=None):
    losses = np.maximum(0, 1 - one_against_rest(y) * (X @ coef.T + intercept).T)
    return np.average(losses, axis=1, weights=weights).sum() + alpha / 2 * np.sum(coef**2)


def exact_objective(X, y, alpha, coef, intercept, weights=None):
    """The same without any rounding, for dense X."""
    exact = np.frompyfunc(Fraction, 1, 1)
    weights = exact(np.ones(len(y)) if weights is None else weights)
    scores = (exact(X) @ exact(coef).T + exact(intercept)).T
    losses = np.maximum(0, 1 - exact(one_against_rest(y)) * scores)
    return (losses * weights).sum() / weights.sum() + Fraction(alpha) / 2 * (exact(coef) ** 2).sum()


def solve(X, y, alpha, fit_intercept=True, weights=None):
    """Return CVXPY's coefficients and intercepts."""
    shares = np.ones(len(y)) / len(y) if weights is None else weights / weights.sum()
    coef, intercept = [], []
    for signs in one_against_rest(y):
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        loss = shares @ cp.pos(1 - cp.multiply(signs, X @ w + b))
        goal = cp.Minimize(loss + alpha / 2 * cp.sum_squares(w))
        cp.Problem(goal, [] if fit_intercept else [b == 0]).solve(cp.CLARABEL)
        coef.append(w.value)
        intercept.append(b.value * fit_intercept)
    return np.array(coef), np.array(intercept)


def optimum(X, y, alpha, fit_intercept=True, weights=None):
    """Return the objective at CVXPY's solution: near the optimum, and never below it."""
    return objective(X, y, alpha, *solve(X, y, alpha, fit_intercept, weights), weights)


def mirror_descent(X, signs, row_weights, intercept_rate, alpha, bounds, order, blocks, steps):
    """Yield (w, b, pull) before the first step of RB-SSMD and after each one."""
    w, b = np.zeros(X.shape[1]), 0.0
    yield w.copy(), b, None
    for i, block, step in zip(order, blocks, steps, strict=True):
        pull = float(signs[i] * (X[i] @ w + b) < 1)
        derivative = -row_weights[i] * signs[i] * pull
        part = slice(bounds[block], bounds[block + 1])
        w[part] = (1 - step * alpha) * w[part] - step * derivative * X[i, part]
        if block == len(bounds) - 2:
            b -= step * intercept_rate * derivative
        yield w.copy(), b, pull

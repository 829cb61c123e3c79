"""Independent answers for the losses over all classes. Nothing here uses mirrorstep."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp

LOSSES = ["multinomial", "crammer_singer"]
PENALTIES = {"l2": 0, "l1": 1, "elasticnet": 0.15}


def objective(X, y, loss, alpha, coef, intercept, weights=None, ratio=0, factors=1):
    """`y` holds rows of `coef`. Where large terms cancel, the scores are worked out exactly."""
    if (np.abs(X) @ np.abs(coef).T).max() > 1e3:
        exact = np.frompyfunc(Fraction, 1, 1)
        scores = exact(X) @ exact(coef).T + exact(intercept)
    else:
        scores = X @ coef.T + intercept
    scores = np.asarray(scores - scores[np.arange(len(y)), y][:, None], float)
    if loss == "multinomial":
        losses = logsumexp(scores, axis=1)
    else:
        losses = (scores + (y[:, None] != np.arange(len(coef)))).max(axis=1)
    penalty = (factors * (ratio * np.abs(coef) + (1 - ratio) * coef**2 / 2)).sum()
    return np.average(losses, weights=weights) + alpha * penalty


def optimum(X, y, loss, alpha, fit_intercept=True, weights=None, ratio=0, factors=1):
    """Return the objective at CVXPY's solution: near the optimum, and never below it."""
    own = y[:, None] == np.arange(y.max() + 1)
    row_weights = np.ones(len(y)) / len(y) if weights is None else weights / weights.sum()
    centre = X.mean(axis=0) * fit_intercept
    widths = np.maximum(np.sqrt(np.mean((X - centre) ** 2, axis=0)), 1)
    V, b = cp.Variable((X.shape[1], own.shape[1])), cp.Variable((1, own.shape[1]))
    W, scores = np.diag(1 / widths) @ V, (X - centre) / widths @ V + np.ones((len(y), 1)) @ b
    top = cp.log_sum_exp(scores, axis=1) if loss == "multinomial" else cp.max(scores + ~own, axis=1)
    total = row_weights @ (top - cp.sum(cp.multiply(own, scores), axis=1))
    each = np.broadcast_to(factors, X.shape[1])
    if alpha * ratio:
        total += alpha * ratio * cp.sum(cp.abs(np.diag(each) @ W))
    if alpha * (1 - ratio):
        total += alpha * (1 - ratio) / 2 * cp.sum_squares(np.diag(np.sqrt(each)) @ W)
    with warnings.catch_warnings():  # an inexact answer is still an upper bound
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(total), [] if fit_intercept else [b == 0])
        problem.solve(cp.CLARABEL, accept_unknown=True)
    intercept = (b.value[0] - centre @ W.value) * fit_intercept
    return objective(X, y, loss, alpha, W.value.T, intercept, weights, ratio, factors)


def random_problem(seed):
    """Return X, y, weights and an estimator's parameters, over penalties, weights and scales."""
    rng = np.random.default_rng(seed)
    n_classes, n_features = int(rng.choice([3, 4, 5, 9])), int(rng.choice([2, 6, 15]))
    y = np.append(np.arange(n_classes), rng.choice(n_classes, 60, p=rng.dirichlet([2] * n_classes)))
    X = rng.normal(size=(len(y), n_features))
    X += rng.choice([0.3, 1]) * rng.normal(size=(n_classes, n_features))[y]
    kind = rng.choice(["plain", "sparse", "scales", "offsets", "timestamp"])
    if kind == "sparse":
        X *= rng.random(X.shape) < 0.4
    if kind == "scales":
        X *= 10 ** rng.uniform(-3, 4, n_features)
    if kind == "offsets":
        X += 10 ** rng.uniform(0, 3, n_features)
    if kind == "timestamp":
        X[:, 0] = 1.7e12 + 1e9 * X[:, 0]
    weights = None
    if rng.random() < 0.5:
        weights = 10 ** rng.uniform(-2, 1, len(y))
        weights[n_classes:] *= rng.random(60) < 0.9
    parameters = {
        "loss": LOSSES[seed % 2],
        "penalty": str(rng.choice(list(PENALTIES))),
        "alpha": 10 ** rng.uniform(-4, -0.5),
        "fit_intercept": bool(rng.random() < 0.7),
        "penalty_factor": 10 ** rng.uniform(-1, 1, n_features) if rng.random() < 0.3 else None,
    }
    if parameters["penalty_factor"] is not None and weights is None:
        parameters["penalty_factor"][-1] = 0
    return X, y, weights, parameters


def terms(weights, parameters):
    """Return the keyword arguments of `objective` for those parameters."""
    factors = parameters["penalty_factor"]
    return {
        "loss": parameters["loss"],
        "alpha": parameters["alpha"],
        "weights": weights,
        "ratio": PENALTIES[parameters["penalty"]],
        "factors": 1 if factors is None else factors,
    }

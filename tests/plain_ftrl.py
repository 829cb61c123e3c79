"""The default method of `partial_fit` in plain NumPy: dense, and nothing lazy."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax, wrightomega

from mirrorstep._solvers.mirror_descent.ftrl import TUNING


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def ratio(top, bottom):
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def separate_slopes(loss):
    """These functions return the u that is minus the loss's slope at `scores + q u`."""
    return lambda targets, scores, q: loss.prox_conjugate(targets, scores, np.zeros(1), q)


def multinomial_slopes(targets, scores, q):
    """log p + q p = scores + q e_y - multiplier, and Wright's omega inverts the left side."""
    own = targets > 0
    if q == 0:
        return own - softmax(scores)
    return own - on_simplex(lambda v: wrightomega(v + np.log(q)) / q, scores + q * own, q + 50)


def crammer_singer_slopes(targets, scores, q):
    own = targets > 0
    return own - on_simplex(lambda v: np.maximum(v, 0), own + (scores + ~own) / q, 2)


def on_simplex(function, values, reach):
    """Shift the values until the increasing function of them sums to 1."""
    values = values - values.max()
    shift = brentq(lambda s: function(values + s).sum() - 1, -50, reach, xtol=1e-15)
    return function(values + shift)


def plain_ftrl(X, y, weights, slopes, l1, l2, fit_intercept, inverse_curvature, logistic):
    """Return the weights and the intercept for each column of y, after a step on each row in order.

    The columns are the scores of one loss.
    """
    c = TUNING
    n, Q, H, centre, zeros = np.zeros((5, X.shape[1]))
    z, average = np.zeros((2, y.shape[1], X.shape[1]))
    centred = np.zeros(X.shape[1], bool)
    (b, b_average), N, G = np.zeros((2, y.shape[1])), 1.0, 1.0
    for t, (row, target, weight) in enumerate(zip(X, y, weights, strict=True), 1):
        threshold, divisor = (t - 1) * l1, H + (t - 1) * l2
        surprised = (centred | (row != 0)) & (n > 0) & ((row - centre) ** 2 > c.surprise * Q)
        factor = np.where(surprised, ratio(c.surprise * Q, (row - centre) ** 2), 1)
        w, average = factor * ratio(soft(z, threshold), divisor), factor * average
        z = np.where(surprised & (w != 0), w * divisor + np.sign(w) * threshold, z)

        if fit_intercept:
            leaving = centred & (row == 0) & (n - zeros < t / 4)
            joining = ~centred & (row != 0) & (n + 1 > t / 2)
            n, centred = n - leaving * zeros, centred & ~leaving
            zeros = centred * (zeros + (row == 0))
            moved = centred * (centre + (row - centre) / t) + joining * row * (n + 1) / t
            b, b_average = b + w @ (moved - centre), b_average + average @ (moved - centre)
            centre, centred = moved, centred | joining
        x, visited = row - centre, centred | (row != 0)

        n, Q = n + visited, Q + x**2 + (c.resolution * centre) ** 2
        stiffness = np.sqrt(N * np.clip(G, c.least_slopes, 1)) / (c.rate * inverse_curvature)
        metric = np.where(visited, stiffness * ratio(Q, n) * np.sqrt(n + c.prior_visits), H)
        b_step = fit_intercept * c.intercept_rate / (stiffness * np.sqrt(t + c.prior_visits))
        N += (1 + ratio(x**2 * n, Q).sum() - N) / t
        average += visited * (c.average_power + 1) / (n + c.average_power) * (w - average)
        b_average += (c.average_power + 1) / (t + c.average_power) * (b - b_average)

        q = c.implicitness * weight * (ratio(x**2, metric + t * l2).sum() + b_step)
        scores = w @ x + b
        u = weight * slopes(target, scores, q)
        z, H, b = z + (metric - H) * w + np.outer(u, x), metric, b + b_step * u
        if logistic and not np.any(l1):
            square = 4 * weight * np.mean(slopes(target, scores, 0) ** 2)
            G += (c.average_power + 1) / (t - 1 + c.prior_rows) * (square - G)

    def share(n):
        return np.maximum(n - 1, 0) * n / ((n + c.average_power) * (n + c.average_visits))

    w = ratio(soft(z, t * l1), H + t * l2)
    w = np.where((w == 0) & (np.asarray(l1) > 0), 0, w + share(n) * (average - w))
    return np.column_stack([w, b + share(t) * (b_average - b) - w @ centre])

"""The default method of `partial_fit` in plain NumPy: dense, one output, and nothing lazy."""

import numpy as np

from mirrorstep._solvers.mirror_descent.ftrl import TUNING


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def ratio(top, bottom):
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


def plain_ftrl(X, y, weights, loss, l1, l2, fit_intercept, inverse_curvature):
    """Return the weights and the intercept after a step on each row, in order."""
    c = TUNING
    n, Q, H, z, average, centre, zeros = np.zeros((7, X.shape[1]))
    centred = np.zeros(X.shape[1], bool)
    b, b_average, N = 0.0, 0.0, 1.0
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
        stiffness = np.sqrt(N) / (c.rate * inverse_curvature)
        metric = np.where(visited, stiffness * ratio(Q, n) * np.sqrt(n + c.prior_visits), H)
        b_step = fit_intercept * c.intercept_rate / (stiffness * np.sqrt(t + c.prior_visits))
        N += (1 + ratio(x**2 * n, Q).sum() - N) / t
        average += visited * (c.average_power + 1) / (n + c.average_power) * (w - average)
        b_average += (c.average_power + 1) / (t + c.average_power) * (b - b_average)

        q = c.implicitness * weight * (ratio(x**2, metric + t * l2).sum() + b_step)
        score = np.array([w @ x + b])
        u = weight * loss.prox_conjugate(np.array([target]), score, np.zeros(1), q)[0]
        z, H, b = z + (metric - H) * w + u * x, metric, b + b_step * u

    def share(n):
        return np.maximum(n - 1, 0) * n / ((n + c.average_power) * (n + c.average_visits))

    w = ratio(soft(z, t * l1), H + t * l2)
    w = np.where((w == 0) & (np.asarray(l1) > 0), 0, w + share(n) * (average - w))
    return w, b + share(t) * (b_average - b) - w @ centre

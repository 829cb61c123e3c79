"""The papers' algorithms in plain NumPy, as they are printed. Nothing here uses mirrorstep.

A set is a function `solve(linear, weight, centre, l1, l2, part)` that returns the minimiser, over
the coordinates `part`, of  <linear, x> + l1 |x|_1 + l2 |x|^2 / 2 + weight D(centre, x).
"""

import numpy as np


def soft(values, level):
    return np.sign(values) * np.maximum(np.abs(values) - level, 0)


def box(lower=-np.inf, upper=np.inf, metric=1.0):
    def solve(linear, weight, centre, l1, l2, part):
        low, high, scale = (v[part] if np.ndim(v) else v for v in (lower, upper, metric))
        free = soft(weight * scale * centre - linear, l1) / (weight * scale + l2)
        return np.clip(free, low, high)

    return solve


def ball(radius):
    def solve(*problem):
        x = box()(*problem)
        return x * min(1, radius / max(np.linalg.norm(x), 1e-300))

    return solve


def simplex(total, upper=np.inf, exactly=True):
    def solve(linear, weight, centre, l1, l2, part):
        y = (weight * centre - linear - l1) / (weight + l2)
        low, high = y.min() - total, y.max()
        for _ in range(64):
            middle = (low + high) / 2
            over = np.clip(y - middle, 0, upper).sum() > total
            low, high = (middle, high) if over else (low, middle)
        return np.clip(y - (high if exactly else max(high, 0)), 0, upper)

    return solve


def entropy(total):
    def solve(linear, weight, centre, l1, l2, part):
        x = centre * np.exp(-(linear - linear.min()) / weight)
        return total * x / x.sum()

    return solve


def product(sets, size):
    """Sets of `size` coordinates each. A part holds whole sets."""

    def solve(linear, weight, centre, l1, l2, part):
        own = sets[part.start // size : part.stop // size]
        pieces = zip(own, linear.reshape(-1, size), centre.reshape(-1, size), strict=True)
        return np.concatenate([one(g, weight, c, l1, l2, slice(None)) for one, g, c in pieces])

    return solve


def mirror_descent(gradient, x0, solve, penalty, parts, steps):
    """(RB-SSMD) of Majlesinasab, Yousefian and Pourhabib. Return x_0, ..., x_T."""
    iterates = [x0]
    for t, (part, step) in enumerate(zip(parts, steps, strict=True)):
        x = iterates[-1].copy()
        l1, l2 = step * np.array(penalty)
        x[part] = solve(step * gradient(x, t)[part], 1, x[part], l1, l2, part)
        iterates.append(x)
    return np.array(iterates)


def sbda_u(gradient, x0, solve, penalty, blocks, drawn, alpha, gamma):
    """Algorithm 1 of Deng, Lan and Rangarajan. Return x_0, ..., x_T and its output."""
    n, iterates = len(blocks), [x0]
    total, ell = np.zeros(len(x0)), np.zeros(n)
    for t, i in enumerate(drawn):
        x, part = iterates[-1].copy(), blocks[i]
        ell[i] += alpha(t)
        total[part] += alpha(t) * gradient(x, t)[part]
        l1, l2 = ell[i] * np.array(penalty)
        x[part] = solve(total[part], gamma(t, i), x0[part], l1, l2, part)
        iterates.append(x)
    weights = [alpha(t - 1) - (n - 1) / n * alpha(t) for t in range(1, len(drawn) + 1)]
    return np.array(iterates), np.average(iterates[1:], axis=0, weights=weights)


def sbda_r(gradient, x0, solve, blocks, drawn, p, gamma):
    """Their Algorithm 2, with alpha_t = 1."""
    iterates, total = [x0], np.zeros(len(x0))
    for t, i in enumerate(drawn):
        x, part = iterates[-1].copy(), blocks[i]
        total[part] += gradient(x, t)[part] / p[i]
        x[part] = solve(total[part], gamma(t, i) / p[i], x0[part], 0, 0, part)
        iterates.append(x)
    return np.array(iterates), np.mean(iterates, axis=0)


def ac_sa(gradient, x0, solve, penalty, mu, gamma, n_steps):
    """AC-SA of Ghadimi and Lan. Return the points x^md, and the last x and x^ag.

    With mu > 0 the divergence must be quadratic, so that two of them add up to one.
    """
    x, aggregate, queries, whole = x0, x0, [], slice(0, len(x0))
    for k in range(1, n_steps + 1):
        a, g = 2 / (k + 1), gamma(k)
        middle = (1 - a) * (mu + g) * aggregate + a * ((1 - a) * mu + g) * x
        middle /= g + (1 - a**2) * mu
        centre = (a * mu * middle + ((1 - a) * mu + g) * x) / (mu + g)
        l1, l2 = a * np.array(penalty)
        x = solve(a * gradient(middle, k - 1), mu + g, centre, l1, l2, whole)
        aggregate = a * x + (1 - a) * aggregate
        queries.append(middle)
    return np.array(queries), x, aggregate


def assert_near(actual, expected, atol, rtol=1e-7):
    """`assert_allclose`, which is slow, for tests that compare after every step."""
    if not np.all(np.abs(np.subtract(actual, expected)) <= atol + rtol * np.abs(expected)):
        np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)

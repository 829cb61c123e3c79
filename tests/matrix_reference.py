"""Chapter 3 of Majlesinasab's dissertation in plain NumPy. Nothing here uses mirrorstep."""

import cvxpy as cp
import numpy as np
from scipy.linalg import expm, logm


def hermitian(rng, n, is_complex=False):
    A = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if is_complex else 0)
    return (A + A.conj().T) / 2


def density(rng, n, is_complex=False, trace=1.0):
    return to_primal(hermitian(rng, n, is_complex), trace)


def to_primal(Y, trace=1.0, at_most=False):
    X = expm(Y)
    return X if trace is None else trace * X / (np.trace(X).real + at_most)


def to_dual(X, trace=1.0, at_most=False):
    return logm(X) - (np.log(trace - np.trace(X).real) * np.eye(len(X)) if at_most else 0)


def m_mdis(subgradients, X0, steps, *kind):
    """Algorithm 2. Return X_0, ..., X_T."""
    Y, iterates = to_dual(X0, *kind), [X0]
    for step in steps:
        U = iterates[-1]
        for subgradient in subgradients:
            Y = Y - step * subgradient(U)
            U = to_primal(Y, *kind)
        iterates.append(U)
    return iterates


def a_m_smd(mapping, X0, steps, traces, at_most=False, movers=None):
    """Algorithm 3, with (3.29) corrected, for len(steps) - 1 steps. Return the last and mean."""
    X, mean, total = list(X0), list(X0), steps[0]
    Y = [to_dual(x, p, at_most) for x, p in zip(X0, traces, strict=True)]
    for t in range(len(steps) - 1):
        F = mapping(list(X))
        for i in range(len(X)) if movers is None else [movers[t]]:
            Y[i] = Y[i] - steps[t] * F[i]
            X[i] = to_primal(Y[i], traces[i], at_most)
        pairs, weight = zip(mean, X, strict=True), steps[t + 1]
        mean = [(total * old + weight * new) / (total + weight) for old, new in pairs]
        total += weight
    return X, mean


def gap_by_cvxpy(Xs, Fs, traces, at_most):
    """(3.45)"""
    total = 0
    for X, F, trace in zip(Xs, Fs, traces, strict=True):
        Z = cp.Variable(X.shape, hermitian=len(X) > 1)
        size = cp.real(cp.trace(Z + 0j * X))
        constraints = [Z >> 0, size <= trace if at_most else size == trace]
        goal = cp.Maximize(cp.real(cp.trace((X - Z) @ F)))
        total += cp.Problem(goal, constraints).solve(cp.SCS, eps=1e-9)
    return total


def received(channels, Xs, i, skip=None):
    paths = [(row[i], X) for j, (row, X) in enumerate(zip(channels, Xs, strict=True)) if j != skip]
    signals = [H @ X @ H.conj().T for H, X in paths if H is not None]
    return np.eye(len(channels[i][i])) + sum(signals)


def mimo_mapping(channels, Xs):
    direct = [row[i] for i, row in enumerate(channels)]
    return [
        -H.conj().T @ np.linalg.solve(received(channels, Xs, i), H) for i, H in enumerate(direct)
    ]


def rate(channels, Xs, i):
    with_own, without = received(channels, Xs, i), received(channels, Xs, i, skip=i)
    # Not `slogdet`, which on ARM warns of a division by zero for a complex identity matrix.
    return np.log(np.linalg.eigvalsh(with_own)).sum() - np.log(np.linalg.eigvalsh(without)).sum()


def water_filling(channels, Xs, i, power):
    """Link i's best response."""
    H = channels[i][i]
    gains, beams = np.linalg.eigh(H.conj().T @ np.linalg.solve(received(channels, Xs, i, i), H))
    floors = 1 / np.maximum(gains, 1e-30)
    level = min((power + floors[k:].sum()) / len(floors[k:]) for k in range(len(floors)))
    return (beams * np.maximum(level - floors, 0)) @ beams.conj().T

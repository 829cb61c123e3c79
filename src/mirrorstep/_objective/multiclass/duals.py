"""Making dual variables feasible: on the simplex, and with a mean of zero under free intercepts.

Only `on_simplex` is part of a proof. What is left of the mean is measured, and paid for.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._utils.types import Floats, Integers
from ..duality import plain_error
from ..linalg import factorise
from .losses import own_class, row_sums

# With more classes than this, no matrix with a row and a column for each is formed.
MOST_COUPLED = 1024


def probabilities(codes: Integers, dual_coef: Floats) -> Floats:
    p = -dual_coef
    p[own_class(codes)] += 1
    return p


def on_simplex(codes: Integers, p: Floats) -> Floats:
    """Return the other classes' probabilities, whose exact sum in each row is below 1."""
    others = np.fmax(p, 0)
    others[own_class(codes)] = 0
    most, mass = 1 - 4 * plain_error(p.shape[1]), row_sums(others)
    if len(over := np.flatnonzero(mass > most)):
        others[over] = np.nan_to_num(others[over] * (most / mass[over, None]))
    return others


def as_dual_coef(codes: Integers, others: Floats) -> Floats:
    dual_coef = -others
    dual_coef[own_class(codes)] = row_sums(others)
    return dual_coef


def shifted(p: Floats, shifts: Floats) -> Floats:
    """Return p after its softmax's scores have moved by `shifts`, to first order.

    It stays on the simplex if no shift exceeds 1/2. A row at a vertex does not move.
    """
    mean = p @ shifts if shifts.ndim == 1 else row_sums(p * shifts)
    return np.asarray(p * (1 + (shifts - mean[:, None])))


def laplacian(couplings: Floats) -> Floats:
    """Return  diag(a) - a a^T / sum(a),  given the last term; or a sum of such. Nothing cancels."""
    matrix = -couplings
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, -row_sums(matrix))
    return matrix


class ClassSums(NamedTuple):
    dual_sums: Floats  # the mean of u: each class's share of the rows, less its mean probability
    couplings: Floats  # the mean of p p^T; empty if there are too many classes

    @classmethod
    def of(cls, codes: Integers, row_weights: Floats, dual_coef: Floats) -> Self:
        if dual_coef.shape[1] > MOST_COUPLED:
            return cls(row_weights @ dual_coef, np.zeros(0))
        scaled = probabilities(codes, dual_coef) * np.sqrt(row_weights)[:, None]
        return cls(row_weights @ dual_coef, scaled.T @ scaled)


class Balance(NamedTuple):
    """How each row's probabilities move, so that their mean is the classes' shares.

    First they take a Newton step in the intercepts, which costs the bound nothing to first order.
    Then classes that are still over their share are cut, and those under theirs get what is freed.
    """

    shifts: Floats
    cuts: Floats
    parts: Floats  # of what is freed

    @classmethod
    def of(cls, sums: ClassSums, shares: Floats) -> Self:
        lacking, shifts = sums.dual_sums, np.zeros(len(shares))
        if len(sums.couplings):
            # By the maximum principle, this much damping keeps each shift within 1/2.
            hessian = laplacian(sums.couplings)
            shifts = factorise(np.asfortranarray(hessian + np.diag(2 * np.abs(lacking))))(lacking)
            shifts = np.nan_to_num(shifts).clip(-0.5, 0.5)
            lacking = lacking - hessian @ shifts
        weighted, excess = shares > 0, np.maximum(-lacking, 0)
        cuts = np.where(weighted, excess / np.where(weighted, shares + excess, 1), 1)
        parts = np.maximum(lacking, 0) * weighted
        return cls(shifts, cuts, parts / parts.sum() if parts.any() else shares)

    def apply(self, p: Floats) -> Floats:
        p = shifted(p, self.shifts)
        freed = p @ self.cuts
        p *= 1 - self.cuts
        p += np.outer(freed, self.parts)
        return p

"""The losses over all classes: multinomial, and Crammer and Singer's.

For the scores z and the true class y, each is the greatest value of  dual_loss(p) + <p, z> - z_y
over the points p of the simplex. A row's dual variable is u = e_y - p. A proof reads only the other
classes' probabilities, `others`, in which the true class's entry is zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ..._utils.types import Floats, Integers


def own_class(codes: Integers) -> tuple[Integers, Integers]:
    """Return the index of each row's true class, in an array with a column for each class."""
    return np.arange(len(codes)), codes


def row_sums(array: Floats) -> Floats:
    """For short rows, BLAS is several times as quick as a reduction."""
    return array @ np.ones(array.shape[1])


def worst_differences(codes: Integers, scores: Floats) -> Floats:
    """Return the greatest score of another class, less the true class's."""
    own, others = own_class(codes), scores.copy()
    others[own] = -np.inf
    return np.asarray(others[own_class(others.argmax(axis=1))] - scores[own])


class MulticlassLoss(ABC):
    """`scores` have a row for each row of X, and `codes` give the column of its true class."""

    smooth: ClassVar[bool]

    @abstractmethod
    def value(self, codes: Integers, scores: Floats) -> Floats:
        """It is good to a few roundings for each class, given the differences of the scores."""

    @abstractmethod
    def dual_loss(self, others: Floats) -> Callable[[float], Floats]:
        """Return the function from a multiple of `others` to each row's dual loss."""

    @abstractmethod
    def curvatures(self, p: Floats, mu: float) -> Floats:
        """Return the a for which  diag(a) - a a^T / sum(a)  is a row's Hessian in its scores.

        A kink is smoothed by `mu`.
        """

    @abstractmethod
    def null_intercepts(self, shares: Floats) -> Floats:
        """Return about the best intercepts without weights, for classes of these shares."""


class MultinomialLoss(MulticlassLoss):
    """logsumexp(z) - z_y, whose dual loss is the entropy."""

    smooth = True

    def value(self, codes: Integers, scores: Floats) -> Floats:
        best = own_class(scores.argmax(axis=1))
        terms = np.exp(scores - scores[best][:, None])
        terms[best] = 0
        return np.asarray(scores[best] - scores[own_class(codes)] + np.log1p(row_sums(terms)))

    def dual_loss(self, others: Floats) -> Callable[[float], Floats]:
        logs = np.log(np.maximum(others, np.finfo(float).tiny))
        entropy, mass = -np.einsum("ij,ij->i", others, logs), row_sums(others)

        def at(scale: float) -> Floats:
            of_others = scale * (entropy - mass * np.log(scale))
            return np.asarray(of_others - (1 - scale * mass) * np.log1p(-scale * mass))

        return at

    def curvatures(self, p: Floats, mu: float) -> Floats:
        return p

    def null_intercepts(self, shares: Floats) -> Floats:
        """A class without weight has no best intercept, and gets one that is low enough."""
        return np.log(np.maximum(shares, 1e-30))


class CrammerSingerLoss(MulticlassLoss):
    """max_k (z_k + [k != y]) - z_y, whose dual loss is 1 - p_y."""

    smooth = False

    def value(self, codes: Integers, scores: Floats) -> Floats:
        return np.maximum(1 + worst_differences(codes, scores), 0)

    def dual_loss(self, others: Floats) -> Callable[[float], Floats]:
        mass = row_sums(others)
        return lambda scale: scale * mass

    def curvatures(self, p: Floats, mu: float) -> Floats:
        return (p > 1e-14) / mu  # the true class's is found by subtraction

    def null_intercepts(self, shares: Floats) -> Floats:
        return np.where(shares > 0, shares > 0.5, -2.0)


MULTICLASS = {"multinomial": MultinomialLoss(), "crammer_singer": CrammerSingerLoss()}

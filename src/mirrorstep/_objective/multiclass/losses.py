"""The losses over all classes: multinomial, and Crammer and Singer's."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import logsumexp

from ..._utils.types import Floats, Integers


class MulticlassLoss(ABC):
    """`scores` have a row for each row of X, and `codes` give the column of its true class."""

    @abstractmethod
    def value(self, codes: Integers, scores: Floats) -> Floats: ...


class MultinomialLoss(MulticlassLoss):
    def value(self, codes: Integers, scores: Floats) -> Floats:
        return np.asarray(logsumexp(scores, axis=1) - scores[np.arange(len(codes)), codes])


class CrammerSingerLoss(MulticlassLoss):
    def value(self, codes: Integers, scores: Floats) -> Floats:
        own = np.arange(len(codes)), codes
        margins = scores - scores[own][:, None] + 1
        margins[own] = 0
        return np.asarray(margins.max(axis=1))


MULTICLASS = {"multinomial": MultinomialLoss(), "crammer_singer": CrammerSingerLoss()}

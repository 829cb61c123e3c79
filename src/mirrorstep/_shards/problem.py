"""The objective over all the rows, and each shard's part of it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._fitting.options import Options
from .._kernels.linear.certificate import accurate_dot
from .._objective.losses import Loss
from .._objective.problem import Problem
from .._objective.statistics import centred_norms, drop_rounding
from .._objective.targets import ClassWeight, Labels, encode_labels
from .._utils.cached import cached
from .._utils.types import Floats
from .shard import Shard
from .statistics import Census


@dataclass(frozen=True)
class Goal:
    """What every shard must know. It is the size of one model, and travels once."""

    loss: Loss
    l1: float
    l2: float
    fit_intercept: bool
    labels: NDArray[Any] | None  # all that occur, ascending
    # Each of those as if it were one row, with its class and its share of all the weight.
    encoded: Labels
    share_per_weight: Floats  # for each
    centre: Floats  # the mean row; zero without an intercept

    @classmethod
    def of(cls, census: Census, options: Options, alpha: float, class_weight: ClassWeight) -> Self:
        totals = census.label_weights()
        if census.labels is None:
            encoded = Labels(None, np.zeros(1), np.sign(totals), float(totals[0]))
            encoded.require_weight()
        else:
            encoded = encode_labels(census.labels, len(totals), totals, class_weight)
        return cls(
            options.loss,
            *options.strengths(alpha),
            options.fit_intercept,
            census.labels,
            encoded,
            encoded.shares / np.where(totals > 0, totals, 1),
            census.columns.mean * options.fit_intercept,
        )

    @property
    def n_features(self) -> int:
        return len(self.centre)

    @property
    def penalised(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    @cached
    def centre_norm(self) -> float:
        """Its square, for dual ascent, which cannot centre the rows under an L1 part."""
        return 0 if self.l1 else accurate_dot(self.centre, self.centre)


@dataclass(frozen=True)
class Sizes:
    """The scales from which solvers take their first guesses. No proof depends on them."""

    n_rows: int
    row_length: float  # the entries of a row, on average
    variances: Floats  # about the centre; exactly zero for a column that repeats the intercept
    baseline: float  # a first intercept
    stiffness: float
    usual_loss: float
    typical: float  # a row's squared length, as dual ascent sees it

    @classmethod
    def of(cls, census: Census, goal: Goal) -> Self:
        (mean, variances), loss = census.columns, goal.loss
        squares = variances + mean * mean
        variances = drop_rounding(variances, mean, census.n_weighted)
        level, variance = (float(moment[0]) for moment in census.targets)
        baseline = level * (goal.fit_intercept and not loss.one_sided)
        spread = (variance + (level - baseline) ** 2) ** 0.5
        residual = spread if spread > 1e-15 * abs(level) else abs(level) or 1
        residual = 1 if loss.one_sided else residual
        return cls(
            census.n_weighted,
            census.n_entries / census.n_rows,
            variances if goal.fit_intercept else squares,
            baseline,
            loss.stiffness(residual),
            loss.usual(residual),
            float(np.sum(variances if goal.centre_norm else squares)),
        )


class Part:
    """A shard under a goal. Its shares are fractions of the weight of all the shards."""

    def __init__(self, shard: Shard, goal: Goal, n_threads: int = 1) -> None:
        self.goal, self.n_threads = goal, n_threads
        self.rows = shard.rows(n_threads, goal.n_features)
        if shard.labels is None or goal.labels is None:
            self.labels = Labels(None, shard.values, shard.weights * goal.share_per_weight, 0)
        else:
            places = np.searchsorted(goal.labels, shard.labels)[shard.values]
            shares = shard.weights * goal.share_per_weight[places]
            self.labels = Labels(goal.encoded.classes, goal.encoded.values[places], shares, 0)

    def problem(self, k: int) -> Problem:
        goal, labels = self.goal, self.labels
        terms = goal.loss, goal.l1, goal.l2, goal.fit_intercept, self.n_threads
        return Problem(self.rows, labels.targets(k), labels.shares, *terms)

    @cached
    def centring(self) -> tuple[Floats, Floats]:
        """The centred rows' squared lengths, and the rows' products with the centre."""
        goal, norms = self.goal, self.rows.squared_norms
        if not goal.centre_norm:
            return norms, np.zeros(len(norms))
        along_centre = self.problem(0).multiply(goal.centre)
        return centred_norms(norms, along_centre, goal.centre_norm), along_centre

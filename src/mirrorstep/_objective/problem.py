"""One problem with one score for each row; and passes over its rows, wherever those are."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels.core.rows import Rows
from .._kernels.linear.losses import feasible_duals
from .._utils.types import Floats, Integers
from .losses import Loss
from .penalties import Penalty
from .products import add_up, matvecs
from .statistics import DataStats, TargetStats

T = TypeVar("T")
EMPTY: Floats = np.zeros(0)
NO_COLUMNS: Integers = np.zeros(0, np.intp)


@dataclass(frozen=True)
class ProblemSpec:
    """Minimise  sum_i row_weight_i loss(target_i, <w, x_i> + b) + penalty(w),  less the rows."""

    loss: Loss
    penalty: Penalty
    fit_intercept: bool
    target_stats: TargetStats | None  # None for a classifier

    @property
    def initial_intercept(self) -> float:
        return self.target_stats.mean if self.target_stats and self.fit_intercept else 0.0

    @property
    def target_scale(self) -> float:
        """How far a typical score has to travel from the initial intercept."""
        if self.target_stats is None:
            return 1
        stats, size = self.target_stats, abs(self.initial_intercept)
        spread = stats.mean_deviation if self.fit_intercept else stats.mean_size
        return spread if spread > 1e-15 * size else size or 1

    @property
    def inverse_curvature(self) -> float:
        return self.loss.inverse_curvature(self.target_scale)

    @property
    def null_loss(self) -> float:
        return self.loss.null_loss(self.target_scale)

    def condition_over_n(self, stats: DataStats) -> float:
        """Return the condition number |x|^2 / (l2 gamma) of a typical row, over the number of rows.

        That is how far a row's dual variable moves its own score, in units of the target scale.
        SDCA's epochs grow with it. It centres the rows unless there is an L1 part.
        """
        if self.penalty.l2 == 0:
            return math.inf
        centred = not self.penalty.l1
        return stats.norm_over_n(centred) / self.penalty.l2 / self.inverse_curvature


@dataclass(frozen=True)
class Problem(ProblemSpec):
    """The problem on all its rows, or on one shard of them."""

    rows: Rows
    targets: Floats  # 1 or -1 for a classifier
    row_weights: Floats  # non-negative, and summing to 1 over all the shards
    n_threads: int = 1  # that may work on it together

    def matvec(self, coef: Floats) -> Floats:
        """Return `X @ coef`."""
        return matvecs(self.rows, [coef], self.n_threads).ravel()

    def rmatvec(self, factors: Floats) -> Floats:
        """Return `factors @ X`."""
        rows = self.rows
        return add_up(rows, partial(rows.rmatvec, factors), rows.n_rows, self.n_threads)

    def XTu(self, dual_coef: Floats) -> Floats:
        """Return sum_i row_weight_i u_i x_i. At the optimum, it is a subgradient of the penalty."""
        return self.rmatvec(self.row_weights * dual_coef)

    def clip_duals(self, dual_coef: Floats) -> Floats:
        """Return a copy that lies in the loss's dual range."""
        return feasible_duals(self.loss, self.targets, self.row_weights, dual_coef, False)

    def balance_duals(self, dual_coef: Floats) -> Floats:
        """The same, but with a mean of zero if there is an intercept. It needs all the rows."""
        weights = self.row_weights
        return feasible_duals(self.loss, self.targets, weights, dual_coef, self.fit_intercept)


class Point(NamedTuple):
    """A model, and a dual variable for each row if they are at hand."""

    coef: Floats
    intercept: float
    dual_coef: Floats | None = None


# A function of some rows and their dual variables, whose results for several shards add up.
RowPass = Callable[[Problem, Floats], Any]
# A computation that sees no rows. It yields passes, and is sent their sums over all the rows.
Passes = Generator[RowPass, Any, T]


def run_passes(passes: Passes[T], problem: Problem, dual_coef: Floats = EMPTY) -> T:
    """Run the computation on rows in memory, which are a single shard."""
    result = None
    while True:
        try:
            result = passes.send(result)(problem, dual_coef)
        except StopIteration as end:
            answer: T = end.value
            return answer

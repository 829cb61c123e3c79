"""One problem with a score for each class; and passes over its rows, a block at a time.

A model is a matrix with a column for each class: a row for each feature, and last the intercepts.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..._kernels.core.rows import Rows
from ..._kernels.multiclass import envelope, wide
from ..._utils.cached import cached
from ..._utils.simd import instruction_set
from ..._utils.sums import add
from ..._utils.threads import over_rows, stop_if_abandoned, worth_using
from ..._utils.types import Floats, Integers
from ..penalties import Penalty
from ..problem import ProblemSpec
from ..targets import Targets
from .losses import MulticlassLoss

T = TypeVar("T")
# A block has at most so many scores, and so many entries of a dense X, to stay in the cache.
BLOCK_SCORES, BLOCK_ENTRIES = 1 << 15, 1 << 21
FEWEST_BLOCK_ROWS = 32


@dataclass(frozen=True)
class MulticlassSpec(ProblemSpec):
    """`loss` is the loss's form for two classes, and `penalty` that of one class's weights."""

    multiclass_loss: MulticlassLoss
    shares: Floats  # each class's part of the rows' weight

    @property
    def n_classes(self) -> int:
        return len(self.shares)

    @property
    def inverse_curvature(self) -> float:
        """A row's curvature is shared out among the classes."""
        return super().inverse_curvature * self.n_classes / 2

    @cached
    def matrix_penalty(self) -> Penalty:
        """That of all the weights, flattened."""
        factors = self.penalty.factors
        return replace(self.penalty, factors=None if factors is None else self.repeated(factors))

    def repeated(self, by_feature: Floats) -> Floats:
        return np.repeat(by_feature, self.n_classes)

    def null_model(self, n_features: int) -> Floats:
        model = np.zeros((n_features + 1, self.n_classes))
        if self.fit_intercept:
            model[-1] = self.multiclass_loss.null_intercepts(self.shares)
        return model


@dataclass(frozen=True)
class LabelledRows:
    """All the rows, or one shard of them."""

    rows: Rows
    codes: Integers  # each row's class; any, if it has no weight
    row_weights: Floats  # summing to 1 over all the shards
    n_classes: int
    n_threads: int = 1

    @classmethod
    def of(cls, rows: Rows, targets: Targets, n_threads: int) -> Self:
        codes = np.maximum(targets.values, 0).astype(np.int64, copy=False)
        return cls(rows, codes, targets.row_weights, targets.n_problems, n_threads)

    def add_up(
        self, work: Callable[["RowBlock"], T], transposed: bool = False, order: int = 0
    ) -> "PassSums[T]":
        """Return the sum of `work` over the blocks. If `transposed`, it may call `RowBlock.add`.

        If it returns a square matrix, a block has at least as many rows as that matrix's `order`.
        """
        rows, n_classes = self.rows, self.n_classes
        size = BLOCK_SCORES // n_classes
        size = size if rows.sparse else min(size, BLOCK_ENTRIES // rows.n_features)
        size = max(size, order, FEWEST_BLOCK_ROWS)

        def part(start: int, stop: int) -> PassSums[T]:
            totals = wide.new_weights(rows.n_features * transposed, n_classes, np.float64)
            blocks = [slice(first, min(first + size, stop)) for first in range(start, stop, size)]
            sums = reduce(add, (work(RowBlock(self, block, totals)) for block in blocks))
            return PassSums(sums, totals[:, :n_classes], len(blocks))

        # Each thread has totals of its own to clear and to add in.
        most = rows.n_entries // (4 * rows.n_features) if transposed else rows.n_rows
        n_threads = worth_using(min(self.n_threads, most, rows.n_rows), rows.n_entries * n_classes)
        return reduce(add, over_rows(part, rows.n_rows, n_threads))

    def table(self, model: Floats) -> Floats:
        """Return the model as `RowBlock.scores` needs it."""
        if self.n_classes % 4 == 0:
            return np.ascontiguousarray(model)
        table = wide.new_weights(len(model), self.n_classes, np.float64)
        table[:, : self.n_classes] = model
        return table


class PassSums(NamedTuple, Generic[T]):
    sums: T
    XTu: Floats  # what the blocks have added; a row for each feature
    n_blocks: int


class RowBlock:
    """Consecutive rows."""

    def __init__(self, data: LabelledRows, span: slice, totals: Floats) -> None:
        stop_if_abandoned()
        self.rows, self.span, self.n_classes = data.rows, span, data.n_classes
        self.codes, self.row_weights, self._totals = (
            data.codes[span],
            data.row_weights[span],
            totals,
        )

    def scores(self, table: Floats) -> Floats:
        span = self.span.start, self.span.stop
        scores = wide.scores_of(self.rows, table[:-1], self.n_classes, *span)
        scores += table[-1, : self.n_classes]
        return scores

    def add(self, dual_coef: Floats) -> Floats:
        """Add these rows' part of XTu to the totals, and return their part of the mean of u."""
        factors = self.row_weights[:, None] * dual_coef
        wide.add_rows(self.rows, factors, self.span.start, self._totals)
        return self.row_weights @ dual_coef

    def derivatives(self, scores: Floats, multipliers: Floats, mu: float) -> tuple[Floats, Floats]:
        """`_kernels/multiclass/envelope.pyx` says what they are. `multipliers` are of all rows."""
        own = multipliers[self.span] if mu else scores
        avx2 = instruction_set() == "avx2"
        return envelope.derivatives(self.codes, self.row_weights, scores, own, mu, avx2)


# As in `../problem.py`. A pass may change the dual variables only if its solver says so.
MulticlassPass = Callable[[LabelledRows, Floats], Any]
MulticlassPasses = Generator[MulticlassPass, Any, T]

"""What is known of some rows without reading them again. The summaries of two shards add up."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._objective.statistics import ColumnStats, DataStats, TargetStats
from .._objective.targets import merge_classes
from .._utils.memory import require_weights
from .._utils.types import Floats
from .shard import Shard


@dataclass(frozen=True)
class Summary:
    n_rows: int
    n_entries: int
    labels: NDArray[Any] | None  # ascending; None for a regression
    # Each label's total weight, or all of it under None. Fractions add up without rounding.
    weights: dict[Any, Fraction]
    weighted: Counter[Any]  # likewise, the rows that have any weight
    # Both are weighted by the sample weights.
    columns: ColumnStats
    targets: TargetStats
    uses_first_column: bool
    float32: bool
    ordered: bool  # whether every row's columns ascend, so that none repeats

    @classmethod
    def of(cls, shard: Shard) -> Self:
        rows, weights = shard.rows(), shard.weights
        require_weights(8, rows.n_features)
        totals = _label_weights(shard)
        row_weights = weights / (_as_float(sum(totals.values(), Fraction())) or 1)
        codes = np.zeros(rows.n_rows, int) if shard.labels is None else shard.values
        counts = np.bincount(codes[weights > 0], minlength=len(totals))
        return cls(
            rows.n_rows,
            rows.n_entries,
            shard.labels,
            totals,
            Counter(dict(zip(totals, counts.tolist(), strict=True))),
            ColumnStats.of(rows, row_weights, centred=True),
            TargetStats.of(np.require(shard.values, np.float64, ["C", "A"]), row_weights),
            not rows.sparse or not shard.X.indices.all(),
            shard.float32,
            rows.n_unordered == 0,
        )

    @property
    def n_features(self) -> int:
        return len(self.columns.centre)

    @property
    def n_weighted(self) -> int:
        return self.weighted.total()

    @property
    def weight(self) -> Fraction:
        return sum(self.weights.values(), Fraction())

    def label_weights(self) -> Floats:
        """Return the total weight of each of `labels`, or of all rows."""
        labels = [None] if self.labels is None else self.labels.tolist()
        _as_float(self.weight)
        return np.array([float(self.weights[label]) for label in labels])

    def matches(self, other: Self) -> bool:
        """Whether both seem to be of the same rows, summed in whatever order."""
        counts = [(each.n_rows, each.n_entries, each.weights) for each in (self, other)]
        width = max(self.n_features, other.n_features)
        ours, theirs = self.columns.widened(width), other.columns.widened(width)
        sizes = np.hypot(ours.centre, np.sqrt(ours.variances))
        return (
            counts[0] == counts[1]
            and not (np.abs(ours.centre - theirs.centre) > 1e-9 * sizes).any()
            and not abs(self.targets.mean - other.targets.mean) > 1e-9 * self.targets.mean_size
        )

    def widened(self, n_features: int) -> Self:
        return replace(self, columns=self.columns.widened(max(n_features, self.n_features)))

    def __add__(self, other: Self) -> Self:
        weights = self.weights | {
            label: self.weights.get(label, 0) + weight for label, weight in other.weights.items()
        }
        part = float(other.weight / (self.weight + other.weight or 1))
        labels = self.labels
        if labels is not None and other.labels is not None:
            labels = merge_classes(labels, other.labels)
        return type(self)(
            self.n_rows + other.n_rows,
            self.n_entries + other.n_entries,
            labels,
            weights,
            self.weighted + other.weighted,
            self.columns.blend(other.columns, part),
            self.targets.blend(other.targets, part),
            self.uses_first_column or other.uses_first_column,
            self.float32 or other.float32,
            self.ordered and other.ordered,
        )


class ShardedStats(DataStats):
    def __init__(self, summary: Summary, fit_intercept: bool) -> None:
        counts = summary.n_rows, summary.n_weighted, summary.n_entries, summary.n_features
        super().__init__(*counts, summary.float32)
        self.ordered = summary.ordered
        self._columns = summary.columns if fit_intercept else summary.columns.uncentred()

    def _measure_columns(self) -> ColumnStats:
        return self._columns

    def mean_square(self, centred: bool) -> float:
        """Return the mean of the rows' squared lengths."""
        return float(np.sum((self.columns if centred else self.columns.uncentred()).variances))

    def norm_over_n(self, centred: bool) -> float:
        return self.mean_square(centred) / self.n_weighted


def _label_weights(shard: Shard) -> dict[Any, Fraction]:
    if shard.labels is None:
        return {None: _total(shard.weights)}
    counts = np.bincount(shard.values, minlength=len(shard.labels))
    if (shard.weights == 1).all():
        totals = map(Fraction, counts.tolist())
    else:
        order = np.argsort(shard.values, kind="stable")
        totals = map(_total, np.split(shard.weights[order], counts.cumsum()[:-1]))
    return dict(zip(shard.labels.tolist(), totals, strict=True))


def _total(weights: Floats) -> Fraction:
    try:
        return Fraction(math.fsum(weights))
    except OverflowError:
        return Fraction(2**1024)


def _as_float(weight: Fraction) -> float:
    if weight and not 1e-250 < weight < 1e250:
        raise ValueError("the sample weights are too large or small to add up: rescale them")
    return float(weight)

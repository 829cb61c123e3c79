"""What is known of some rows without reading them again. The summaries of two shards add up."""

import math
import sys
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
from .shard import Shard, check_alike


@dataclass(frozen=True)
class LabelTotals:
    """Of multi-label data. Labels that no row has take no room."""

    n_labels: int
    counts: Counter[int]  # of the rows that have each label, and any weight
    weights: Counter[int]  # of those rows
    sparse: bool  # whether they were given as a sparse matrix

    @classmethod
    def of(cls, shard: Shard) -> Self:
        indicator = shard.values
        weights = np.repeat(shard.weights, np.diff(indicator.indptr))
        labels, places = np.unique(indicator.indices[weights > 0], return_inverse=True)
        sums = np.bincount(places), np.bincount(places, weights[weights > 0])
        counts, totals = (
            Counter(dict(zip(labels.tolist(), x.tolist(), strict=True))) for x in sums
        )
        return cls(indicator.shape[1], counts, totals, shard.sparse_labels)

    def __add__(self, other: Self) -> Self:
        n_labels = max(self.n_labels, other.n_labels)
        totals = self.counts + other.counts, self.weights + other.weights
        return type(self)(n_labels, *totals, self.sparse or other.sparse)


@dataclass(frozen=True)
class Summary:
    n_rows: int
    n_entries: int
    labels: NDArray[Any] | None  # ascending; None for a regression or multi-label data
    # Each label's total weight, or all of it under None. Fractions add up without rounding.
    weights: dict[Any, Fraction]
    weighted: Counter[Any]  # likewise, the rows that have any weight
    # Both are weighted by the sample weights.
    columns: ColumnStats
    targets: list[TargetStats]  # for each column of y; none for multi-label data
    uses_first_column: bool
    float32: bool
    ordered: bool  # whether every row's columns ascend, so that none repeats
    form: str  # of y, as a `Shard` has it
    label_totals: LabelTotals | None

    @classmethod
    def of(cls, shard: Shard) -> Self:
        rows, weights = shard.rows(), shard.weights
        require_weights(8, rows.n_features)
        totals = _label_weights(shard)
        row_weights = weights / (_as_float(sum(totals.values(), Fraction())) or 1)
        codes = np.zeros(rows.n_rows, int) if shard.labels is None else shard.values
        counts = np.bincount(codes[weights > 0], minlength=len(totals))
        columns = [] if shard.multilabel else shard.values.reshape(rows.n_rows, -1).T
        return cls(
            rows.n_rows,
            rows.n_entries,
            shard.labels,
            totals,
            Counter(dict(zip(totals, counts.tolist(), strict=True))),
            ColumnStats.of(rows, row_weights, centred=True),
            [TargetStats.of(np.require(y, np.float64, ["C", "A"]), row_weights) for y in columns],
            not rows.sparse or not shard.X.indices.all(),
            shard.float32,
            rows.n_unordered == 0,
            shard.form,
            LabelTotals.of(shard) if shard.multilabel else None,
        )

    @property
    def n_outputs(self) -> int:
        """The columns of y."""
        return self.label_totals.n_labels if self.label_totals else len(self.targets)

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

    def label_sides(self) -> Floats | None:
        """Return the part of the weight that lacks each label, and that has it, side by side."""
        if (totals := self.label_totals) is None:
            return None
        labels, (positive, counts) = list(totals.counts), np.zeros((2, totals.n_labels))
        counts[labels] = [totals.counts[label] for label in labels]
        positive[labels] = [totals.weights[label] for label in labels]
        positive /= _as_float(self.weight)
        sides = np.column_stack([1 - positive, positive]).clip(sys.float_info.min, 1)
        # Only the counts say whether a side is empty, since rounding could hide or invent a weight.
        return np.where(np.column_stack([counts < self.n_weighted, counts > 0]), sides, 0)

    def matches(self, other: Self) -> bool:
        """Whether both seem to be of the same rows, summed in whatever order."""
        counts = [
            (x.n_rows, x.n_entries, x.weights, x.form, x.label_totals and x.label_totals.counts)
            for x in (self, other)
        ]
        targets = zip(self.targets, other.targets, strict=True)
        width = max(self.n_features, other.n_features)
        ours, theirs = self.columns.widened(width), other.columns.widened(width)
        sizes = np.hypot(ours.centre, np.sqrt(ours.variances))
        return (
            counts[0] == counts[1]
            and not (np.abs(ours.centre - theirs.centre) > 1e-9 * sizes).any()
            and not any(abs(x.mean - y.mean) > 1e-9 * x.mean_size for x, y in targets)
        )

    def widened(self, n_features: int, n_labels: int = 0) -> Self:
        if totals := self.label_totals:
            totals = replace(totals, n_labels=max(n_labels, totals.n_labels))
        columns = self.columns.widened(max(n_features, self.n_features))
        return replace(self, columns=columns, label_totals=totals)

    def __add__(self, other: Self) -> Self:
        check_alike(self.form, other.form)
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
            [x.blend(y, part) for x, y in zip(self.targets, other.targets, strict=True)],
            self.uses_first_column or other.uses_first_column,
            self.float32 or other.float32,
            self.ordered and other.ordered,
            self.form,
            self.label_totals and other.label_totals and self.label_totals + other.label_totals,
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

"""What is known of some rows without reading them again. The censuses of two parts add up."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._kernels.linear import hessian as curvature
from .._objective.targets import merge_classes
from .._utils.memory import require_weights
from .._utils.types import Floats
from .shard import Shard


def widen(vector: Floats, width: int) -> Floats:
    return vector if len(vector) == width else np.pad(vector, (0, width - len(vector)))


class Moments(NamedTuple):
    mean: Floats
    variance: Floats

    def matches(self, other: "Moments") -> bool:
        width = max(len(self.mean), len(other.mean))
        mean, variance, other_mean = (widen(v, width) for v in (*self, other.mean))
        return not (np.abs(mean - other_mean) > 1e-9 * np.hypot(mean, np.sqrt(variance))).any()

    def blend(self, other: "Moments", part: float) -> "Moments":
        """Return those of a mixture with this `part` of the other (Chan, Golub and LeVeque)."""
        width = max(len(self.mean), len(other.mean))
        mean, variance, other_mean, other_variance = (widen(v, width) for v in (*self, *other))
        apart = other_mean - mean
        variance = (1 - part) * (variance + part * apart * apart) + part * other_variance
        return Moments(mean + part * apart, variance)


@dataclass(frozen=True)
class Census:
    n_rows: int
    n_entries: int
    labels: NDArray[Any] | None  # ascending; None for a regression
    # Each label's total weight, or all of it under None. Fractions add up without rounding.
    weights: dict[Any, Fraction]
    weighted: Counter[Any]  # likewise, the rows that have any weight
    # Both are weighted by the sample weights.
    columns: Moments
    targets: Moments
    uses_first_column: bool

    @classmethod
    def of(cls, shard: Shard) -> Self:
        rows, weights = shard.rows(), shard.weights
        require_weights(8, rows.n_features)
        totals = _label_weights(shard)
        shares = weights / (_as_float(sum(totals.values(), Fraction())) or 1)
        mean = rows.combine(shares)
        codes = np.zeros(rows.n_rows, int) if shard.labels is None else shard.values
        counts = np.bincount(codes[weights > 0], minlength=len(totals))
        baseline = np.array([shares @ shard.values])
        return cls(
            rows.n_rows,
            rows.n_entries,
            shard.labels,
            totals,
            Counter(dict(zip(totals, counts.tolist(), strict=True))),
            Moments(mean, curvature.diagonal(rows, shares, mean)[0]),
            Moments(baseline, np.array([shares @ (shard.values - baseline) ** 2])),
            not rows.sparse or not shard.X.indices.all(),
        )

    @property
    def n_features(self) -> int:
        return len(self.columns.mean)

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
        pairs = (self.columns, other.columns), (self.targets, other.targets)
        counts = [(each.n_rows, each.n_entries, each.weights) for each in (self, other)]
        return counts[0] == counts[1] and all(ours.matches(theirs) for ours, theirs in pairs)

    def widened(self, n_features: int) -> Self:
        width = max(n_features, self.n_features)
        return replace(self, columns=Moments(*(widen(moment, width) for moment in self.columns)))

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
        )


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

"""The scales of X and y, from which solvers take their first guesses. No proof depends on them.

`TargetStats` and `ColumnStats` are measured in the same way in memory and on a shard, and those of
two shards can be blended.
"""

import math
import sys
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from .._kernels.core.row_cache import RowCache
from .._kernels.core.rows import Rows
from .._kernels.linear import hessian
from .._kernels.linear.certificate import accurate_dot
from .._kernels.linear.coordinate_descent import ColumnCache
from .._utils.cached import cached
from .._utils.simd import instruction_set
from .._utils.types import Floats, Integers
from .products import matvecs

# A rough centre is the mean of about this many rows, which costs far less than a pass.
CENTRE_SAMPLE = 4096
# The scales of the frequent columns are estimated from one row in so many, if that leaves as many.
# It is a prime, so as not to fall in step with a pattern in the rows.
COLUMN_STRIDE = 7
# A row is an outlier if its squared length is this multiple of the 99th percentile.
OUTLIER = 100
# A column-major X of more bytes than the first outgrows the processor's cache. Copies of up to a
# quarter of its rows are then kept, in up to the second number of bytes.
CACHED_BYTES, ROW_CACHE_BYTES = 1 << 24, 1 << 28


def widen(vector: Floats, width: int) -> Floats:
    return vector if len(vector) == width else np.pad(vector, (0, width - len(vector)))


class TargetStats(NamedTuple):
    """Of a regression's y. Absolute deviations, unlike squares, are not ruled by a few outliers."""

    mean: float
    mean_deviation: float
    mean_size: float

    @classmethod
    def of(cls, targets: Floats, row_weights: Floats) -> Self:
        mean = accurate_dot(row_weights, targets)
        sizes = (accurate_dot(row_weights, np.abs(targets - centre)) for centre in (mean, 0))
        return cls(mean, *sizes)

    def blend(self, other: Self, part: float) -> Self:
        """Return those of a mixture with this `part` of the other. The deviation is approximate."""
        apart = other.mean - self.mean
        deviation = (1 - part) * math.hypot(self.mean_deviation, part * apart)
        deviation += part * math.hypot(other.mean_deviation, (1 - part) * apart)
        size = self.mean_size + part * (other.mean_size - self.mean_size)
        return type(self)(self.mean + part * apart, deviation, size)


class ColumnStats(NamedTuple):
    centre: Floats  # the mean row, or zeros
    variances: Floats  # the mean squares about it
    density: Floats  # the weight of the rows in which the column is not zero

    @classmethod
    def of(cls, rows: Rows, row_weights: Floats, centred: bool) -> Self:
        centre = rows.rmatvec(row_weights) if centred else np.zeros(rows.n_features)
        return cls(centre, *hessian.diagonal(rows, row_weights, centre))

    def widened(self, width: int) -> Self:
        return type(self)(*(widen(vector, width) for vector in self))

    def blend(self, other: Self, part: float) -> Self:
        """Return those of a mixture with this `part` of the other (Chan, Golub and LeVeque)."""
        width = max(len(self.centre), len(other.centre))
        ours, theirs = self.widened(width), other.widened(width)
        apart = theirs.centre - ours.centre
        variances = (1 - part) * (ours.variances + part * apart * apart) + part * theirs.variances
        density = (1 - part) * ours.density + part * theirs.density
        return type(self)(ours.centre + part * apart, variances, density)

    def uncentred(self) -> Self:
        squares = self.variances + self.centre * self.centre
        return type(self)(np.zeros(len(squares)), squares, self.density)


class DataStats(ABC):
    """What solvers know of X, wherever its rows are. A fit's classes and penalties share it."""

    def __init__(
        self, n_rows: int, n_weighted: int, n_entries: int, n_features: int, float32: bool
    ) -> None:
        self.n_rows, self.n_weighted = n_rows, n_weighted
        self.n_entries, self.n_features = n_entries, n_features
        self.resolution = float(np.finfo(np.float32 if float32 else np.float64).eps)
        # `collinearity.find_null_space` keeps its answers here, by the number of columns.
        self.null_spaces: dict[int, Any] = {}

    @abstractmethod
    def _measure_columns(self) -> ColumnStats:
        """About the mean row if there is an intercept, and otherwise about zero."""

    @cached
    def columns(self) -> ColumnStats:
        """The variance is exactly zero for a column that only repeats the intercept."""
        columns = self._measure_columns()
        error = 4 * self.n_weighted**0.5 * sys.float_info.epsilon * columns.centre  # of the mean
        return columns._replace(
            variances=np.where(columns.variances <= error * error, 0, columns.variances)
        )

    @abstractmethod
    def norm_over_n(self, centred: bool) -> float:
        """Return the mean over the rows of their weight times their squared length."""


class Centring(NamedTuple):
    centre: Floats
    centre_norm: float  # squared
    along_centre: Floats  # X @ centre
    squared_norms: Floats  # of the centred rows
    typical_norm: float  # their median
    norm_over_n: float


def centred_norms(squared_norms: Floats, along_centre: Floats, centre_norm: float) -> Floats:
    centred = np.maximum(squared_norms - 2 * along_centre + centre_norm, 0)
    centred += 1e-14 * (squared_norms + centre_norm)  # what cancellation hides
    return centred


class MemoryStats(DataStats):
    """Of rows in memory. A pass is dear beside a quick fit, so each part waits for its use."""

    def __init__(
        self, rows: Rows, row_weights: Floats, fit_intercept: bool, n_threads: int = 1
    ) -> None:
        n_weighted = int(np.count_nonzero(row_weights > 0))
        super().__init__(rows.n_rows, n_weighted, rows.n_entries, rows.n_features, rows.float32)
        self.rows, self.row_weights = rows, row_weights
        self.fit_intercept, self.n_threads = fit_intercept, n_threads
        self.for_newton: dict[str, Any] = {}  # what `HessianSampler` shares among problems
        self.newton_costs: dict[Any, float] = {}  # `auto.newton_cost` keeps its answers, by loss

    def _measure_columns(self) -> ColumnStats:
        return ColumnStats.of(self.rows, self.row_weights, self.fit_intercept)

    @cached
    def sampled_columns(self) -> ColumnStats:
        """Estimates of `columns`, at a fraction of a pass. A column that seems full is full.

        A few very long rows count for less, so that they do not set the scales of all the others.
        """
        norms, weighted = self.rows.squared_norms, np.flatnonzero(self.row_weights > 0)
        sampling = len(weighted) >= COLUMN_STRIDE * CENTRE_SAMPLE
        listed = weighted[::COLUMN_STRIDE] if sampling else weighted
        long = (
            OUTLIER * np.quantile(norms[self._sample], 0.99, method="lower") or self.greatest_norm
        )
        if not (sampling or self.greatest_norm > long):
            return self.columns
        weights = np.zeros(self.n_rows)
        weights[listed] = self.row_weights[listed] / np.maximum(norms[listed] / (long or 1), 1)
        weights /= weights.sum()
        sampled = ColumnStats.of(self.rows, weights, self.fit_intercept)
        unsure = self.rows.sparse and self.fit_intercept and sampled.density.max() > 1 - 1e-9
        return self.columns if unsure else sampled

    def norm_over_n(self, centred: bool) -> float:
        return self.centring(centred).norm_over_n

    def centring(self, centred: bool) -> Centring:
        return self._centred if centred and self.fit_intercept else self._uncentred

    @cached
    def greatest_norm(self) -> float:
        """Squared."""
        return float(self.rows.squared_norms.max())

    @cached
    def column_cache(self) -> ColumnCache:
        return ColumnCache(self.rows, instruction_set() == "avx2")

    @cached
    def row_cache(self) -> RowCache | None:
        rows = self.rows
        if not rows.column_major:
            return None
        row_bytes = rows.n_features * (4 if rows.float32 else 8)
        capacity = min(rows.n_rows // 4, ROW_CACHE_BYTES // (row_bytes + 80))
        return RowCache(rows, capacity * (rows.n_rows * row_bytes > CACHED_BYTES), self.n_threads)

    @cached
    def _sample(self) -> Integers:
        return np.flatnonzero(self.row_weights > 0)[:: max(self.n_weighted // CENTRE_SAMPLE, 1)]

    def _centring(self, centre: Floats, size: float, along: Floats, norms: Floats) -> Centring:
        typical, weights = float(np.median(norms[self._sample])), self.row_weights
        return Centring(centre, size, along, norms, typical, accurate_dot(weights, weights * norms))

    @cached
    def _uncentred(self) -> Centring:
        rows = self.rows
        centre, along_centre = np.zeros(rows.n_features), np.broadcast_to(0.0, rows.n_rows)
        return self._centring(centre, 0, along_centre, rows.squared_norms)

    @cached
    def _centred(self) -> Centring:
        """With an intercept, the origin is ours to choose, and centred rows are less correlated."""
        rows, sample, typical = self.rows, self._sample, self._uncentred.typical_norm
        norms = rows.squared_norms
        # Long rows count for less, so that a few outliers cannot drag the centre from the others.
        long = max(4 * typical, sys.float_info.min)
        factors = np.zeros(rows.n_rows)
        factors[sample] = long / np.maximum(norms[sample], long)
        centre = rows.rmatvec(factors / factors.sum())
        centre_norm = accurate_dot(centre, centre)
        if not centre_norm > 0.1 * typical:
            return self._uncentred  # not worth a pass over X
        along_centre = matvecs(rows, [centre], self.n_threads).ravel()
        centred = centred_norms(norms, along_centre, centre_norm)
        return self._centring(centre, centre_norm, along_centre, centred)

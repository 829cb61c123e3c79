"""What solvers need to know of X. Each part is measured on first use, and then shared by all the
classes of a fit and all the penalties of a path.
"""

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.core.rows import Rows
from .._kernels.linear import hessian as curvature
from .._kernels.linear.certificate import accurate_dot
from .._kernels.linear.coordinate_descent import Columns
from .._utils.cached import cached
from .._utils.simd import instruction_set
from .._utils.types import Floats, Integers
from .products import multiply

# A rough centre is the mean of about this many rows.
CENTRE_SAMPLE = 4096


class Centring(NamedTuple):
    centre: Floats
    centre_norm: float  # squared
    along_centre: Floats  # X @ centre
    squared_norms: Floats  # of the centred rows
    typical: float  # their median
    mean_effect: float  # the mean of their products with the shares


def centred_norms(squared_norms: Floats, along_centre: Floats, centre_norm: float) -> Floats:
    centred = np.maximum(squared_norms - 2 * along_centre + centre_norm, 0)
    centred += 1e-14 * (squared_norms + centre_norm)  # what cancellation hides
    return centred


def drop_rounding(variances: Floats, mean: Floats, n_rows: int) -> Floats:
    """Return the variances, with zeros for those that rounding in the mean would explain."""
    blur = 4 * n_rows**0.5 * sys.float_info.epsilon * mean
    return np.where(variances <= blur * blur, 0, variances)


@dataclass
class Survey:
    rows: Rows
    shares: Floats
    fit_intercept: bool
    n_threads: int = 1

    @cached
    def n_weighted(self) -> int:
        return int(np.count_nonzero(self.shares > 0))

    @cached
    def _sample(self) -> Integers:
        return np.flatnonzero(self.shares > 0)[:: max(self.n_weighted // CENTRE_SAMPLE, 1)]

    @cached
    def uncentred(self) -> Centring:
        rows = self.rows
        centre, along_centre = np.zeros(rows.n_features), np.broadcast_to(0.0, rows.n_rows)
        return self._centring(centre, 0, along_centre, rows.squared_norms)

    def _centring(self, centre: Floats, size: float, along: Floats, norms: Floats) -> Centring:
        typical, shares = float(np.median(norms[self._sample])), self.shares
        return Centring(centre, size, along, norms, typical, accurate_dot(shares, shares * norms))

    @cached
    def longest_square(self) -> float:
        return float(self.rows.squared_norms.max())

    @cached
    def centred(self) -> Centring:
        """With an intercept, the origin is ours to choose, and centred rows are less correlated."""
        if not self.fit_intercept:
            return self.uncentred
        rows, sample, typical = self.rows, self._sample, self.uncentred.typical
        norms = rows.squared_norms
        # Long rows count for less, so that a few outliers cannot drag the centre from the others.
        long = max(4 * typical, sys.float_info.min)
        factors = np.zeros(rows.n_rows)
        factors[sample] = long / np.maximum(norms[sample], long)
        centre = rows.combine(factors / factors.sum())
        centre_norm = accurate_dot(centre, centre)
        if not centre_norm > 0.1 * typical:
            return self.uncentred  # not worth a pass over X
        along_centre = multiply(rows, [centre], self.n_threads).ravel()
        centred = centred_norms(norms, along_centre, centre_norm)
        return self._centring(centre, centre_norm, along_centre, centred)

    @cached
    def mean(self) -> Floats:
        """The mean row; zero without an intercept."""
        rows = self.rows
        return rows.combine(self.shares) if self.fit_intercept else np.zeros(rows.n_features)

    @cached
    def spread(self) -> tuple[Floats, Floats]:
        """Each column's mean square about `mean`, and the share of the rows that use it.

        The first is exactly zero for a column that only repeats the intercept.
        """
        variances, filled = curvature.diagonal(self.rows, self.shares, self.mean)
        return drop_rounding(variances, self.mean, self.n_weighted), filled

    @cached
    def columns(self) -> Columns:
        return Columns(self.rows, instruction_set() == "avx2")

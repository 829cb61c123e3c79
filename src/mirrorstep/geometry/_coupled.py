"""Geometries with a constraint that ties all their coordinates together."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels.convex import maps
from .._utils.checks import check_number, check_reals
from .._utils.types import Floats
from ._base import Compiled, Constants, coupled_table, entropy_constants
from ._layout import Shape


class _Coupled(Compiled):
    def _constants(self, x0: Floats) -> Constants:
        raise NotImplementedError

    def _table(self, x0: Floats) -> Floats:
        return coupled_table(self._constants(x0), x0.size, self)

    def _make_feasible(self, average: Floats, zeros: NDArray[np.bool_]) -> Floats:
        return self.to_primal(np.where(zeros, 0.0, average))


class Ball(_Coupled):
    """The Euclidean ball `|x| <= radius`, with `d(x) = |x|^2 / 2`.

    Parameters
    ----------
    radius : float
        Positive. The centre is the origin.
    """

    def __init__(self, radius: float) -> None:
        self.radius = check_number("Ball's radius", radius)

    def _map(self, shape: Shape) -> maps.MirrorMap:
        return maps.BallMap(math.prod(shape), self.radius)

    def _constants(self, x0: Floats) -> Constants:
        furthest = self.radius + self.dual_norm(x0)
        return Constants(1, 1, self.radius, furthest * furthest / 2, math.sqrt(2) * self.radius)


class CappedSimplex(_Coupled):
    """The set `0 <= x <= upper` and `sum x <= total`, with `d(x) = |x|^2 / 2`.

    Parameters
    ----------
    total : float
        The greatest sum, which must be positive.
    upper : float or array_like
        The caps, which broadcast to the shape of x and may be infinite.
    """

    def __init__(self, total: float, upper: ArrayLike) -> None:
        self.total = check_number("CappedSimplex's total", total)
        self.upper = check_reals("CappedSimplex's upper", upper, allow_infinite=True)
        if self.upper.min() < 0:
            raise ValueError(f"CappedSimplex's upper must not be negative, got {self.upper.min()}")

    def _map(self, shape: Shape) -> maps.MirrorMap:
        return maps.SimplexMap(math.prod(shape), self.total, self._broadcast("upper", shape), False)

    def _constants(self, x0: Floats) -> Constants:
        caps, x0 = np.minimum(self._broadcast("upper", x0.shape), self.total), x0.ravel()
        # The longest point fills the largest caps first.
        ordered = np.sort(caps)[::-1]
        longest = np.clip(self.total - (np.cumsum(ordered) - ordered), 0, ordered)
        squared = float(np.sum(longest**2))
        # No two points have a negative inner product, and the box of the caps holds the set.
        squared_distance = min(squared + np.sum(x0**2), np.sum(np.maximum(x0, caps - x0) ** 2))
        width = min(2 * squared, np.sum(caps**2))
        return Constants(1, 1, math.sqrt(squared), squared_distance / 2, math.sqrt(width / 2))


class _FixedSum(_Coupled):
    """x >= 0 and sum x = total. An L1 penalty is constant here, and makes no zeros."""

    def __init__(self, total: float = 1) -> None:
        self.total = check_number(f"{type(self).__name__}'s total", total)

    def _make_feasible(self, average: Floats, zeros: NDArray[np.bool_]) -> Floats:
        return average * (self.total / float(average.sum()))


class Simplex(_FixedSum):
    """The set `x >= 0` and `sum x = total`, with `d(x) = |x|^2 / 2`. Its steps make exact zeros.

    Parameters
    ----------
    total : float, default=1
        The sum of the coordinates, which must be positive.
    """

    def _map(self, shape: Shape) -> maps.MirrorMap:
        return maps.SimplexMap(math.prod(shape), self.total, self.total, True)

    def _constants(self, x0: Floats) -> Constants:
        offset = x0.flatten()
        offset[offset.argmin()] -= self.total  # from the furthest vertex
        return Constants(1, 1, self.total, float(np.sum(offset**2)) / 2, self.total)


class Entropy(_FixedSum):
    """The simplex with `d(x) = sum_j x_j log x_j`, which gives multiplicative updates.

    The geometry's norm is `|x|_1`, and its error bounds grow only with the dimension's logarithm. A
    run keeps log x as its state, so a coordinate that underflows to zero can still come back. The
    start must have no zeros.

    Parameters
    ----------
    total : float, default=1
        The sum of the coordinates, which must be positive.
    """

    def _map(self, shape: Shape) -> maps.MirrorMap:
        return maps.EntropyMap(math.prod(shape), self.total)

    def _has_closed_form(self, l1: float, l2: float) -> bool:
        return not l2

    def _checked_start(self, what: str, x0: Floats) -> Floats:
        if x0.min() == 0:
            raise ValueError(
                f"Entropy needs a start with no zeros, since log 0 is infinite, but {what} has "
                f"{np.count_nonzero(x0 == 0)}. Mix in a little of the uniform distribution"
            )
        return x0

    def _constants(self, x0: Floats) -> Constants:
        return entropy_constants(self.total, float(x0.min()))

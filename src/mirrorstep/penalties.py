"""Penalties that `minimize` keeps exact in each step, scaled as in the linear estimators."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._utils.checks import check_number as _check_number

__all__ = ["L1", "L2", "ElasticNet"]


@dataclass(frozen=True)
class _ElasticNetFamily:
    """`l1 |x|_1 + l2 |x|^2 / 2`."""

    alpha: float

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}'s alpha"
        object.__setattr__(self, "alpha", _check_number(name, self.alpha, allow_zero=True))

    @property
    def _l1_l2(self) -> tuple[float, float]:
        """l1 and l2."""
        raise NotImplementedError

    def __call__(self, x: ArrayLike) -> float:
        """Return the penalty's value at `x`."""
        l1, l2 = self._l1_l2
        sizes = np.abs(np.asarray(x, np.float64))
        return float(np.sum(sizes * (l1 + l2 / 2 * sizes)))


@dataclass(frozen=True)
class L1(_ElasticNetFamily):
    """The lasso penalty, `alpha |x|_1`. Call it on a point for its value.

    Parameters
    ----------
    alpha : float
        The strength, at least 0.
    """

    @property
    def _l1_l2(self) -> tuple[float, float]:
        return self.alpha, 0.0


@dataclass(frozen=True)
class L2(_ElasticNetFamily):
    """The ridge penalty, `alpha |x|^2 / 2`. Call it on a point for its value.

    Parameters
    ----------
    alpha : float
        The strength, at least 0.
    """

    @property
    def _l1_l2(self) -> tuple[float, float]:
        return 0.0, self.alpha


@dataclass(frozen=True)
class ElasticNet(_ElasticNetFamily):
    """The elastic net, `alpha (l1_ratio |x|_1 + (1 - l1_ratio) |x|^2 / 2)`.

    Call it on a point for its value.

    Parameters
    ----------
    alpha : float
        The strength, at least 0.
    l1_ratio : float, default=0.15
        The L1 part's share, from 0 to 1.
    """

    l1_ratio: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        ratio = _check_number("ElasticNet's l1_ratio", self.l1_ratio, allow_zero=True)
        if ratio > 1:
            raise ValueError(f"ElasticNet's l1_ratio must be at most 1, got {ratio!r}")
        object.__setattr__(self, "l1_ratio", ratio)

    @property
    def _l1_l2(self) -> tuple[float, float]:
        return self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)


def _checked(penalty: object) -> _ElasticNetFamily:
    """Return `penalty`; for None, one that is zero everywhere."""
    if penalty is None:
        return L2(0)
    if type(penalty) in (L1, L2, ElasticNet) and isinstance(penalty, _ElasticNetFamily):
        return penalty
    raise ValueError(
        "penalty must be L1(alpha), L2(alpha) or ElasticNet(alpha, l1_ratio) from "
        f"mirrorstep.penalties, got {penalty!r}"
    )

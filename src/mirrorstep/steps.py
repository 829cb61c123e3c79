"""Step-size rules. Steps are numbered t = 0, 1, 2, ...

A rule is an immutable description of a sequence. Solvers ask it for a chunk of steps at a time, so
a rule written in Python runs at the speed of the built-in ones.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import numpy as np

from ._kernels.core import recurrences as _recurrences
from ._utils.checks import check_integer as _check_integer
from ._utils.checks import check_number as _check_number
from ._utils.types import Floats as _Floats

__all__ = ["Constant", "Harmonic", "InverseSqrt", "Nesterov", "SelfTuned", "StepRule", "Tseng"]


class StepRule(ABC):
    """The base of all step rules. Implement `sizes` to add your own."""

    @abstractmethod
    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        """Return the sizes of some consecutive steps.

        Parameters
        ----------
        t : ndarray of float
            The steps' numbers, of which there is at least one.
        previous : float or None
            The size of step `t[0] - 1`, or None if `t[0]` is 0.

        Returns
        -------
        ndarray
            A positive size for each step.
        """

    def take(self, n: int) -> _Floats:
        """Return an array of the first `n` step sizes, for a run with one block."""
        t = np.arange(_check_integer("n", n, minimum=0), dtype=np.float64)
        return self.sizes(t, None) if n else t


@dataclass(frozen=True)
class _Parametric(StepRule):
    """A rule whose parameters are positive numbers, or None where that is the default."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                name = f"{type(self).__name__}'s {field.name}"
                object.__setattr__(self, field.name, _check_number(name, value))


@dataclass(frozen=True)
class SelfTuned(_Parametric):
    """eta_t = eta_{t-1} (1 - mu eta_{t-1}), the rule that minimises the error bound at every step.

    From Theorem 1 of Majlesinasab, Yousefian and Pourhabib. A solver that draws blocks replaces
    `mu` by `mu` times the smallest block probability, as in their Proposition 1.

    Parameters
    ----------
    mu : float
        The objective's strong convexity: `alpha` for a linear model.
    eta0 : float, optional
        The first step: at most 1 / (2 mu), after that replacement. By default a solver takes it
        from the problem's constants, and `take` uses the largest allowed.
    """

    mu: float
    eta0: float | None = None

    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        if previous is not None:
            return _recurrences.self_tuned(previous, self.mu, len(t))
        # The limit depends on the blocks, so it cannot be checked before the rule is used.
        largest = 0.5 / self.mu
        first = largest if self.eta0 is None else self.eta0
        if first > largest * (1 + 1e-12):
            raise ValueError(f"SelfTuned's eta0 must be at most {largest:g}, got {first:g}")
        return np.append(first, _recurrences.self_tuned(first, self.mu, len(t) - 1))


@dataclass(frozen=True)
class Tseng(_Parametric):
    """eta_t = 2 / (mu (t + 2)): (18) of Nedić and Lee, corrected.

    Parameters
    ----------
    mu : float
        The objective's strong convexity.
    """

    mu: float

    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        return 2 / (self.mu * (t + 2))


@dataclass(frozen=True)
class Nesterov(_Parametric):
    """eta_t = a_t / mu, with a_0 = 1 and a_{t+1} = (sqrt(a_t^4 + 4 a_t^2) - a_t^2) / 2.

    Nedić and Lee prove the same bound for it as for `Tseng`.

    Parameters
    ----------
    mu : float
        The objective's strong convexity.
    """

    mu: float

    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        if previous is not None:
            return _recurrences.nesterov(previous, self.mu, len(t))
        return np.append(1 / self.mu, _recurrences.nesterov(1 / self.mu, self.mu, len(t) - 1))


@dataclass(frozen=True)
class Harmonic(_Parametric):
    """eta_t = a / (t + b)^power.

    Parameters
    ----------
    a : float
        The scale. Like `b` and `power`, it must be positive.
    b : float, default=1
        The offset. The steps stay nearly level for about this long.
    power : float, default=1
        How fast they fall after that.
    """

    a: float
    b: float = 1
    power: float = 1

    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        return self.a / (t + self.b) ** self.power


@dataclass(frozen=True)
class InverseSqrt(_Parametric):
    """eta_t = a / sqrt(t + 1), which needs no strong convexity (Nedić and Lee).

    Parameters
    ----------
    a : float
        The first step.
    """

    a: float

    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        return self.a / np.sqrt(t + 1)


@dataclass(frozen=True)
class Constant(_Parametric):
    """eta_t = eta.

    Parameters
    ----------
    eta : float
        The size of every step.
    """

    eta: float

    def sizes(self, t: _Floats, previous: float | None) -> _Floats:
        return np.full(len(t), self.eta)

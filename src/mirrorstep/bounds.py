"""The papers' error bounds, their best constants, and the steps that an accuracy needs.

Each function returns a `Bound`. The names of the arguments are shared:

strong_convexity, smoothness
    The objective's modulus (mu_F or lambda), and the Lipschitz constant of its gradient (L_F).
gradient_bound, noise_bound
    For each block, a bound on the root mean square of the stochastic subgradient (C_i or M_i), and
    of its error (nu_i), at every feasible point. Where it is optional, `noise_bound` is 0.
norm_bound, divergence_bound, diameter
    For each block, as in `geometry.Constants` (M_i, D_i and d_w). The divergence need be bounded
    only at a solution.
map_convexity, map_smoothness
    For each block, the mirror map's own strong convexity (mu_i or rho) and smoothness (L_i); both
    are 1 by default.
probabilities
    Of drawing each block; uniform by default, except in `sbda_r`.

An argument "for each block" is an array, or one number that holds for each. The number of blocks is
the length of any that is an array. Norms are the geometry's own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import steps
from ._utils import checks as _checks
from ._utils.types import Floats as _Floats

__all__ = [
    "Bound",
    "SelfTunedBound",
    "compact_average",
    "constant_step",
    "matrix_game",
    "matrix_sum",
    "sbda_r",
    "sbda_u",
    "self_tuned",
    "self_tuned_smooth",
    "strongly_convex_average",
]

_SELF_TUNED = "Majlesinasab, Yousefian and Pourhabib"
_AVERAGING = "Nedić and Lee"
_DUAL_AVERAGING = "Deng, Lan and Rangarajan"
_MATRIX = "Majlesinasab's dissertation"


@dataclass(frozen=True, eq=False)
class Bound:
    """A bound on a method's expected error, with the settings that attain it.

    The functions of this module make it; it is not meant to be built directly.

    Attributes
    ----------
    source : str
        The result that proves it.
    quantity : {"objective", "squared distance", "weak gap"}
        Whether it bounds `E f(x) - f*`, `E |x - x*|^2`, or a game's expected weak gap.
    step : mirrorstep.steps.StepRule or str
        The solver's `step`. One given by name also needs the constants passed to the solver.
    average : str or None
        The solver's `average`; None for the method's own.
    probabilities : ndarray
        Of drawing each block, for `minimize`.
    """

    source: str
    quantity: str
    step: steps.StepRule | str
    average: str | None
    probabilities: _Floats = field(repr=False)
    _formula: Callable[[Any], Any] = field(repr=False)

    def error(self, n_steps: ArrayLike) -> Any:
        """Return the bound after some steps.

        Parameters
        ----------
        n_steps : int or array_like
            At least 1.

        Returns
        -------
        float or ndarray
            A bound for each entry of `n_steps`.
        """
        counts = _checks.check_reals("n_steps", n_steps)
        if counts.min() < 1:
            raise ValueError(f"n_steps must be at least 1, got {counts.min():g}")
        values = self._formula(counts)
        return values if counts.ndim else float(values)

    def steps(self, accuracy: float, confidence: float | None = None) -> int:
        """Return the fewest steps that bring the bound down to `accuracy`.

        Parameters
        ----------
        accuracy : float
            The error allowed, in the bound's `quantity`.
        confidence : float, optional
            A probability such as 0.95. With it, return enough steps that a single run is that
            accurate with that probability, by Markov's inequality.

        Returns
        -------
        int
            The number of steps.
        """
        target = _checks.check_number("accuracy", accuracy) * _risk(confidence)
        low, high = 0, 1
        while self.error(float(high)) > target:
            low, high = high, 2 * high
            if high > 1e150:
                raise ValueError(f"accuracy={accuracy!r} needs more than 1e150 steps")
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.error(float(middle)) > target else (low, middle)
        return high


@dataclass(frozen=True, eq=False)
class SelfTunedBound(Bound):
    """A `Bound` for self-tuned steps, which also have a bound on all later iterates at once."""

    step: steps.SelfTuned
    _rate: float = field(repr=False)

    def steps_to_stay(self, accuracy: float, confidence: float) -> int:
        """Return the steps after which the error stays within `accuracy` for good.

        This is part (d) of the proposition. The error here is the paper's own,
        `sum_i D_i(x_i, x*_i) / p_i`: for one Euclidean block, half the squared distance.

        Parameters
        ----------
        accuracy : float
            The error allowed.
        confidence : float
            The probability with which that holds, such as 0.95.

        Returns
        -------
        int
            The number of steps.
        """
        accuracy = _checks.check_number("accuracy", accuracy)
        return math.ceil(1.5 * self._rate / (accuracy * _risk(confidence)))


def self_tuned(
    *,
    strong_convexity: float,
    gradient_bound: ArrayLike,
    norm_bound: ArrayLike,
    probabilities: ArrayLike | None = None,
    map_convexity: ArrayLike = 1,
    map_smoothness: ArrayLike = 1,
    eta0: float | None = None,
) -> SelfTunedBound:
    """Bound the last iterate of self-tuned mirror descent on a nonsmooth objective.

    Proposition 1 of Majlesinasab, Yousefian and Pourhabib. `gradient_bound` is raised where the
    proposition needs it larger.

    Parameters
    ----------
    strong_convexity : float
        The objective's modulus.
    gradient_bound, norm_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    probabilities, map_convexity, map_smoothness : array_like, optional
        For each block; `mirrorstep.bounds` gives the default.
    eta0 : float, optional
        The first step. By default the best, which is then the result's `step.eta0`.

    Returns
    -------
    SelfTunedBound
        On the expected squared distance from the solution.
    """
    mu = _checks.check_number("strong_convexity", strong_convexity)
    p, gradient, norm, convexity, smoothness = _per_block(
        probabilities,
        gradient_bound=gradient_bound,
        norm_bound=norm_bound,
        map_convexity=map_convexity,
        map_smoothness=map_smoothness,
    )
    variance = np.sum(np.maximum(gradient**2 / convexity, 8 * (norm * mu) ** 2 / smoothness))
    return _self_tuned(1, mu, variance, p, norm, convexity, smoothness, eta0)


def self_tuned_smooth(
    *,
    strong_convexity: float,
    smoothness: float,
    noise_bound: ArrayLike,
    norm_bound: ArrayLike,
    probabilities: ArrayLike | None = None,
    map_convexity: ArrayLike = 1,
    map_smoothness: ArrayLike = 1,
    eta0: float | None = None,
) -> SelfTunedBound:
    """Bound the last iterate of self-tuned mirror descent on a smooth objective.

    Proposition 2 of Majlesinasab, Yousefian and Pourhabib, with the factor that its part (c) omits.

    Parameters
    ----------
    strong_convexity : float
        The objective's modulus.
    smoothness : float
        The Lipschitz constant of its gradient.
    noise_bound, norm_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    probabilities, map_convexity, map_smoothness : array_like, optional
        For each block; `mirrorstep.bounds` gives the default.
    eta0 : float, optional
        The first step. By default the best, which is then the result's `step.eta0`.

    Returns
    -------
    SelfTunedBound
        On the expected squared distance from the solution.
    """
    mu = _checks.check_number("strong_convexity", strong_convexity)
    curvature = _checks.check_number("smoothness", smoothness)
    if curvature < mu:
        raise ValueError(f"smoothness must be at least strong_convexity={mu:g}, got {curvature:g}")
    p, noise, norm, convexity, lipschitz = _per_block(
        probabilities,
        noise_bound=noise_bound,
        norm_bound=norm_bound,
        map_convexity=map_convexity,
        map_smoothness=map_smoothness,
    )
    variance = 8 * (curvature / convexity.min()) ** 2 * p.max() * np.sum(lipschitz * norm**2 / p)
    variance += 2 * np.sum(noise**2 / convexity)
    return _self_tuned(2, mu, variance, p, norm, convexity, lipschitz, eta0)


def _self_tuned(
    proposition: int,
    mu: float,
    variance: float,
    p: _Floats,
    norm: _Floats,
    convexity: _Floats,
    smoothness: _Floats,
    eta0: float | None,
) -> SelfTunedBound:
    decay = p.min() * mu / smoothness.max()
    best = 4 * decay * np.sum(smoothness * norm**2 / p) / variance
    first = best if eta0 is None else _checks.check_number("eta0", eta0)
    if first * decay > 0.5 * (1 + 1e-12):
        raise ValueError(f"eta0 must be at most {0.5 / decay:g}, got {first:g}")
    # A shorter first step is the best one for a noisier problem (the proof of Theorem 1).
    rate = float(variance * max(best / first, 1) / decay**2)
    return SelfTunedBound(
        f"Proposition {proposition} of {_SELF_TUNED}",
        "squared distance",
        steps.SelfTuned(mu, float(first)),
        "last",
        p,
        partial(_decay, 0, p.max() / convexity.min() * rate),
        rate,
    )


def strongly_convex_average(
    *,
    strong_convexity: float,
    gradient_bound: ArrayLike,
    probabilities: ArrayLike | None = None,
    map_convexity: ArrayLike = 1,
    map_smoothness: ArrayLike = 1,
) -> Bound:
    """Bound the inverse-step average under `Tseng` steps, or `Nesterov` steps of the same `mu`.

    Theorem 1 of Nedić and Lee. Their proof is for one block and a map of smoothness 1. It carries
    over with mu replaced by mu p_min / L_max, when block i's divergence is divided by p_i.

    Parameters
    ----------
    strong_convexity : float
        The objective's modulus.
    gradient_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    probabilities, map_convexity, map_smoothness : array_like, optional
        For each block; `mirrorstep.bounds` gives the default.

    Returns
    -------
    Bound
        On the objective's expected error.
    """
    p, gradient, convexity, smoothness = _per_block(
        probabilities,
        gradient_bound=gradient_bound,
        map_convexity=map_convexity,
        map_smoothness=map_smoothness,
    )
    mu = _checks.check_number("strong_convexity", strong_convexity) * p.min() / smoothness.max()
    rate = 2 * np.sum(gradient**2 / convexity) / mu
    source = f"Theorem 1 of {_AVERAGING}"
    return Bound(source, "objective", steps.Tseng(mu), "inverse-step", p, partial(_decay, 0, rate))


def compact_average(
    *,
    diameter: ArrayLike,
    gradient_bound: ArrayLike,
    noise_bound: ArrayLike = 0,
    probabilities: ArrayLike | None = None,
    map_convexity: ArrayLike = 1,
    a: float | None = None,
) -> Bound:
    """Bound the inverse-step average under `InverseSqrt(a)`, on a bounded set.

    Theorem 3 of Nedić and Lee, extended to blocks like their Theorem 1. With a `noise_bound`,
    `gradient_bound` need bound only the exact subgradient.

    Parameters
    ----------
    diameter, gradient_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    noise_bound, probabilities, map_convexity : array_like, optional
        For each block; `mirrorstep.bounds` gives the default.
    a : float, optional
        The first step; by default the best.

    Returns
    -------
    Bound
        On the objective's expected error.
    """
    p, width, gradient, noise, convexity = _per_block(
        probabilities,
        diameter=diameter,
        gradient_bound=gradient_bound,
        noise_bound=noise_bound,
        map_convexity=map_convexity,
    )
    extent, variance = np.sum(width**2 / p), np.sum((gradient**2 + noise**2) / convexity)
    rule = steps.InverseSqrt(math.sqrt(extent / variance) if a is None else a)
    rate = 1.5 * (extent / rule.a + rule.a * variance)
    source = f"Theorem 3 of {_AVERAGING}"
    return Bound(source, "objective", rule, "inverse-step", p, partial(_decay, rate, 0))


def constant_step(
    *,
    divergence_bound: ArrayLike,
    gradient_bound: ArrayLike,
    probabilities: ArrayLike | None = None,
    map_convexity: ArrayLike = 1,
    eta: float | None = None,
) -> Bound:
    """Bound the uniform average under `Constant(eta)`.

    This is averaged block mirror descent. The bound is the sum, over all steps, of the inequality
    for one step in the proof of Lemma 2 of Majlesinasab, Yousefian and Pourhabib.

    Parameters
    ----------
    divergence_bound, gradient_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    probabilities, map_convexity : array_like, optional
        For each block; `mirrorstep.bounds` gives the default.
    eta : float, optional
        The step; by default the best for the run's length.

    Returns
    -------
    Bound
        On the objective's expected error.
    """
    p, divergence, gradient, convexity = _per_block(
        probabilities,
        divergence_bound=divergence_bound,
        gradient_bound=gradient_bound,
        map_convexity=map_convexity,
    )
    extent, variance = np.sum(divergence / p), np.sum(gradient**2 / convexity)
    rule, formula = None, partial(_decay, math.sqrt(2 * extent * variance), 0)
    if eta is not None:
        rule = steps.Constant(eta)
        formula = partial(_decay, 0, extent / rule.eta, floor=rule.eta * variance / 2)
    source = f"the proof of Lemma 2 of {_SELF_TUNED}"
    return Bound(source, "objective", rule or "constant", "uniform", p, formula)


def sbda_u(
    scheme: str,
    *,
    gradient_bound: ArrayLike,
    divergence_bound: ArrayLike,
    initial_error: float,
    strong_convexity: float | None = None,
    map_convexity: ArrayLike = 1,
) -> Bound:
    """Bound block dual averaging with uniform draws.

    Corollaries 6 and 8 of Deng, Lan and Rangarajan.

    Parameters
    ----------
    scheme : {"fixed-horizon", "anytime", "simple", "aggressive"}
        The `step` of `minimize`.
    gradient_bound, divergence_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    initial_error : float
        A bound on the objective's error at the start.
    strong_convexity : float, optional
        The penalty's modulus, which "simple" and "aggressive" need.
    map_convexity : array_like, optional
        For each block, the mirror map's strong convexity.

    Returns
    -------
    Bound
        On the objective's expected error.
    """
    _checks.check_choice("scheme", scheme, ("fixed-horizon", "anytime", "simple", "aggressive"))
    p, gradient, divergence, convexity = _per_block(
        None,
        gradient_bound=gradient_bound,
        divergence_bound=divergence_bound,
        map_convexity=map_convexity,
    )
    blocks = len(p)
    start = (blocks - 1) * _checks.check_number("initial_error", initial_error, allow_zero=True)
    if scheme in ("fixed-horizon", "anytime"):
        spread = np.sum(gradient * np.sqrt(blocks * divergence / convexity))
        convex = partial(_decay, 2 * math.sqrt(5) * spread, start)
        if scheme == "anytime":
            wait = blocks * math.sqrt(2.5) * spread
            convex = partial(_decay, 2 * math.sqrt(10) * spread, start + wait)
        return Bound(f"Corollary 6 of {_DUAL_AVERAGING}", "objective", scheme, None, p, convex)

    mu = _checks.check_number("strong_convexity", strong_convexity)
    extent, noise = blocks * mu * np.sum(divergence / convexity), blocks * np.sum(gradient**2) / mu
    formula = partial(_corollary_8, scheme, blocks, start, extent, noise)
    return Bound(f"Corollary 8 of {_DUAL_AVERAGING}", "objective", scheme, None, p, formula)


def _corollary_8(
    scheme: str, blocks: int, start: float, extent: float, noise: float, n: Any
) -> Any:
    if scheme == "simple":
        return (start + extent + 5 * noise * np.log(n + 1)) / n
    early = 2 * (blocks * start + (2 * blocks + n) * extent) / n
    return (early + 10 * noise * (1 + (blocks + (blocks + 1) * np.log(n)) / n)) / (n + 1)


def sbda_r(
    scheme: str,
    *,
    gradient_bound: ArrayLike,
    divergence_bound: ArrayLike,
    probabilities: ArrayLike | None = None,
    map_convexity: ArrayLike = 1,
) -> Bound:
    """Bound block dual averaging with any probabilities.

    Corollary 11 of Deng, Lan and Rangarajan. The second term of the anytime bound is the one that
    the proof gives. Equation (40) prints it smaller by the number of blocks.

    Parameters
    ----------
    scheme : {"fixed-horizon", "anytime"}
        The `step` of `minimize`.
    gradient_bound, divergence_bound : array_like
        For each block, as described in `mirrorstep.bounds`.
    probabilities, map_convexity : array_like, optional
        For each block; `mirrorstep.bounds` gives the default.

    Returns
    -------
    Bound
        On the objective's expected error. Its `probabilities` are by default the best.
    """
    _checks.check_choice("scheme", scheme, ("fixed-horizon", "anytime"))
    p, gradient, divergence, convexity = _per_block(
        probabilities,
        gradient_bound=gradient_bound,
        divergence_bound=divergence_bound,
        map_convexity=map_convexity,
    )
    stakes = gradient * np.sqrt(divergence / convexity)
    if probabilities is None:
        p = stakes ** (2 / 3) / np.sum(stakes ** (2 / 3))
    spread, wait = np.sum(stakes / np.sqrt(p)), np.sum(stakes / p**1.5)
    slow, fast = (math.sqrt(2) * spread, 0) if scheme == "fixed-horizon" else (2 * spread, wait / 2)
    formula = partial(_decay, slow, fast, shift=1)
    return Bound(f"Corollary 11 of {_DUAL_AVERAGING}", "objective", scheme, None, p, formula)


def matrix_sum(
    *,
    gradient_bound: ArrayLike,
    size: int,
    trace: float = 1,
    divergence_bound: float | None = None,
) -> Bound:
    """Bound the best iterate of `matrix.minimize_sum`: (3.24) of Majlesinasab's dissertation.

    Parameters
    ----------
    gradient_bound : array_like
        For each agent, a bound on the spectral norm of its subgradients.
    size : int
        The matrix's number of rows.
    trace : float, default=1
        Its trace.
    divergence_bound : float, optional
        From the start to a solution. By default that from the set's centre, `trace * log(size)`.

    Returns
    -------
    Bound
        On the objective's error. Its steps are rounds of all the agents.
    """
    p, gradient = _per_block(None, gradient_bound=gradient_bound)
    size, trace = _checks.check_integer("size", size), _checks.check_number("trace", trace)
    extent = trace * math.log(size)
    if divergence_bound is not None:
        extent = _checks.check_number("divergence_bound", divergence_bound, allow_zero=True)
    formula = partial(_decay, 2 * gradient.sum() * math.sqrt(extent * trace * (size + 1)), 0)
    return Bound(f"(3.24) of {_MATRIX}", "objective", "fixed-horizon", None, p, formula)


def matrix_game(*, gradient_bound: ArrayLike, sizes: ArrayLike, trace: ArrayLike = 1) -> Bound:
    """Bound the average of `matrix.solve_vi`: (3.41) of Majlesinasab's dissertation.

    The mapping must be monotone, and the run must start at the centre of the set.

    Parameters
    ----------
    gradient_bound : array_like
        For each player, a bound on the root mean square spectral norm of the mapping's answer.
    sizes : array_like
        Each player's number of rows.
    trace : array_like, default=1
        Each player's trace.

    Returns
    -------
    Bound
        On the weak gap, `sup_Z tr((X - Z) F(Z))`, which is at most the gap that a run reports.
    """
    p, gradient, orders, traces = _per_block(
        None, gradient_bound=gradient_bound, sizes=sizes, trace=trace
    )
    rate = 3 * np.sum(gradient * traces**0.5) * math.sqrt(np.sum(traces * np.log(orders + 1)))
    return Bound(
        f"(3.41) of {_MATRIX}", "weak gap", "fixed-horizon", "step", p, partial(_decay, rate, 0)
    )


def _decay(slow: float, fast: float, n: Any, *, shift: int = 0, floor: float = 0) -> Any:
    """The shape of most bounds. Unlike a closure, a partial of it can be pickled with a result."""
    return slow / np.sqrt(n + shift) + fast / (n + shift) + floor


def _per_block(probabilities: ArrayLike | None, **constants: ArrayLike) -> list[_Floats]:
    """Return the probabilities, then each constant, with an entry for each block."""
    given = [_checks.check_reals(name, values) for name, values in constants.items()]
    count = max(np.size(0 if probabilities is None else probabilities), *map(np.size, given))
    uniform = np.full(count, 1 / count)
    arrays = [
        _checks.check_per_block(name, values, count, allow_zero=name == "noise_bound")
        for name, values in zip(constants, given, strict=True)
    ]
    return [
        uniform if probabilities is None else _checks.check_distribution(probabilities, count),
        *arrays,
    ]


def _risk(confidence: float | None) -> float:
    if confidence is None:
        return 1
    if _checks.check_number("confidence", confidence) >= 1:
        raise ValueError(f"confidence must be below 1, as in 0.95, got {confidence!r}")
    return 1 - float(confidence)

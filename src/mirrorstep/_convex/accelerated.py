"""Accelerated stochastic approximation (AC-SA).

Each step takes a subgradient g at a query point between the iterate and the running average, makes
a prox step from the iterate, and moves the average towards the result. Steps are numbered
k = t + 1, and have alpha_k = 2 / (k + 1). For strong convexity mu, step k is

    min  alpha_k (<g, x> + penalty(x) + mu D(query, x)) + ((1 - alpha_k) mu + gamma_k) D(x_{k-1}, x)

An L2 penalty counts towards the second mu. Being kept exact, it replaces its part of the first.

Ghadimi and Lan, "Optimal Stochastic Approximation Algorithms for Strongly Convex Stochastic
Composite Optimization I".
"""

import math
from functools import partial

import numpy as np

from .._kernels.convex.methods import AcceleratedKernel
from .._rules.schedules import Schedule
from .._utils.types import Floats, Integers
from ..steps import StepRule
from .constants import ResolvedConstants, resolve_constants
from .plan import Coroutine, Plan
from .problem import OracleProblem

# By default, strong convexity is used if mu sqrt(T) exceeds this multiple of `inverse_step`. Below
# that, the run is too short for it to matter.
STRONG_CONVEXITY_MARGIN = 4


def plan_accelerated(problem: OracleProblem) -> Coroutine[Plan]:
    space, step = problem.space, problem.step
    if space.blocks.count > 1:
        raise ValueError("method='ac-sa' moves all variables at once, and takes no blocks")
    if problem.average not in (None, "last"):
        raise ValueError("method='ac-sa' has an average of its own. average may only be 'last'")
    if isinstance(step, StepRule):
        schedule = Schedule(step, lambda t, steps: _alpha(t), _alpha)
        return Plan(partial(AcceleratedKernel, 0), schedule, space.blocks, step, problem.average)

    rho, lipschitz = space.constants.map_convexity[0], space.constants.map_smoothness[0]
    mu, smoothness = problem.strong_convexity / lipschitz, problem.given.get("smoothness", 0)
    if step == "strongly-convex":
        problem.require_strong_convexity()
        if not mu:
            raise ValueError(f"step={step!r} needs a smooth mirror map, which entropy is not")
    if step == "strongly-convex" or (step is None and mu and smoothness):
        return _plan(problem, ResolvedConstants(problem), mu, smoothness / rho, 0)

    constants = yield from resolve_constants(problem, problem.noise_measure)
    # The reciprocal of the step that carries a subgradient as far as the solution
    inverse_step = constants[problem.noise_measure][0] / math.sqrt(
        rho * constants["divergence_bound"][0]
    )
    least = STRONG_CONVEXITY_MARGIN * inverse_step
    if step is None and mu and mu * math.sqrt(problem.horizon or math.inf) > least:
        # Steps of 2 / (mu k) would be far too long at first. This curvature shortens them.
        return _plan(problem, constants, mu, inverse_step**2 / mu, 0)
    return _plan(
        problem, constants, 0, smoothness / rho, inverse_step * math.sqrt(math.sqrt(8) / 3)
    )


def _plan(
    problem: OracleProblem, constants: ResolvedConstants, mu: float, curvature: float, noise: float
) -> Plan:
    """Return the plan with gamma_k = 4 curvature / (k (k + 1)) + 2 noise / sqrt(k)."""
    curvature, own_mu = max(curvature, mu), 0.0
    if mu:
        own_mu = mu * problem.given.get("strong_convexity", 0) / problem.strong_convexity

    def gamma(t: Floats) -> Floats:
        return 4 * curvature / ((t + 1) * (t + 2)) + 2 * noise / np.sqrt(t + 1)

    def sizes(t: Floats, drawn: Integers) -> Floats:
        alpha = _alpha(t)
        return alpha / (alpha * own_mu + (1 - alpha) * mu + gamma(t))

    def query_weight(t: Floats) -> Floats:
        alpha = _alpha(t)
        return alpha * ((1 - alpha) * mu + gamma(t)) / (gamma(t) + (1 - alpha**2) * mu)

    return Plan(
        partial(AcceleratedKernel, own_mu),
        Schedule(sizes, lambda t, steps: _alpha(t), query_weight),
        problem.space.blocks,
        "strongly-convex" if mu else "convex",
        problem.average,
        constants.used,
        constants.estimated,
    )


def _alpha(t: Floats) -> Floats:
    return 2 / (t + 2)

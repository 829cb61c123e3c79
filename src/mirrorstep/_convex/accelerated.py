"""The plan of AC-SA, the accelerated method of Ghadimi and Lan.

Its steps are numbered k = t + 1, and have alpha_k = 2 / (k + 1). For strong convexity mu, step k is

    min  alpha_k (<g, x> + penalty(x) + mu D(query, x)) + ((1 - alpha_k) mu + gamma_k) D(x_{k-1}, x)

An L2 penalty counts towards the second mu. Being kept exact, it replaces its part of the first.
"""

import math
from functools import partial

import numpy as np

from .._kernels.convex.methods import Accelerated
from .._rules.schedules import Schedule
from .._utils.types import Floats, Integers
from ..steps import StepRule
from .constants import Found, find_constants
from .plan import Inquiry, Plan
from .problem import Problem


def plan_accelerated(problem: Problem) -> Inquiry[Plan]:
    space, step = problem.space, problem.step
    if space.blocks.count > 1:
        raise ValueError("method='ac-sa' moves all variables at once, and takes no blocks")
    if problem.average not in (None, "last"):
        raise ValueError("method='ac-sa' has an average of its own. average may only be 'last'")
    if isinstance(step, StepRule):
        schedule = Schedule(step, lambda t, steps: _alpha(t), _alpha)
        return Plan(partial(Accelerated, 0), schedule, space.blocks, step, problem.average)

    rho, lipschitz = space.constants.map_convexity[0], space.constants.map_smoothness[0]
    mu, smoothness = problem.strong_convexity / lipschitz, problem.given.get("smoothness", 0)
    if step == "strongly-convex":
        problem.require_strong_convexity()
        if not mu:
            raise ValueError(f"step={step!r} needs a smooth mirror map, which entropy is not")
    if step == "strongly-convex" or (step is None and mu and smoothness):
        return _plan(problem, Found(problem), mu, smoothness / rho, 0)

    found = yield from find_constants(problem, problem.noise_measure)
    # The reciprocal of the step that carries a subgradient as far as the solution
    stiffness = found[problem.noise_measure][0] / math.sqrt(rho * found["divergence_bound"][0])
    if step is None and mu and mu * math.sqrt(problem.horizon or math.inf) > 4 * stiffness:
        # Steps of 2 / (mu k) would be wild at first. This curvature keeps them to a safe length.
        return _plan(problem, found, mu, stiffness**2 / mu, 0)
    return _plan(problem, found, 0, smoothness / rho, stiffness * math.sqrt(math.sqrt(8) / 3))


def _plan(problem: Problem, found: Found, mu: float, curvature: float, noise: float) -> Plan:
    """Return the plan with gamma_k = 4 curvature / (k (k + 1)) + 2 noise / sqrt(k)."""
    curvature, own_mu = max(curvature, mu), 0.0
    if mu:
        own_mu = mu * problem.given.get("strong_convexity", 0) / problem.strong_convexity

    def gamma(t: Floats) -> Floats:
        return 4 * curvature / ((t + 1) * (t + 2)) + 2 * noise / np.sqrt(t + 1)

    def sizes(t: Floats, drawn: Integers) -> Floats:
        alpha = _alpha(t)
        return alpha / (alpha * own_mu + (1 - alpha) * mu + gamma(t))

    def query_share(t: Floats) -> Floats:
        alpha = _alpha(t)
        return alpha * ((1 - alpha) * mu + gamma(t)) / (gamma(t) + (1 - alpha**2) * mu)

    return Plan(
        partial(Accelerated, own_mu),
        Schedule(sizes, lambda t, steps: _alpha(t), query_share),
        problem.space.blocks,
        "strongly-convex" if mu else "convex",
        problem.average,
        found.used,
        found.estimated,
    )


def _alpha(t: Floats) -> Floats:
    return 2 / (t + 2)

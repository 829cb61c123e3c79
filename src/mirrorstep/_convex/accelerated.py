"""The plan of AC-SA, the accelerated method of Ghadimi and Lan.

Its steps are numbered k = t + 1 from 1, with alpha_k = 2 / (k + 1). With mu the strong convexity,
step k solves

    min  alpha_k (<g, x> + penalty(x) + mu D(query, x)) + ((1 - alpha_k) mu + gamma_k) D(x_{k-1}, x)

An L2 penalty counts towards the second mu, and being kept exact it stands for its part of the first.
"""

import math
from functools import partial

import numpy as np

from .._kernels.methods import Accelerated
from .._schedules import Schedule, following
from .._types import Floats, Integers
from ..steps import StepRule
from .constants import Found, find_constants
from .problem import Inquiry, Plan, Problem


def plan_accelerated(problem: Problem) -> Inquiry[Plan]:
    space, step, found = problem.space, problem.step, Found(problem)
    if space.blocks.count > 1:
        raise ValueError("method='ac-sa' moves all variables at once, and takes no blocks")
    if problem.average not in (None, "last"):
        raise ValueError("method='ac-sa' has an average of its own. average may only be 'last'")
    if isinstance(step, StepRule):
        schedule = Schedule(following(step), lambda t, steps: _alpha(t), _alpha)
        return Plan(partial(Accelerated, 0), schedule, space.blocks, step, problem.average)

    rho, lipschitz = space.constants.map_convexity[0], space.constants.map_smoothness[0]
    mu = problem.strong_convexity / lipschitz  # in units of the divergence
    if step == "strongly-convex":
        problem.require_strong_convexity()
        if not mu:
            raise ValueError(f"step={step!r} needs a smooth mirror map, which entropy is not")
    smooth = "smoothness" in problem.given
    size = problem.noise_measure
    if not (mu and (step == "strongly-convex" or (step is None and smooth))):
        found = yield from find_constants(problem, size)
    curvature = found["smoothness"] / rho if smooth else 0.0

    if step is None and mu and not smooth:
        # Steps of 2 / (mu k) are wild until they fall below those for a convex objective.
        gradient, divergence = found["gradient_bound"][0], found["divergence_bound"][0]
        pace = mu * math.sqrt(rho * divergence) / gradient
        curvature = mu / pace**2
        mu = mu if pace * math.sqrt(problem.horizon or math.inf) > 4 else 0
    if step == "convex" or not mu:
        step, mu, own_mu = "convex", 0, 0
        curvature = curvature if smooth else 0
        noise = found[size][0] * math.sqrt(
            2 * math.sqrt(2) / (3 * rho * found["divergence_bound"][0])
        )
    else:
        step, noise = "strongly-convex", 0
        own_mu = problem.given.get("strong_convexity", 0) / lipschitz
        curvature = max(curvature, found["strong_convexity"] / lipschitz)

    def gamma(t: Floats) -> Floats:
        return 4 * curvature / ((t + 1) * (t + 2)) + 2 * noise / np.sqrt(t + 1)

    def sizes(t: Floats, drawn: Integers) -> Floats:
        alpha = _alpha(t)
        return alpha / (alpha * own_mu + (1 - alpha) * mu + gamma(t))

    def query_share(t: Floats) -> Floats:
        alpha = _alpha(t)
        return alpha * ((1 - alpha) * mu + gamma(t)) / (gamma(t) + (1 - alpha**2) * mu)

    schedule = Schedule(sizes, lambda t, steps: _alpha(t), query_share)
    kernel = partial(Accelerated, own_mu)
    return Plan(kernel, schedule, space.blocks, step, problem.average, found.used, found.estimated)


def _alpha(t: Floats) -> Floats:
    return 2 / (t + 2)

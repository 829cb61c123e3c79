"""Stochastic block dual averaging, with uniform draws (SBDA-u) or optimal ones (SBDA-r).

Each step draws a block i, adds a_t times its subgradient to the sum G_i and a_t to l_i, and sets

    x_i = argmin  <G_i, x> + l_i penalty(x) + gamma_i D(x0_i, x)

SBDA-r divides both a block's subgradients and its gamma by its probability. The two cancel in the
step, so SBDA-u and SBDA-r share a kernel, and differ in their draws, their gamma and their output.

Deng, Lan and Rangarajan, "Randomized Block Subgradient Methods for Convex Nonsmooth and Stochastic
Optimization".
"""

import math

import numpy as np

from .. import bounds
from .._kernels.convex.methods import DualAveragingKernel
from .._rules.blocks import Blocks
from .._rules.schedules import dual_averaging, strongly_convex_averaging
from .._utils.types import Floats, Integers
from ..steps import StepRule
from .constants import ResolvedConstants, resolve_constants
from .plan import Coroutine, Plan
from .problem import OracleProblem

# gamma_i^2 is this, times (steps) p_i M_i^2 / (rho D_i): Corollary 6, and (33) and (36).
_FACTORS = {
    ("sbda-u", "fixed-horizon"): 5,
    ("sbda-u", "anytime"): 10,
    ("sbda-r", "fixed-horizon"): 0.5,
    ("sbda-r", "anytime"): 1,
}


def plan_dual_averaging(problem: OracleProblem) -> Coroutine[Plan]:
    step, blocks, constants = problem.step, problem.space.blocks, ResolvedConstants(problem)
    uniform = problem.method == "sbda-u"
    if uniform and not blocks.equally_likely:
        raise ValueError("method='sbda-u' draws blocks uniformly. For probabilities, use 'sbda-r'")
    if problem.penalised and not uniform:
        raise ValueError(
            f"method='sbda-r' has no step for a separate penalty such as "
            f"{type(problem.penalty).__name__}. Use 'sbda-u', or fold it into the oracle"
        )
    if isinstance(step, StepRule):
        schedule = dual_averaging(step, problem.average, counts_start=not uniform)
        return Plan(DualAveragingKernel, schedule, blocks, step, problem.average)

    convexity = problem.space.convexity_of(problem.penalty)
    if step in ("simple", "aggressive"):
        if not convexity:
            raise ValueError(f"step={step!r} needs a penalty with an L2 part")
    else:
        anytime = step == "anytime" or (step is None and problem.horizon is None)
        damping = 1 if anytime else problem.require_horizon() / blocks.count
        constants = yield from resolve_constants(problem, damping=damping)
        if step is None:
            step = "anytime" if anytime else "fixed-horizon"
            step = _strongly_convex_choice(problem, constants, convexity) or step

    if step in ("simple", "aggressive"):
        horizon = problem.require_horizon() if step == "aggressive" else 0
        rho = problem.space.constants.map_convexity
        schedule = strongly_convex_averaging(step, convexity, rho, horizon, problem.average)
        return Plan(
            DualAveragingKernel,
            schedule,
            blocks,
            step,
            problem.average,
            constants.used,
            constants.estimated,
        )
    return _convex_plan(problem, constants, step)


def _strongly_convex_choice(
    problem: OracleProblem, constants: ResolvedConstants, convexity: float
) -> str | None:
    """Return "aggressive" if its bound is the smaller. A weak penalty makes its steps too long."""
    if not convexity or problem.horizon is None:
        return None
    aggressive, convex = (
        bounds.sbda_u(
            scheme,
            gradient_bound=constants["gradient_bound"],
            divergence_bound=constants["divergence_bound"],
            initial_error=0,
            strong_convexity=convexity,
            map_convexity=problem.space.constants.map_convexity,
        ).error(problem.horizon)
        for scheme in ("aggressive", "fixed-horizon")
    )
    return "aggressive" if aggressive < convex else None


def _convex_plan(problem: OracleProblem, constants: ResolvedConstants, scheme: str) -> Plan:
    blocks, rho = problem.space.blocks, problem.space.constants.map_convexity
    gradient, divergence = constants["gradient_bound"], constants["divergence_bound"]
    weighted = problem.method == "sbda-r"
    if weighted and blocks.uniform:
        best = bounds.sbda_r(
            scheme, gradient_bound=gradient, divergence_bound=divergence, map_convexity=rho
        )
        blocks = Blocks(blocks.sizes, best.probabilities, problem.space.size)

    factor = _FACTORS[problem.method, scheme]
    scales = np.sqrt(rho * divergence / (factor * blocks.probabilities)) / gradient
    if scheme == "fixed-horizon":
        scales /= math.sqrt(problem.require_horizon() + weighted)

    def sizes(t: Floats, drawn: Integers) -> Floats:
        steps: Floats = scales[drawn]
        return steps / np.sqrt(t + 1) if scheme == "anytime" else steps

    schedule = dual_averaging(sizes, problem.average, counts_start=weighted)
    return Plan(
        DualAveragingKernel,
        schedule,
        blocks,
        scheme,
        problem.average,
        constants.used,
        constants.estimated,
    )

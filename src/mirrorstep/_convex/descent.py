"""The plan of stochastic mirror descent: which step rule, with which constants."""

import math
from typing import Any

import numpy as np

from .. import bounds, steps
from .._kernels.convex.methods import MirrorDescent
from .._rules.averaging import averaging_rule
from .._rules.schedules import Schedule
from .constants import Found, find_constants, finite_smoothness
from .pilot import Survey
from .plan import Inquiry, Plan
from .problem import Problem

# The average that goes with each rule that a scheme can choose. The steps that follow a pilot run
# fall slowly, so their inverses would give the early iterates too much weight.
_AVERAGES: dict[type, str] = {
    steps.SelfTuned: "last",
    steps.Tseng: "inverse-step",
    steps.Nesterov: "inverse-step",
    steps.InverseSqrt: "inverse-step",
    steps.Constant: "uniform",
    steps.Harmonic: "linear",
}


def plan_descent(problem: Problem) -> Inquiry[Plan]:
    step, found = problem.step, Found(problem)
    rule: steps.StepRule
    if type(step) is steps.SelfTuned and step.eta0 is None:
        found = yield from find_constants(problem, problem.noise_measure)
        rule = _self_tuned(problem, found, step.mu)
    elif isinstance(step, steps.StepRule):
        rule = step
    elif step == "self-tuned":
        mu = problem.require_strong_convexity()
        found = yield from find_constants(problem, problem.noise_measure)
        rule = _self_tuned(problem, found, mu)
    elif step in ("tseng", "nesterov"):
        mu = _decay_factor(problem) * problem.require_strong_convexity()
        rule = steps.Tseng(mu) if step == "tseng" else steps.Nesterov(mu)
    elif step == "inverse-sqrt":
        found = yield from find_constants(problem)
        rule = _inverse_sqrt(problem, found)
    elif step == "constant":
        sweeps = problem.require_horizon() / problem.space.blocks.count
        found = yield from find_constants(problem, damping=sweeps)
        rule = _constant(problem, found)
    elif problem.strong_convexity and np.isfinite(problem.space.constants.map_smoothness).all():
        found = yield from find_constants(problem, problem.noise_measure)
        rule = _strongly_convex_default(problem, found)
    else:
        found = yield from find_constants(problem, damping=math.inf)
        rule = _convex_default(problem, found)

    average = problem.average
    if average is None:
        average = "last" if isinstance(step, steps.StepRule) else _AVERAGES[type(rule)]
    schedule = Schedule(_for_blocks(problem, rule), averaging_rule(average))
    blocks = problem.space.blocks
    return Plan(MirrorDescent, schedule, blocks, rule, average, found.used, found.estimated)


def _decay_factor(problem: Problem) -> float:
    """Return p_min / L_max, by which blocks and the mirror map weaken the strong convexity."""
    return float(problem.space.blocks.probabilities.min() / finite_smoothness(problem).max())


def _for_blocks(problem: Problem, rule: steps.StepRule) -> steps.StepRule:
    if type(rule) is steps.SelfTuned:
        rule = steps.SelfTuned(_decay_factor(problem) * rule.mu, rule.eta0)
        rule.take(1)  # refuses a first step that is too long
    return rule


def _setting(problem: Problem) -> dict[str, Any]:
    space = problem.space
    return {
        "probabilities": space.blocks.probabilities,
        "map_convexity": space.constants.map_convexity,
    }


def _self_tuned(problem: Problem, found: Found, mu: float) -> steps.SelfTuned:
    """Return the rule of Proposition 2 if the objective is known to be smooth, else of 1."""
    shared: dict[str, Any] = _setting(problem) | {
        "strong_convexity": mu,
        "norm_bound": found["norm_bound"],
        "map_smoothness": finite_smoothness(problem),
    }
    if problem.noise_measure == "noise_bound":
        smoothness = found["smoothness"] + problem.penalty._strengths[1]
        bound = bounds.self_tuned_smooth(
            smoothness=smoothness, noise_bound=found["noise_bound"], **shared
        )
    else:
        bound = bounds.self_tuned(gradient_bound=found["gradient_bound"], **shared)
    return bound.step


def _inverse_sqrt(problem: Problem, found: Found) -> steps.InverseSqrt:
    rule = bounds.compact_average(
        diameter=found["diameter"], gradient_bound=found["gradient_bound"], **_setting(problem)
    ).step
    assert isinstance(rule, steps.InverseSqrt)
    return rule


def _constant(problem: Problem, found: Found) -> steps.Constant:
    """Return the step that minimises `bounds.constant_step`."""
    space = problem.space
    extent = np.sum(found["divergence_bound"] / space.blocks.probabilities)
    variance = np.sum(found["gradient_bound"] ** 2 / space.constants.map_convexity)
    return steps.Constant(math.sqrt(2 * extent / (variance * problem.require_horizon())))


def _convex_default(problem: Problem, found: Found) -> steps.StepRule:
    """Continue the pilot's steps; or if the constants were known, take a rule with a guarantee."""
    if found.pilot is not None:
        return _after_pilot(problem, found, found.pilot)
    if problem.horizon is None or np.isfinite(problem.space.constants.diameter).all():
        return _inverse_sqrt(problem, found)
    return _constant(problem, found)


def _after_pilot(problem: Problem, found: Found, pilot: Survey) -> steps.Harmonic:
    """Return inverse-square-root steps that start where the pilot's ended, known to be stable."""
    a = _inverse_sqrt(problem, found).a
    if "gradient_bound" in found.estimated:
        a *= pilot.caution
    return steps.Harmonic(a, pilot.length / problem.space.blocks.probabilities.min(), 0.5)


def _strongly_convex_default(problem: Problem, found: Found) -> steps.StepRule:
    """Return self-tuned steps, unless the run is too short for so weak a convexity to tell."""
    mu, horizon = problem.strong_convexity, problem.horizon
    if found.pilot is None:
        return _self_tuned(problem, found, mu)
    convex, decay = _after_pilot(problem, found, found.pilot), mu * _decay_factor(problem)
    if horizon is not None and 2 / (decay * horizon) > convex.a / math.sqrt(horizon + convex.b):
        return convex
    # Any first step in range converges (Theorem 1), and the propositions' can be very short.
    stable = min(convex.take(1)[0], 0.5 / decay)
    return steps.SelfTuned(mu, max(_self_tuned(problem, found, mu).eta0 or 0, stable))

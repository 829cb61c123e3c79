"""An estimator's parameters, checked before any work is done."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._objective.losses import Loss
from .._rules.averaging import averaging_rule
from .._rules.blocks import Blocks
from .._rules.schedules import check_step
from .._solvers.loop import Stopping
from .._solvers.mirror_descent.sbda import SCHEMES
from .._solvers.mirror_descent.smd import SAMPLINGS, Settings
from .._utils.checks import check_choice, check_flag, check_integer, check_number
from .._utils.threads import count_threads

SOLVERS = "auto", "dual", "newton", "smd", "sbda"
_PRIMAL_DEFAULTS = {
    "step": None,
    "average": None,
    "blocks": 1,
    "probabilities": None,
    "sampling": "shuffle",
}


@dataclass(frozen=True)
class Options:
    loss: Loss
    l1_ratio: float | None  # None if there is no penalty
    fit_intercept: bool
    solver: str  # "auto" only if it is to choose between "dual" and "newton"
    stopping: Stopping
    n_threads: int
    primal: Mapping[str, Any]  # the parameters that only "smd" and "sbda" take

    def strengths(self, alpha: object) -> tuple[float, float]:
        """Return l1 and l2, or say why the solver cannot take them."""
        strength = check_number("alpha", alpha, allow_zero=True)
        ratio = self.l1_ratio
        l1, l2 = (0.0, 0.0) if ratio is None else (strength * ratio, strength * (1 - ratio))
        if strength and ratio not in (None, 0, 1) and min(l1, l2) < sys.float_info.min:
            raise ValueError(
                f"alpha={strength!r} and l1_ratio={ratio!r} give a part too small to hold"
            )
        if l2 == 0 and self.solver == "dual":
            raise ValueError(
                "solver='dual' needs a penalty with an L2 part and a positive alpha. Use 'auto'"
            )
        if l2 == 0 and isinstance(step := self.primal["step"], str):
            raise ValueError(f"step={step!r} needs a penalty with an L2 part and a positive alpha")
        return l1, l2

    def settings(self, n_features: int) -> Settings:
        """Return what the primal solvers need."""
        given = self.primal
        blocks = Blocks(given["blocks"], given["probabilities"], n_features)
        if self.solver == "sbda" and not blocks.equally_likely:
            raise ValueError("solver='sbda' draws blocks uniformly. For probabilities, use 'smd'")
        epochs = self.stopping.max_epochs
        return Settings(given["step"], given["average"], blocks, given["sampling"], epochs)


def check_options(parameters: Mapping[str, Any], loss: Loss) -> Options:
    l1_ratio = check_number("l1_ratio", parameters["l1_ratio"], allow_zero=True)
    if l1_ratio > 1:
        raise ValueError(f"l1_ratio must be at most 1, got {parameters['l1_ratio']!r}")
    ratios, penalty = {"l2": 0, "l1": 1, "elasticnet": l1_ratio}, parameters["penalty"]
    if not (penalty is None or (isinstance(penalty, str) and penalty in ratios)):
        raise ValueError(f"penalty must be 'l2', 'l1', 'elasticnet' or None, got {penalty!r}")
    n_threads, check_every = count_threads(parameters["n_jobs"]), parameters.get("check_every")
    check_flag("warm_start", parameters.get("warm_start", False))
    stopping = Stopping(
        check_number("tol", parameters["tol"], allow_zero=True),
        check_integer("max_iter", parameters["max_iter"]),
        None if check_every is None else check_integer("check_every", check_every),
    )
    primal = {name: parameters.get(name, default) for name, default in _PRIMAL_DEFAULTS.items()}
    solver = _choose_solver(parameters["solver"], primal)
    if solver == "sbda" and isinstance(primal["step"], str):
        check_choice("a named step", primal["step"], SCHEMES)
    else:
        check_step(primal["step"], hint=", such as Constant(0.1)")
    if primal["average"] is not None:
        averaging_rule(primal["average"])
    check_choice("sampling", primal["sampling"], SAMPLINGS)
    fit_intercept = check_flag("fit_intercept", parameters["fit_intercept"])
    return Options(
        loss,
        None if penalty is None else ratios[penalty],
        fit_intercept,
        solver,
        stopping,
        n_threads,
        primal,
    )


def _choose_solver(solver: object, primal: Mapping[str, Any]) -> str:
    name = check_choice("solver", solver, SOLVERS)
    changed = [
        key
        for key, default in _PRIMAL_DEFAULTS.items()
        if not (isinstance(primal[key], str | int | np.integer | None) and primal[key] == default)
    ]
    if name in ("dual", "newton") and changed:
        raise ValueError(f"{changed[0]} is an option of solver='smd' and 'sbda', not of {name!r}")
    if name != "auto" or not changed:
        return name
    return "sbda" if isinstance(primal["step"], str) and primal["step"] in SCHEMES else "smd"

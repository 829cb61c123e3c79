"""From an estimator's options to the solver that runs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._averaging import averaging_rule
from .._blocks import Blocks
from .._checks import check_choice
from .._kernels.rows import Rows
from .._schedules import check_step
from .._types import Floats
from .dual import DualSolver, find_geometry
from .problem import Problem, Solver
from .sbda import SCHEMES, DualAveragingSolver
from .smd import SAMPLINGS, MirrorDescentSolver, Settings

SolverFactory = Callable[[Problem, int], Solver]  # the integer is a seed

_SMD_DEFAULTS = {
    "step": None,
    "average": None,
    "blocks": 1,
    "probabilities": None,
    "sampling": "shuffle",
}


def choose_solver(options: Mapping[str, Any]) -> str:
    """Return the solver's name. "auto" takes the dual solver, the fastest, whenever it can."""
    name = check_choice("solver", options["solver"], ("auto", "smd", "sbda", "dual"))
    changed = [
        key
        for key, default in _SMD_DEFAULTS.items()
        if not (isinstance(options[key], str | int | np.integer | None) and options[key] == default)
    ]
    if name == "dual" and changed:
        raise ValueError(f"{changed[0]} is an option of solver='smd' and 'sbda', not of 'dual'")
    if name != "auto":
        return name
    if isinstance(options["step"], str) and options["step"] in SCHEMES:
        return "sbda"
    return "smd" if changed else "dual"


def prepare_solver(
    name: str, options: Mapping[str, Any], rows: Rows, shares: Floats, alpha: float
) -> SolverFactory:
    """Do once the work that all one-against-the-rest problems share."""
    if name == "dual":
        geometry = find_geometry(rows, shares, alpha, options["fit_intercept"])
        return lambda problem, seed: DualSolver(problem, geometry, seed)

    step, average = options["step"], options["average"]
    if name == "sbda" and isinstance(step, str):
        check_choice("a named step", step, SCHEMES)
    else:
        check_step(step, hint=", such as Constant(0.1)")
    if average is not None:
        averaging_rule(average)
    blocks = Blocks(options["blocks"], options["probabilities"], rows.n_features)
    if name == "sbda" and not blocks.equally_likely:
        raise ValueError("solver='sbda' draws blocks uniformly. For probabilities, use 'smd'")
    sampling = check_choice("sampling", options["sampling"], SAMPLINGS)
    settings = Settings(step, average, blocks, sampling, int(options["max_iter"]))
    solver = DualAveragingSolver if name == "sbda" else MirrorDescentSolver
    return lambda problem, seed: solver(problem, settings, seed)

"""An estimator's parameters, checked before any work is done."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._models.model import is_classifier
from .._models.schema import MIRROR_DESCENT_PARAMETERS, PARAMETERS
from .._objective.losses import Loss, make_loss
from .._objective.multiclass.losses import MULTICLASS, MulticlassLoss
from .._objective.penalties import Penalty
from .._objective.targets import Targets, encode_labels, encode_numbers
from .._rules.averaging import averaging_rule
from .._rules.blocks import Blocks
from .._rules.schedules import check_step
from .._solvers.auto import SOLVERS
from .._solvers.loop import Stopping
from .._solvers.mirror_descent.sbda import SCHEMES
from .._solvers.mirror_descent.smd import SAMPLINGS, DescentSettings
from .._utils.checks import (
    check_choice,
    check_flag,
    check_generator,
    check_integer,
    check_number,
    check_reals,
)
from .._utils.threads import count_threads
from .._utils.types import Floats, Integers


@dataclass(frozen=True)
class Options:
    kind: str  # the name of the estimator's class
    parameters: dict[str, Any]  # all of them, as they were given
    loss: Loss
    l1_ratio: float | None  # None if there is no penalty
    factors: Floats | None
    fit_intercept: bool
    solver: str  # "auto" only if it is to choose between "dual" and "newton"
    stopping: Stopping
    n_threads: int
    prune_below: float | None = None
    block_sizes: Integers | None = None  # in place of the parameter, if columns are left out

    @property
    def classify(self) -> bool:
        return self.loss.margin_based

    @property
    def callback(self) -> Callable[[Any], object] | None:
        callback: Callable[[Any], object] | None = self.parameters["callback"]
        return callback

    def generator(self) -> np.random.Generator:
        """As in scikit-learn, None means NumPy's global generator."""
        seed = self.parameters["random_state"]
        if seed is None:
            seed = np.random.randint(2**31, size=4)  # noqa: NPY002
        return check_generator("random_state", seed)

    def targets(self, y: ArrayLike, n_rows: int, sample_weight: ArrayLike | None) -> Targets:
        if not self.classify:
            return encode_numbers(y, n_rows, sample_weight)
        targets = encode_labels(y, n_rows, sample_weight, self.parameters["class_weight"])
        self.multiclass_loss(targets)  # to check that it suits them
        return targets

    def multiclass_loss(self, targets: Targets) -> MulticlassLoss | None:
        """Return the loss over all classes, unless each score is a problem of its own."""
        name = self.parameters["loss"]
        if targets.multi_output and name in MULTICLASS:
            raise ValueError(
                f"loss={name!r} needs one class for each row, and y has a column for each label. "
                "Use 'log_loss' or 'hinge', which fit each label on its own"
            )
        if name not in MULTICLASS or targets.n_problems == 1:
            return None
        if self.solver in ("smd", "sbda"):
            raise ValueError(
                f"solver={self.solver!r} and its options fit one class against the rest. For "
                f"loss={name!r} on more than two classes, use 'auto', 'dual' or 'newton'"
            )
        return MULTICLASS[name]

    def check_width(self, n_features: int) -> None:
        if self.factors is not None and len(self.factors) != n_features:
            raise ValueError(
                f"penalty_factor has {len(self.factors)} entries, but X has {n_features} features"
            )

    def needed_columns(self, n_features: int) -> Integers:
        """Return columns that `on_columns` needs: one of each block, and one with a penalty."""
        firsts = self.descent_settings(n_features).blocks.bounds[:-1]
        return firsts if self.factors is None else np.append(firsts, self.factors.argmax())

    def on_columns(self, used: Integers, n_features: int) -> Self:
        """Return the options of the same fit to these columns alone."""
        sizes = np.diff(np.searchsorted(used, self.descent_settings(n_features).blocks.bounds))
        factors = None if self.factors is None else self.factors[used]
        return replace(self, factors=factors, block_sizes=sizes)

    def penalty(self, alpha: object) -> Penalty:
        """Return the penalty at this strength, or say why the solver cannot take it."""
        strength, ratio, factors = (
            check_number("alpha", alpha, allow_zero=True),
            self.l1_ratio,
            self.factors,
        )
        if factors is not None and factors.min() == factors.max():
            strength, factors = strength * float(factors[0]) if factors[0] != 1 else strength, None
        penalty = Penalty()
        if ratio is not None and strength:
            penalty = Penalty(strength * ratio, strength * (1 - ratio), factors)
            if ratio not in (0, 1) and min(penalty.l1, penalty.l2) < sys.float_info.min:
                raise ValueError(
                    f"alpha={strength!r} and l1_ratio={ratio!r} give a part too small to hold"
                )
        if self.factors is not None and ratio is not None and alpha and self.factors.any():
            parts = [part for part in (penalty.l1, penalty.l2) if part] or [0]
            greatest = 1 if factors is None else float(factors.max())
            if not 1e-290 < min(parts) * penalty.least_factor <= max(parts) * greatest < math.inf:
                raise ValueError(f"alpha={alpha!r} times penalty_factor does not fit in float64")
        if self.solver in SOLVERS and (
            lack := SOLVERS[self.solver].requirement(self.loss, penalty)
        ):
            raise ValueError(f"solver={self.solver!r} {lack}. Use 'auto'")
        if penalty.l2 == 0 and isinstance(step := self.parameters.get("step"), str):
            raise ValueError(f"step={step!r} needs a penalty with an L2 part and a positive alpha")
        return penalty

    def descent_settings(self, n_features: int) -> DescentSettings:
        given = MIRROR_DESCENT_PARAMETERS | self.parameters
        sizes = given["blocks"] if self.block_sizes is None else self.block_sizes
        blocks = Blocks(sizes, given["probabilities"], n_features)
        if self.solver == "sbda" and not blocks.equally_likely:
            raise ValueError("solver='sbda' draws blocks uniformly. For probabilities, use 'smd'")
        epochs = self.stopping.max_epochs
        return DescentSettings(given["step"], given["average"], blocks, given["sampling"], epochs)


def check_options(kind: str, given: Mapping[str, Any]) -> Options:
    """Parameters that are not given have their defaults."""
    parameters = PARAMETERS[kind] | dict(given)
    loss = make_loss(parameters, is_classifier(kind))
    l1_ratio = check_number("l1_ratio", parameters["l1_ratio"], allow_zero=True)
    if l1_ratio > 1:
        raise ValueError(f"l1_ratio must be at most 1, got {parameters['l1_ratio']!r}")
    ratios, penalty = {"l2": 0, "l1": 1, "elasticnet": l1_ratio}, parameters["penalty"]
    if not (penalty is None or (isinstance(penalty, str) and penalty in ratios)):
        raise ValueError(f"penalty must be 'l2', 'l1', 'elasticnet' or None, got {penalty!r}")
    check_flag("warm_start", parameters.get("warm_start", False))
    if not ((callback := parameters["callback"]) is None or callable(callback)):
        raise ValueError(f"callback must be a function, got {callback!r}")
    check_every, prune_below = parameters.get("check_every"), parameters["prune_below"]
    stopping = Stopping(
        check_number("tol", parameters["tol"], allow_zero=True),
        check_integer("max_iter", parameters["max_iter"]),
        None if check_every is None else check_integer("check_every", check_every),
    )
    options = Options(
        kind,
        parameters,
        loss,
        None if penalty is None else ratios[penalty],
        _check_factors(parameters["penalty_factor"]),
        check_flag("fit_intercept", parameters["fit_intercept"]),
        _check_solver(MIRROR_DESCENT_PARAMETERS | parameters),
        stopping,
        count_threads(parameters["n_jobs"]),
        None if prune_below is None else check_number("prune_below", prune_below, allow_zero=True),
    )
    if "alpha" in parameters:
        options.penalty(parameters["alpha"])
    return options


def _check_factors(given: object) -> Floats | None:
    if given is None:
        return None
    factors = check_reals("penalty_factor", given)
    if factors.ndim != 1:
        raise ValueError(
            f"penalty_factor needs a number for each feature, got shape {factors.shape}"
        )
    if factors.min() < 0:
        raise ValueError(f"penalty_factor must not be negative, got {factors.min()}")
    return factors + 0.0  # without negative zeros


def _check_solver(parameters: Mapping[str, Any]) -> str:
    """Changing an option of mirror descent is a way to ask for it."""
    name, step = (
        check_choice("solver", parameters["solver"], ["auto", *SOLVERS]),
        parameters["step"],
    )
    changed = [
        key
        for key, default in MIRROR_DESCENT_PARAMETERS.items()
        if not (
            isinstance(given := parameters[key], str | int | np.integer | None) and given == default
        )
    ]
    if name in ("dual", "newton") and changed:
        raise ValueError(f"{changed[0]} is an option of solver='smd' and 'sbda', not of {name!r}")
    if name == "auto" and changed:
        name = "sbda" if isinstance(step, str) and step in SCHEMES else "smd"
    if name == "sbda" and isinstance(step, str):
        check_choice("a named step", step, SCHEMES)
    else:
        check_step(step, hint=", such as Constant(0.1)")
    if parameters["average"] is not None:
        averaging_rule(parameters["average"])
    check_choice("sampling", parameters["sampling"], SAMPLINGS)
    return name

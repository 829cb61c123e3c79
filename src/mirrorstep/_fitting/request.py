"""A fit that is asked for, and the model that it starts from."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._models.checkpoint import Checkpoints, Snapshot
from .._models.model import Model, SamplesSeen
from .._models.schema import DUAL_COEF, SolverState
from .._objective.problem import Point
from .._objective.targets import Targets
from .._utils.checks import check_reals
from .._utils.memory import require_weights
from .._utils.types import Floats
from .options import Options


@dataclass
class FitRequest:
    """All that can be checked before the data are read."""

    options: Options
    start: Model | None = None
    checkpoints: Checkpoints | None = None
    C: float | None = None  # LIBLINEAR's, which sets alpha once the rows are counted
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        self.rng = self.options.generator()

    @property
    def cold(self) -> bool:
        return self.start is None and not (self.checkpoints and self.checkpoints.resuming)

    def alpha(self, n_rows: int) -> float:
        alpha: float = self.options.parameters["alpha"] if self.C is None else 1 / (self.C * n_rows)
        return alpha


@dataclass(frozen=True)
class Start:
    """Weights that suit the data, and what else is known of how they came about."""

    coef: Floats  # a row for each problem
    intercept: Floats
    states: Sequence[SolverState] = ()  # for each problem, or none
    samples_seen: SamplesSeen = field(default_factory=SamplesSeen)
    epochs: Sequence[int] = ()  # that each problem has run, if this is a checkpoint

    @classmethod
    def of(cls, model: Model, n_features: int, targets: Targets, fit_intercept: bool) -> Self:
        """The model's weights may have been assigned by hand."""
        n_problems, classes = targets.n_problems, model.classes
        given: Any = model.coef
        if sp.issparse(given):
            require_weights(*given.shape)
            given = given.toarray()
        coef, intercept = check_reals("coef_", given), check_reals("intercept_", model.intercept)
        if not (
            classes is None or targets.classes is None or np.array_equal(classes, targets.classes)
        ):
            raise ValueError(
                f"cannot go on from a model of the classes {classes}: y has {targets.classes}"
            )
        if coef.shape != (n_problems, n_features) or len(intercept) != n_problems:
            raise ValueError(
                f"cannot go on from {len(intercept)} intercept(s) and weights of shape "
                f"{coef.shape}: X has {n_features} features, and y needs {n_problems} score(s)"
            )
        intercept = intercept if fit_intercept else np.zeros(n_problems)
        return cls(coef, intercept, model.solver_states, model.samples_seen)

    @classmethod
    def resuming(cls, snapshots: Sequence[Snapshot]) -> Self:
        coef, intercept, epochs, states = zip(*snapshots, strict=True)
        return cls(np.array(coef), np.array(intercept), states, epochs=epochs)

    def epochs_of(self, k: int) -> int:
        return self.epochs[k] if self.epochs else 0

    def covers(self, problems: Sequence[int]) -> bool:
        """A checkpoint may have nothing yet for some problems, which then start cold."""
        return not self.epochs or any(self.epochs[k] or self.coef[k].any() for k in problems)

    def state_of(self, k: int) -> SolverState:
        return self.states[k] if self.states else {}

    def point(self, k: int, n_rows: int) -> Point:
        dual_coef = self.state_of(k).get(DUAL_COEF)
        known = dual_coef is not None and dual_coef.shape == (n_rows,)
        return Point(self.coef[k].copy(), float(self.intercept[k]), dual_coef if known else None)

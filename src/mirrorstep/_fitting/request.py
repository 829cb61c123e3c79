"""The boundary: what is asked for, and how the columns of the data map to the model's."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._linear.estimator import LinearEstimator
from .._models.checkpoint import Checkpoints
from .._shards.problem import Goal
from .._shards.statistics import Census
from .._solvers.sharded_auto import WORKING_VECTORS
from .._utils.checks import check_generator
from .._utils.memory import require_weights


@dataclass
class Request:
    """A fit to be made, with all that can be checked before the data are read."""

    model: LinearEstimator
    checkpoints: Checkpoints | None = None
    C: float | None = None  # LIBLINEAR's, which sets alpha once the rows are counted
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if not isinstance(self.model, LinearEstimator):
            raise TypeError(
                f"model must be a LinearClassifier or a LinearRegressor, not {self.model!r}"
            )
        self.options = self.model._check_options()
        if self.options.solver in ("smd", "sbda"):
            raise ValueError(
                f"solver={self.options.solver!r} and its options need the rows in memory, or "
                "partial_fit. Use 'auto', 'dual' or 'newton'"
            )
        self.rng = check_generator("random_state", self.model.random_state)
        self.classify = self.options.loss.one_sided
        self.n_rows = 0  # once they are counted
        self.warm = bool(self.model.warm_start) and hasattr(self.model, "coef_")

    @property
    def cold(self) -> bool:
        return not (self.warm or (self.checkpoints and self.checkpoints.resuming))

    def alpha(self, census: Census) -> float:
        return self.model.alpha if self.C is None else 1 / (self.C * census.n_rows)

    def goal(self, census: Census) -> Goal:
        require_weights(WORKING_VECTORS, census.n_features)
        class_weight = getattr(self.model, "class_weight", None)
        return Goal.of(census, self.options, self.alpha(census), class_weight)


@dataclass
class Data:
    """Rows that have been counted. The model has no weights for the first `skipped` columns."""

    census: Census
    index_base: int | None = None  # if the columns are numbered as in svmlight files
    names: Any = None

    @property
    def skipped(self) -> int:
        return self.index_base or 0

    @classmethod
    def of_files(cls, census: Census, index_base: int | None, request: Request) -> "Data":
        if index_base is None and request.warm:
            index_base = getattr(request.model, "_index_base", None)
        if index_base is None:
            index_base = int(not census.uses_first_column)
        if index_base and census.uses_first_column:
            raise ValueError("the files use index 0, but the model's indices start at 1")
        width = np.shape(request.model.coef_)[-1] if request.warm else 1
        return cls(census.widened(index_base + width), index_base)

"""The problem over all the rows, and each shard's part of it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._kernels.linear.certificate import accurate_dot
from .._objective.losses import Loss
from .._objective.penalties import Penalty
from .._objective.problem import Problem, ProblemSpec
from .._objective.statistics import centred_norms
from .._objective.targets import ClassWeight, Targets, encode_labels
from .._utils.cached import cached
from .._utils.types import Floats
from .shard import Shard
from .statistics import Summary


@dataclass(frozen=True)
class ShardedSpec(ProblemSpec):
    """What every shard must know. It is the size of one model, and travels once."""

    labels: NDArray[Any] | None  # all that occur, ascending
    # Each of those as if it were one row, with its class and its part of all the weight.
    encoded: Targets
    weight_scales: Floats  # for each, the factor from a sample weight to a row's weight
    centre: Floats  # the mean row; zero without an intercept

    @classmethod
    def of(
        cls,
        summary: Summary,
        loss: Loss,
        penalty: Penalty,
        fit_intercept: bool,
        class_weight: ClassWeight,
    ) -> Self:
        totals = summary.label_weights()
        if summary.labels is None:
            encoded = Targets(None, np.zeros(1), np.sign(totals), float(totals[0]))
            encoded.require_weight()
        else:
            encoded = encode_labels(summary.labels, len(totals), totals, class_weight)
            encoded.require_two_classes()
        return cls(
            loss,
            penalty,
            fit_intercept,
            summary.targets if summary.labels is None else None,
            summary.labels,
            encoded,
            encoded.row_weights / np.where(totals > 0, totals, 1),
            summary.columns.centre * fit_intercept,
        )

    @property
    def n_features(self) -> int:
        return len(self.centre)

    @cached
    def centre_norm(self) -> float:
        """Its square, for SDCA, which cannot centre the rows under an L1 part."""
        return 0 if self.penalty.l1 else accurate_dot(self.centre, self.centre)


class LocalData:
    """A shard under a problem. Its rows' weights are fractions of the weight of all the shards."""

    def __init__(self, shard: Shard, spec: ShardedSpec, n_threads: int = 1) -> None:
        self.spec, self.n_threads = spec, n_threads
        self.rows = shard.rows(n_threads, spec.n_features)
        if shard.labels is None or spec.labels is None:
            self.targets = Targets(None, shard.values, shard.weights * spec.weight_scales, 0)
        else:
            places = np.searchsorted(spec.labels, shard.labels)[shard.values]
            weights = shard.weights * spec.weight_scales[places]
            self.targets = Targets(spec.encoded.classes, spec.encoded.values[places], weights, 0)

    def problem(self, k: int) -> Problem:
        spec, targets = self.spec, self.targets
        terms = spec.loss, spec.penalty, spec.fit_intercept, spec.target_stats
        return Problem(
            *terms, self.rows, targets.of_problem(k), targets.row_weights, self.n_threads
        )

    @cached
    def centring(self) -> tuple[Floats, Floats]:
        """The centred rows' squared lengths, and the rows' products with the centre."""
        spec, norms = self.spec, self.rows.squared_norms
        along_centre = self.problem(0).matvec(spec.centre)
        return centred_norms(norms, along_centre, spec.centre_norm), along_centre

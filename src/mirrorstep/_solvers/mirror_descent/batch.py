"""The problems that one batch of rows poses: one for each score, made only when asked for."""

from dataclasses import dataclass

import numpy as np

from ..._kernels.core.multivector import MAX_WIDTH
from ..._kernels.core.rows import Rows
from ..._kernels.linear.certificate import accurate_dot
from ..._objective.duality import LossSums
from ..._objective.losses import Loss
from ..._objective.multiclass.losses import MulticlassLoss
from ..._objective.penalties import Penalty
from ..._objective.problem import Problem
from ..._objective.products import matvecs, split_evenly
from ..._objective.statistics import TargetStats
from ..._objective.targets import Targets
from ..._utils.types import Floats, Integers


@dataclass
class BatchProblems:
    """Under a `multiclass` loss the scores make one problem, and `loss` is that of two classes."""

    loss: Loss
    multiclass: MulticlassLoss | None
    penalty: Penalty
    fit_intercept: bool
    rows: Rows
    targets: Targets

    @property
    def shape(self) -> tuple[int, int]:
        """That of the weights."""
        return self.targets.n_problems, self.rows.n_features

    def problem(self, k: int) -> Problem:
        targets = self.targets
        spec = self.loss, self.penalty, self.fit_intercept, targets.stats_of(k)
        return Problem(*spec, self.rows, targets.of_problem(k), targets.row_weights)

    def target_stats(self) -> list[TargetStats]:
        """Return each target's, or none for a classifier."""
        count = self.targets.n_problems if self.targets.classes is None else 0
        return list(filter(None, map(self.targets.stats_of, range(count))))

    def targets_of(self, order: Integers) -> Floats:
        """Return these rows' targets, with a column for each score. A classifier's are 1 or -1."""
        targets, values = self.targets, self.targets.values[order]
        if targets.classes is None:
            return np.ascontiguousarray(values.reshape(len(order), -1))
        if targets.multi_output:
            return np.asarray(2.0 * values.toarray() - 1)
        positive = np.arange(targets.positive_class(0), len(targets.classes))
        return np.asarray(2.0 * (values[:, None] == positive) - 1)

    def mean_loss(self, coefs: Floats, intercepts: Floats, n_threads: int) -> float:
        """Return the objective less its penalty."""
        if self.multiclass is not None:
            scores = matvecs(self.rows, coefs, n_threads, by_row=True).T + intercepts
            losses = self.multiclass.value(self.targets.values, scores)
            return accurate_dot(self.targets.row_weights, losses)
        total = 0.0
        for group in split_evenly(len(coefs), MAX_WIDTH):  # never all labels' scores at once
            scores = matvecs(self.rows, coefs[group.start : group.stop], n_threads)
            for k, own in zip(group, scores, strict=True):
                total += LossSums.of(self.problem(k), own, intercepts[k], np.zeros(len(own))).loss
        return total

"""Follow the regularised leader (FTRL-Proximal) in a diagonal metric: the default of `partial_fit`.

This is dual averaging whose proximal terms are centred on the iterates. The penalty is kept exact,
so a weight has a closed form, with exact zeros, and a feature needs no care between its visits.

- The metric is normalised. It follows each feature's mean square and the root of its visits, so
  without a penalty the scores do not depend on the columns' units.
- With an intercept, columns that most rows have are centred on their running means. A rarer
  column's mean is no greater than its deviation, so it is left sparse.
- The loss's slope is taken along the step, as in an implicit update, so no step can diverge.
  Under a loss over all classes that is a prox step on the simplex.
- A logistic loss flattens as the classes come apart, and its optimum then lies far out. So the
  metric also follows the root mean square of the slopes, as AdaGrad's does. A hinge's margin fixes
  its scale, and an L1 part's zeros need small steps: neither gains by that.
- The answer averages each weight over its own visits.

McMahan, "Follow-the-Regularized-Leader and Mirror Descent: Equivalence Theorems and L1
Regularization"; Ross, Mineiro and Langford, "Normalized Online Learning".
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.core import draws
from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.ftrl import AdaptiveWeights
from ..._models.schema import SolverState, describe_descent, pack_ftrl, unpack_ftrl
from ..._objective.problem import ProblemSpec
from ..._objective.statistics import TargetStats
from ..._utils.memory import require_weights
from ..._utils.types import Floats, Integers
from .batch import BatchProblems


class Tuning(NamedTuple):
    """Chosen on raw tables, one-hot fields, tf-idf and word counts. Saved states depend on them."""

    # About how far the first steps move a score, in units of the loss's inverse curvature. Less
    # leaves correlated columns unfitted; more gives an L1 penalty noisier zeros.
    rate: float = 2
    # The intercept's steps over a feature's. It must also make up for what sparse features share.
    intercept_rate: float = 4
    # Added to a feature's visits, since one or two values say little of its scale.
    prior_visits: float = 2
    # How far along the step the slope is taken. 1 underfits a row seen once; 1/2 is barely stable.
    implicitness: float = 0.75
    # A square over this multiple of all the feature's earlier ones discredits its weight.
    surprise: float = 9
    # A column's deviation counts as at least this part of its mean, lest rounding be fitted.
    resolution: float = 1e-8
    # The average weights visit n by about this power of n, which forgets the start.
    average_power: float = 2
    # Until a feature has had about so many visits its weight is still arriving, and an average
    # would only lag behind. The answer moves from the iterate to the average over that time.
    average_visits: float = 300
    # The mean square slope starts as if from so many rows at a score of zero.
    prior_rows: float = 30
    # Its floor. A label that no row has had would otherwise take ever larger steps.
    least_slopes: float = 0.01


TUNING = Tuning()
# The kernel is given dense targets, so many labels come a few rows at a time.
_TARGETS_AT_ONCE = 1 << 17


class ProximalLeader:
    """It keeps no row from one batch to the next."""

    name = "ftrl"

    def __init__(self, problems: BatchProblems, prior_steps: float, seed: int) -> None:
        n_outputs, n_features = problems.shape
        require_weights(16 + 6 * n_outputs, n_features)
        self.spec = spec = ProblemSpec(
            problems.loss, problems.penalty, problems.fit_intercept, None
        )
        self.n_outputs, self.multiclass = n_outputs, problems.multiclass is not None
        self.target_stats: list[TargetStats] = []  # of all rows so far
        self.prior_steps, self.rng = prior_steps, np.array([seed], np.uint64)
        settings = spec.penalty, spec.fit_intercept, prior_steps, TUNING, self.multiclass
        self.weights = AdaptiveWeights(n_features, n_outputs, *settings)
        intercepts = [each.initial_intercept for each in self._specs(problems.target_stats())]
        self.weights.start_from(None, np.array(intercepts))

    def _specs(self, target_stats: Sequence[TargetStats]) -> list[ProblemSpec]:
        """Return one for each target, or one for all of a classifier's outputs."""
        return [replace(self.spec, target_stats=each) for each in target_stats] or [self.spec]

    def _inverse_curvatures(self, target_stats: Sequence[TargetStats]) -> Floats:
        each = [spec.inverse_curvature for spec in self._specs(target_stats)]
        return np.full(self.n_outputs, each, np.float64)

    @classmethod
    def warm(
        cls, problems: BatchProblems, coefs: Floats, intercepts: Floats, n_steps: float, seed: int
    ) -> Self:
        """Begin as if `n_steps` had led to the models, lest large first steps undo them."""
        self = cls(problems, n_steps, seed)
        # The features' scales are not known yet, so a whole row's stands in for them.
        mean_square = accurate_dot(problems.targets.row_weights, problems.rows.squared_norms) or 1
        rates = TUNING.rate * self._inverse_curvatures(problems.target_stats())
        with np.errstate(over="ignore"):
            metrics = mean_square * math.sqrt(n_steps) / rates
        self.weights.start_from(coefs, intercepts, metrics.clip(1e-100, 1e100))
        return self

    @classmethod
    def restored(
        cls,
        problems: BatchProblems,
        stored: Sequence[SolverState],
        coefs: Floats,
        intercepts: Floats,
    ) -> Self | None:
        """Return None unless the states are sound, are of these problems, and led to this model."""
        state = unpack_ftrl(stored)
        # The method is compared below. It holds infinity if the loss's slope has no bound.
        if state is None or not all(np.isfinite(state[x]).all() for x in state if x != "method"):
            return None
        if not 0 <= state["prior_steps"] < 2**53:
            return None
        seed = (int(state["rng_high"]) * 2**32 + int(state["rng_low"])) % 2**64
        self = cls(problems, float(state["prior_steps"]), seed)
        if problems.targets.classes is None:
            stats = state.get("target_stats", np.array([[state[x] for x in TargetStats._fields]]))
            if stats.shape != (self.n_outputs, 3) or (stats[:, 1:] < 0).any():
                return None
            self.target_stats = [TargetStats(*each) for each in stats.tolist()]
        ours = all(np.array_equal(state[name], own) for name, own in self._method().items())
        if not (ours and self.weights.restore(state)):
            return None
        # Another machine may round differently.
        pairs = zip(self.answer(), (coefs, intercepts), strict=True)
        return self if all(np.allclose(own, given, 1e-11, 0) for own, given in pairs) else None

    def _method(self) -> dict[str, Floats]:
        loss, penalty = self.spec.loss, self.spec.penalty
        method = describe_descent(self.name, loss, penalty, self.spec.fit_intercept)
        return {
            "method": np.append(method, 1) if self.multiclass else method,
            "factors": np.zeros(0) if penalty.factors is None else penalty.factors.copy(),
        }

    def states(self) -> list[SolverState]:
        high, low = divmod(int(self.rng[0]), 2**32)
        state = self.weights.state() | self._method()
        state |= {"rng_high": high, "rng_low": low, "prior_steps": self.prior_steps}
        first, *others = self.target_stats or [TargetStats(0, 0, 0)]
        if others:
            state["target_stats"] = np.array(self.target_stats, np.float64)
        return pack_ftrl(state | first._asdict())

    def answer(self, columns: Integers | None = None) -> tuple[Floats, Floats]:
        """Return each problem's weights, of all columns or of these, and their intercepts."""
        return self.weights.answer(columns)

    def begin(self, problems: BatchProblems) -> None:
        """Prepare to `undo` a batch."""
        self._before = self.target_stats, self.rng.copy()
        self.weights.begin()

    def undo(self) -> None:
        self.weights.undo()
        self.target_stats, self.rng = self._before

    def learn(self, problems: BatchProblems, importance: float) -> bool:
        """Visit each row that has weight once, in a random order. A mean row has `importance`.

        Return whether the weights are surely finite: implicit steps keep them so, or raise.
        """
        row_weights, stats = problems.targets.row_weights, problems.target_stats()
        order = row_weights.nonzero()[0]
        draws.shuffle(self.rng, order)
        if self.target_stats:
            part = len(order) / (self.weights.n_steps + len(order))
            stats = [
                old.blend(new, part) for old, new in zip(self.target_stats, stats, strict=True)
            ]
        self.target_stats = stats
        common = problems.rows, problems.loss, self._inverse_curvatures(stats)
        size = max(_TARGETS_AT_ONCE // self.n_outputs, 1)
        for first in range(0, len(order), size):
            chunk = order[first : first + size]
            weights = row_weights[chunk] * (len(order) * importance)
            if not self.weights.advance(*common, chunk, problems.targets_of(chunk), weights):
                raise ValueError(
                    "this batch's values overflow float64 when summed. Rescale the data"
                )
        return True

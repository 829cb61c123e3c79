"""Follow the regularised leader (FTRL-Proximal) in a diagonal metric: the default of `partial_fit`.

This is dual averaging whose proximal terms are centred on the iterates. The penalty is kept exact,
so a weight has a closed form, with exact zeros, and a feature needs no care between its visits.

- The metric is normalised. It follows each feature's mean square and the root of its visits, so
  without a penalty the scores do not depend on the columns' units.
- With an intercept, columns that most rows have are centred on their running means. A rarer
  column's mean is no greater than its deviation, so it is left sparse.
- The loss's slope is taken along the step, as in an implicit update, so no step can diverge.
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
from ..._objective.problem import Problem, ProblemSpec
from ..._objective.statistics import TargetStats
from ..._utils.memory import require_weights
from ..._utils.types import Floats, Integers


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


TUNING = Tuning()


class ProximalLeader:
    """Its problems differ only in their targets. It keeps no row from one batch to the next."""

    name = "ftrl"

    def __init__(self, problems: Sequence[Problem], prior_steps: float, seed: int) -> None:
        problem, n_features = problems[0], problems[0].rows.n_features
        require_weights(12 + 4 * len(problems), n_features)
        self.spec = ProblemSpec(problem.loss, problem.penalty, problem.fit_intercept, None)
        self.prior_steps, self.rng = prior_steps, np.array([seed], np.uint64)
        self.weights = AdaptiveWeights(
            n_features, len(problems), problem.penalty, problem.fit_intercept, prior_steps, TUNING
        )
        self.weights.start_from(None, problem.initial_intercept)

    @classmethod
    def warm(
        cls,
        problems: Sequence[Problem],
        coefs: Floats,
        intercepts: Floats,
        n_steps: float,
        seed: int,
    ) -> Self:
        """Begin as if `n_steps` had led to the models, lest large first steps undo them."""
        self, problem = cls(problems, n_steps, seed), problems[0]
        # The features' scales are not known yet, so a whole row's stands in for them.
        mean_square = accurate_dot(problem.row_weights, problem.rows.squared_norms) or 1
        metric = mean_square * math.sqrt(n_steps) / (TUNING.rate * problem.inverse_curvature)
        self.weights.start_from(coefs, intercepts, min(max(metric, 1e-100), 1e100))
        return self

    @classmethod
    def restored(
        cls,
        problems: Sequence[Problem],
        stored: Sequence[SolverState],
        coefs: Floats,
        intercepts: Floats,
    ) -> Self | None:
        """Return None unless the states are sound, are of these problems, and led to this model."""
        state = unpack_ftrl(stored)
        if state is None or not all(np.isfinite(part).all() for part in state.values()):
            return None
        if not (0 <= state["prior_steps"] < 2**53 and state["mean_deviation"] >= 0):
            return None
        seed = (int(state["rng_high"]) * 2**32 + int(state["rng_low"])) % 2**64
        self = cls(problems, float(state["prior_steps"]), seed)
        if problems[0].target_stats is not None:
            stats = TargetStats(*(float(state[name]) for name in TargetStats._fields))
            self.spec = replace(self.spec, target_stats=stats)
        ours = all(np.array_equal(state[name], own) for name, own in self._method().items())
        if not (ours and self.weights.restore(state)):
            return None
        # Another machine may round differently.
        pairs = zip(self.answer(), (coefs, intercepts), strict=True)
        return self if all(np.allclose(own, given, 1e-11, 0) for own, given in pairs) else None

    def _method(self) -> dict[str, Floats]:
        loss, penalty = self.spec.loss, self.spec.penalty
        return {
            "method": describe_descent(self.name, loss, penalty, self.spec.fit_intercept),
            "factors": np.zeros(0) if penalty.factors is None else penalty.factors.copy(),
        }

    def states(self) -> list[SolverState]:
        high, low = divmod(int(self.rng[0]), 2**32)
        own = {"rng_high": high, "rng_low": low, "prior_steps": self.prior_steps}
        stats = self.spec.target_stats or TargetStats(0, 0, 0)
        return pack_ftrl(self.weights.state() | self._method() | stats._asdict() | own)

    def answer(self, columns: Integers | None = None) -> tuple[Floats, Floats]:
        """Return each problem's weights, of all columns or of these, and their intercepts."""
        return self.weights.answer(columns)

    def begin(self, problems: Sequence[Problem]) -> None:
        """Prepare to `undo` a batch."""
        self._before = self.spec, self.rng.copy()
        self.weights.begin()

    def undo(self) -> None:
        self.weights.undo()
        self.spec, self.rng = self._before

    def learn(self, problems: Sequence[Problem], importance: float) -> bool:
        """Visit each row that has weight once, in a random order. A mean row has `importance`.

        Return whether the weights are surely finite: implicit steps keep them so, or raise.
        """
        problem = problems[0]
        order = np.flatnonzero(problem.row_weights > 0)
        draws.shuffle(self.rng, order)
        stats, earlier = problem.target_stats, self.spec.target_stats
        if stats is not None and earlier is not None:
            stats = earlier.blend(stats, len(order) / (self.weights.n_steps + len(order)))
        self.spec = replace(self.spec, target_stats=stats)
        finite = self.weights.advance(
            problem.rows,
            problem.loss,
            self.spec.inverse_curvature,
            np.column_stack([each.targets for each in problems]),
            problem.row_weights * (len(order) * importance),
            order,
        )
        if not finite:
            raise ValueError("this batch's values overflow float64 when summed. Rescale the data")
        return True

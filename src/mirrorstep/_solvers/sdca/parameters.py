"""SDCA's tuning constants, and the parameters of its step on a problem."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.linear.sdca import make_variables
from ..._objective.losses import Loss
from ..._objective.problem import Problem
from ..._objective.statistics import Centring, MemoryStats

# -- The start --
# The first sweep is a stochastic gradient descent if the condition number over n is below this. At
# weaker penalties that gains nothing. It acts as if this part of the rows had gone before it.
STRONG_PENALTY, SGD_OFFSET = 1 / 8, 0.05
# A warm start first sweeps as if scores were drifting by this many target scales, since its dual
# variables make other weights than its own.
FIRST_DRIFT = 1
# Within this relative gap, a warm start's scores are good enough to shrink by.
NEAR = 0.1

# -- The intercept --
# The least rho, over a typical row's squared length. Below that the intercept lags the weights.
MIN_RHO = 0.02
# On shards rho is fixed: at least this multiple of l2 over the curvature, and this part of a row's
# squared length. A lower one moves the multiplier slowly; a higher one holds back a shard that has
# a single class.
SHARDED_RHO, SHARDED_MIN_RHO = 4, 5e-4

# -- Rounds, each of which ends in a check --
# A round aims to multiply the gap by this.
REDUCTION = 1e-4
# A check costs most of an epoch, so a round lasts one unless the end is in sight. It lasts this
# many at the most, in case it has shrunk the wrong rows.
LONGEST_ROUND = 12
# The estimate must be this far below the gap wanted and the last one, lest a check be wasted.
BELOW_WANTED, BELOW_LAST = 0.8, 0.6
# The power of its last ratio by which the kernel's estimate anticipates a sweep's progress. A
# smooth loss has `contraction` instead.
EXTRAPOLATION = 0.5
# A shard sweeps its active rows until their gap has fallen by this factor, or for so many times the
# steps of a whole sweep. Reading it costs more than those steps.
LOCAL_ACCURACY, LOCAL_EFFORT = 0.1, 3

# -- Single precision --
# With this many features, float32 weights are quicker, since more of them stay in the cache.
MANY_FEATURES = 1 << 14
# They serve down to this relative gap.
FLOAT32_GAP = 1e-4

# -- Several classes at once --
# No check can come between batched sweeps, so they last this many epochs at the most.
MAX_BATCHED_EPOCHS = 12
# The cost of an active row to a class on its own, over that of a row in a sweep of all. Such rows
# are scattered, and others are brought back beside them.
SCATTERING = 1.5
# An X with fewer entries has no time to save.
MIN_BATCHED_ENTRIES = 1 << 16

# -- Threads --
# Each further thread shortens the steps of all, and has a copy of the weights.
MAX_THREADS = 8
# A thread's work between two synchronisations, over the least that pays for one.
WORK_PER_SYNC = 3


class StepParameters(NamedTuple):
    """`_kernels/linear/sdca_step.pxd` says what they mean."""

    loss: Loss
    threshold: float = 0  # l1 / l2
    centre_norm: float = 0  # squared
    # The least, first and greatest rho: zeros if there is no intercept.
    min_rho: float = 0
    rho: float = 0
    max_rho: float = 0
    t0: float = 0

    @classmethod
    def of(cls, problem: Problem, stats: MemoryStats, cold: bool) -> Self:
        centring = centring_for(problem, stats)
        strong = cold and problem.condition_over_n(stats) < STRONG_PENALTY
        return cls(
            problem.loss,
            problem.penalty.l1 / problem.penalty.l2,
            centring.centre_norm,
            *_rho_range(problem, centring.typical_norm, stats.n_weighted),
            SGD_OFFSET * stats.n_weighted if strong else 0,
        )


def centring_for(problem: Problem, stats: MemoryStats) -> Centring:
    return stats.centring(centred=not problem.penalty.l1)


def variables_of(problem: Problem, stats: MemoryStats) -> NDArray[np.void]:
    centring = centring_for(problem, stats)
    lengths = centring.squared_norms, centring.along_centre
    return make_variables(problem.targets, problem.row_weights, problem.penalty.l2, *lengths)


def contraction(problem: Problem, stats: MemoryStats) -> float:
    """Return about how much of the gap that a sweep meets is left after it.

    A smooth loss loses most of it, and the more the lower the condition number.
    """
    if not problem.loss.smooth:
        return 1
    return max(0.6 - 0.6 / (1 + problem.condition_over_n(stats)), 0.03)


def _rho_range(problem: Problem, typical_norm: float, n_rows: int) -> tuple[float, float, float]:
    if not problem.fit_intercept:
        return 0, 0, 0
    # At a rho of `unit` n, one row's dual variable moves the intercept by the target scale. A
    # strong penalty leaves nothing else to move it, so rho must be able to approach that.
    unit = problem.penalty.l2 * problem.inverse_curvature
    least = max(MIN_RHO * typical_norm, 1e-12 * unit)
    return least, max(least, unit * math.sqrt(n_rows)), max(typical_norm, unit * n_rows)


def suits_float32(problem: Problem, stats: MemoryStats) -> bool:
    """Whether the weights will be far inside its range, and their sums will not cancel much."""
    centring, typical = centring_for(problem, stats), stats.centring(False).typical_norm
    sizes = problem.penalty.l2, problem.target_scale, problem.inverse_curvature
    return (
        all(1e-10 < size < 1e10 for size in sizes)
        and 1e-10 < typical <= stats.greatest_norm < 1e10
        and centring.centre_norm <= 10 * centring.typical_norm
        and stats.greatest_norm < 1e3 * typical
        and problem.condition_over_n(stats) < 100
    )

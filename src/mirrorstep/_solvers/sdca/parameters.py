"""SDCA's tuning constants, and the parameters of its step on a problem."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._kernels.linear.sdca import make_variables
from ..._objective.losses import Loss
from ..._objective.penalties import Penalty
from ..._objective.problem import Problem, ProblemSpec
from ..._objective.statistics import Centring, DataStats, MemoryStats

# -- The start --
# The first sweep is a stochastic gradient descent if the condition number over n is below this. At
# weaker penalties that gains nothing. It acts as if a part of the rows had gone before it: at least
# the second number, and as many as there are when the condition number over n is the third.
STRONG_PENALTY, SGD_OFFSET, EVEN_OFFSET = 0.75, 0.05, 0.3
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

# -- The diagonal metric --
# It is used if the condition number over n is above this. Below, it saves no epochs, and they cost
# a third more.
ILL_CONDITIONED = 3
# Its scales are in single precision, and cannot mend a condition number over n beyond this.
MAX_CONDITION = 1e30
# Each epoch kappa changes by this power of its error, and by this factor at the most.
BALANCE_POWER, MAX_KAPPA_FACTOR = 0.25, 2
# A column has no proximal term if that would add less than this part to its L2 penalty.
NEGLIGIBLE_DAMPING = 0.05
# Moving the centre takes as long, for each column that has one, as steps on this many entries take.
# This is ten times that, so that the steps have nine tenths of the time.
RECENTRING_COST = 40
# Moving the centre moves the scores too, so shrinking allows for this many times their usual drift.
METRIC_DRIFT = 2
# The safeguard: a round that fails to multiply the gap by this multiplies the greatest kappa and
# the momentum by those.
PROGRESS, SAFEGUARD_FACTOR, MOMENTUM_FACTOR = 0.9, 0.5, 0.8
# Under an L1 part, the first working set has this many columns for each row, which keeps q_i near
# gamma. A column joins once its slope is this near to l1.
FIRST_WORKING_SET, ENTERING = 0.03, 0.8
# If screening leaves less than this part of so many sparse columns, a copy of the indices with the
# others merged into one pays for itself in a sweep: the weights then stay in the cache.
FEW_KEPT, MIN_RENUMBERED = 0.125, 1 << 17
# A column is wide if its mean square is this multiple of all the ordinary columns' together, and
# that multiple of the penalty's strength.
WIDE_RATIO, WIDE_CONDITION = 10, 1e6
# It must also be in more rows than this. Fewer settle it by their own steps.
WIDE_ROWS = 100
# The part of its greatest curvature that a loss is taken to have in a wide or unpenalised column.
CONSTRAINED_CURVATURE = 0.1
# The intercept adds this part to a row's squared length in the metric. The check must restore the
# dual variables' mean of zero, which is dear in frequent columns, so that mean must stay small.
METRIC_RHO = 0.05

# -- Single precision --
# With this many features, float32 weights are quicker, since more of them stay in the cache.
MANY_FEATURES = 1 << 14
# They serve down to this relative gap.
FLOAT32_GAP = 1e-4

# -- Threads --
# Each further thread shortens the steps of all, and has a copy of the weights.
MAX_THREADS = 8
# A thread's work between two synchronisations, over the least that pays for one.
WORK_PER_SYNC = 3
# A short sweep has up to this many all the same. In one round the threads are blind to each other.
FEW_SYNCS = 3


class MetricTuning(NamedTuple):
    max_kappa: float  # also the first. Above it the centre lags, and the rows gain nothing.
    balance: float  # kappa aims for a penalty's part of the gap that is this multiple of the rows'
    momentum: float  # the centre goes beyond the weights by this part of their last move


# A sweep overstates the rows' part of the gap. Momentum saves no epochs here.
IN_MEMORY = MetricTuning(max_kappa=0.02, balance=0.3, momentum=0)
# A shard cannot trade with the others in a feature that holds it back, so kappa must be greater.
# The centre then lags, and momentum makes up for that.
ON_SHARDS = MetricTuning(max_kappa=0.2, balance=2, momentum=0.75)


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
        return cls(
            problem.loss,
            problem.penalty.l1 / problem.penalty.l2,
            centring.centre_norm,
            *_rho_range(problem, centring.typical_norm, stats.n_weighted),
            _sgd_offset(problem.condition_over_n(stats)) * stats.n_weighted if cold else 0,
        )


def unit_of(penalty: Penalty) -> float:
    """The kernel's v is XTu over this."""
    return penalty.l2 or penalty.l1


def needs_metric(spec: ProblemSpec, stats: DataStats) -> bool:
    if spec.penalty.factors is not None or spec.penalty.l2 == 0:
        return True
    return spec.condition_over_n(stats) > ILL_CONDITIONED and metric_in_range(spec, stats)


def metric_in_range(spec: ProblemSpec, stats: DataStats) -> bool:
    with_l2 = Penalty(spec.penalty.l1, unit_of(spec.penalty))
    same = ProblemSpec(spec.loss, with_l2, spec.fit_intercept, spec.target_stats)
    return same.condition_over_n(stats) < MAX_CONDITION


def metric_parameters(spec: ProblemSpec, mean_norm: float) -> StepParameters:
    """The intercept is like a column of ones, with a proximal term that is at most theirs."""
    unit = unit_of(spec.penalty)
    rho = (
        max(METRIC_RHO * mean_norm, unit * spec.inverse_curvature / IN_MEMORY.max_kappa)
        * spec.fit_intercept
    )
    return StepParameters(spec.loss, spec.penalty.l1 / unit, 0, rho, rho, rho)


def centring_for(problem: Problem, stats: MemoryStats) -> Centring:
    return stats.centring(centred=not problem.penalty.l1)


def variables_of(problem: Problem, stats: MemoryStats, in_metric: bool = False) -> NDArray[np.void]:
    """A metric centres the rows in its own way."""
    centring = stats.centring(False) if in_metric else centring_for(problem, stats)
    lengths = centring.squared_norms, centring.along_centre
    return make_variables(problem.targets, problem.row_weights, unit_of(problem.penalty), *lengths)


def contraction(problem: Problem, stats: MemoryStats) -> float:
    """Return about how much of the gap that a sweep meets is left after it.

    A smooth loss loses most of it, and the more the lower the condition number.
    """
    if not problem.loss.smooth:
        return 1
    return max(0.6 - 0.6 / (1 + problem.condition_over_n(stats)), 0.03)


def _sgd_offset(condition_over_n: float) -> float:
    if not condition_over_n < STRONG_PENALTY:
        return 0
    return max(SGD_OFFSET, math.pow(condition_over_n / EVEN_OFFSET, 1.5))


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


def metric_suits_float32(problem: Problem, stats: MemoryStats) -> bool:
    return problem.penalty.factors is None and suits_float32(problem, stats)

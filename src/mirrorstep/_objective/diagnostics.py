"""Problems whose optimum is of no use, or does not exist. A small gap does not reveal either."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.linear.certificate import accurate_rmatvec
from .._utils.types import Floats
from .duality import Check
from .problem import Passes, Problem, ProblemSpec
from .statistics import DataStats

# The weights gain nothing if the objective is within this fraction of a constant model's. That is
# judged only from a relative gap below the second number.
NO_GAIN, TRUSTED_GAP = 5e-3, 0.05
# The penalty is not what holds them back if its slopes are below this fraction of those that the
# loss could have.
WEAK_PENALTY = 0.01


def diagnose(
    spec: ProblemSpec, stats: DataStats, check: Check, sides: tuple[float, float] | None
) -> Passes[str | None]:
    """Return what a user should be told of the model, if anything.

    `sides` has the weights of a classifier's negative rows and of its positive rows.
    """
    if sides is None:
        return _insensitive(spec, stats, check)
    if min(sides) == 0:
        return None
    return _collapse(spec, stats, check, sides) or (yield from _separation(spec, stats, check))


def _insensitive(spec: ProblemSpec, stats: DataStats, check: Check) -> str | None:
    primal, targets = check.primal, spec.target_stats
    varying = targets is not None and targets.mean_deviation > 1e-9 * targets.mean_size
    if not (varying and spec.loss.epsilon > spec.target_scale):
        return None
    explained = float(np.square(primal.coef) @ stats.columns.variances)
    if primal.objective > 1e-9 * spec.null_loss or explained > (1e-3 * spec.target_scale) ** 2:
        return None
    return (
        f"every target is within epsilon={spec.loss.epsilon:g} of one value, so the model is a "
        "constant. Lower epsilon, which is in the units of y"
    )


def _collapse(
    spec: ProblemSpec, stats: DataStats, check: Check, sides: tuple[float, float]
) -> str | None:
    """The hinge's optimum has no weights when the rare class lies well inside the common one."""
    primal, penalty = check.primal, spec.penalty
    constant = 2 * min(sides) if spec.fit_intercept else 1
    trusted = check.gap <= TRUSTED_GAP * primal.objective or not penalty
    if spec.loss.smooth or not (trusted and abs(primal.objective / constant - 1) <= NO_GAIN):
        return None
    variances = stats.columns.variances
    if not (varying := variances > 0).any():
        return None
    slopes = (penalty.l1_weights + penalty.l2_weights * np.abs(primal.coef))[varying]
    if not np.mean(slopes * slopes / variances[varying]) < (WEAK_PENALTY * constant) ** 2:
        return None
    return (
        "the hinge loss is least for a constant model, whose scores say nothing about the rows. "
        "That happens when a rare class overlaps a common one. Use loss='squared_hinge' or "
        "'log_loss', or class_weight='balanced'"
    )


class _Sides(NamedTuple):
    n_wrong: int  # rows that are not on their own side
    signed_sums: Floats  # of each column times the targets
    sizes: Floats


def _count_sides(coef: Floats, intercept: float, problem: Problem, dual_coef: Floats) -> _Sides:
    signed_weights = problem.row_weights * problem.targets
    wrong = problem.targets * (problem.matvec(coef) + intercept) <= 0
    sums = accurate_rmatvec(problem.rows, signed_weights, np.zeros(len(coef)))
    return _Sides(int(np.count_nonzero(wrong & (signed_weights != 0))), *sums)


def _remedy(spec: ProblemSpec) -> str:
    return "Give them a positive penalty_factor" if spec.penalty else "Use a penalty, such as 'l2'"


def separable(spec: ProblemSpec) -> str:
    outcome = "no optimum exists" if spec.loss.strictly_convex else "no optimum is unique"
    return (
        f"the classes are separable by unpenalised features, so {outcome} and the size of the "
        f"weights is arbitrary. {_remedy(spec)}"
    )


def _separation(spec: ProblemSpec, stats: DataStats, check: Check) -> Passes[str | None]:
    """Complete separation; and for the logistic loss, quasi-complete separation by one column."""
    unpenalised = spec.penalty.unpenalised(stats.n_features)
    if len(unpenalised) == 0:
        return None
    coef = np.zeros(stats.n_features)
    coef[unpenalised] = check.primal.coef[unpenalised]
    sides: _Sides = yield partial(_count_sides, coef, check.primal.intercept)
    if sides.n_wrong == 0:
        return separable(spec)
    sums, sizes = sides.signed_sums[unpenalised], sides.sizes[unpenalised]
    n_separating = np.count_nonzero(np.abs(sums) > (1 - 1e-13) * sizes)
    if n_separating == 0 or not spec.loss.strictly_convex:
        return None
    return (
        f"some rows are separable by {n_separating} unpenalised feature(s), such as one that "
        f"occurs in a single class. So no optimum exists, and their weights are arbitrary. "
        + _remedy(spec)
    )

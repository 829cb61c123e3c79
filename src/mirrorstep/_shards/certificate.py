"""The duality gap of a sharded problem: the proof of `_linear/proof.py`, from one pass."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._kernels.linear.certificate import (
    accurate_dot,
    combine_accurately,
    mean_worth,
    multiply_accurately,
)
from .._kernels.linear.losses import SmoothedLoss, feasible_pulls, rooms
from .._objective.duality import (
    NOTICEABLE,
    Primal,
    PullSums,
    Witness,
    add_penalty,
    compensated_error,
    plain_error,
    sum_losses,
    sum_pulls,
)
from .._objective.problem import Problem
from .._objective.products import both_products
from .._utils.types import Floats
from .jobs import Asking, Job, Visit
from .problem import Goal

# A share is a weight times a quotient of sums, and may be off by this many more roundings than it
# would be in memory.
_SHARE_ROUNDINGS = 16


class Balance(NamedTuple):
    """Sums of pulls, weighted by the shares, from which to work out how to balance them."""

    down: float
    up: float
    room: float

    @classmethod
    def of(cls, problem: Problem, pulls: Floats) -> Self:
        parts = np.maximum(-pulls, 0), np.maximum(pulls, 0), rooms(problem.loss, pulls)
        return cls(*(accurate_dot(problem.shares, part) for part in parts))

    def restore(self, problem: Problem, pulls: Floats) -> Floats:
        """Return one shard's pulls, moved so that those of all the shards sum to about zero."""
        loss, net = problem.loss, self.up - self.down
        if problem.fit_intercept and net:
            # Up to this shift no pull leaves its range. Shrinking one sign costs the bound more.
            if abs(net) <= self.room * (1 if loss.one_sided or loss.tube else loss.cap / 2):
                pulls = pulls - net / self.room * rooms(loss, pulls)
            else:
                factor = min(self.up, self.down) / max(self.up, self.down)
                pulls = np.where((pulls > 0) == (net > 0), factor * pulls, pulls)
        return feasible_pulls(loss, problem.targets, problem.shares, pulls, False)


class Candidate(NamedTuple):
    coef: Floats
    intercept: float
    balance: Balance  # only a hint: the proof measures what is left of the imbalance
    # None to use the stored pulls. Else they are anchors, for springs of this stiffness.
    stiffness: float | None = None


class Findings(NamedTuple):
    loss: float
    loss_error: float
    worth: float
    worth_size: float
    sums: PullSums
    combination: Floats
    column_sizes: Floats  # empty unless the sums were compensated
    n_terms: int
    n_shards: int


@dataclass(frozen=True)
class Audit(Job):
    candidate: Candidate
    compensated: bool

    def run(self, visit: Visit) -> tuple[Findings, None]:
        problem, rows, pulls = visit.problem, visit.problem.rows, visit.pulls
        coef, intercept, balance, stiffness = self.candidate
        terms = problem.loss, problem.targets, problem.shares
        scores, sizes = multiply_accurately(rows, coef) if self.compensated else (None, None)
        if stiffness is not None:
            scores = problem.multiply(coef) if scores is None else scores
            pulls = SmoothedLoss(*terms, pulls, stiffness).derivatives(scores + intercept)[0]
        pulls = balance.restore(problem, pulls)
        factors, column_sizes = problem.shares * pulls, np.zeros(0)
        if scores is None:
            scores, combination = both_products(rows, coef, factors, problem.n_threads)
        elif self.compensated:
            combination, column_sizes = combine_accurately(rows, factors)
        else:
            combination = problem.combine(factors)
        return Findings(
            *sum_losses(problem, coef, intercept, scores, sizes),
            *mean_worth(*terms, pulls, 1),
            sum_pulls(problem, pulls),
            combination,
            column_sizes,
            int(np.count_nonzero(pulls)) + rows.n_unordered,
            1,
        ), None


def certify(goal: Goal, candidate: Candidate) -> Asking[tuple[Primal, float]]:
    """Return the candidate with its objective, and a lower bound on the optimum."""
    primal, bound, forfeit = _conclude(goal, candidate, (yield Audit(candidate, False)))
    gap = primal.gap(bound)
    if forfeit > NOTICEABLE * gap or primal.error > NOTICEABLE * min(gap, primal.objective):
        primal, bound, _ = _conclude(goal, candidate, (yield Audit(candidate, True)))
    return primal, bound


def _conclude(goal: Goal, candidate: Candidate, found: Findings) -> tuple[Primal, float, float]:
    # The shards' sums were added plainly, in any order.
    between, n_rows = plain_error(found.n_shards + _SHARE_ROUNDINGS), found.sums.n_rows
    error = 1.01 * found.loss_error + between * found.loss
    primal = add_penalty(*candidate[:2], found.loss, error, goal.l1, goal.l2, n_rows)
    compensated = len(found.column_sizes) > 0
    witness = Witness(
        found.sums,
        compensated_error(n_rows) + between,
        # Worth is concave and zero at zero, so scaling the pulls does no worse than scaling it.
        lambda scale: (scale * found.worth, scale * found.worth_size),
        found.combination,
        (compensated_error if compensated else plain_error)(found.n_terms) + between,
        found.column_sizes if compensated else None,
    )
    bound = witness.lower_bound(goal.l1, goal.l2, goal.fit_intercept)
    return primal, bound.value, bound.forfeit

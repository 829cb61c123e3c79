"""A lower bound for problems whose dual has equality constraints on columns of X.

An intercept requires  sum_i c_i u_i = 0  for the rows' weights c. An unpenalised column requires
sum_i c_i u_i x_ij = 0  in the same way. A column of huge values, such as timestamps, all but
requires one too: its entry of XTu must match the penalty's slope more closely than any solver can
reach. So it is *constrained* to equal that slope.

No floating-point u satisfies these exactly. So u is first projected onto them, and then an exact
solution is shown to lie nearby. Let Z hold the constrained columns, centred if there is an
intercept, and then with a column of ones. With the residual r and G = Z^T diag(c |u|) Z,

    u' = u - |u| Z G^-1 r

satisfies them all, and changes no u_i by more than the fraction e = max_i |z_i^T G^-1 r|. Then
u' / (1 + e) is in the dual range as well, and falls short of u by at most the fraction 2 e.

All sums are compensated and taken about the centre, so a column's offset costs the bound nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.linear import hessian
from .._kernels.linear.certificate import accurate_rmatvec
from .._utils.types import Floats, Integers
from .duality import (
    NOTICEABLE,
    UNDERFLOW,
    Dual,
    DualSums,
    Primal,
    compensated_error,
    interpolate_dual_loss,
    length_bound,
    lower_bound,
    plain_error,
    tabulate_dual_loss,
)
from .linalg import can_factorise, dependent_columns, panels
from .penalties import Penalty
from .problem import Passes, Problem, ProblemSpec

# Each round is a pass over X. Two or three do, unless the projection runs into bounds.
MAX_ROUNDS = 8
# The most penalised columns to constrain. A round costs the square of their number for each row.
MAX_WIDE_COLUMNS = 64
# Once one column must be constrained, so are all whose rounding could take this part of the gap.
WIDE = 1e-6
# A column is taken to depend on the others if they leave less than this of its square.
DEPENDENT = 1e-10


@dataclass(frozen=True)
class Shift:
    """A step of the projection. The dual objective is flattest in the variables that are inside
    their range, so those move. `contraction` draws the others off their bounds, to move as well.
    """

    multipliers: Floats  # for the first columns of Z
    contraction: float

    def apply(self, problem: Problem, targets: Floats, u: Floats, X: Floats, Z: Floats) -> Floats:
        mobility = _mobility(problem, targets, u) + self.contraction * np.abs(u) / _width(problem)
        moves = mobility * (Z[:, : len(self.multipliers)] @ self.multipliers)
        moved = np.nan_to_num((1 - self.contraction) * u - moves, posinf=0, neginf=0)
        return np.asarray(moved.clip(*problem.loss.dual_range(targets)))


@dataclass(frozen=True)
class Restriction:
    """Keeps only the rows in which some columns, each added or subtracted, are exactly `constant`.

    The equality for one of those columns then follows from the others'. A full set of indicators
    keeps every row. An indicator of rows that are all in one class loses those rows.
    """

    places: Integers  # among the constrained columns
    signs: Floats
    constant: float

    def apply(self, problem: Problem, targets: Floats, u: Floats, X: Floats, Z: Floats) -> Floats:
        total, exact = np.zeros(len(u)), np.ones(len(u), bool)
        for term in (X[:, self.places] * self.signs).T:
            before, total = total, total + term
            exact &= (total - before == term) & (total - term == before)
        return np.where(exact & (total == self.constant), u, 0)


def _mobility(problem: Problem, targets: Floats, u: Floats) -> Floats:
    return np.where(u, problem.loss.mobility(targets, u), 0)  # a row that was dropped stays so


def _width(spec: ProblemSpec) -> float:
    return spec.loss.upper - spec.loss.lower


def rounding_costs(penalty: Penalty, errors: Floats, objective: float) -> Floats:
    """Return about the gap that each of these errors in XTu would leave at the optimum."""
    costs = np.full(len(errors), math.inf if penalty else 0)
    if penalty.l2:
        costs = penalty.over_factors(errors * errors) / (2 * penalty.l2)
    if penalty.l1:
        costs = np.minimum(costs, objective * penalty.over_factors(errors) / penalty.l1)
    return costs


class ProjectionSums(NamedTuple):
    duals: DualSums
    dual_loss: Floats
    XTu: Floats  # about the centre
    sizes: Floats  # the same sums of the terms' sizes
    gram: Floats  # G
    mobile_gram: Floats  # with the mobilities in place of |u|
    extents: Floats  # at least the greatest size in each column of Z
    n_inexact: int  # shards whose constrained columns could not be read without rounding


def _measure(
    centre: Floats,
    columns: Integers,
    corrections: Sequence[Shift | Restriction],
    problem: Problem,
    dual_coef: Floats,
) -> ProjectionSums:
    rows, weights, dual_coef = problem.rows, problem.row_weights, dual_coef.copy()
    order, ones, origin = len(columns) + problem.fit_intercept, np.ones(rows.n_rows), 0 * centre
    (gram, mobile_gram), extents = np.zeros((2, order, order)), np.zeros(order)
    for listed in panels(np.flatnonzero(dual_coef), order):
        X = hessian.factor(rows, listed, ones, columns, origin)
        Z = np.hstack([np.ones((len(X), int(problem.fit_intercept))), X - centre[columns]])
        targets, u = problem.targets[listed], dual_coef[listed]
        for correction in corrections:
            u = correction.apply(problem, targets, u, X, Z)
        dual_coef[listed] = u
        gram += (Z.T * (weights[listed] * np.abs(u))) @ Z
        mobile_gram += (Z.T * (weights[listed] * _mobility(problem, targets, u))) @ Z
        extents = np.maximum(extents, np.abs(Z[u != 0]).max(axis=0, initial=0))
    return ProjectionSums(
        DualSums.of(problem, dual_coef),
        tabulate_dual_loss(problem, dual_coef),
        *accurate_rmatvec(rows, weights * dual_coef, centre),
        gram,
        mobile_gram,
        extents,
        int(rows.inexact_repeats and len(columns) > 0),
    )


class Projection:
    """The rounds of one check. `centre` is zero without an intercept, and else about the mean."""

    def __init__(
        self, spec: ProblemSpec, primal: Primal, centre: Floats, merge_error: float
    ) -> None:
        self.spec, self.primal, self.centre, self.merge_error = spec, primal, centre, merge_error
        self.first = int(spec.fit_intercept)  # the place in Z of the first column of X
        # The constrained columns, the unpenalised ones first, and the values required of XTu there.
        self.columns = spec.penalty.zero_factors
        self.slopes = np.zeros(len(self.columns))
        self.independent = np.ones(self.first + len(self.columns), bool)  # for each column of Z
        self.corrections: list[Shift | Restriction] = []

    def run(self, wide: Integers) -> Passes[Dual]:
        """Constrain the columns in `wide`, and any others that need it."""
        best, last_reduction = Dual(0, 0), math.inf
        for number in range(MAX_ROUNDS if can_factorise(len(self.columns)) else 0):
            self.sums: ProjectionSums = yield partial(
                _measure, self.centre, self.columns, tuple(self.corrections)
            )
            usable = self.sums.duals.size > UNDERFLOW and np.isfinite(self.sums.gram).all()
            if not usable or self.sums.n_inexact:
                break
            n_corrections = len(self.corrections)
            if not self._drop_dependent_columns():
                break
            if len(self.corrections) > n_corrections:
                continue
            reduction = 2.01 * self._distance()
            dual = self._bound(reduction)
            best = dual if dual.bound >= best.bound else best
            if number == 0 and self._constrain_wide_columns(dual, wide):
                continue
            hoped = self._bound(0).bound
            near = hoped - dual.bound <= NOTICEABLE * (self.primal.objective - hoped)
            residual, error = self._residual()
            if near or len(self.columns) == 0 or (np.abs(residual) <= error).all():
                break
            stuck = not reduction < 0.1 * last_reduction
            self._shift(contract=stuck and last_reduction < math.inf and self.spec.loss.lipschitz)
            last_reduction = reduction
        return best

    def _in_Z(self, of_intercept: float, of_columns: Floats) -> Floats:
        return np.concatenate([[of_intercept] * self.first, of_columns])[self.independent]

    def _residual(self, scale: float = 1) -> tuple[Floats, Floats]:
        """Return r for the dual variables times `scale`, and the most that it may be off by."""
        sums, columns = self.sums, self.columns
        residual = self._in_Z(scale * sums.duals.dual_sum, scale * sums.XTu[columns] - self.slopes)
        sizes = self._in_Z(sums.duals.size, sums.sizes[columns])
        return residual, self._relative_error() * sizes + UNDERFLOW**2

    def _relative_error(self) -> float:
        duals = self.sums.duals
        return compensated_error(max(duals.n_terms, duals.n_rows)) + self.merge_error

    def _scaled(self, gram: Floats) -> tuple[Floats, Floats]:
        """Return a Gram matrix in the units that give G a unit diagonal, and those units."""
        kept = np.flatnonzero(self.independent)
        scales = 1 / np.sqrt(self.sums.gram.diagonal()[kept])
        return gram[np.ix_(kept, kept)] * scales * scales[:, None], scales

    def _distance(self) -> float:
        """Bound e from above."""
        if not self.independent.any():
            return 0
        (gram, scales), (residual, error) = self._scaled(self.sums.gram), self._residual()
        # Rounding moves each entry of G, and LAPACK's eigenvalues are those of a nearby matrix.
        entry_error = plain_error(self.sums.duals.n_rows + 16 * len(gram)) + self.merge_error
        least = float(np.linalg.eigvalsh(gram)[0]) - len(gram) * entry_error
        if not (least > 0 and scales.max() < 1 / UNDERFLOW**0.9):  # else G's terms may underflow
            return math.inf
        longest_row = length_bound(scales * self.sums.extents[self.independent])
        return longest_row * length_bound(scales * (np.abs(residual) + error)) / least

    def _bound(self, reduction: float) -> Dual:
        if not reduction < 1:
            return Dual(0, 0)
        sums, XTu = self.sums, self.sums.XTu.copy()
        error = 1.01 * (reduction + self._relative_error()) * sums.sizes
        exact = self.independent[self.first :].copy()
        exact[: len(self.spec.penalty.zero_factors)] = True  # the dependent ones by a restriction
        XTu[self.columns[exact]], error[self.columns[exact]] = self.slopes[exact], 0
        dual_loss = interpolate_dual_loss(sums.dual_loss)
        terms = sums.duals, dual_loss, XTu, error, reduction, self.merge_error
        return lower_bound(self.spec.penalty, *terms)

    def _shift(self, contract: bool) -> None:
        """Append the step that would remove the residual, if no variable met a bound."""

        def multipliers(gram: Floats, contraction: float) -> Floats:
            (gram, scales), result = self._scaled(gram), np.zeros(len(self.independent))
            residual = scales * self._residual(1 - contraction)[0]
            result[self.independent] = scales * np.linalg.lstsq(gram, residual, rcond=1e-13)[0]
            return result

        sums, contraction = self.sums, 0.0
        if contract:  # by more than any variable would have to move, were all equally mobile
            contraction = min(2 * float(np.abs(multipliers(sums.gram, 0)) @ sums.extents), 0.5)
        gram = sums.mobile_gram + contraction * sums.gram / _width(self.spec)
        if np.isfinite(gram).all():
            self.corrections.append(Shift(multipliers(gram, contraction), contraction))

    def _drop_dependent_columns(self) -> bool:
        """A penalised one is no longer constrained. An unpenalised one needs a restriction.

        Returns whether that could be done.
        """
        kept = np.flatnonzero(self.independent)
        n_unpenalised = self.first + len(self.spec.penalty.zero_factors)
        if len(kept) == 0:
            return True
        dependent, vectors = dependent_columns(self.sums.gram[np.ix_(kept, kept)], DEPENDENT)
        for place, vector in zip(kept[dependent], vectors.T, strict=True):
            self.independent[place] = False
            if place < n_unpenalised:
                signs = np.zeros(len(self.independent))
                signs[kept] = vector
                if place < self.first or np.round(signs[n_unpenalised:]).any():
                    return False
                self.corrections.append(self._restriction(signs[:n_unpenalised]))
        return True

    def _restriction(self, null_vector: Floats) -> Restriction:
        places = np.flatnonzero(np.round(null_vector[self.first :]))
        signs, constant = np.sign(null_vector[self.first + places]), 0.0
        if self.spec.fit_intercept:
            constant = math.fsum([*(signs * self.centre[self.columns[places]]), -null_vector[0]])
            if abs(constant - round(constant)) <= 1e-6 * self.sums.extents[1 + places].sum():
                constant = round(constant)
        return Restriction(places, signs, constant)

    def _constrain_wide_columns(self, dual: Dual, named: Integers) -> bool:
        """Add those named, and any in which rounding errors could cost much of the gap."""
        sums, penalty, objective = self.sums, self.spec.penalty, self.primal.objective
        uncentred = sums.sizes + np.abs(self.centre) * sums.duals.size
        noise = plain_error(sums.duals.n_terms) * uncentred
        costs = rounding_costs(penalty, noise, objective)
        costs[named], gap = math.inf, max(objective - dual.bound, 0)
        if not costs.max() > NOTICEABLE * gap:
            return False
        wide = np.flatnonzero(costs > WIDE * gap)
        wide = wide[np.argsort(-costs[wide])[:MAX_WIDE_COLUMNS]]
        slopes = penalty.nearest_subgradient(self.primal.coef, sums.XTu)[wide]
        self.columns, self.slopes = np.append(self.columns, wide), np.append(self.slopes, slopes)
        self.independent = np.append(self.independent, np.ones(len(wide), bool))
        return True

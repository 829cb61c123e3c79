"""A lower bound for many classes, where columns of X put equality constraints on the dual.

`../projection.py` says why unpenalised columns do, and columns of huge values all but do. Here too
their entries of XTu are constrained to equal the penalty's slopes. Under an L1 part they are made
zero instead. That costs the bound a huge column's penalty, which is tiny because its weights are.

Let z be a row's constrained columns and a one, r the residual of the constraints, and G the Hessian
of the softmax at the rows' probabilities. Then `shifted(p, z G^-1 r)` satisfies them exactly, and
moves no probability by more than the fraction e = 2 max |z G^-1 r|. The probabilities are shifted
so until e is small, and the bound allows for the rest. Each row's u sums to zero, so the
constraints of one class follow from the others'.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.linear.certificate import accurate_rmatvec
from ..._utils.types import Floats, Integers
from ..duality import (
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
)
from ..problem import NO_COLUMNS
from ..projection import MAX_ROUNDS, rounding_costs
from .candidate import MulticlassCandidate, dual_sums, merge_error
from .duals import as_dual_coef, on_simplex, shifted
from .hessian import couplings, design, from_couplings
from .losses import own_class, row_sums
from .problem import LabelledRows, MulticlassPasses, MulticlassSpec, RowBlock

# The most constraints: the classes times the constrained columns.
MOST_CONSTRAINTS = 2048
# A penalised column is constrained if that costs less than this part of what it gains.
WIDE = 1e-3
# The first contraction costs the bound this part of the gap that is wanted.
CHEAP = 0.01


class _Correction(NamedTuple):
    multipliers: Floats  # a row for each entry of z, and a column for each class
    contraction: float  # draws rows off the wrong classes' vertices, so that they can move too


class _BlockSums(NamedTuple):
    duals: DualSums
    dual_loss: Floats
    couplings: Floats


class _ColumnSums(NamedTuple):
    blocks: _BlockSums
    n_blocks: int
    # A row for each column of X about the centre, and last for the ones.
    XTu: Floats
    sizes: Floats
    extents: Floats  # at least the greatest size of each entry of z
    n_used: Floats  # for each class, the rows in which its u is not zero
    n_inexact: int


def _on_all_classes(block: RowBlock, others: Floats) -> Floats:
    """The true class's probability is rounded down, so that a shift cannot exhaust it."""
    p = others.copy()
    p[own_class(block.codes)] = 1 - row_sums(others) - plain_error(block.n_classes)
    return p


def _measure(
    candidate: MulticlassCandidate,
    centre: Floats,
    columns: Integers,
    dropped: Integers,
    corrections: Sequence[_Correction],
    data: LabelledRows,
    stored: Floats,
) -> _ColumnSums:
    rows, table, extents = data.rows, candidate.table(data), [np.zeros(len(columns) + 1)]
    dual_coef = np.zeros((data.n_classes, rows.n_rows))

    def work(block: RowBlock) -> _BlockSums:
        others = candidate.others(block, stored, table)
        others[:, dropped] = others[np.isin(block.codes, dropped)] = 0
        Z = design(block, np.arange(len(others)), columns, centre)
        for multipliers, contraction in corrections:
            p = _on_all_classes(block, (1 - contraction) * others)
            others = on_simplex(block.codes, shifted(p, (Z @ multipliers).clip(-0.5, 0.5)))
        dual_coef[:, block.span], used = as_dual_coef(block.codes, others).T, others.any(axis=1)
        extents.append(np.abs(Z[used]).max(axis=0, initial=0))
        coupled = couplings(Z[used], block.row_weights[used], _on_all_classes(block, others)[used])
        return _BlockSums(*dual_sums(candidate.loss, block, others), coupled)

    total = data.add_up(work, order=(len(columns) + 1) * data.n_classes)
    XTu, sizes = np.empty((2, rows.n_features + 1, data.n_classes))
    for k, u in enumerate(dual_coef):
        factors = data.row_weights * u
        XTu[:-1, k], sizes[:-1, k] = accurate_rmatvec(rows, factors, centre)
        XTu[-1, k], sizes[-1, k] = math.fsum(factors), np.abs(factors).sum()
    counts = np.count_nonzero(dual_coef, axis=1).astype(float), int(rows.inexact_repeats)
    return _ColumnSums(total.sums, total.n_blocks, XTu, sizes, np.max(extents, axis=0), *counts)


def _mean_row(data: LabelledRows, stored: Floats) -> Floats:
    return data.rows.rmatvec(data.row_weights)


class ColumnProjection:
    """The rounds of one check."""

    def __init__(
        self, spec: MulticlassSpec, candidate: MulticlassCandidate, primal: Primal, tol: float
    ) -> None:
        self.spec, self.candidate, self.primal = spec, candidate, primal
        self.wanted_gap = max(tol, 1e-9) * primal.objective
        self.columns, self.corrections = spec.penalty.zero_factors, list[_Correction]()
        self.dropped = NO_COLUMNS  # classes whose dual variables are made zero
        self.slopes = np.zeros((len(self.columns), spec.n_classes))
        self.most_columns = MOST_CONSTRAINTS // spec.n_classes - 1

    def run(self) -> MulticlassPasses[Dual]:
        best, last_reduction, contraction = Dual(0, 0), math.inf, 0.0
        centre = np.zeros(len(self.candidate.model) - 1)
        if self.spec.fit_intercept:
            centre = yield _mean_row
        for number in range(MAX_ROUNDS if len(self.columns) <= self.most_columns else 0):
            self.sums: _ColumnSums = yield partial(
                _measure,
                self.candidate,
                centre,
                self.columns,
                self.dropped,
                tuple(self.corrections),
            )
            blocks, inexact = self.sums.blocks, self.sums.n_inexact and len(self.columns)
            if inexact or not (
                blocks.duals.size > UNDERFLOW and np.isfinite(blocks.couplings).all()
            ):
                break
            reduction = 2.01 * self._distance()
            dual = self._bound(reduction)
            best = dual if dual.bound >= best.bound else best
            if self.primal.objective - best.bound < self.wanted_gap / 2:
                break
            if number == 0 and self._drop_idle_classes() | self._constrain_wide_columns(reduction):
                continue
            hoped = self._bound(0).bound
            if hoped - dual.bound <= NOTICEABLE * (self.primal.objective - hoped):
                break
            if number > 1 and not reduction < 0.1 * last_reduction:
                contraction = max(10 * contraction, CHEAP * self.wanted_gap / self.primal.objective)
                self.corrections.append(_Correction(0 * self._multipliers(), min(contraction, 0.5)))
                last_reduction = math.inf
            else:
                self.corrections.append(_Correction(self._multipliers(), 0))
                last_reduction = min(reduction, 1e300)
        return best

    def _required(self) -> Floats:
        """Return the constrained columns' XTu. The last class's follows, up to its rounding."""
        slopes, last = self.slopes * (self.sums.n_used > 0), self.sums.sizes[-1].argmax()
        slopes[:, last] = 0
        slopes[:, last] = -row_sums(slopes)
        return slopes

    def _residuals(self) -> tuple[Floats, Floats]:
        """Return r, with a row for each entry of z, and the most that it may be off by."""
        places = np.append(self.columns, -1)
        residuals = self.sums.XTu[places]
        residuals[:-1] -= self._required()
        return residuals, self._relative_error() * self.sums.sizes[places] + UNDERFLOW**2

    def _relative_error(self) -> float:
        duals = self.sums.blocks.duals
        summing = compensated_error(max(duals.n_terms, duals.n_rows))
        return summing + merge_error(self.sums.n_blocks, self.spec.n_classes)

    def _system(self) -> tuple[Integers, Floats, Floats]:
        """Return the constraints that do not follow from others, their G at a unit diagonal, and
        the units that give it one. A class whose u is zero throughout needs none.
        """
        kept = np.tile(self.sums.n_used > 0, (len(self.columns) + 1, 1))
        kept[:, self.sums.sizes[-1].argmax()] = False
        kept[-1] &= self.spec.fit_intercept
        listed = np.flatnonzero(kept)
        gram = from_couplings(self.sums.blocks.couplings, self.spec.n_classes)[
            np.ix_(listed, listed)
        ]
        scales = 1 / np.sqrt(np.maximum(gram.diagonal(), UNDERFLOW**2))
        return listed, gram * scales * scales[:, None], scales

    def _distance(self) -> float:
        """Bound e / 2 from above."""
        (listed, gram, scales), sums, n_classes = self._system(), self.sums, self.spec.n_classes
        if len(listed) == 0:
            return 0
        # Rounding moves each entry of G, and LAPACK's eigenvalues are those of a nearby matrix.
        entry_error = plain_error(sums.blocks.duals.n_rows + 16 * len(gram) + 4 * n_classes)
        least = float(np.linalg.eigvalsh(gram)[0]) - len(gram) * (
            entry_error + self._relative_error()
        )
        if not (least > 0 and scales.max() < 1 / UNDERFLOW**0.9):  # else G's terms may underflow
            return math.inf
        residuals, errors = self._residuals()
        extents = scales * sums.extents[listed // n_classes]
        longest = math.sqrt(np.bincount(listed % n_classes, extents * extents).max())
        return longest * length_bound(scales * (np.abs(residuals) + errors).ravel()[listed]) / least

    def _multipliers(self) -> Floats:
        (listed, gram, scales), residuals = self._system(), self._residuals()[0]
        multipliers = np.zeros(residuals.size)
        scaled = scales * residuals.ravel()[listed]
        multipliers[listed] = scales * np.linalg.lstsq(gram, scaled, rcond=1e-13)[0]
        return multipliers.reshape(residuals.shape)

    def _bound(self, reduction: float) -> Dual:
        if not reduction < 1:
            return Dual(0, 0)
        sums, XTu = self.sums, self.sums.XTu[:-1].copy()
        error = 1.01 * (reduction + self._relative_error()) * sums.sizes[:-1]
        XTu[self.columns] = required = self._required()
        error[self.columns] = plain_error(self.spec.n_classes) * row_sums(np.abs(required))[:, None]
        terms = sums.blocks.duals, interpolate_dual_loss(sums.blocks.dual_loss), XTu.ravel()
        merging = merge_error(sums.n_blocks, self.spec.n_classes)
        return lower_bound(self.spec.matrix_penalty, *terms, error.ravel(), reduction, merging)

    def _drop_idle_classes(self) -> bool:
        """If constrained columns separate a class, it has only noise, which cannot balance."""
        negligible = self.sums.sizes[-1] < CHEAP**2 * self.wanted_gap / self.spec.n_classes
        self.dropped = np.flatnonzero(negligible & (self.sums.n_used > 0))
        return len(self.dropped) > 0

    def _constrain_wide_columns(self, reduction: float) -> bool:
        """Add the columns whose error in XTu costs much of the gap, and is cheap to remove."""
        spec, sums, objective = self.spec, self.sums, self.primal.objective
        penalty, weights = spec.matrix_penalty, self.primal.coef[:-1]
        XTu, sizes = sums.XTu[:-1], sums.sizes[:-1]
        wanted = penalty.nearest_subgradient(weights.ravel(), XTu.ravel()).reshape(XTu.shape)
        errors = np.abs(XTu - wanted) + (self._relative_error() + min(reduction, 1e-9)) * sizes
        gains = row_sums(rounding_costs(penalty, errors.ravel(), objective).reshape(XTu.shape))
        slopes, costs = wanted * (sums.n_used > 0), np.zeros(len(XTu))
        if penalty.l1:  # the last class's slope might leave the dual range
            values = penalty.l1 * np.abs(weights) + penalty.l2 / 2 * weights * weights
            slopes, costs = 0 * slopes, spec.penalty.times_factors(row_sums(values))
        moves = row_sums(np.abs(XTu - slopes)) / row_sums(sizes)
        costs += moves * moves * sums.sizes[-1].sum()
        wide = np.flatnonzero((gains > NOTICEABLE * self.wanted_gap) & (costs < WIDE * gains))
        if penalty.l1:
            wide = wide[costs[wide] < NOTICEABLE * self.wanted_gap]
        wide = np.setdiff1d(wide, self.columns)
        wide = wide[np.argsort(-gains[wide])[: self.most_columns - len(self.columns)]]
        self.columns = np.append(self.columns, wide)
        self.slopes = np.vstack([self.slopes, slopes[wide]])
        return len(wide) > 0

"""Newton's quadratic model of the objective, and three ways to minimise it.

The intercept is eliminated by centring the rows on their mean, weighted by curvature. That leaves

    <gradient, d> + sum_i weight_i <x_i - centre, d>^2 / 2 + sum_j ridge_j d_j^2 / 2 + l1 |w + d|_1

in the change d of a working set of the weights w. The ridge is l2, plus `damping` times the
column's variance. No way of minimising it minds the columns' scales or offsets.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._kernels.linear import hessian as curvature
from ..._kernels.linear.certificate import accurate_dot
from ..._objective.linalg import LARGEST, column_gram, dense_cost
from ..._objective.problem import Problem
from ..._objective.products import add_up
from ..._objective.statistics import Survey
from ..._utils.types import Floats, Integers
from .active_set import solve_dense

# A cost that is nothing beside Python's own.
_NEGLIGIBLE = 3e5
# An iterative solve is first expected to take this many passes, and is cut off at so many.
_FIRST_PASSES, _MOST_PASSES = 20, 400
# The factor by which it reduces the slopes.
ACCURACY = 0.1
# Slopes within this factor of the final accuracy are brought down to it in one step.
NEAR = 100


@dataclass(frozen=True)
class Model:
    coef: Floats
    working: Integers
    l1: Floats  # for each working column; all zero, or none
    gradient: Floats  # in all the weights, of the loss and the L2 penalty, before centring
    intercept_gradient: float
    weights: Floats
    total: float  # of the weights
    damping: float
    enough: float  # slopes of an L1 problem that need not be reduced


class Direction(NamedTuple):
    change: Floats  # of the working weights
    scores: Floats  # X @ change
    along_centre: float  # <centre, change>
    final: bool = False  # whether the slopes were near `enough`, and were brought down to it


class Minimiser:
    """Takes the cheapest way for each model, and learns what the iterative ways cost."""

    def __init__(self, problem: Problem, survey: Survey, seed: int) -> None:
        self.problem, self.survey, self.seed = problem, survey, seed
        self.passes: float = _FIRST_PASSES
        self.spent = 0.0

    def minimise(self, model: Model) -> Direction:
        rows, curved = self.problem.rows, np.flatnonzero(model.weights)
        width, share = len(model.working), len(curved) / rows.n_rows
        if width == 0:
            return Direction(np.zeros(0), np.zeros(rows.n_rows), 0)
        one_pass = 2 * share * rows.n_entries + 16 * width
        direct = dense_cost(len(curved), width) + 2 * one_pass
        by_columns = self.problem.l1 > 0
        dense = rows.n_entries == rows.n_rows * rows.n_features
        if by_columns and not dense:
            one_pass = 2 * share * self.survey.columns.counts[model.working].sum() + 16 * width
        elif by_columns:
            one_pass *= width / rows.n_features
        # A copy of dense columns would take more memory than their Hessian.
        smaller = by_columns and dense and width <= min(rows.n_rows / 2, LARGEST)
        if smaller or direct <= self.passes * one_pass + _NEGLIGIBLE:
            self.spent += direct * (5 if by_columns else 1)
            return self._factorise(model, curved)
        most = min(direct / one_pass, _MOST_PASSES)
        if by_columns:
            direction, passes = self._descend(model, most, one_pass / 2)
        else:
            direction, passes = self._conjugate_gradients(model, curved, most)
        self.spent += passes * one_pass
        self.passes = passes if passes < most else 4 * max(self.passes, most)
        return direction

    def _centre(self, model: Model) -> Floats:
        if self.problem.fit_intercept and model.total > 0:
            return self.problem.combine(model.weights / model.total)
        return self.survey.mean

    def _ridge(self, model: Model) -> Floats:
        if model.damping == 0:
            return np.full(len(model.working), self.problem.l2)
        return self.problem.l2 + model.damping * self.survey.spread[0][model.working]

    def _through_rows(self, model: Model, change: Floats, centre: Floats) -> Direction:
        padded = np.zeros(len(model.coef))
        padded[model.working] = change
        return Direction(change, self.problem.multiply(padded), accurate_dot(centre, padded))

    def _curve(self, model: Model, curved: Integers, vector: Floats, centre: Floats) -> Floats:
        """Return the loss's Hessian times the vector."""
        rows, along_centre = self.problem.rows, accurate_dot(centre, vector)

        def part(start: int, stop: int) -> Floats:
            return curvature.product(rows, curved[start:stop], model.weights, vector, along_centre)

        return add_up(rows, part, len(curved), self.problem.n_threads)

    def _factorise(self, model: Model, curved: Integers) -> Direction:
        working, centre = model.working, self._centre(model)
        hessian = column_gram(self.problem.rows, curved, model.weights, working, centre)
        hessian[np.diag_indices_from(hessian)] += self._ridge(model)
        gradient = (model.gradient - model.intercept_gradient * centre)[working]
        change = solve_dense(hessian, gradient, model.coef[working], model.l1, len(curved))
        return self._through_rows(model, change, centre)

    def _conjugate_gradients(
        self, model: Model, curved: Integers, most: float
    ) -> tuple[Direction, float]:
        """Solve with the diagonal as the preconditioner. Without an L1 part only."""
        rows, working, centre = self.problem.rows, model.working, self._centre(model)
        ridge, inverse = np.zeros((2, rows.n_features))
        ridge[working] = self._ridge(model)
        diagonal = (curvature.diagonal(rows, model.weights, centre)[0] + ridge)[working]
        inverse[working] = np.where(diagonal > 0, 1 / diagonal, 0)
        residual = model.intercept_gradient * centre - model.gradient
        change, heading = np.zeros(rows.n_features), inverse * residual
        size = accurate_dot(heading, residual)
        enough, passes = ACCURACY**2 * size, 0
        while size > enough and passes < most:
            image = self._curve(model, curved, heading, centre)
            image += ridge * heading
            passes += 1
            if not (bend := accurate_dot(heading, image)) > 0:
                break
            change += size / bend * heading
            residual -= size / bend * image
            scaled = inverse * residual
            size, before = accurate_dot(scaled, residual), size
            heading = scaled + size / before * heading
        return self._through_rows(model, change[working], centre), passes

    def _descend(self, model: Model, most: float, entries: float) -> tuple[Direction, float]:
        """Solve by coordinate descent, on a column-wise copy of the working columns."""
        problem, working, columns = self.problem, model.working, self.survey.columns
        if not columns.gathered[working].all():
            # Columns that are about to enter come along, to spare another pass.
            likely = np.flatnonzero(~columns.gathered & (np.abs(model.gradient) > problem.l1 / 2))
            likely = likely[np.argsort(-np.abs(model.gradient[likely]))]
            likely = likely[columns.counts[likely].cumsum() <= columns.counts[working].sum() / 2]
            columns.gather(np.union1d(working, likely))
        sums, squares = columns.weigh(working, model.weights)
        mean = sums / model.total if model.total > 0 else self.survey.mean[working]
        centre = mean * problem.fit_intercept
        ridge = self._ridge(model) + 1e-14 * squares  # the second term is what cancellation hides
        curvatures = np.maximum(squares - sums * mean, 0) + ridge
        curvatures[curvatures == 0] = math.inf
        gradient = model.gradient[working] - model.intercept_gradient * centre
        coef = model.coef[working]
        slopes = np.where(
            coef, np.abs(gradient + model.l1 * np.sign(coef)), np.abs(gradient) - model.l1
        )
        steepest = float(slopes.max())
        final = steepest < NEAR * model.enough and len(working) < len(coef[coef != 0]) * 2 + 64
        # A narrow column is judged beside its own scale, or a wide one would hide it. A wide column
        # is judged as it is, since that is how the certificate sees it.
        widths = np.sqrt(self.survey.spread[0][working] if model.damping else curvatures)
        goals = np.fmin(steepest, widths * np.max(slopes / widths, initial=0, where=widths > 0))
        self.seed = (self.seed + 1) % 2**64
        new, spent, reached = columns.descend(
            working,
            model.weights,
            model.total,
            mean,
            curvatures,
            ridge,
            gradient,
            coef,
            model.l1,
            problem.fit_intercept,
            np.maximum(0 if final else ACCURACY * goals, np.full(len(coef), model.enough)),
            int(most * entries),
            self.seed,
        )
        change = new - coef
        moved = columns.multiply(working, change)
        passes = spent / entries if reached else most
        return Direction(change, moved, accurate_dot(centre, change), final and reached), passes

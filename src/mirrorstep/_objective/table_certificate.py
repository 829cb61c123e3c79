"""The two sides of the gap for several classifiers, whose numbers lie side by side in tables.

The proof is that of `certificate.py`, without its refinement. Each pass serves all the outputs, and
the sums over the features are not compensated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._kernels.core.multivector import column_sums, read_table
from .._kernels.linear.table_sums import dual_sides, dual_sums, mean_losses
from .._utils.types import Floats
from .duality import UNDERFLOW, Dual, DualSums, LossSums, Primal, plain_dual, plain_error
from .penalties import Penalty
from .problem import Problem, ProblemSpec


@dataclass(frozen=True)
class TableProblems:
    """Output k has the target 1 in the rows whose `labels` have bit k set, and -1 in the others.

    It is otherwise like `problem`, whose penalty must have an L2 part and no factors.
    """

    problem: Problem
    labels: NDArray[np.uint32]
    n_outputs: int

    def primals(self, weights: NDArray[np.float32], intercepts: Floats) -> list[Primal]:
        """Return the models with their objectives. Their weights stay in single precision."""
        problem, rows, penalty = self.problem, self.problem.rows, self.problem.penalty
        squares, sizes = column_sums(weights, 0)[:, : self.n_outputs]
        rates = self._length_bounds(squares) * plain_error(rows.longest)
        data = rows, problem.loss, self.labels, problem.row_weights
        losses, errors = mean_losses(*data, weights, intercepts, rates)
        # The penalties go in with the losses, since they have been worked out already.
        penalties, no_penalty = penalty.l2 * (squares / 2) + penalty.l1 * sizes, Penalty()
        errors += plain_error(rows.n_features) * penalties
        sums = zip((losses + penalties).tolist(), errors.tolist(), strict=True)
        coefs: NDArray[Any] = read_table(weights, self.n_outputs)
        return [
            LossSums(*own, rows.n_rows).primal(no_penalty, coef, intercept)
            for own, coef, intercept in zip(sums, coefs, intercepts.tolist(), strict=True)
        ]

    def lower_bounds(self, dual_coef: NDArray[np.float32]) -> list[Dual]:
        """Return the bounds from these dual variables, once they are made feasible."""
        problem, rows, penalty = self.problem, self.problem.rows, self.problem.penalty
        data = rows, problem.loss, self.labels, problem.row_weights
        XTu, table = dual_sums(*data, dual_coef, *self._balance(dual_coef))
        # The conjugate of an elastic net is that of its L2 part at the soft threshold, and depends
        # only on the length of that. Thresholding brings no two vectors further apart.
        lengths = self._length_bounds(column_sums(XTu, penalty.l1)[0])
        ridge = ProblemSpec(problem.loss, Penalty(0, penalty.l2), problem.fit_intercept, None)

        def bound(k: int) -> Dual:
            dual_loss, terms_size, size, total, norm_bound, n_terms = table[k].tolist()
            counts = rows.n_rows, int(n_terms) + rows.n_unordered
            sums = DualSums(size, total * problem.fit_intercept, norm_bound, *counts)
            # It is concave in the scale, and zero at zero.
            return plain_dual(
                ridge, sums, lambda scale: (scale * dual_loss, terms_size), lengths[k : k + 1]
            )

        return list(map(bound, range(self.n_outputs)))

    def _balance(self, dual_coef: NDArray[np.float32]) -> tuple[Floats, Floats]:
        """Return the shifts and the scales that do what `Problem.balance_duals` does."""
        problem, zeros = self.problem, np.zeros(self.n_outputs)
        scales = np.ones((2, self.n_outputs))
        if not problem.fit_intercept:
            return zeros, scales
        terms = problem.loss, self.labels, problem.row_weights, dual_coef
        negative, positive, mobility = dual_sides(*terms, zeros)
        shifts = np.divide(positive - negative, mobility, out=zeros, where=mobility > 0)
        sides = dual_sides(*terms, shifts)[:2]
        lighter = sides.min(axis=0)
        return shifts, np.divide(lighter, sides, out=scales, where=sides > lighter)

    def _length_bounds(self, sums_of_squares: Floats) -> Floats:
        error = plain_error(self.problem.rows.n_features)
        return np.asarray(np.sqrt(sums_of_squares * (1 + error)) + UNDERFLOW)

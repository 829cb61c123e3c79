"""A model to be checked, its dual variables, and the sums of those that a lower bound needs."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._utils.types import Floats
from ..duality import KNOTS, DualSums, plain_error
from .duals import Balance, on_simplex, probabilities
from .losses import MulticlassLoss, row_sums
from .problem import LabelledRows, RowBlock

# The roundings in a row's weight on shards, in an exponential or a logarithm, and some more.
_SPARE_ROUNDINGS = 48


def merge_error(n_blocks: int, n_classes: int) -> float:
    """Bound the relative error of sums over a row's classes, and then over the blocks."""
    return plain_error(n_blocks + n_classes + _SPARE_ROUNDINGS)


class MulticlassCandidate(NamedTuple):
    loss: MulticlassLoss
    model: Floats
    # None to use the stored dual variables. Else those are multipliers, for this smoothing.
    mu: float | None = None
    balance: Balance | None = None

    def table(self, data: LabelledRows) -> Floats:
        """Return the model for `raw`, if that needs it."""
        return self.model if self.mu is None else data.table(self.model)

    def raw(
        self, block: RowBlock, stored: Floats, table: Floats, scores: Floats | None = None
    ) -> Floats:
        """Return the solver's dual variables."""
        if self.mu is None:
            return stored[block.span]
        scores = block.scores(table) if scores is None else scores
        return block.derivatives(scores, stored, self.mu)[0]

    def others(
        self, block: RowBlock, stored: Floats, table: Floats, scores: Floats | None = None
    ) -> Floats:
        """Return the other classes' probabilities for the proof. Rows without weight have none."""
        p = probabilities(block.codes, self.raw(block, stored, table, scores))
        others = on_simplex(block.codes, self.balance.apply(p) if self.balance else p)
        others[block.row_weights == 0] = 0
        return others


def dual_sums(loss: MulticlassLoss, block: RowBlock, others: Floats) -> tuple[DualSums, Floats]:
    """Return the block's sums, and its table for `interpolate_dual_loss`."""
    weights, mass, rows = block.row_weights, row_sums(others), block.rows
    size, dual_loss = accurate_dot(weights, mass), loss.dual_loss(others)
    # |u| is at most sqrt(2) times the mass. A column may repeat in every entry of a row.
    norm_bound = math.sqrt(2) * accurate_dot(weights * mass, rows.norm_bounds[block.span])
    n_terms = len(mass) + (rows.n_unordered if block.span.start == 0 else 0)
    # The mass is rounded, and the slope of the true class's entropy in it is below 40.
    error = 40 * plain_error(block.n_classes) * size
    values = np.array([accurate_dot(weights, dual_loss(scale)) for scale in KNOTS])
    return DualSums(size, 0, norm_bound, len(mass), n_terms), np.c_[values - error, values]

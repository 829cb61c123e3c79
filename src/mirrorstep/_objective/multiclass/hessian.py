"""The Hessian of a loss over all classes, in some columns of X."""

import numpy as np

from ..._kernels.linear import hessian
from ..._utils.types import Floats, Integers
from ..linalg import panels
from .losses import row_sums
from .problem import RowBlock


def design(block: RowBlock, listed: Integers, columns: Integers, centre: Floats) -> Floats:
    """Return those columns of the block's listed rows, about the centre, and then one of ones."""
    ones, unscaled = np.ones(len(listed)), np.ones(len(columns))
    origin = np.zeros(len(centre))
    X = hessian.panel(block.rows, block.span.start + listed, ones, columns, origin, unscaled, False)
    return np.column_stack([X - centre[columns], ones])


def couplings(Z: Floats, row_weights: Floats, curvatures: Floats) -> Floats:
    """Return the sum of  row_weight (z z^T) kron (a a^T) / sum(a)  over the rows of Z."""
    order = Z.shape[1] * curvatures.shape[1]
    scaled = curvatures * np.sqrt(row_weights / row_sums(curvatures))[:, None]
    total = np.zeros((order, order))
    for part in panels(np.arange(len(Z)), order // 16):
        panel = (Z[part, :, None] * scaled[part, None, :]).reshape(len(part), order)
        total += panel.T @ panel
    return total


def from_couplings(total: Floats, n_classes: int) -> Floats:
    """Return the Hessian. A class's own block is minus the sum of its others: nothing cancels."""
    width, own = len(total) // n_classes, np.arange(n_classes)
    blocks = -total.reshape(width, n_classes, width, n_classes)
    blocks[:, own, :, own] = 0
    blocks[:, own, :, own] = -blocks.sum(axis=3).transpose(1, 0, 2)
    return blocks.reshape(total.shape)

"""The graphical lasso: block-coordinate ascent on the dual, with a check after each sweep.

A sweep maximises log det W in each column of the covariance W in turn, within the penalty's box
around S. Each column is a lasso, whose coefficients also give that column of the precision.

Banerjee, El Ghaoui and d'Aspremont, "Model Selection Through Sparse Maximum Likelihood Estimation
for Multivariate Gaussian or Binary Data"; Friedman, Hastie and Tibshirani, "Sparse Inverse
Covariance Estimation with the Graphical Lasso".
"""

import numpy as np

from .._kernels.matrix.glasso import ColumnAscent
from .._utils.simd import instruction_set
from .._utils.types import Floats
from .problem import PrecisionCertificate, PrecisionProblem

# Each column's lasso is solved to this fraction of the last sweep's relative change in W.
INNER_ACCURACY = 0.01
# A change below this is rounding, and asks for no more accuracy.
MIN_CHANGE = 1e-12
# A start with a smaller eigenvalue than this is helped by a ridge, which is then taken away.
SINGULAR = 1e-8
# A sweep takes this fraction of W's least eigenvalue off the ridge, so W stays positive definite.
RIDGE_STEP = 0.75
# If that eigenvalue falls below this, no feasible W is positive definite in float64.
MIN_EIGENVALUE = 1e-13
# The sweeps stop if this many in a row have not reduced the gap, which rounding then limits.
PATIENCE = 25


def run_block_ascent(
    problem: PrecisionProblem, certificate: PrecisionCertificate, tol: float, max_sweeps: int
) -> int:
    """Improve `certificate` until its gap is within `tol`. Return the sweeps taken."""
    W, diagonal = problem.feasible_start(), np.diag_indices(len(problem.S))
    ridge = float(np.linalg.eigvalsh(W)[0] < SINGULAR)
    W[diagonal] += ridge
    kernel = ColumnAscent(problem.S, problem.penalty, W, instruction_set() == "avx2")
    change, least_gap, last_progress, dual = 1.0, np.inf, 0, None
    for sweep in range(1, max_sweeps + 1):
        before = W.copy()
        kernel.sweep(INNER_ACCURACY * change)
        change = min(change, max(float(np.abs(W - before).max()), MIN_CHANGE))
        if ridge:
            least = np.linalg.eigvalsh(W)[0]
            if least < MIN_EIGENVALUE:
                break
            ridge = max(ridge - RIDGE_STEP * least, 0)
            W[diagonal] = 1 + ridge
            last_progress = sweep

        dual = certificate.offer_covariance(W)
        X = _precision(W, kernel.regressions)
        if certificate.offer_precision(X) is None and dual is not None:
            certificate.offer_precision(dual.inverse * (X != 0))
        certificate.record(sweep)
        if certificate.gap < least_gap:
            least_gap, last_progress = certificate.gap, sweep
        if certificate.gap <= tol or sweep - last_progress >= PATIENCE:
            break
    if certificate.gap > 1 and dual is not None:
        certificate.offer_precision(dual.inverse)  # it has no zeros, but is at least near
    return sweep


def _precision(W: Floats, regressions: Floats) -> Floats:
    """Return the inverse of W as its columns' lassos give it, with their zeros."""
    diagonal = 1 / (W.diagonal() - np.sum(W * regressions, axis=1))
    X: Floats = (np.eye(len(W)) - regressions) * diagonal[:, None]
    return np.where((X != 0) & (X.T != 0), (X + X.T) / 2, 0.0)

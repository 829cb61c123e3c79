"""M-MDIS on the whole cone, over agents that each keep their own samples.

Agent i has a fraction s_i of the samples, with covariance S_i. The objective is the sum of

    f_i(X) = s_i (-log det X + tr(S_i X) + sum_jk penalty_jk |X_jk|)

Majlesinasab, "Mirror Descent Methods for Multi-agent Semidefinite Optimization Problems" (chapter 3
of the dissertation), Algorithm 2 on Example 2.
"""

import math
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from .._utils.types import Floats
from ..matrix import minimize_sum
from ..steps import InverseSqrt, StepRule
from .problem import PrecisionCertificate, PrecisionProblem

# The rounds between checks. A check factors several matrices, so not every round gets one.
CHECK_EVERY = 10
# No entries of W and S differ by more than 2, so a larger penalty has the same solution as this.
SUFFICIENT_PENALTY = 2


def run_incremental(
    problem: PrecisionProblem,
    certificate: PrecisionCertificate,
    agents: list[Floats],
    step: StepRule | None,
    tol: float,
    max_rounds: int,
) -> int:
    """Improve `certificate`, given each agent's samples in standard units. Return the rounds."""
    penalty = np.minimum(problem.penalty, SUFFICIENT_PENALTY)
    fractions = [len(samples) / problem.n_samples for samples in agents]
    covariances = [samples.T @ samples / len(samples) for samples in agents]

    def subgradient(fraction: float, S: Floats, X: Floats) -> Floats:
        inverse = np.asarray(np.linalg.inv(X), np.float64)
        signs: Floats = np.sign(X)
        return fraction * (S - (inverse + inverse.T) / 2 + penalty * signs)

    if step is None:
        # In log X, the curvature near the solution is the largest eigenvalue of W.
        curvature = sum(
            s * np.linalg.eigvalsh(S)[-1] for s, S in zip(fractions, covariances, strict=True)
        )
        step = InverseSqrt(2 / (curvature + math.sqrt(np.sum(penalty**2, axis=0).max()) + 1))
    feasible = problem.feasible_start()
    certificate.offer_covariance(feasible)

    def check(state: OptimizeResult) -> bool:
        for X in state.x_last, state.x_average:
            primal = certificate.offer_precision(X)
            if primal is not None and certificate.offer_covariance(primal.inverse) is None:
                certificate.offer_covariance((problem.clip(primal.inverse) + feasible) / 2)
        certificate.record(state.nit)
        return certificate.gap <= tol

    result = minimize_sum(
        [partial(subgradient, *own) for own in zip(fractions, covariances, strict=True)],
        np.eye(len(penalty)),
        trace=None,
        step=step,
        max_iter=max_rounds,
        check_every=CHECK_EVERY,
        callback=check,
    )
    return int(result.nit)

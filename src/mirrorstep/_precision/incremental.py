"""M-MDIS on the whole cone, over agents that each keep their own samples.

Agent i has the share s_i of the samples and their covariance S_i, and the objective is the sum of

    f_i(X) = s_i (-log det X + tr(S_i X) + sum_jk penalty_jk |X_jk|)
"""

import math
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from .._utils.types import Floats
from ..matrix import minimize_sum
from ..steps import InverseSqrt, StepRule
from .problem import Certificate, Problem

CHECK_EVERY = 10
# No entries of W and S differ by more than 2, so a larger penalty has the same solution as this.
SUFFICIENT_PENALTY = 2


def pass_around(
    problem: Problem,
    certificate: Certificate,
    agents: list[Floats],
    step: StepRule | None,
    tol: float,
    max_rounds: int,
) -> int:
    """Improve `certificate`, given each agent's samples in standard units. Return the rounds."""
    penalty = np.minimum(problem.penalty, SUFFICIENT_PENALTY)
    shares = [len(samples) / problem.n_samples for samples in agents]
    covariances = [samples.T @ samples / len(samples) for samples in agents]

    def subgradient(share: float, S: Floats, X: Floats) -> Floats:
        inverse = np.asarray(np.linalg.inv(X), np.float64)
        signs: Floats = np.sign(X)
        return share * (S - (inverse + inverse.T) / 2 + penalty * signs)

    if step is None:
        # In log X, the curvature near the solution is the largest eigenvalue of W.
        curvature = sum(
            s * np.linalg.eigvalsh(S)[-1] for s, S in zip(shares, covariances, strict=True)
        )
        step = InverseSqrt(2 / (curvature + math.sqrt(np.sum(penalty**2, axis=0).max()) + 1))
    inner = problem.inner_point()
    certificate.offer_covariance(inner)

    def check(state: OptimizeResult) -> bool:
        for X in state.x_last, state.x_average:
            primal = certificate.offer_precision(X)
            if primal is not None and certificate.offer_covariance(primal.inverse) is None:
                certificate.offer_covariance((problem.clip(primal.inverse) + inner) / 2)
        certificate.record(state.nit)
        return certificate.gap <= tol

    result = minimize_sum(
        [partial(subgradient, *own) for own in zip(shares, covariances, strict=True)],
        np.eye(len(penalty)),
        trace=None,
        step=step,
        max_iter=max_rounds,
        check_every=CHECK_EVERY,
        callback=check,
    )
    return int(result.nit)

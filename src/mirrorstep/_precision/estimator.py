"""The scikit-learn estimator of a sparse inverse covariance."""

import copy
import math
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import validate_data

from .._rules.schedules import check_step
from .._utils import hermitian as _hermitian
from .._utils.checks import check_choice, check_flag, check_integer, check_number, check_reals
from .._utils.types import Floats
from ..steps import StepRule
from .ascent import run_block_ascent
from .incremental import run_incremental
from .problem import PrecisionCertificate, PrecisionProblem


class SparsePrecision(EmpiricalCovariance):  # type: ignore[misc]
    """A sparse inverse covariance, returned with a proof of how near it is to the optimum.

    Minimises, over positive definite X and with S the empirical covariance::

        -log det X + tr(S X) + alpha sum_jk weights_jk |X_jk|

    With the default weights that is the objective of scikit-learn's `GraphicalLasso`.

    Parameters
    ----------
    alpha : float, default=0.01
        The penalty's strength, in the units of a covariance.
    tol : float, default=1e-4
        Stop once `dual_gap_ <= tol`. With 0, go on to `max_iter` or as far as rounding allows.
    solver : {"auto", "incremental"}, default="auto"
        "auto" is block-coordinate ascent on the dual, and gives exact zeros. "incremental" is
        M-MDIS over agents that each keep their own samples. It is far less accurate.
    weights : array_like of shape (n_features, n_features), optional
        Symmetric and non-negative. By default 0 on the diagonal and 1 elsewhere.
    assume_centered : bool, default=False
        Whether to take the mean as zero.
    max_iter : int, default=2000
        The most sweeps over the variables, or rounds of the agents.
    n_agents : int, default=4
        For "incremental": the agents among whom consecutive samples are shared out.
    step : mirrorstep.steps.StepRule, optional
        For "incremental": each round's step, in the units that give every variable a variance of 1.

    Attributes
    ----------
    precision_ : ndarray of shape (n_features, n_features)
        The answer X, which is positive definite.
    covariance_ : ndarray of shape (n_features, n_features)
        Its inverse.
    location_ : ndarray of shape (n_features,)
        The samples' mean, or zeros with `assume_centered`.
    objective_ : float
        The objective at `precision_`.
    dual_gap_ : float
        A proof that `objective_ - optimum <= dual_gap_`, converged or not.
    n_iter_ : int
        The sweeps or rounds taken.
    history_ : dict of ndarray
        The "iteration", "objective" and "gap" at each check.
    n_features_in_ : int
        The number of variables.
    feature_names_in_ : ndarray of str
        Present if X had string column names.
    """

    store_precision = True  # the base class asks

    def __init__(
        self,
        alpha: float = 0.01,
        tol: float = 1e-4,
        solver: str = "auto",
        *,
        weights: ArrayLike | None = None,
        assume_centered: bool = False,
        max_iter: int = 2000,
        n_agents: int = 4,
        step: StepRule | None = None,
    ) -> None:
        self.alpha = alpha
        self.tol = tol
        self.solver = solver
        self.weights = weights
        self.assume_centered = assume_centered
        self.max_iter = max_iter
        self.n_agents = n_agents
        self.step = step

    def fit(self, X: Any, y: None = None, agents: ArrayLike | None = None) -> Self:
        """Fit the estimate. If this fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            At least two samples.
        y : None
            Ignored.
        agents : array_like of shape (n_samples,), optional
            For "incremental": a label for each sample's owner, in place of `n_agents`.

        Returns
        -------
        SparsePrecision
            The estimator itself.
        """
        fitted = copy.copy(self)
        with np.errstate(all="ignore"):  # whatever is not finite fails the certificate
            fitted._fit(X, agents)
        self.__dict__ = fitted.__dict__
        if self.tol > 0 and self.dual_gap_ > self.tol:
            advice = "solver='auto'" if self.solver == "incremental" else "a larger alpha"
            warnings.warn(
                f"after {self.n_iter_} iteration(s) the duality gap is {self.dual_gap_:.3g}, short "
                f"of tol={self.tol:g}. Raise max_iter or tol, or try {advice}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _fit(self, X: Any, agents: ArrayLike | None) -> None:
        tol = check_number("tol", self.tol, allow_zero=True)
        max_iter = check_integer("max_iter", self.max_iter)
        incremental = check_choice("solver", self.solver, ("auto", "incremental")) != "auto"
        check_step(self.step)
        if np.ma.is_masked(X):
            raise ValueError("X has masked values; fill them in or drop their rows")
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        owners = self._owners(agents, len(X))
        penalty = check_number("alpha", self.alpha, allow_zero=True) * self._weights(X.shape[1])
        samples, units = self._standardise(X, penalty.diagonal())
        # Beyond this, a penalty only has to be large, and must not overflow.
        penalty = np.minimum(penalty / units[:, None] / units, 1e100)
        problem = PrecisionProblem(
            samples.T @ samples / len(X), np.maximum(penalty, penalty.T), len(X)
        )

        certificate = PrecisionCertificate(problem)
        if incremental:
            by_agent = [samples[owners == agent] for agent in range(owners.max() + 1)]
            self.n_iter_ = run_incremental(problem, certificate, by_agent, self.step, tol, max_iter)
        else:
            self.n_iter_ = run_block_ascent(problem, certificate, tol, max_iter)
            if certificate.lower_bound == -math.inf and self.n_iter_ < max_iter:
                raise ValueError(
                    "the objective has no minimum within float64's reach, because some variables "
                    "are collinear and hardly penalised. Raise alpha, which is in the units of a "
                    "covariance, or standardise X"
                )

        scales, shift = np.outer(units, units), 2 * np.log(units)
        self.precision_ = certificate.best.matrix / scales
        self.covariance_ = certificate.best.inverse * scales
        if not (
            np.isfinite(self.precision_).all() and 1e-290 < scales.min() <= scales.max() < 1e290
        ):
            raise ValueError("X's units are too large or too small for a float64 covariance")
        certificate.record(self.n_iter_)
        objectives, gaps = np.transpose(list(certificate.records.values()))
        self.history_ = {
            "iteration": np.array(list(certificate.records), np.float64),
            "objective": objectives + math.fsum(shift),
            "gap": gaps + 8 * _hermitian.ROUNDING * (np.abs(shift).sum() + np.abs(objectives)),
        }
        self.objective_ = float(self.history_["objective"][-1])
        self.dual_gap_ = float(self.history_["gap"][-1])

    def _standardise(self, X: Floats, own_penalty: Floats) -> tuple[Floats, Floats]:
        """Set `location_`. Return the centred samples in the problem's units, and those units."""
        self.location_ = np.zeros(X.shape[1])
        if not check_flag("assume_centered", self.assume_centered):
            for _ in range(2):  # the second pass removes what a large offset hid from the first
                mean = np.sum(X / len(X), axis=0)
                X, self.location_ = X - mean, self.location_ + mean
            X = np.where(np.ptp(X, axis=0) == 0, 0, X)
        largest = np.abs(X).max(axis=0)
        deviation = largest * np.sqrt(np.mean((X / np.where(largest > 0, largest, 1)) ** 2, axis=0))
        units = np.hypot(deviation, np.sqrt(own_penalty))
        if not np.isfinite(units).all():
            raise ValueError("X's units are too large for a float64 covariance")
        if not units.all():
            raise ValueError(
                f"column {units.argmin()} of X has no variance, so its precision is infinite. "
                "Drop it, or give it a weight on the diagonal"
            )
        return X / units, units

    def _weights(self, n_features: int) -> Floats:
        if self.weights is None:
            return 1 - np.eye(n_features)
        weights = _hermitian.as_square("weights", check_reals("weights", self.weights), n_features)
        if weights.min() < 0:
            raise ValueError(f"weights must not be negative, got {weights.min()}")
        return _hermitian.pack("weights", weights)[0].reshape(weights.shape)

    def _owners(self, agents: ArrayLike | None, n_samples: int) -> Any:
        """Return each sample's agent, numbered from 0."""
        count = min(check_integer("n_agents", self.n_agents), n_samples)
        if agents is None:
            return np.arange(n_samples) * count // n_samples
        if np.shape(agents) != (n_samples,):
            raise ValueError(f"agents must have shape ({n_samples},), got {np.shape(agents)}")
        return np.unique(agents, return_inverse=True)[1]

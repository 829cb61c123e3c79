"""The scikit-learn estimator for classification."""

import copy
import math
import time
import warnings
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._averaging import AveragingRule
from .._checks import check_choice, check_flag, check_generator, check_integer, check_number
from .._memory import require_weights
from .._seeds import draw_seed
from .._types import Floats, PathLike
from ..steps import StepRule
from .data import as_rows
from .history import combine_records
from .labels import ClassWeight, encode_labels
from .problem import Problem
from .progress import reporter
from .solvers import choose_solver, prepare_solver
from .storage import save_estimator
from .training import Stopping, train

# A solver and its certificate hold about this many vectors of the weights' size at once.
_WORKING_VECTORS = 8


class LinearClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A linear support vector machine, returned with a proof of how near it is to the optimum.

    Minimises::

        sum_i s_i max(0, 1 - y_i (<w, x_i> + b)) / sum_i s_i  +  alpha |w|^2 / 2

    where `s_i` is the sample weight times the class weight. More than two classes are fitted one
    against the rest, and their objectives and gaps are summed.

    Parameters
    ----------
    loss : {"hinge"}
    penalty : {"l2"}
    alpha : float, default=1e-4
        The penalty's strength. LIBLINEAR's `C` is `1 / (alpha * n_samples)`.
    l1_ratio : float, default=0.15
        The L1 part of an elastic net. As in scikit-learn, `penalty="l2"` ignores it.
    fit_intercept : bool, default=True
        Whether to fit `b`, which is never penalised.
    solver : {"auto", "dual", "smd", "sbda"}, default="auto"
        Randomised coordinate ascent on the dual, stochastic mirror descent, or stochastic block
        dual averaging. "auto" is "dual", unless one of the next five options, which belong to the
        other two, is changed.
    step : mirrorstep.steps.StepRule or {"aggressive", "simple"}, optional
        For "smd", by default self-tuned steps with a first step taken from the data. For "sbda",
        one of the two named schemes, by default the first, or a rule for 1 / gamma.
    average : {"last", "uniform", "linear", "step", "inverse-step"} or callable, optional
        How the iterates are weighted in the answer: by default "last" for "smd", and the scheme's
        own weights for "sbda". A callable maps arrays of step numbers and sizes to weights.
    blocks : int or sequence of int, default=1
        The number of blocks of consecutive features, or their sizes. A step updates one block.
    probabilities : sequence of float, optional
        The probability of drawing each block; uniform by default, and always for "sbda".
    sampling : {"shuffle", "independent"}, default="shuffle"
        Whether each epoch is a permutation of the rows, or rows are drawn with replacement.
    tol : float, default=1e-3
        Stop once `dual_gap_ <= tol * objective_`. With 0, run exactly `max_iter` epochs.
    max_iter : int, default=1000
        The most epochs to run. An epoch is `n_samples` steps.
    check_every : int, optional
        Also check the gap, and so extend `history_`, after every so many epochs.
    class_weight : dict or "balanced", optional
        A weight for each class; "balanced" gives all classes the same total weight.
    n_jobs : int, optional
        The most threads to use; negative counts back from all cores. The solvers use one.
    random_state : int, numpy.random.Generator or numpy.random.RandomState, optional
        The same integer gives the same bits on the same machine.
    verbose : bool, default=False
        Show progress on standard error.

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features) for two classes, else (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    classes_ : ndarray of shape (n_classes,)
    objective_ : float
        The objective at exactly `coef_` and `intercept_`.
    dual_gap_ : float
        A proof that `objective_ - optimum <= dual_gap_`, converged or not.
    n_iter_ : int
        The epochs begun; with several classes, the most that any of them took.
    history_ : dict of ndarray
        "epoch", "objective", "gap" and "time" (seconds) at each check of the gap.
    solver_ : str
        The solver that ran.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Present if X had string column names.
    """

    def __init__(
        self,
        loss: str = "hinge",
        *,
        penalty: str = "l2",
        alpha: float = 1e-4,
        l1_ratio: float = 0.15,
        fit_intercept: bool = True,
        solver: str = "auto",
        step: StepRule | str | None = None,
        average: str | AveragingRule | None = None,
        blocks: ArrayLike = 1,
        probabilities: ArrayLike | None = None,
        sampling: str = "shuffle",
        tol: float = 1e-3,
        max_iter: int = 1000,
        check_every: int | None = None,
        class_weight: ClassWeight = None,
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.step = step
        self.average = average
        self.blocks = blocks
        self.probabilities = probabilities
        self.sampling = sampling
        self.tol = tol
        self.max_iter = max_iter
        self.check_every = check_every
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. If this fails or is interrupted, the estimator stays as it was.

        `X` is not copied if it is a CSR matrix or an array of float32 or float64.
        """
        fitted = copy.copy(self)
        # Overflow is detected where it matters, in the certificate, and reported as an error.
        with np.errstate(all="ignore"):
            fitted._fit(X, y, sample_weight)
        self.__dict__ = fitted.__dict__
        if self.tol > 0 and self.dual_gap_ > self.tol * self.objective_:
            warnings.warn(
                f"after {self.n_iter_} epoch(s) the duality gap is {self.dual_gap_:.3g} on an "
                f"objective of {self.objective_:.6g}, short of tol={self.tol:g}. "
                "Scale the features, or raise max_iter, alpha or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def _fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> None:
        started = time.perf_counter()
        stopping = self._check_options()
        options, alpha = self.get_params(deep=False), float(self.alpha)
        self.solver_ = choose_solver(options)
        rng = check_generator("random_state", self.random_state)

        rows = as_rows(X)
        validate_data(self, X, skip_check_array=True)
        labels = encode_labels(y, rows.n_rows, sample_weight, self.class_weight)
        positives = [1] if len(labels.classes) == 2 else range(len(labels.classes))
        require_weights(len(positives) + _WORKING_VECTORS, rows.n_features)
        make_solver = prepare_solver(self.solver_, options, rows, labels.shares, alpha)

        self.coef_ = np.empty((len(positives), rows.n_features))
        self.intercept_ = np.empty(len(positives))
        runs = []
        with reporter(bool(self.verbose), len(positives), stopping) as report:
            for k, positive in enumerate(positives):
                signs = 2.0 * (labels.codes == positive) - 1
                problem = Problem(rows, signs, labels.shares, alpha, bool(self.fit_intercept))
                seed = draw_seed(rng)
                answer, records = train(
                    problem, make_solver(problem, seed), stopping, started, partial(report, k)
                )
                self.coef_[k], self.intercept_[k] = answer.coef, answer.intercept
                runs.append(records)
                started += records[-1].time

        self.classes_ = labels.classes
        self.history_ = combine_records(runs)
        self.objective_ = float(self.history_["objective"][-1])
        self.dual_gap_ = float(self.history_["gap"][-1])
        self.n_iter_ = math.ceil(self.history_["epoch"][-1])
        # Where the training file numbered its features from; only the command line knows.
        self._index_base: int | None = None

    def _check_options(self) -> Stopping:
        check_choice("loss", self.loss, ("hinge",))
        check_choice("penalty", self.penalty, ("l2",))
        check_number("alpha", self.alpha)
        if check_number("l1_ratio", self.l1_ratio, allow_zero=True) > 1:
            raise ValueError(f"l1_ratio must be at most 1, got {self.l1_ratio!r}")
        check_flag("fit_intercept", self.fit_intercept)
        if not isinstance(self.n_jobs, Integral | None) or self.n_jobs == 0:
            raise ValueError(f"n_jobs must be None or a non-zero integer, got {self.n_jobs!r}")
        return Stopping(
            check_number("tol", self.tol, allow_zero=True),
            check_integer("max_iter", self.max_iter),
            None if self.check_every is None else check_integer("check_every", self.check_every),
        )

    def decision_function(self, X: Any) -> Floats:
        """Return each row's score for each class; of two classes, only for the second."""
        check_is_fitted(self)
        rows = as_rows(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        scores = rows.multiply(np.require(self.coef_, np.float64, ["C", "A"]))
        scores += self.intercept_
        if not np.isfinite(scores).all():
            raise ValueError(
                "the scores overflow float64: X is far outside the training data's scale"
            )
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the class of each row."""
        scores = self.decision_function(X)
        return self.classes_.take(scores > 0 if scores.ndim == 1 else scores.argmax(axis=1))

    def save(self, path: PathLike) -> None:
        """Write the fitted model to a file for `mirrorstep.load`, whole or not at all."""
        check_is_fitted(self)
        self._check_options()  # as `load` will
        save_estimator(self, path)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

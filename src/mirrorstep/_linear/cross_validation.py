"""Estimators that choose their own penalty."""

import copy
import threading
import time
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing

from .._fitting.grid import choose_alphas
from .._fitting.in_memory import Fit, Task
from .._fitting.one_vs_rest import Start
from .._objective.targets import ClassWeight, Labels, as_column, as_weights
from .._utils.seeds import draw_seed
from .._utils.threads import in_threads
from .._utils.types import Floats, Integers
from .base import LinearModel, warn_if_short
from .classifier import Classifier
from .path import follow_path
from .regressor import Regressor

_NOTHING = Start(np.zeros((0, 0)), np.zeros(0))


class CrossValidated(LinearModel):
    @abstractmethod
    def _default_scoring(self) -> str: ...

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Score a path of penalties on each fold, and fit the best of them to all the rows.

        `groups` go to the splitter. If this fails or is interrupted, the estimator stays as it was.
        """
        started = time.perf_counter()
        with self._draft() as draft:
            task = draft._task(X, y, sample_weight)
            alphas = choose_alphas(task, self.alphas)
            scores, short = draft._score_folds(task, alphas, X, y, sample_weight, groups)
            best = int(scores.mean(axis=1).argmax())  # of equals, the strongest
            draft.alphas_, draft.cv_scores_, draft.alpha_ = alphas, scores, float(alphas[best])
            verbose = bool(self.verbose)
            fit = task.solve(draft.alpha_, None, remember=False, verbose=verbose, started=started)
            draft._adopt(fit, task.labels)
        if short:
            where = f"in {len(short)} of the folds' fits, such as at alpha={short[0][0]:.3g}, "
            warn_if_short(short[0][1], task.options, where)
        warn_if_short(fit, task.options)
        return self

    def _score_folds(
        self,
        task: Task,
        alphas: Floats,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        groups: ArrayLike | None,
    ) -> tuple[Floats, list[tuple[float, Fit]]]:
        """Return the scores by penalty and fold, and the fits that missed the tolerance."""
        n_rows = task.rows.n_rows
        y, weights = as_column(y, n_rows, warn=False), as_weights(sample_weight, n_rows)
        weights = weights / weights.max()
        X = X.tocsr() if sp.issparse(X) else X if hasattr(X, "iloc") else np.asarray(X)
        scorer = check_scoring(
            self, self._default_scoring() if self.scoring is None else self.scoring
        )
        folds = list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups))
        seeds, model = [draw_seed(task.rng) for _ in folds], copy.copy(self)
        # Threads go to the folds if there are several, and otherwise to the classes.
        options = replace(task.options, n_threads=1) if len(folds) > 1 else task.options
        short: dict[tuple[int, int], tuple[float, Fit]] = {}
        turn = threading.Lock()  # for all but the training: a scorer need not be thread-safe

        def score_fold(k: int, lane: int) -> list[float]:
            with turn:
                train, test = _indices(folds[k], n_rows, k + 1)
                if len(test := test[weights[test] > 0]) == 0:
                    return []
                labels = self._fold_labels(y, np.bincount(train, minlength=n_rows) * weights, k + 1)
                held_out = _safe_indexing(X, test), y[test]
            weighted = {} if sample_weight is None else {"sample_weight": weights[test]}
            fold, scores = Task(task.rows, labels, options, np.random.default_rng(seeds[k])), []
            for place, fit in enumerate(follow_path(fold, alphas, bool(self.verbose))):
                with turn:
                    model._adopt(fit, labels)
                    scores.append(_score(scorer, model, held_out, weighted))
                    if np.isnan(scores[-1]):
                        raise ValueError(
                            f"fold {k + 1}'s score is NaN at alpha={alphas[place]:.3g}"
                        )
                    if not fit.converged:  # keep its history, but not its weights
                        short[k, place] = alphas[place], replace(fit, model=_NOTHING, checks=())
            return scores

        scores = list(filter(None, in_threads(score_fold, len(folds), task.options.n_threads)))
        if not scores:
            raise ValueError("cv gave no fold with held-out rows that have any weight")
        return np.ascontiguousarray(np.transpose(scores)), [short[key] for key in sorted(short)]

    def _fold_labels(self, y: ArrayLike, weights: Floats, number: int) -> Labels:
        """Held-out rows get no weight, so the training rows are never copied."""
        try:
            labels = self._labels(y, len(weights), weights)
            labels.require_weight()
        except ValueError as error:
            raise ValueError(f"in the training rows of fold {number}, {error}") from None
        return labels


def _indices(split: Any, n_rows: int, number: int) -> list[Integers]:
    try:
        return [np.arange(n_rows)[part] for part in split]
    except IndexError as error:
        raise ValueError(f"fold {number} names a row that X lacks: {error}") from None


def _score(scorer: Any, model: LinearModel, held_out: Any, weighted: dict[str, Floats]) -> float:
    try:
        return float(scorer(model, *held_out, **weighted))
    except AttributeError as error:  # as when it needs probabilities
        raise ValueError(f"the scorer cannot score loss={model.loss!r}: {error}") from error


class LinearClassifierCV(Classifier, CrossValidated):
    """`LinearClassifier`, with `alpha` chosen by cross-validation along a warm-started path.

    The parameters and attributes not listed here are those of `LinearClassifier`, and describe the
    last fit, to all the rows. All classes share one penalty.

    Parameters
    ----------
    alphas : int or sequence of float, default=20
        The penalties to try, or how many to take from the data, as in `regularization_path`.
    cv : int, splitter or iterable of (train, test) indices, default=5
        As in scikit-learn. A number means that many stratified folds, not shuffled.
    scoring : str or callable, optional
        A scikit-learn scorer, where greater is better; by default, accuracy. It is given the sample
        weights, but not the class weights.

    Attributes
    ----------
    alpha_ : float
        The penalty with the best mean score; of equals, the strongest.
    alphas_ : ndarray of shape (n_alphas,)
        Descending.
    cv_scores_ : ndarray of shape (n_alphas, n_folds)
    """

    _kind = "LinearClassifierCV"

    def __init__(
        self,
        loss: str = "hinge",
        *,
        penalty: str = "l2",
        alphas: ArrayLike = 20,
        cv: Any = 5,
        scoring: Any = None,
        l1_ratio: float = 0.15,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float = 1e-3,
        max_iter: int = 1000,
        class_weight: ClassWeight = None,
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _default_scoring(self) -> str:
        return "accuracy"


class LinearRegressorCV(Regressor, CrossValidated):
    """`LinearRegressor`, with `alpha` chosen by cross-validation along a warm-started path.

    `alphas`, `cv`, `scoring` and the attributes that they add are as in `LinearClassifierCV`. The
    folds are not stratified, and the default score is minus the mean squared error; or, for the
    losses that resist outliers, minus the mean absolute error.
    """

    _kind = "LinearRegressorCV"

    def __init__(
        self,
        loss: str = "squared_error",
        *,
        penalty: str = "l2",
        alphas: ArrayLike = 20,
        cv: Any = 5,
        scoring: Any = None,
        l1_ratio: float = 0.15,
        epsilon: float = 0.1,
        fit_intercept: bool = True,
        solver: str = "auto",
        tol: float = 1e-3,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.alphas = alphas
        self.cv = cv
        self.scoring = scoring
        self.l1_ratio = l1_ratio
        self.epsilon = epsilon
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _default_scoring(self) -> str:
        squared = self.loss.startswith("squared")
        return "neg_mean_squared_error" if squared else "neg_mean_absolute_error"

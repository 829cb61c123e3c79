"""Fitting at one penalty: from nothing, from the last fit, or a batch at a time."""

import time
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import validate_data

from .._fitting.in_memory import Fit, Task
from .._fitting.one_vs_rest import Start
from .._fitting.options import Options
from .._kernels.core.rows import Rows
from .._models.checkpoint import Checkpoints
from .._objective.design import as_rows
from .._objective.targets import Labels
from .._utils.checks import check_generator, check_reals
from .._utils.threads import count_threads
from .base import LinearModel, warn_if_short


class LinearEstimator(LinearModel):
    warm_start = False  # for a pickle that lacks it

    def _check_options(self) -> Options:
        options = super()._check_options()
        options.strengths(self.alpha)
        return options

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. If this fails or is interrupted, the estimator stays as it was.

        `X` is not copied if it is a CSR matrix or an array of float32 or float64.
        """
        fit, options = self._fit(X, y, sample_weight)
        warn_if_short(fit, options)
        return self

    def _fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        checkpoints: Checkpoints | None = None,
    ) -> tuple[Fit, Options]:
        started = time.perf_counter()
        with self._draft() as draft:
            task = draft._task(X, y, sample_weight)
            warm = bool(self.warm_start)
            start = self._start(task.rows.n_features, task.labels) if warm else None
            ledger = None
            if checkpoints:
                start, ledger = task.open_ledger(checkpoints, self.alpha, start)
            verbose = bool(self.verbose)
            fit = task.solve(
                self.alpha, start, remember=warm, verbose=verbose, started=started, ledger=ledger
            )
            draft._adopt(fit, task.labels)
        return fit, task.options

    def _batch_rows(self, X: Any) -> Rows:
        rows = as_rows(X, count_threads(self.n_jobs))
        if hasattr(self, "coef_"):
            validate_data(self, X, skip_check_array=True, reset=False)
        return rows

    def _take_batch(self, X: Any, rows: Rows, labels: Labels) -> Self:
        started = time.perf_counter()
        options, rng = self._check_options(), check_generator("random_state", self.random_state)
        if not labels.shares.any():
            if labels.classes is not None:  # so that the next batch need not name them again
                self.classes_ = labels.classes
            return self
        with self._draft() as draft:
            start = self._start(rows.n_features, labels)
            if not hasattr(self, "n_features_in_"):
                validate_data(draft, X, skip_check_array=True)
            fit = Task(rows, labels, options, rng).take_batch(self.alpha, start, started)
            draft._adopt(fit, labels)
            draft._index_base = getattr(self, "_index_base", None)
        return self

    def _start(self, n_features: int, labels: Labels) -> Start | None:
        """Return the model that this estimator holds, whether fitted or assigned."""
        if not hasattr(self, "coef_"):
            return None
        n_problems = labels.n_problems
        classes: Any = getattr(self, "classes_", labels.classes)
        coef = np.atleast_2d(check_reals("coef_", self.coef_))
        intercept = check_reals("intercept_", getattr(self, "intercept_", [0] * n_problems)).ravel()
        if labels.classes is not None and not np.array_equal(classes, labels.classes):
            raise ValueError(
                f"cannot go on from a model of the classes {classes}: y has {labels.classes}"
            )
        if coef.shape != (n_problems, n_features) or len(intercept) != n_problems:
            raise ValueError(
                f"cannot go on from {len(intercept)} intercept(s) and weights of shape "
                f"{coef.shape}: X has {n_features} features, and y needs {n_problems} score(s)"
            )
        if not self.fit_intercept:
            intercept = np.zeros(n_problems)
        n_seen, mean_weight = self._seen
        return Start(coef, intercept, self._memory, n_seen, mean_weight)

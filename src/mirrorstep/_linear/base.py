"""What all linear estimators share: taking on a fit, scoring rows, and saving."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._fitting.in_memory import Fit, Task
from .._fitting.options import Options, check_options
from .._models.liblinear import export_estimator
from .._models.model_file import save_estimator
from .._objective.design import as_rows
from .._objective.losses import Loss
from .._objective.products import multiply
from .._objective.targets import Labels
from .._solvers.loop import State
from .._utils.checks import check_generator
from .._utils.threads import count_threads
from .._utils.types import Floats, PathLike


class LinearModel(BaseEstimator):  # type: ignore[misc]
    _kind: ClassVar[str]  # its name in a model file, which a user's subclass inherits
    # What a later run can go on from: see `Start`. A model whose weights were assigned has none.
    _memory: Sequence[State] = ()
    _seen: Sequence[float] = (0, 0)
    _converged = False
    # The training table's column of labels: its name, or its place from 1 if it had no header.
    _label_column: str | int | None = None
    # Places in `classes_`, from the first to win a tie. LIBLINEAR's need not be ascending.
    _tie_order: Sequence[int] | None = None

    @abstractmethod
    def _loss(self) -> Loss: ...

    @abstractmethod
    def _labels(self, y: ArrayLike, n_rows: int, sample_weight: ArrayLike | None) -> Labels: ...

    def _check_options(self) -> Options:
        return check_options(self.get_params(deep=False), self._loss())

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield a copy to work on, which replaces this estimator only if all goes well."""
        draft = copy.copy(self)
        # Overflow is detected where it matters, in the certificate, and reported as an error.
        with np.errstate(all="ignore"):
            yield draft
        self.__dict__ = draft.__dict__

    def _task(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None) -> Task:
        options, rng = self._check_options(), check_generator("random_state", self.random_state)
        rows = as_rows(X, options.n_threads)
        validate_data(self, X, skip_check_array=True)
        self.__dict__.pop("_label_column", None)  # it goes with the feature names
        labels = self._labels(y, rows.n_rows, sample_weight)
        labels.require_weight()
        return Task(rows, labels, options, rng)

    def _adopt(self, fit: Fit, labels: Labels) -> None:
        model = fit.model
        if labels.classes is not None:
            self.classes_ = labels.classes
        self.coef_ = model.coef[0] if labels.classes is None else model.coef
        self.intercept_, self.history_, self.solver_ = model.intercept, fit.history, fit.solver
        self.objective_, self.dual_gap_, self.n_iter_ = fit.objective, fit.gap, fit.n_iter
        self._memory, self._seen = list(model.memory), [model.n_seen, model.mean_weight]
        self._converged = bool(fit.converged)
        self.__dict__.pop("_tie_order", None)
        # Where the training file numbered its features from; only the command line knows.
        self._index_base: int | None = None

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        n_threads = count_threads(self.n_jobs)
        rows = as_rows(X, n_threads)
        validate_data(self, X, skip_check_array=True, reset=False)
        coef = np.require(np.atleast_2d(self.coef_), np.float64, ["C", "A"])
        scores = multiply(rows, coef, n_threads, by_row=True).T
        scores += self.intercept_
        if not np.isfinite(scores).all():
            raise ValueError(
                "the scores overflow float64: X is far outside the training data's scale"
            )
        return scores.ravel() if scores.shape[1] == 1 else scores

    def save(self, path: PathLike) -> None:
        """Write the fitted model to a file for `mirrorstep.load`, whole or not at all."""
        check_is_fitted(self)
        self._check_options()  # as `load` will
        save_estimator(self, self._kind, path)

    def save_liblinear(self, path: PathLike) -> None:
        """Write the weights as a LIBLINEAR model file, whole or not at all.

        The classes must be 32-bit integers. Column `j` of X is LIBLINEAR's feature `j + 1`.
        """
        check_is_fitted(self)
        self._loss()  # refuses an unknown one
        export_estimator(self, path)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def warn_if_short(fit: Fit, options: Options, where: str = "") -> None:
    """Call this straight from a public function, so that the warning points at its caller."""
    stopping = options.stopping
    if stopping.tol == 0 or fit.converged:
        return
    if fit.n_iter < stopping.max_epochs:
        advice = "Rounding errors allow no closer proof: raise tol or alpha, or rescale the data."
    elif options.solver != "auto":
        advice = "Use solver='auto', or raise max_iter, alpha or tol."
    else:
        advice = "Raise max_iter, alpha or tol."
    warnings.warn(
        f"{where}after {fit.n_iter} epoch(s) the duality gap is {fit.gap:.3g} on an objective of "
        f"{fit.objective:.6g}, short of tol={stopping.tol:g}. {advice}",
        ConvergenceWarning,
        stacklevel=3,
    )

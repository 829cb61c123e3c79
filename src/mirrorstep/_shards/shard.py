"""Some of the rows, in memory, with their labels and weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._kernels.core.rows import Rows
from .._objective.design import as_matrix, as_rows
from .._objective.targets import as_indicator, as_numbers, as_outputs, as_weights, find_classes
from .._utils.types import Floats


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in an error which shard it is about, since its rows are numbered from 0."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def check_alike(first: str, second: str) -> None:
    """Refuse two shards whose `form`s differ."""
    if first != second:
        raise ValueError(f"y has {first} in some rows, and {second} in others")


class Shard:
    """`values` are a regression's targets, or each row's place in `labels`.

    If y has several columns, `values` is a matrix as in `Targets`, and there are no `labels`.
    """

    def __init__(self, X: Any, values: Any, labels: NDArray[Any] | None, weights: Floats) -> None:
        self.X, self.values, self.labels, self.weights = X, values, labels, weights
        self.float32 = X.dtype == np.float32  # whether X was, before any copy
        self.sparse_labels = False  # whether a y of several labels was a sparse matrix
        self._rows: Rows | None = None

    @classmethod
    def of(cls, X: Any, y: ArrayLike, sample_weight: ArrayLike | None, classify: bool) -> Self:
        """Check all but the values of X, which `rows` does."""
        X = as_matrix(X)
        weights = as_weights(sample_weight, X.shape[0])
        if not classify:
            return cls(X, as_numbers(y, len(weights)), None, weights)
        if (given := as_outputs(y, len(weights))).ndim == 2:
            shard = cls(X, as_indicator(given), None, weights)
            shard.sparse_labels = sp.issparse(y)
            return shard
        labels = find_classes(given)
        return cls(X, np.searchsorted(labels, given), labels, weights)

    @property
    def multilabel(self) -> bool:
        return bool(sp.issparse(self.values))

    @property
    def form(self) -> str:
        """What all the shards' y must have in common. Each may know of only some labels."""
        if self.values.ndim == 1:
            return "one column"
        return "a column for each label" if self.multilabel else f"{self.values.shape[1]} columns"

    def rows(self, n_threads: int = 1, n_features: int | None = None) -> Rows:
        """Return the rows, padded to `n_features` if they are sparse."""
        X = self.X
        if n_features not in (None, X.shape[1]):
            self.X, self._rows = sp.csr_matrix(X), None  # the same arrays, if X is sparse
            self.X.resize(X.shape[0], n_features)
        if self._rows is None:
            self._rows = as_rows(self.X, n_threads)
        return self._rows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None}

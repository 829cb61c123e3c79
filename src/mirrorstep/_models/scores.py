"""The scores of rows, from dense or sparse weights: all at once, or a block of rows at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._kernels.core.multivector import MAX_WIDTH
from .._kernels.core.rows import Rows
from .._kernels.linear.prediction import InvertedIndex, dot_products, narrowed, row_range
from .._kernels.multiclass.wide import dense_block
from .._objective.products import matvecs, split_evenly
from .._utils.sparse import row_starts
from .._utils.threads import over_rows, worth_using
from .._utils.types import Floats, Integers
from .weights import as_weight_matrix, to_dense

# A block of rows has about so many scores.
BLOCK_SCORES = 1 << 21
# Laying dense weights out by feature pays if each is then used so many times.
_USES_THAT_PAY = 2


class _Indexed(NamedTuple):
    inverted: InvertedIndex
    columns: Any  # the matrix's own array, to know it by
    starts: Integers
    is_sorted: bool


class IndexCache:
    """Keeps the inverted index of sparse weights between predictions.

    The weights may be replaced or edited meanwhile. The index holds none of their values, and
    SciPy's changes to their structure all show in what is compared here.
    """

    def __init__(self) -> None:
        self._last: _Indexed | None = None

    def index_of(self, coef: Any) -> InvertedIndex:
        last, starts = self._last, row_starts(coef, "coef_")
        if not (
            last is not None
            and last.columns is coef.indices
            and last.inverted.n_features == coef.shape[1]
            and np.array_equal(last.starts, starts)
            and last.is_sorted == coef.has_sorted_indices
        ):
            index = InvertedIndex(starts, coef.indices[: starts[-1]], coef.shape[1])
            last = self._last = _Indexed(index, coef.indices, starts, coef.has_sorted_indices)
        return last.inverted


class Scores:
    """`X @ coef.T + intercept`: a column for each row of `coef`, or a vector if there is one."""

    def __init__(
        self, rows: Rows, coef: Any, intercept: Any, n_threads: int, cache: IndexCache | None = None
    ) -> None:
        coef = as_weight_matrix(coef)
        self.rows, self.intercept, self.n_scores = rows, intercept, coef.shape[0]
        if coef.shape[1] != rows.n_features:
            raise ValueError(f"X has {rows.n_features} features, but coef_ has {coef.shape[1]}")
        self._products: Callable[[Rows], Floats]
        if sp.issparse(coef) and not _dense_is_quicker(rows, coef):
            index = (cache or IndexCache()).index_of(coef)
            weights = np.require(coef.data, np.float64, ["C", "A"])
            if by_feature := rows.n_entries * index.mean_postings > 2 * index.n_weights:
                weights = index.by_feature(weights)
            self._products = partial(
                _sparse_products, index, weights, by_feature, self.n_scores, n_threads
            )
        else:
            coef = np.require(to_dense(coef), np.float64, ["C", "A"])
            self._products = partial(_dense_products, coef, n_threads)

    def whole(self) -> Floats:
        if self.n_scores <= MAX_WIDTH or self.rows.n_rows <= self._block_rows():
            return self._of(self.rows)
        scores, start = np.empty((self.rows.n_rows, self.n_scores)), 0
        for block in self.blocks():
            scores[start : start + len(block)] = block
            start += len(block)
        return scores

    def blocks(self) -> Iterator[Floats]:
        """Yield the scores of consecutive rows."""
        for part in split_evenly(self.rows.n_rows, self._block_rows()):
            yield self._of(row_range(self.rows, part.start, part.stop))

    def _block_rows(self) -> int:
        copied = 0 if self.rows.sparse or self.n_scores <= MAX_WIDTH else self.rows.n_features
        return max(BLOCK_SCORES // (self.n_scores + copied), 1)

    def _of(self, rows: Rows) -> Floats:
        with np.errstate(all="ignore"):
            scores = self._products(rows)
            scores += self.intercept
        if not np.isfinite(scores).all():
            raise ValueError(
                "the scores overflow float64: X is far outside the training data's scale"
            )
        return scores.ravel() if self.n_scores == 1 else scores


def _dense_is_quicker(rows: Rows, coef: Any) -> bool:
    """Only if the dense weights are no larger than their index would be, or than X is."""
    n_scores, n_features = coef.shape
    if n_scores <= MAX_WIDTH and n_scores * n_features <= rows.n_entries:
        return True
    return bool(n_scores * n_features <= 4 * coef.nnz and 8 * n_features <= rows.n_entries)


def _sparse_products(
    index: InvertedIndex,
    weights: Floats,
    by_feature: bool,
    n_scores: int,
    n_threads: int,
    rows: Rows,
) -> Floats:
    scores = np.empty((rows.n_rows, n_scores))
    work = partial(index.products, rows, weights, by_feature, scores)
    over_rows(work, rows.n_rows, worth_using(n_threads, rows.n_entries * index.mean_postings))
    return scores


def _dense_products(coef: Floats, n_threads: int, rows: Rows) -> Floats:
    if len(coef) <= MAX_WIDTH:
        return matvecs(rows, coef, n_threads, by_row=True).T
    if not rows.sparse:
        return dense_block(rows, 0, rows.n_rows) @ coef.T
    scores = np.empty((rows.n_rows, len(coef)))
    if rows.n_rows > _USES_THAT_PAY and rows.n_entries * len(coef) > 16 * rows.n_features:
        columns, narrow = narrowed(rows)
        if rows.n_entries > _USES_THAT_PAY * len(columns):
            for group in split_evenly(len(coef), MAX_WIDTH):
                part = slice(group.start, group.stop)
                weights = coef[part].take(columns, axis=1)
                scores[:, part] = matvecs(narrow, weights, n_threads, by_row=True).T
            return scores
    work = partial(dot_products, rows, coef, scores)
    over_rows(work, rows.n_rows, worth_using(n_threads, rows.n_entries * len(coef)))
    return scores

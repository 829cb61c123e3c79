"""Training on fewer columns than X has, with the same optimum.

Hashed features leave most columns empty. In text, most of the others have a single entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._kernels.core.columns import expand, find_singletons, mark_columns, merge_singletons
from ..._kernels.core.rows import Rows
from ..._models.checkpoint import Snapshot
from ..._objective.design import as_rows
from ..._objective.duality import UNDERFLOW, plain_error
from ..._utils.memory import untouched_zeros
from ..._utils.types import Floats, Integers

# Columns are dropped or merged if X has at least so many, and at most this part of them is left.
FEWEST_COLUMNS, MOST_LEFT = 1 << 10, 0.5
# A column costs each output about as much as renumbering this many entries of X does, and as
# copying that many.
RENUMBERED_ENTRIES, COPIED_ENTRIES = 8, 0.5
# A long fit takes this multiple of the usual passes, and so gains that much more by merging.
LONG_FIT = 4
# The weights in a page of memory.
PAGE = 512


@dataclass(frozen=True)
class UsedColumns:
    """Of the `n_features` columns of X, solvers see those that are `used`, in the same order."""

    used: Integers
    n_features: int

    @classmethod
    def find(cls, rows: Rows, n_outputs: int, kept: Callable[[], list[Integers]]) -> Self | None:
        """Return the columns that have an entry or must be `kept`; None unless dropping pays."""
        width = rows.n_features
        pays = RENUMBERED_ENTRIES * n_outputs * width > rows.n_entries and width >= FEWEST_COLUMNS
        # Renumbered rows would not remember that their repeated entries add up inexactly.
        if not (pays and rows.sparse) or rows.inexact_repeats:
            return None
        marks, most = np.zeros(width, np.uint8), min(int(MOST_LEFT * width), 2**31 - 1)
        if not 0 < mark_columns(rows, marks, most) <= most:
            return None
        for columns in kept():
            marks[columns] = 1
        used = np.flatnonzero(marks.view(bool))
        return cls(used, width) if len(used) <= most else None

    def renumber(self, rows: Rows) -> Rows:
        numbers = np.zeros(self.n_features, np.int32)
        numbers[self.used] = np.arange(len(self.used))
        return rows.renumbered(numbers)

    def narrow(self, coef: Any) -> Any:
        return coef[:, self.used] if sp.issparse(coef) else coef.take(self.used, axis=-1)

    def widen_sparse(self, coef: Any) -> Any:
        arrays = coef.data, self.used[coef.indices], coef.indptr
        return type(coef)(arrays, (coef.shape[0], self.n_features))

    def zeros(self, n_rows: int) -> Floats:
        """Return rows of X's width. Pages that have no used column will take no memory."""
        n_pages, shape = np.count_nonzero(np.diff(self.used // PAGE)) + 1, (n_rows, self.n_features)
        return untouched_zeros(shape) if 2 * PAGE * n_pages < self.n_features else np.zeros(shape)


@dataclass(frozen=True)
class MergedColumns:
    """Solvers see one column in place of all those that only a certain row has.

    Under a uniform L2 penalty their weights are a multiple of that row's values in them, so the
    length of those values can stand for them. Column j's weight is `factors[j]` times that of the
    column `numbers[j]`.
    """

    numbers: NDArray[np.int32]
    factors: Floats
    lengths: Floats  # the values in the merged columns, which come last
    longest: int  # the most entries in a row

    @classmethod
    def merge(cls, rows: Rows, n_outputs: int, long_fit: bool = False) -> tuple[Self, Rows] | None:
        """Return the columns and their rows; None unless merging pays."""

        def pays(n_saved: int) -> bool:
            gain = n_saved * (LONG_FIT if long_fit else 1)
            enough = gain >= (1 - MOST_LEFT) * rows.n_features and n_saved >= FEWEST_COLUMNS
            return enough and COPIED_ENTRIES * n_outputs * gain > rows.n_entries

        if not (rows.sparse and pays(rows.n_features) and rows.n_features + rows.n_rows < 2**31):
            return None
        singletons = find_singletons(rows)
        if not pays((n_singletons := int(np.count_nonzero(singletons))) - rows.n_rows):
            return None
        matrix, numbers, factors = merge_singletons(rows, singletons)
        merged = sp.csr_matrix(matrix)  # which, unlike an array, keeps the narrower indices
        lengths = merged.data[merged.indices >= rows.n_features - n_singletons]
        return cls(numbers, factors, lengths, rows.longest), as_rows(merged)

    def narrow(self, coef: Any) -> Floats:
        """Return the nearest weights that can be expressed. They give the rows the same scores."""
        basis = sp.csr_array((self.factors, self.numbers, np.arange(len(self.numbers) + 1)))
        return np.ascontiguousarray((coef @ basis).toarray() if sp.issparse(coef) else coef @ basis)

    def widen(self, coef: NDArray[Any], out: Floats | None = None) -> Floats:
        out = np.empty(len(self.numbers)) if out is None else out
        expand(np.ascontiguousarray(coef), self.numbers, self.factors, out)
        return out

    def greatest_term(self, coef: NDArray[Any]) -> float:
        """Return the most that a merged column adds to a score."""
        return float(np.abs(coef[..., -len(self.lengths) :] * self.lengths).max())

    def rounding_cost(self, n_scores: int, greatest_term: float, objective: Any) -> Any:
        """Bound what the gap of a classifier with that objective grows by, when it is widened.

        The lengths are rounded, which is like a relative change of the penalty in those columns: it
        moves the optimum by no greater a part. Widening changes the penalty, and a merged column's
        term in a score, by such a part too. No loss is steeper in a score than 4 plus its value.
        """
        in_losses = (greatest_term + UNDERFLOW) * (4 * n_scores + objective)
        return 2 * plain_error(self.longest) * (2 * objective + in_losses)


@dataclass(frozen=True)
class ColumnMap:
    """Between the `n_features` columns of X and those that the solvers see."""

    n_features: int
    dropped: UsedColumns | None = None
    merged: MergedColumns | None = None

    def __bool__(self) -> bool:
        """Whether they differ."""
        return bool(self.dropped or self.merged)

    def narrow(self, coef: Any) -> Any:
        """Return the solvers' weights, from an array or a CSR matrix."""
        coef = self.dropped.narrow(coef) if self.dropped else coef
        return self.merged.narrow(coef) if self.merged else coef

    def blank(self, n_rows: int) -> Floats:
        """Return rows for `widen_into`."""
        return self.dropped.zeros(n_rows) if self.dropped else np.empty((n_rows, self.n_features))

    def widen_into(self, row: Floats, coef: NDArray[Any]) -> None:
        if self.dropped:
            row[self.dropped.used] = self.merged.widen(coef) if self.merged else coef
        elif self.merged:
            self.merged.widen(coef, out=row)
        else:
            row[:] = coef

    def widen(self, coef: Any) -> Any:
        """Return a vector, an array, or if none are merged a CSR matrix, in X's columns."""
        if sp.issparse(coef):
            return self.dropped.widen_sparse(coef) if self.dropped else coef
        wide = self.blank(len(given := np.atleast_2d(coef)))
        for row, own in zip(wide, given, strict=True):
            self.widen_into(row, own)
        return wide if coef.ndim == 2 else wide[0]

    def as_written(self, snapshots: Sequence[Snapshot]) -> list[Snapshot]:
        """Return them in X's columns, whichever they are in. Empty ones take no room in a file."""

        def written(coef: Any) -> Any:
            coef = coef if coef.shape[-1] == self.n_features else self.widen(coef)
            if self.dropped is None or sp.issparse(coef):
                return coef
            return self.dropped.widen_sparse(sp.csr_array(self.dropped.narrow(coef)[None]))

        return [each._replace(coef=written(each.coef)) for each in snapshots]

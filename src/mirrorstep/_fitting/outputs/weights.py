"""The weights of a fit's outputs, stored as each is finished."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..._objective.certificate import evaluate, refine
from ..._objective.duality import Check, Dual
from ..._objective.problem import NO_COLUMNS, Problem, run_passes
from ..._solvers.loop import Outcome
from ..._utils.memory import memory_limit
from ..._utils.types import Floats, Integers
from .columns import ColumnMap

# The bytes of a stored weight, while both it and its copy in the finished matrix exist.
_BYTES_A_WEIGHT = 24


def prune(coef: Floats, below: float) -> Floats:
    """Return a copy without the weights whose size is less than `below`."""
    return np.where(np.abs(coef) < below, 0, coef)


def pruned_outcome(problem: Problem, run: Outcome, below: float) -> Outcome:
    """Prune the answer. Its objective is worked out again, and the lower bound still holds."""
    primal, dual = run.best.primal, run.best.dual
    if np.array_equal(coef := prune(primal.coef, below), primal.coef):
        return run
    primal = evaluate(problem, coef, primal.intercept, problem.matvec(coef))
    bare = Check(primal, Dual(dual.bound, dual.scale))  # so that only the objective is refined
    check = Check(run_passes(refine(problem, bare, NO_COLUMNS, tol=math.inf), problem).primal, dual)
    last = run.records[-1]._replace(objective=check.primal.objective, gap=check.gap)
    return replace(run, best=check, records=[*run.records[:-1], last])


class DenseWeights:
    """It is given weights in the solvers' columns, and holds them in X's."""

    def __init__(self, n_outputs: int, columns: ColumnMap) -> None:
        self._columns, self._coef = columns, columns.blank(n_outputs)

    def put(self, k: int, coef: NDArray[Any]) -> None:
        self._columns.widen_into(self._coef[k], coef)

    def copy(self, source: int, k: int) -> None:
        used = self._columns.dropped.used if self._columns.dropped else slice(None)
        self._coef[k, used] = self._coef[source, used]

    def row(self, k: int) -> Any:
        return self._coef[k]

    def matrix(self) -> Any:
        return self._coef


class SparseWeights:
    """The same, but it never holds more of an output than its non-zeros."""

    def __init__(self, n_outputs: int, columns: ColumnMap) -> None:
        n_features, self._dropped = columns.n_features, columns.dropped
        self._shape, self._limit, self._n_stored = (n_outputs, n_features), memory_limit(), 0
        self._index_type = np.int32 if n_features < 2**31 else np.int64
        self._rows: dict[int, tuple[NDArray[Any], Integers]] = {}

    def put(self, k: int, coef: NDArray[Any]) -> None:
        columns = np.flatnonzero(coef != 0)
        wide = self._dropped.used[columns] if self._dropped else columns
        self._rows[k] = coef[columns], wide.astype(self._index_type)
        self._count(len(columns))

    def copy(self, source: int, k: int) -> None:
        self._rows[k] = self._rows[source]
        self._count(len(self._rows[k][0]))

    def _count(self, n_weights: int) -> None:
        self._n_stored += n_weights
        if _BYTES_A_WEIGHT * self._n_stored > self._limit:
            raise MemoryError(
                f"the first {len(self._rows):,} of {self._shape[0]:,} outputs have "
                f"{self._n_stored:,} weights after pruning, which is too many for "
                f"{self._limit / 1e9:,.1f} GB of memory. Raise prune_below"
            )

    def row(self, k: int) -> Any:
        """Return a matrix of one row."""
        values, columns = self._rows[k]
        return sp.csr_array((values, columns, [0, len(values)]), (1, self._shape[1]), np.float64)

    def matrix(self) -> Any:
        values, columns = zip(*map(self._rows.get, range(self._shape[0])), strict=True)
        starts = np.cumsum([0, *map(len, values)])
        parts = np.concatenate(values, dtype=np.float64), np.concatenate(columns), starts
        return sp.csr_matrix(parts, self._shape)

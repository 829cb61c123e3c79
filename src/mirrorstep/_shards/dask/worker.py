"""The tasks that run on a cluster's workers. Nothing here depends on Dask."""

import copy
import threading
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..._io.svmlight.reader import SvmlightFiles
from ..._objective.statistics import widen
from ..._utils.sparse import stack_rows
from ..._utils.sums import add
from ..._utils.types import Floats
from ..jobs import Job, JobContext, add_to
from ..problem import LocalData, ShardedSpec
from ..shard import Shard, naming
from ..statistics import Summary
from .blocks import as_scipy

T = TypeVar("T")


class Pass(NamedTuple):
    """All that a worker is sent for one pass."""

    number: int
    follows: int | None  # the pass on whose dual variables it builds; None if any will do
    spec: ShardedSpec | None  # with a pass that follows none
    jobs: Mapping[int, Job]
    n_shards: int


def aligned(received: T) -> T:
    """Return a copy. Arrays that arrive in a message may lie at addresses unfit for kernels."""
    return copy.deepcopy(received)


class WorkerShard:
    """A shard and its dual variables, which change in place.

    A scheduler may compute a result again, or run a task that was given up on. So it knows the
    last pass that it took part in, and refuses one that builds on any other.
    """

    def __init__(self, key: str, name: str, classify: bool, rows: Any, *others: Any) -> None:
        """`key` is the one under which the worker stores it."""
        X, y, *weights = (rows, *others) if others else rows
        X, y = as_scipy(X), as_scipy(y)
        self.key, self.name, self.shard = key, name, None
        if X.shape[0] or np.shape(y)[:1] != (0,):
            with naming(name):
                self.shard = Shard.of(X, y, weights[0] if weights else None, classify)
        self.dual_coef: dict[int, Floats] = {}
        self.last_pass = 0
        self.spec: ShardedSpec | None = None
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("lock", "data")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(aligned(state))
        self.lock = threading.Lock()
        self.data: LocalData | None = None


def read_file(path: str, index_base: int | None, multilabel: bool) -> tuple[Any, Any]:
    """Return an svmlight file's rows, with its own indices as their columns, and its labels."""
    blocks, labels = zip(*SvmlightFiles([path], index_base, multilabel=multilabel), strict=True)
    return stack_rows(blocks), stack_rows(labels) if multilabel else np.concatenate(labels)


@dataclass(frozen=True)
class Fingerprint:
    """A summary, and sums that change if the rows are paired with other labels or weights."""

    summary: Summary
    products: Floats  # X^T (weights * labels), with a number for each class or column of y
    squares: float  # weights @ labels^2

    @classmethod
    def of(cls, shard: Shard) -> Self:
        summary, labels = Summary.of(shard), shard.values
        if shard.labels is not None:  # a class must have the same number in every shard
            names = (x if isinstance(x, str | bytes) else float(x) for x in shard.labels.tolist())
            labels = np.array([zlib.crc32(repr(x).encode()) / 2**32 for x in names])[labels]
        elif shard.multilabel:  # without a vector as long as the greatest label
            rows = np.repeat(np.arange(summary.n_rows), np.diff(labels.indptr))
            labels = np.bincount(rows, np.sin(labels.indices + 1.0), summary.n_rows)
        elif labels.ndim == 2:
            labels = labels @ np.sin(np.arange(labels.shape[1]) + 1.0)
        weighted = shard.weights * labels
        return cls(summary, shard.rows().rmatvec(weighted), float(weighted @ labels))

    def __add__(self, other: Self) -> Self:
        summary = self.summary + other.summary
        products = sum(widen(part.products, summary.n_features) for part in (self, other))
        return type(self)(summary, np.asarray(products), self.squares + other.squares)

    def matches(self, other: Self) -> bool:
        """Whether both seem to be of the same rows and labels, summed in whatever order."""
        if not self.summary.matches(other.summary):
            return False
        mean, variance, _ = self.summary.columns
        # By Cauchy and Schwarz, no product is larger than this.
        scale = np.hypot(mean, np.sqrt(variance)) * self.squares**0.5 * self.summary.weight**0.5
        apart = self.products - widen(other.products[: len(mean)], len(mean))
        return not (np.abs(apart) > 1e-9 * scale).any()


def count(held: WorkerShard) -> Fingerprint | None:
    with naming(held.name), np.errstate(all="ignore"):
        return None if held.shard is None else Fingerprint.of(held.shard)


def add_fingerprints(*fingerprints: Fingerprint | None) -> Fingerprint | None:
    known = [each for each in fingerprints if each is not None]
    with np.errstate(all="ignore"):
        return reduce(add, known) if known else None


def run_pass(held: WorkerShard, number: int, order: Pass) -> dict[int, Any] | None:
    """Return the result of each job, or None if the shard is out of step."""
    with held.lock, np.errstate(all="ignore"):
        if order.follows not in (None, held.last_pass) or held.last_pass >= order.number:
            return None
        order = aligned(order)
        held.last_pass, results = order.number, dict[int, Any]()
        if order.spec is not None:
            held.spec, held.data = order.spec, None
        if held.shard is None or held.spec is None:
            return results
        data = held.data = held.data or LocalData(held.shard, held.spec)
        # A problem has a job in every pass until it is solved, and then gives up its memory.
        held.dual_coef = {k: u for k, u in held.dual_coef.items() if k in order.jobs}
        for k, job in order.jobs.items():
            dual_coef = held.dual_coef[k] if k in held.dual_coef else np.zeros(data.rows.n_rows)
            results[k], moved = job.run(
                JobContext(data, data.problem(k), dual_coef, number, order.n_shards)
            )
            if moved is not None:
                held.dual_coef = held.dual_coef | {
                    k: moved
                }  # another thread may be spilling the old
        return results


def add_results(*parts: dict[int, Any] | None) -> dict[int, Any] | None:
    totals: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for part in parts:
            if part is None:
                return None
            add_to(totals, part)
    return totals

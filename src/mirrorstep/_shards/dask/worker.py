"""The tasks that run on a cluster's workers. Nothing here depends on Dask."""

import copy
import threading
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from ..._io.svmlight.reader import read_batches
from ..._utils.sparse import stack_rows
from ..._utils.types import Floats
from ..jobs import Job, Visit, add, add_to
from ..problem import Goal, Part
from ..shard import Shard, naming
from ..statistics import Census, widen

T = TypeVar("T")


class Pass(NamedTuple):
    """All that a worker is sent for one pass."""

    number: int
    follows: int | None  # the pass on whose pulls it builds; None if any will do
    goal: Goal | None  # with a pass that follows none
    jobs: Mapping[int, Job]
    n_shards: int


def aligned(received: T) -> T:
    """Return a copy. Arrays that arrive in a message may lie at addresses unfit for kernels."""
    return copy.deepcopy(received)


class Slot:
    """A shard and its pulls, which change in place.

    A scheduler may compute a result again, or run a task that was given up on. So a slot knows the
    last pass that it took part in, and refuses one that builds on any other.
    """

    def __init__(self, key: str, name: str, classify: bool, rows: Any, *others: Any) -> None:
        """`key` is the one under which the worker stores this slot."""
        X, y, *weights = (rows, *others) if others else rows
        if hasattr(X, "tocsr") and not sp.issparse(X):  # an array of the `sparse` package
            X = X.tocsr()
        self.key, self.name, self.shard = key, name, None
        if X.shape[0] or np.size(y):
            with naming(name):
                self.shard = Shard.of(X, y, weights[0] if weights else None, classify)
        self.pulls: dict[int, Floats] = {}
        self.last_pass = 0
        self.goal: Goal | None = None
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("lock", "part")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(aligned(state))
        self.lock = threading.Lock()
        self.part: Part | None = None


def read_file(path: str, index_base: int | None) -> tuple[Any, Floats]:
    """Return an svmlight file's rows, with its own indices as their columns, and its labels."""
    blocks, labels = zip(*read_batches([path], index_base), strict=True)
    return stack_rows(blocks), np.concatenate(labels)


@dataclass(frozen=True)
class Summary:
    """A census, and sums that change if the rows are paired with other labels or weights."""

    census: Census
    products: Floats  # X^T (weights * labels), with a number for each class
    squares: float  # weights @ labels^2

    @classmethod
    def of(cls, shard: Shard) -> Self:
        census, labels = Census.of(shard), shard.values
        if shard.labels is not None:  # a class must have the same number in every shard
            names = (x if isinstance(x, str | bytes) else float(x) for x in shard.labels.tolist())
            labels = np.array([zlib.crc32(repr(x).encode()) / 2**32 for x in names])[labels]
        weighted = shard.weights * labels
        return cls(census, shard.rows().combine(weighted), float(weighted @ labels))

    def __add__(self, other: Self) -> Self:
        census = self.census + other.census
        products = sum(widen(part.products, census.n_features) for part in (self, other))
        return type(self)(census, np.asarray(products), self.squares + other.squares)

    def matches(self, other: Self) -> bool:
        """Whether both seem to be of the same rows and labels, summed in whatever order."""
        if not self.census.matches(other.census):
            return False
        mean, variance = self.census.columns
        # By Cauchy and Schwarz, no product is larger than this.
        scale = np.hypot(mean, np.sqrt(variance)) * self.squares**0.5 * self.census.weight**0.5
        apart = self.products - widen(other.products[: len(mean)], len(mean))
        return not (np.abs(apart) > 1e-9 * scale).any()


def count(slot: Slot) -> Summary | None:
    with naming(slot.name), np.errstate(all="ignore"):
        return None if slot.shard is None else Summary.of(slot.shard)


def add_summaries(*summaries: Summary | None) -> Summary | None:
    known = [summary for summary in summaries if summary is not None]
    with np.errstate(all="ignore"):
        return reduce(add, known) if known else None


def take_part(slot: Slot, number: int, order: Pass) -> dict[int, Any] | None:
    """Return the result of each job, or None if the slot is out of step."""
    with slot.lock, np.errstate(all="ignore"):
        if order.follows not in (None, slot.last_pass) or slot.last_pass >= order.number:
            return None
        order = aligned(order)
        slot.last_pass, results = order.number, dict[int, Any]()
        if order.goal is not None:
            slot.goal, slot.part = order.goal, None
        if slot.shard is None or slot.goal is None:
            return results
        part = slot.part = slot.part or Part(slot.shard, slot.goal)
        for k, job in order.jobs.items():
            pulls = slot.pulls[k] if k in slot.pulls else np.zeros(part.rows.n_rows)
            results[k], moved = job.run(Visit(part, part.problem(k), pulls, number, order.n_shards))
            if moved is not None:
                slot.pulls = slot.pulls | {k: moved}  # another thread may be spilling the old
        return results


def add_results(*parts: dict[int, Any] | None) -> dict[int, Any] | None:
    totals: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for part in parts:
            if part is None:
                return None
            add_to(totals, part)
    return totals

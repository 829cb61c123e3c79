"""Shards that stay on the workers of a Dask cluster, and outlive the loss of some of those.

Every task is tied to the worker that holds its input, or the scheduler would move rows to balance
the load. Such a task waits for ever if that worker dies, so the client watches for it.
"""

import time
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, NamedTuple, Self, TypeVar

from distributed import Client, Future, KilledWorker, get_worker

from ..jobs import DualsLost, Job, Shards
from ..problem import ShardedSpec
from ..statistics import Summary
from . import worker as tasks

T = TypeVar("T")
# The results that one task adds up.
FAN_IN = 4
# The seconds between two looks at the workers, and that a result may take to arrive.
POLL, FETCH = 1, 120
# The passes that may be cut short, and how much of such a loss each whole pass makes up for.
MOST_LOSSES, FORGIVEN = 5, 0.1
# The looks that may find no worker before the user is told.
QUIET_POLLS = 30


class Source(NamedTuple):
    """One shard's rows, as futures that Dask can compute again."""

    name: str
    rows: Future  # of X, or of a tuple of X and the others
    others: Sequence[Any] = ()  # y and the weights


class _Placed(NamedTuple):
    future: Future
    worker: str


def await_workers(client: Client) -> dict[str, int]:
    """Return each worker's threads. A cluster may be growing, so having none is no error."""
    for n_polls in count():
        if threads := client.nthreads():
            break
        if n_polls == QUIET_POLLS:
            warnings.warn("the cluster has no workers: waiting for one", stacklevel=1)
        time.sleep(POLL)
    return dict(threads)


@contextmanager
def explaining_lost_rows() -> Iterator[None]:
    try:
        yield
    except (CancelledError, KilledWorker) as error:
        raise ConnectionError(
            f"some rows are gone from the cluster and cannot be computed again: {error!r}"
        ) from None


def run_pass(held: tasks.WorkerShard, number: int, order: tasks.Pass) -> dict[int, Any] | None:
    """Do a pass on a worker, and store the shard again: a copy spilled to disk is now stale."""
    worker = get_worker()

    def store() -> None:
        if held.key in worker.data:
            worker.data[held.key] = held

    if (results := tasks.run_pass(held, number, order)) is not None:
        worker.loop.add_callback(store)  # which runs before the worker learns that this task ended
    return results


class ClusterShards(Shards):
    sequential = False

    def __init__(self, client: Client, sources: Sequence[Source], classify: bool) -> None:
        self.client, self.sources, self.classify = client, sources, classify
        self.held: dict[int, _Placed] = {}
        self.spec: ShardedSpec | None = None
        self.counted: tasks.Fingerprint | None = None
        self.replaced = False  # whether any `WorkerShard` is newer than the last count
        self.n_passes, self.n_losses = 0, 0.0
        self.in_step = False

    def _submit(
        self, worker: str, function: Callable[..., Any], *arguments: Any, key: str | None = None
    ) -> _Placed:
        future = self.client.submit(function, *arguments, key=key, workers=[worker], pure=False)
        return _Placed(future, worker)

    def _place(self) -> None:
        """Wait for the rows, and give each shard that lacks one a `WorkerShard` beside them."""
        await_workers(self.client)
        inputs = [part for source in self.sources for part in (source.rows, *source.others)]
        futures = [part for part in inputs if isinstance(part, Future)]
        with explaining_lost_rows():
            for future in futures:
                if future.exception() or future.cancelled():  # the first of these waits
                    future.result()
        holders = self.client.who_has([source.rows for source in self.sources])
        for number, source in enumerate(self.sources):
            workers, known = holders.get(source.rows.key), self.held.get(number)
            if not workers:
                raise DualsLost
            if not (known and known.worker in workers and known.future.status == "finished"):
                key = f"WorkerShard-{uuid.uuid4().hex}"
                arguments = key, source.name, self.classify, source.rows, *source.others
                self.held[number] = self._submit(
                    min(workers), tasks.WorkerShard, *arguments, key=key
                )
                self.replaced = True

    def _add_up(self, parts: Sequence[_Placed], add: Callable[..., T]) -> T:
        """Sum in a tree: on each worker first, so that only one result leaves it."""

        def climb(level: Sequence[_Placed]) -> _Placed:
            while len(level) > 1:
                groups = [level[k : k + FAN_IN] for k in range(0, len(level), FAN_IN)]
                level = [
                    self._submit(group[0].worker, add, *(part.future for part in group))
                    if len(group) > 1
                    else group[0]
                    for group in groups
                ]
            return level[0]

        by_worker = defaultdict(list)
        for part in parts:
            by_worker[part.worker].append(part)
        root = climb([climb(own) for own in by_worker.values()]).future
        while True:
            with suppress(TimeoutError):
                root.exception(timeout=POLL)
                total: T = tasks.aligned(root.result(timeout=FETCH))
                return total
            if not by_worker.keys() <= self.client.nthreads().keys():
                raise DualsLost

    def _attempt(self, work: Callable[[], T]) -> T:
        try:
            if not self.in_step:
                self._place()
            result = work()
        except (DualsLost, CancelledError, KilledWorker) as error:
            self.in_step, self.n_losses = False, self.n_losses + 1
            if self.n_losses > MOST_LOSSES or self.client.status != "running":
                raise ConnectionError(
                    "the cluster has gone, or keeps losing its workers: they may be short of memory"
                ) from error
            time.sleep(POLL * int(self.n_losses - 1))  # the scheduler may not know of it yet
            raise DualsLost from None
        self.n_losses = max(self.n_losses - FORGIVEN, 0)
        return result

    def _count(self) -> tasks.Fingerprint:
        parts = [self._submit(x.worker, tasks.count, x.future) for x in self.held.values()]
        if (fingerprint := self._add_up(parts, tasks.add_fingerprints)) is None:
            raise ValueError("X has no rows")
        self.replaced = False
        return fingerprint

    def _first_count(self) -> tasks.Fingerprint:
        while self.counted is None:
            with suppress(DualsLost):
                self.counted = self._attempt(self._count)
        return self.counted

    def summary(self) -> Summary:
        return self._first_count().summary

    def with_spec(self, spec: ShardedSpec) -> Self:
        self.spec = spec
        return self

    def run(self, jobs: Mapping[int, Job]) -> dict[int, Any]:
        self.n_passes += 1
        follows, spec = (self.n_passes - 1, None) if self.in_step else (None, self.spec)
        order = tasks.Pass(self.n_passes, follows, spec, jobs, len(self.sources))

        def work() -> dict[int, Any]:
            # Earlier bounds would prove nothing of other rows.
            if self.replaced and not self._count().matches(self._first_count()):
                raise ValueError(
                    "a lost worker's rows came back changed: files must stay as they are during a "
                    "fit, and random blocks need a seed"
                )
            # It goes to one worker, and the others fetch it from whichever have it.
            try:
                [sent] = self.client.scatter([order], hash=False, timeout=FETCH)
            except OSError as error:  # that worker has just died
                raise DualsLost from error
            parts = [
                self._submit(held.worker, run_pass, held.future, number, sent)
                for number, held in self.held.items()
            ]
            if (totals := self._add_up(parts, tasks.add_results)) is None:
                raise DualsLost
            return totals

        totals = self._attempt(work)
        self.in_step = True
        return totals

"""The threads of one SDCA solver: how many are worth using, and how often they synchronise."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import TracebackType
from typing import Self, TypeVar

from ..._kernels.core.rows import Rows
from ..._utils import threads
from .parameters import FEW_SYNCS, MAX_THREADS, WORK_PER_SYNC

T = TypeVar("T")


def team_size(rows: Rows, n_threads: int) -> int:
    """Threads wait for each other every few milliseconds, so each needs a core."""
    if n_threads == 1:
        return 1
    return max(min(n_threads, MAX_THREADS, threads.count_cores(), int(_syncs_per_epoch(rows))), 1)


def _syncs_per_epoch(rows: Rows) -> float:
    """Return the work of an epoch, over that of waking a thread and averaging the weights."""
    epoch = rows.n_entries + 16 * rows.n_rows
    return epoch / (threads.ENTRIES_A_THREAD / 2 + 2 * rows.n_features)


class ThreadTeam:
    """Its threads last for one `with` block."""

    def __init__(self, rows: Rows, size: int) -> None:
        self.size, self.least_steps = size, max(int(rows.n_rows / _syncs_per_epoch(rows)), 1)
        self.pool = ThreadPoolExecutor(size - 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self.pool.shutdown()

    def divide(self, count: int) -> tuple[int, int]:
        """Return how many of the steps to take before synchronising, and on how many threads."""
        n_threads = max(min(self.size, count // self.least_steps), 1)
        affordable = count // (n_threads * self.least_steps)
        n_rounds = max(round(affordable / WORK_PER_SYNC), min(affordable, FEW_SYNCS), 1)
        return count // n_rounds, n_threads

    def run(self, work: Callable[[int], T], n_threads: int) -> list[T]:
        others = [self.pool.submit(work, k) for k in range(1, n_threads)]
        return [work(0), *(other.result() for other in others)]

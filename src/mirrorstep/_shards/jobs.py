"""The contract between solvers, which never see a row, and the places where rows are kept.

A solver is a coroutine. It yields a job, and is sent the sum of its results over all the shards. A
job and its result are about the size of the model. Each row's dual variable stays with the row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from .._models.archive import Pieces
from .._models.checkpoint import OpenCheckpoint
from .._objective.problem import EMPTY, Problem, RowPass
from .._utils.sums import add
from .._utils.types import Floats
from .problem import LocalData

T = TypeVar("T")


class JobContext(NamedTuple):
    data: LocalData
    problem: Problem
    dual_coef: Floats  # not to be changed in place
    number: int  # differs between the shards of a pass
    n_parallel: int  # the shards that do this job without seeing each other's results


class Job(ABC):
    # Whether a row has a dual variable for each class. They are then stored a row after another.
    of_all_classes: ClassVar[bool] = False

    @abstractmethod
    def run(self, context: JobContext) -> tuple[Any, Floats | None]:
        """Return numbers and arrays that add up, and the new dual variables if they change."""

    def after(self, result: Any) -> Self:
        """Return the job for the next shard, where shards take turns."""
        return self


Jobs = Generator[Job, Any, T]


@dataclass(frozen=True)
class PassJob(Job):
    """A pass that needs no dual variables."""

    function: RowPass

    def run(self, context: JobContext) -> tuple[Any, None]:
        return self.function(context.problem, EMPTY), None


def as_jobs(passes: Generator[Any, Any, T], make_job: Callable[[Any], Job] = PassJob) -> Jobs[T]:
    """Run one of the objective's computations on shards."""
    result = None
    while True:
        try:
            function = passes.send(result)
        except StopIteration as end:
            answer: T = end.value
            return answer
        result = yield make_job(function)


def add_to(totals: dict[int, Any], results: Mapping[int, Any]) -> None:
    for k, result in results.items():
        totals[k] = add(totals[k], result) if k in totals else result


class DualsLost(Exception):
    """A pass was cut short, and some dual variables may have been moved, or be back at zero."""


def despite_losses(make_jobs: Callable[[], Jobs[T]]) -> Jobs[T]:
    """Do work that any dual variables will serve, and begin it again if a pass is cut short."""
    while True:
        with suppress(DualsLost):
            return (yield from make_jobs())


class Shards(ABC):
    # Whether the shards take turns, so that each sees the work of those before it (Gauss-Seidel),
    # or work in parallel (Jacobi).
    sequential: ClassVar[bool]

    @abstractmethod
    def run(self, jobs: Mapping[int, Job]) -> dict[int, Any]:
        """Do each problem's job on every shard, and return the sums. May raise `DualsLost`."""

    def serve(self, jobs: Mapping[int, Job]) -> Mapping[int, Any]:
        """Return the replies for `in_lockstep`, which raises a loss inside each run."""
        try:
            return self.run(jobs)
        except DualsLost:
            return {k: DualsLost() for k in jobs}

    def dual_coef(self, k: int) -> Pieces | None:
        """Return problem k's dual variables for a checkpoint, if they can be had."""
        return None

    def restore_duals(self, checkpoint: OpenCheckpoint) -> None:  # noqa: B027
        pass

"""The contract between solvers, which never see a row, and the places where rows are kept.

A solver is a generator. It yields a job, and is sent the sum of its results over all the shards. A
job and its result are about the size of the model. Each row's pull stays with the row.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from .._models.archive import Pieces
from .._models.checkpoint import Saved
from .._objective.problem import Problem
from .._utils.types import Floats
from .problem import Part

T = TypeVar("T")


class Visit(NamedTuple):
    part: Part
    problem: Problem
    pulls: Floats  # not to be changed in place
    number: int  # differs between the shards of a pass
    n_abreast: int  # the shards that do this job without seeing each other's results


class Job(ABC):
    @abstractmethod
    def run(self, visit: Visit) -> tuple[Any, Floats | None]:
        """Return a named tuple of numbers and arrays, and the rows' new pulls if they change."""

    def after(self, result: Any) -> Self:
        """Return the job for the next shard, where shards take turns."""
        return self


Asking = Generator[Job, Any, T]


def add(left: T, right: T) -> T:
    """Add two results, field by field."""
    if isinstance(left, tuple) and isinstance(right, tuple):
        return type(left)(*map(add, left, right))
    total: T = operator.add(left, right)
    return total


def add_to(totals: dict[int, Any], results: Mapping[int, Any]) -> None:
    for k, result in results.items():
        totals[k] = add(totals[k], result) if k in totals else result


class PullsLost(Exception):
    """A pass was cut short, and some pulls may have been moved, or be back at zero."""


class Shards(ABC):
    # Whether the shards take turns, so that each sees the work of those before it.
    in_turn: ClassVar[bool]

    @abstractmethod
    def run(self, jobs: Mapping[int, Job]) -> dict[int, Any]:
        """Do each problem's job on every shard, and return the sums. May raise `PullsLost`."""

    def pulls(self, k: int) -> Pieces | None:
        """Return problem k's pulls for a checkpoint, unless they must stay where they are."""
        return None

    def restore_pulls(self, saved: Saved) -> None:  # noqa: B027
        pass

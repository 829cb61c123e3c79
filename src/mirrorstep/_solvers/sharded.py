"""What all solvers of sharded rows share: when to check, and how to outlive a lost worker."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

from .._objective.duality import Check
from .._objective.problem import Point
from .._shards.certificate import Candidate, certify_shards
from .._shards.jobs import DualsLost, Jobs
from .._shards.problem import ShardedSpec
from .base import Solver

T = TypeVar("T")
# Whatever a solver estimates, it is checked after this many epochs and whenever they have doubled.
# A check costs a pass, as an epoch does, and the second comes when a rival may first take over.
FIRST_CHECK = 6


class JobSolver(Solver):
    """It sees no row: it yields jobs, and is sent the sums of their results."""

    steps_per_epoch = 1

    def __init__(self, tol: float) -> None:
        self.tol, self._started = tol, False
        self.estimate = math.inf  # its own guess of the relative gap, which proves nothing
        self._calibration = 1.0  # the true gap over that guess, at the last check
        self._n_epochs, self._next_check = 0, FIRST_CHECK

    @abstractmethod
    def start(self) -> Jobs[None]:
        """Take stock of the dual variables that the shards hold, whatever they are."""

    @abstractmethod
    def epoch(self) -> Jobs[None]: ...

    @abstractmethod
    def _certify(self) -> Jobs[Check]: ...

    def _after_start(self, work: Callable[[], Jobs[T]]) -> Jobs[T]:
        """Do the work, and begin again from the same weights whenever dual variables are lost."""
        while True:
            try:
                if not self._started:
                    yield from self.start()
                    self._started = True
                return (yield from work())
            except DualsLost:
                self._started = False

    def run(self, budget: int) -> Jobs[int]:
        yield from self._after_start(self.epoch)
        self._n_epochs += 1
        return 1

    def check(self) -> Jobs[Check]:
        return self._after_start(self._certify)

    @property
    def check_due(self) -> bool:
        near = self._calibration * self.estimate <= self.tol or self.finished
        return (near and self.tol > 0) or self._n_epochs == self._next_check

    def review(self, check: Check, gap: float, wanted_gap: float) -> Solver:
        if 0 < self.estimate < (own := check.gap / (check.primal.objective or 1)) < math.inf:
            self._calibration = own / self.estimate
        self._next_check = max(2 * self._n_epochs, self._next_check)
        return self


class ShardedSolver(JobSolver):
    """One of a problem with a single score for each row."""

    def __init__(self, spec: ShardedSpec, tol: float) -> None:
        super().__init__(tol)
        self.spec = spec

    @abstractmethod
    def sharded_candidate(self) -> Candidate: ...

    def candidate(self) -> Point:
        return Point(*self.sharded_candidate()[:2])

    def _certify(self) -> Jobs[Check]:
        return certify_shards(self.spec, self.sharded_candidate(), self.wide_columns)

"""What the training loop needs of a solver."""

from abc import ABC, abstractmethod

from .._shards.certificate import Candidate
from .._shards.jobs import Asking


class Solver(ABC):
    # Whether it has done all it can: rounding stops it or, with no penalty, it seems to be there.
    finished = False
    # Its own guess of the relative gap, which proves nothing.
    estimate: float

    @abstractmethod
    def open(self) -> Asking[None]:
        """Take stock of the pulls that the shards hold, whatever they are."""

    @abstractmethod
    def advance(self) -> Asking[None]:
        """Run one epoch."""

    @abstractmethod
    def candidate(self) -> Candidate: ...

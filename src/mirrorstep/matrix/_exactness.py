"""Whether an oracle may be taken as exact, which every gap computed from its answers assumes.

No number of calls proves that. One that answers differently with probability p agrees with itself
k times with probability about exp(-p k), and p may depend on the point. So the repeats are many,
and they are made at the points that the returned gap rests on. An objective is evidence of another
kind: a plane that rises above it is wrong, however rare the noise that was missed.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import _running
from .._kernels.core.faults import Fault
from .._utils import hermitian as _hermitian
from .._utils.checks import check_flag
from .._utils.types import Floats, Matrix
from ._players import Players

# So many repeats miss one odd term in a hundred with probability 2e-9.
REPEATS = 2000
# The points around an answer at which its plane is compared with the objective
PROBES = 100
# The most answers that are kept to be asked for again
KEPT = 32
# Answers that differ by less than this fraction of the largest differ by rounding.
SAME = 1e-12


class Answer(NamedTuple):
    """The oracle's `slope` at `x`, the `size` that its rounding scales with, and the objective."""

    x: Floats
    slope: Floats
    size: float
    value: float = 0


class Source(Protocol):
    """A user's oracle, split so that a reply that has been seen before need not be packed again."""

    def replies(self, matrices: list[Matrix]) -> list[Any]:
        """Return each agent's or player's matrix, unchecked. `matrices` are left as they were."""

    def combine(self, replies: list[Any]) -> Floats:
        """Check the replies, and return the packed answer."""


def check_exact(exact: object) -> bool | None:
    return None if exact is None else check_flag("exact", exact)


class Evidence:
    """What a run has seen of its oracle. Nothing is tested unless `exact` is None.

    `doubt` is the reason why there can be no gap, or "" while there is none. It is never lifted.
    """

    def __init__(
        self,
        exact: bool | None,
        players: Players,
        source: Source,
        objective: Callable[[Matrix], float] | None = None,
    ) -> None:
        self.players, self.source, self.objective = players, source, objective
        self.assumed, self.repeats = exact is not None, REPEATS
        self.doubt = "exact=False" if exact is False else ""
        self.trace = sum(geometry.trace or 0 for geometry in players.sets)
        self.rng = np.random.default_rng(0)
        # Every `stride`-th answer, so that those kept span the run
        self.kept: list[Answer] = []
        self.latest: Answer | None = None
        self.count, self.stride = 0, 1
        # The largest answer, objective, and difference of answers that passed for rounding
        self.size = self.level = self.spread = 0.0

    @property
    def testing(self) -> bool:
        return not (self.assumed or self.doubt)

    @property
    def refuted(self) -> bool:
        return bool(self.doubt) and not self.assumed

    def widen(self, gap: float) -> float:
        """Return what can be claimed, if exact answers would have proved `gap`."""
        return math.inf if self.doubt else gap + 2 * self.trace * self.spread

    def add(self, answer: Answer) -> None:
        """Test the first answer in full, and any other against earlier ones."""
        if not self.testing:
            return
        self.size, self.level = max(self.size, answer.size), max(self.level, abs(answer.value))
        if self.latest is None:
            self.confirm(answer)
        else:
            # Asking at an earlier point also finds a sample that is only redrawn now and then.
            self._repeat(self.latest, 1)
            for other in self.latest, self.kept[self.count % len(self.kept)]:
                self._compare(answer, other.x, other.value)
                self._compare(other, answer.x, answer.value)
        if self.count % self.stride == 0:
            self.kept.append(answer)
        if len(self.kept) > KEPT:
            self.kept, self.stride = self.kept[::2], 2 * self.stride
        self.latest, self.count = answer, self.count + 1

    def confirm(self, answer: Answer | None) -> None:
        """Test in full the answer that a gap rests on. None stands for a mean over the run."""
        if not self.testing:
            return
        answers = self.kept if answer is None else [answer]
        for each in answers:
            self._repeat(each, math.ceil(self.repeats / len(answers)))
        if self.objective is not None and not self.doubt:
            self._probe(self.objective, [answers[k % len(answers)] for k in range(PROBES)])

    def require_below(self, bound: float, value: float) -> None:
        """Doubt the oracle if a lower bound from its answers exceeds the objective's `value`."""
        # Rounding is allowed for generously, because the objective may work in float32.
        slack = _hermitian.TOLERANCE * (self.size * self.trace + self.level)
        if self.testing and bound - value > slack:
            self.doubt = "a subgradient's plane lies above the objective"

    def _repeat(self, answer: Answer, count: int) -> None:
        matrices, seen = self.players.unpack(answer.x), None
        for _ in range(count):
            replies = self.source.replies(matrices)
            if all(type(reply) is np.ndarray for reply in replies):
                previous, seen = seen, [reply.tobytes() for reply in replies]
                if seen == previous:
                    continue
            # Halves cannot overflow.
            difference = 2 * float(
                np.abs(self.source.combine(replies) / 2 - answer.slope / 2).max()
            )
            if difference > SAME * self.size:
                self.doubt = "two answers at the same point differed"
                return
            self.spread = max(self.spread, difference * math.sqrt(len(answer.x)))

    def _compare(self, answer: Answer, x: Floats, value: float) -> None:
        if self.objective is not None:
            self.require_below(answer.value + float(answer.slope @ (x - answer.x)), value)

    def _probe(self, objective: Callable[[Matrix], float], answers: list[Answer]) -> None:
        """Compare each plane with the objective at a point nearby, off the path of the run."""
        heights = []
        for answer in answers:
            Z = self._near(self.players.unpack(answer.x)[0])
            # The run does not need the objective here, so a failure must not end it.
            with suppress(Fault), np.errstate(all="ignore"):
                value = _running.evaluate(objective, Z)
                if math.isfinite(value):
                    move = (Z.real + Z.imag).ravel() - answer.x
                    heights.append((answer.value + float(answer.slope @ move), value))
                    self.level = max(self.level, abs(value))
        for plane, value in heights:
            self.require_below(plane, value)

    def _near(self, X: Matrix) -> Matrix:
        """Return a random feasible matrix. Short moves keep curvature from hiding a wrong slope."""
        n, rng = len(X), self.rng
        A = rng.standard_normal((n, n + 1))
        if X.dtype.kind == "c":
            A = A + 1j * rng.standard_normal(A.shape)
        share, turn = 0.5 * 10 ** rng.uniform(-4, 0, 2)
        # Mixing raises the rank. A congruence turns the eigenvectors, even of a singular X.
        target = np.outer(A[:, n], A[:, n].conj()) + np.eye(n) / (100 * n)
        trace = self.trace * (1 - rng.random() * self.players.sets[0].at_most)
        mixed = (1 - share) * X + share * trace / np.trace(target).real * target
        B = np.eye(n) + turn / math.sqrt(n) * A[:, :n]
        turned = B @ mixed @ B.conj().T
        Z: Matrix = (turned + turned.conj().T) * (np.trace(mixed).real / np.trace(turned).real / 2)
        return Z

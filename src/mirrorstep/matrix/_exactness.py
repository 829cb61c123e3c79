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
from .._kernels.core.faults import EvaluationError
from .._utils import hermitian as _hermitian
from .._utils.checks import check_flag
from .._utils.types import Floats, Matrix
from ._players import Players

# So many repeats miss one odd term in a hundred with probability 2e-9.
REPEATS = 2000
# The points around an answer at which its plane is compared with the objective
PROBES = 100
# The most answers that are kept to be asked for again
MAX_KEPT = 32
# Answers that differ by less than this fraction of the largest differ by rounding.
ROUNDING_TOLERANCE = 1e-12
# A probe lies at a relative distance of up to PROBE_DISTANCE, log-uniform over so many decades.
# Short moves keep curvature from hiding a wrong slope, and long ones keep rounding from hiding it.
PROBE_DISTANCE, PROBE_DECADES = 0.5, 4


class OracleAnswer(NamedTuple):
    """The oracle's `slope` at `x`, the `size` that its rounding scales with, and the objective."""

    x: Floats
    slope: Floats
    size: float
    value: float = 0


class RepeatableOracle(Protocol):
    """A user's oracle, split so that a reply that has been seen before need not be packed again."""

    def replies(self, matrices: list[Matrix]) -> list[Any]:
        """Return each agent's or player's matrix, unchecked. `matrices` are left as they were."""

    def combine(self, replies: list[Any]) -> Floats:
        """Check the replies, and return the packed answer."""


def check_exact(exact: object) -> bool | None:
    return None if exact is None else check_flag("exact", exact)


class ExactnessTest:
    """What a run has seen of its oracle. Nothing is tested unless `exact` is None.

    `noise_reason` says why there can be no gap, or is "". Once set, it stays.
    """

    def __init__(
        self,
        exact: bool | None,
        players: Players,
        source: RepeatableOracle,
        objective: Callable[[Matrix], float] | None = None,
    ) -> None:
        self.players, self.source, self.objective = players, source, objective
        self.assumed, self.repeats = exact is not None, REPEATS
        self.noise_reason = "exact=False" if exact is False else ""
        self.trace = sum(geometry.trace or 0 for geometry in players.sets)
        self.rng = np.random.default_rng(0)
        # Every `stride`-th answer, so that those kept span the run
        self.kept: list[OracleAnswer] = []
        self.latest: OracleAnswer | None = None
        self.count, self.stride = 0, 1
        # The largest answer, objective, and difference of answers that passed for rounding
        self.size = self.max_value = self.max_difference = 0.0

    @property
    def testing(self) -> bool:
        return not (self.assumed or self.noise_reason)

    @property
    def refuted(self) -> bool:
        return bool(self.noise_reason) and not self.assumed

    def valid_gap(self, gap: float) -> float:
        """Return what can be claimed, if exact answers would have proved `gap`."""
        return math.inf if self.noise_reason else gap + 2 * self.trace * self.max_difference

    def add(self, answer: OracleAnswer) -> None:
        """Test the first answer in full, and any other against earlier ones."""
        if not self.testing:
            return
        self.size = max(self.size, answer.size)
        self.max_value = max(self.max_value, abs(answer.value))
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
        if len(self.kept) > MAX_KEPT:
            self.kept, self.stride = self.kept[::2], 2 * self.stride
        self.latest, self.count = answer, self.count + 1

    def confirm(self, answer: OracleAnswer | None) -> None:
        """Test in full the answer that a gap rests on. None stands for a mean over the run."""
        if not self.testing:
            return
        answers = self.kept if answer is None else [answer]
        for each in answers:
            self._repeat(each, math.ceil(self.repeats / len(answers)))
        if self.objective is not None and not self.noise_reason:
            self._probe(self.objective, [answers[k % len(answers)] for k in range(PROBES)])

    def require_below(self, bound: float, value: float) -> None:
        """Fail the test if a lower bound from its answers exceeds the objective's `value`."""
        # Rounding is allowed for generously, because the objective may work in float32.
        slack = _hermitian.TOLERANCE * (self.size * self.trace + self.max_value)
        if self.testing and bound - value > slack:
            self.noise_reason = "a subgradient's plane lies above the objective"

    def _repeat(self, answer: OracleAnswer, count: int) -> None:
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
            if difference > ROUNDING_TOLERANCE * self.size:
                self.noise_reason = "two answers at the same point differed"
                return
            self.max_difference = max(self.max_difference, difference * math.sqrt(len(answer.x)))

    def _compare(self, answer: OracleAnswer, x: Floats, value: float) -> None:
        if self.objective is not None:
            self.require_below(answer.value + float(answer.slope @ (x - answer.x)), value)

    def _probe(self, objective: Callable[[Matrix], float], answers: list[OracleAnswer]) -> None:
        """Compare each plane with the objective at a point nearby, off the path of the run."""
        heights = []
        for answer in answers:
            Z = self._near(self.players.unpack(answer.x)[0])
            # The run does not need the objective here, so a failure must not end it.
            with suppress(EvaluationError), np.errstate(all="ignore"):
                value = _running.evaluate(objective, Z)
                if math.isfinite(value):
                    move = (Z.real + Z.imag).ravel() - answer.x
                    heights.append((answer.value + float(answer.slope @ move), value))
                    self.max_value = max(self.max_value, abs(value))
        for plane, value in heights:
            self.require_below(plane, value)

    def _near(self, X: Matrix) -> Matrix:
        """Return a random feasible matrix near X."""
        n, rng = len(X), self.rng
        A = rng.standard_normal((n, n + 1))
        if X.dtype.kind == "c":
            A = A + 1j * rng.standard_normal(A.shape)
        fraction, turn = PROBE_DISTANCE * 10 ** rng.uniform(-PROBE_DECADES, 0, 2)
        # Mixing raises the rank. A congruence turns the eigenvectors, even of a singular X.
        target = np.outer(A[:, n], A[:, n].conj()) + np.eye(n) / (100 * n)
        trace = self.trace * (1 - rng.random() * self.players.sets[0].at_most)
        mixed = (1 - fraction) * X + fraction * trace / np.trace(target).real * target
        B = np.eye(n) + turn / math.sqrt(n) * A[:, :n]
        turned = B @ mixed @ B.conj().T
        Z: Matrix = (turned + turned.conj().T) * (np.trace(mixed).real / np.trace(turned).real / 2)
        return Z

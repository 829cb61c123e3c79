"""One two-class problem, and what the training loop needs from a solver of it."""

from dataclasses import dataclass
from typing import Protocol

from .._kernels.rows import Rows
from .._types import Floats


@dataclass(frozen=True)
class Problem:
    """Minimise  sum_i share_i max(0, 1 - sign_i (<w, x_i> + b)) + alpha |w|^2 / 2."""

    rows: Rows
    signs: Floats
    shares: Floats  # non-negative, and summing to 1
    alpha: float
    fit_intercept: bool


class Solver(Protocol):
    """The state of one run on one problem."""

    @property
    def keeps_best(self) -> bool:
        """Whether the answer is the best candidate checked, rather than the latest."""

    @property
    def learns_from_checks(self) -> bool:
        """Whether its checks are worth making even when no gap can stop the run."""

    @property
    def check_due(self) -> bool:
        """Whether the solver wants its candidate checked, and then `review` called."""

    def advance(self, budget: int) -> int:
        """Take up to `budget` steps, stopping early if a check falls due. Return the count."""

    def candidate(self) -> tuple[Floats, Floats]:
        """Return new arrays of weights, and of a dual variable in [0, 1] for each row."""

    def review(self, scores: Floats, gap: float, wanted_gap: float) -> None:
        """Learn the candidate's `X @ w`, its gap, and the gap at which training will stop."""

"""Which method a run begins with, and when it gives way to another.

The methods are "dual" ascent, and Newton's with "secants" or with the "hessian". Costs are counted,
never timed, so a seed decides the bits.
"""

import math

from .._fitting.options import Options
from .._objective.linalg import dense_cost
from .._shards.problem import Goal, Sizes
from .history import recent_rate
from .newton.curvature import count_pairs

# With up to NARROW features, a Hessian (64 kB) takes less time to send than a task does to start.
# With up to WIDEST (17 MB), it is the last resort.
NARROW, WIDEST = 128, 2048
# About the epochs that each needs: for a smooth loss, and for one with kinks.
_EPOCHS = {"hessian": (8, 30), "secants": (60, 400)}
# The runs that share a pass may take this many bytes between them, at about this many vectors of
# the model's size for each, beside what a Newton method keeps.
SPARE_BYTES, WORKING_VECTORS = 1 << 28, 16


def newton_for(goal: Goal, widest: int) -> str:
    return "hessian" if goal.n_features <= widest else "secants"


def first_method(options: Options, goal: Goal, sizes: Sizes, in_turn: bool) -> str:
    """Shards abreast slow dual ascent down, the more the less they are alike."""
    if options.solver == "dual":
        return "dual"
    newton = newton_for(goal, NARROW)
    if options.solver == "newton" or goal.l2 == 0 or not in_turn:
        return newton
    # How far a typical row's pull moves its own score, in typical residuals.
    own_effect = sizes.typical / sizes.n_rows / goal.l2 / sizes.stiffness
    return "dual" if newton == "secants" or own_effect < 1 else newton


def runs_at_once(n_features: int, method: str) -> int:
    n_vectors = WORKING_VECTORS + (2 * count_pairs(n_features) if method == "secants" else 0)
    if NARROW < n_features <= WIDEST:  # any run may come to need a Hessian
        n_vectors += n_features
    return max(SPARE_BYTES // (8 * n_features * n_vectors), 1)


class Watch:
    """Forecasts a method's remaining epochs from its recent progress."""

    def __init__(self, method: str, options: Options, goal: Goal, sizes: Sizes) -> None:
        self.stopping, self.trail = options.stopping, list[tuple[int, float]]()
        self.rival = None if options.solver == "dual" else newton_for(goal, WIDEST)
        self.rival = None if self.rival == method or not goal.penalised else self.rival
        self.cost: float = _EPOCHS[self.rival or "hessian"][not goal.loss.smooth]
        if self.rival == "hessian":
            outer_product = dense_cost(1, goal.n_features) - dense_cost(0, goal.n_features)
            self.cost *= 2 + outer_product / (8 * sizes.row_length + 200)

    def successor(self, epochs: int, gap: float) -> str | None:
        """Take note of a relative gap. Return a method that would be quicker from here, if any."""
        self.trail.append((epochs, gap))
        first, stopping = self.trail[0][0], self.stopping
        if epochs - first < min(max(self.cost / 10, 8), 64) or gap < 1e-11:
            return None
        rate = recent_rate(self.trail, epochs, gap)
        distance = math.log(gap / max(stopping.tol, 1e-6 * gap))
        return (
            self.rival if distance >= rate * min(self.cost, stopping.max_epochs - epochs) else None
        )

"""The method of multipliers, which smooths a loss's kinks and keeps the optimum where it is.

Each row's pull is tied to an anchor by a spring. Once Newton steps have nearly solved that smooth
problem, the anchors move to the pulls found, and the springs soften.
"""

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._kernels.linear.losses import SmoothedLoss
from ..._objective.losses import Loss
from ..._objective.problem import Problem
from ..._utils.types import Floats

# The anchors may move once a step promises less than this fraction of the springs' energy.
SOLVED = 0.1
# The springs' least stiffness, relative to their natural one. Softer ones magnify rounding errors.
SOFTEST = 1e-7
# An objective that has shrunk by this factor is on another scale.
COLLAPSE = 30


def needs_springs(loss: Loss, natural: float) -> bool:
    return natural > 4 * loss.smoothing and not loss.logistic


def greatest_curvature(loss: Loss, stiffness: float) -> float:
    return 0.25 if loss.logistic else 1 / (loss.smoothing + stiffness)


def eased(loss: Loss, stiffness: float, natural: float, n_steps: int) -> float:
    """Return the next stiffness, after a smooth problem that took so many Newton steps.

    Softer springs move the anchors further, but make that problem harder.
    """
    easing = 0.3 if n_steps <= 3 else 0.6 if n_steps <= 8 else 1
    stiffness = max(easing * stiffness, SOFTEST * natural)
    return stiffness if stiffness > loss.smoothing else 0


class Springs:
    """Springs that suit an objective of the given size, at a `fraction` of their natural stiffness.

    A tiny objective, as on separable data, means tiny pulls, and those need stiff springs. A loss
    that is smooth enough gets none.
    """

    def __init__(
        self, problem: Problem, objective: float, anchors: Floats | None = None, fraction: float = 2
    ) -> None:
        self.problem, self.objective, self.natural = problem, objective, problem.stiffness
        if problem.penalised and 0 < objective < problem.usual_loss / COLLAPSE:
            self.natural *= min(0.1 * problem.usual_loss / objective, 1e30)
        needed = needs_springs(problem.loss, self.natural)
        anchors = np.zeros(problem.rows.n_rows) if anchors is None else anchors
        self._tie(anchors, fraction * self.natural if needed else 0)

    def _tie(self, anchors: Floats, stiffness: float) -> None:
        problem = self.problem
        self.loss = SmoothedLoss(problem.loss, problem.targets, problem.shares, anchors, stiffness)
        self.anchors, self.stiffness, self.n_steps = anchors, stiffness, 0

    @property
    def curvature(self) -> float:
        return greatest_curvature(self.problem.loss, self.stiffness)

    def outgrown(self, objective: float) -> bool:
        problem = self.problem
        collapsed = objective < self.objective / COLLAPSE
        return collapsed and problem.penalised and not problem.loss.logistic

    def solved(self, pulls: Floats, promise: float) -> bool:
        stretch = pulls - self.anchors
        energy = self.stiffness / 2 * accurate_dot(self.problem.shares * stretch, stretch)
        return promise <= SOLVED * energy

    def move(self, pulls: Floats) -> None:
        self._tie(pulls, eased(self.problem.loss, self.stiffness, self.natural, self.n_steps))

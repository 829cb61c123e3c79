"""Preconditioned conjugate gradients for  <gradient, d> + d^T H d / 2,  a step at a time."""

from collections.abc import Callable

import numpy as np

from ..._kernels.linear.certificate import accurate_dot
from ..._utils.types import Floats


class ConjugateGradients:
    """`multiply(v)` returns `H @ v` and `X @ v`. So `scores`, which is `X @ change`, costs no pass.

    `size` is the residual's squared length under the preconditioner, and `decrease` is twice what
    the quadratic has fallen by.
    """

    def __init__(
        self,
        multiply: Callable[[Floats], tuple[Floats, Floats]],
        precondition: Callable[[Floats], Floats],
        gradient: Floats,
        n_rows: int,
    ) -> None:
        self.multiply, self.precondition = multiply, precondition
        self.change, self.scores = np.zeros(len(gradient)), np.zeros(n_rows)
        self.residual = -gradient
        self.direction = precondition(self.residual)
        self.size = accurate_dot(self.direction, self.residual)
        self.decrease, self.n_steps = 0.0, 0

    def step(self) -> bool:
        """Return False if the direction has no curvature, and so there is no step to take."""
        image, moved = self.multiply(self.direction)
        self.n_steps += 1
        if not (curvature := accurate_dot(self.direction, image)) > 0 or not self.size > 0:
            return False
        step = self.size / curvature
        self.change += step * self.direction
        self.scores += step * moved
        self.residual -= step * image
        self.decrease += step * self.size
        scaled = self.precondition(self.residual)
        self.size, before = accurate_dot(scaled, self.residual), self.size
        self.direction = scaled + self.size / before * self.direction
        return True

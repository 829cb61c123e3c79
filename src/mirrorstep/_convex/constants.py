"""The constants that a step scheme needs: from the user, else the geometry, else a pilot run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._utils.types import Floats
from .pilot import PilotEstimates, pilot_length, run_pilot
from .plan import Coroutine
from .problem import OracleProblem


@dataclass
class ResolvedConstants:
    """Looks up each constant that a plan asks for, and records those that were used."""

    problem: OracleProblem
    pilot: PilotEstimates | None = None
    used: dict[str, Any] = field(default_factory=dict)
    estimated: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Any:
        if name not in self.used:
            self.used[name] = self._look_up(name)
        return self.used[name]

    def _look_up(self, name: str) -> Any:
        problem = self.problem
        if name in problem.given:
            return problem.given[name]
        if name in ("gradient_bound", "noise_bound"):
            self.estimated += (name,)
            return getattr(self.pilot, name)

        # The rest measure how far away the solution is. The set's own size is a bound on that, but
        # may be far too large.
        geometry = problem.space.constants
        known: Floats = getattr(geometry, name)
        divergence = problem.given.get("divergence_bound")
        if divergence is None and self.pilot is not None:
            divergence = self.pilot.divergence
            if problem.method in ("sbda-u", "sbda-r"):  # each block has its own step size
                divergence = self.pilot.extrapolated_divergence
        elif divergence is None and np.isfinite(known).all():
            return known
        elif divergence is None:
            divergence = geometry.divergence_bound
        if name == "norm_bound":
            # Propositions 1 and 2 bound the divergence by 2 L M^2.
            derived = np.sqrt(divergence / (2 * finite_smoothness(problem)))
        else:
            derived = np.sqrt(divergence) if name == "diameter" else divergence
        if self.pilot and "divergence_bound" not in problem.given and (derived < known).any():
            self.estimated += (name,)
        return np.minimum(derived, known)


def finite_smoothness(problem: OracleProblem) -> Floats:
    """Return each block's L. Where there is none, as with entropy, rules step as if it were 1."""
    smoothness = problem.space.constants.map_smoothness
    return np.where(np.isfinite(smoothness), smoothness, 1)


def resolve_constants(
    problem: OracleProblem, size: str = "gradient_bound", damping: float = 1
) -> Coroutine[ResolvedConstants]:
    """Run a pilot, unless the constant named `size` and a bound on the divergence are known.

    The plan's first steps will move about the distance to the solution over sqrt(`damping`).
    """
    bounded = np.isfinite(problem.space.constants.divergence_bound).all()
    if size in problem.given and (bounded or "divergence_bound" in problem.given):
        return ResolvedConstants(problem)
    calls = problem.space.blocks.count if problem.blockwise else 1
    length = pilot_length(problem.horizon, calls)
    return ResolvedConstants(
        problem, (yield from run_pilot(problem.space, problem.penalty, length, damping))
    )

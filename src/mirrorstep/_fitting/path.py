"""Fitting a sequence of penalties, each from the answers before it."""

import time
from collections.abc import Iterator
from functools import partial

from .._objective.problem import Problem
from .._solvers.warm_start import WarmStart, extrapolate
from .._utils.types import Floats
from .in_memory import FitContext
from .request import Start
from .result import Fit


def follow_path(context: FitContext, alphas: Floats) -> Iterator[Fit]:
    """Yield the fit at each of the descending penalties."""
    known: list[Fit] = []
    penalties: list[float] = alphas.tolist()

    def guess(three: list[float], k: int, problem: Problem) -> WarmStart:
        return extrapolate(problem, known[0].checks[k], known[1].checks[k], three)

    start = None
    for place, alpha in enumerate(penalties):
        three = penalties[max(place - 2, 0) : place + 1]
        regular = len(three) == 3 and three[0] > three[1] > alpha > 0.01 * three[1]
        fit = context.solve(
            alpha,
            start,
            time.perf_counter(),
            keeps_state=True,
            final=False,
            guess=partial(guess, three) if regular else None,
        )
        model, known = fit.model, [*known[-1:], fit]
        start = Start(model.coef, model.intercept, model.solver_states, model.samples_seen)
        yield fit

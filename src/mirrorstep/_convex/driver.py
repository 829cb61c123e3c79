"""Driving a run to its end, with the checks on the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scipy.optimize import OptimizeResult

from .. import _running
from .._kernels.convex.oracles import Oracle
from .._kernels.core.faults import EvaluationError
from .._utils.types import Matrix
from .run import Run


@dataclass(frozen=True)
class Checks:
    objective: Callable[[Matrix], float] | None
    callback: _running.Callback | None
    every: int | None

    def after(self, n_steps: int) -> float:
        """Return the number of steps at which the next check falls."""
        if self.every is not None or self.callback is not None:
            return n_steps + (self.every or 1)
        if self.objective is None:
            return math.inf
        return math.floor(_running.CHECK_SPACING * n_steps) + 1


def drive(
    run: Run, oracle: Oracle, pilot_oracle: Oracle, n_steps: int, checks: Checks
) -> OptimizeResult:
    history, stopped = _running.History("objective"), False

    def check() -> OptimizeResult:
        state = run.points()
        state.fun = None
        if checks.objective is not None:
            try:
                state.fun = _running.evaluate(checks.objective, state.x)
            except EvaluationError as failure:
                raise run.error(failure) from failure.__cause__
            state.fun += run.problem.penalty(state.x.real)
            history.add(run.n_steps, state.fun)
        return state

    try:
        fun = check().fun if checks.objective is not None else None
        slicer = _running.TimeSlicer(partial(run.advance, pilot_oracle))
        while run.plan is None:
            slicer.advance(run.kernel.remaining)
        slicer = _running.TimeSlicer(partial(run.advance, oracle))
        while run.n_steps < n_steps and not stopped:
            stop = int(min(checks.after(run.n_steps), n_steps))
            while run.n_steps < stop:
                slicer.advance(stop - run.n_steps)
            if checks.objective is not None or checks.callback is not None:
                state = check()
                fun = state.fun
                stopped = checks.callback is not None and _running.asks_to_stop(
                    checks.callback, state
                )
    except _running.StepError as error:
        error.result.update(fun=None, history=history.columns())
        raise

    result = run.result()
    ending = "The callback stopped the run after" if stopped else "Finished"
    message = f"{ending} {run.n_steps} step(s). {result.guarantee}"
    result.update(fun=fun, history=history.columns(), success=not stopped, message=message)
    result.status = _running.STOPPED_BY_CALLBACK if stopped else 0
    return result

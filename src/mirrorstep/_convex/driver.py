"""Driving a run to its end: the checks on the way, and time for Ctrl-C."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult

from .._kernels.faults import Fault, call
from .._kernels.oracles import Oracle
from .._types import Floats
from .run import Run, StepError

# A call of a kernel is made longer or shorter so that it takes about this many seconds.
SLICE = 0.02
# By default, the steps between two checks of the objective grow by this factor.
CHECK_SPACING = 1.2


@dataclass(frozen=True)
class Checks:
    objective: Callable[[Floats], float] | None
    callback: Callable[[OptimizeResult], object] | None
    every: int | None

    def after(self, n_steps: int) -> float:
        """Return the number of steps at which the next check falls."""
        if self.every is not None or self.callback is not None:
            return n_steps + (self.every or 1)
        return math.inf if self.objective is None else math.floor(CHECK_SPACING * n_steps) + 1


class _Pace:
    """Advances a run in slices of time, because compiled code does not notice Ctrl-C."""

    def __init__(self, run: Run) -> None:
        self.run, self.count = run, 1

    def advance(self, oracle: Oracle, limit: int) -> None:
        started = time.perf_counter()
        self.run.advance(oracle, min(self.count, limit))
        if time.perf_counter() - started > SLICE:
            self.count = max(self.count // 2, 1)
        elif self.count < min(limit, 1 << 16):
            self.count *= 2


def drive(
    run: Run, oracle: Oracle, pilot_oracle: Oracle, n_steps: int, checks: Checks
) -> OptimizeResult:
    started = time.perf_counter()
    records: list[tuple[int, float, float]] = []
    stopped = False

    def check() -> OptimizeResult:
        state = run.points()
        state.fun = None if checks.objective is None else _evaluate(run, checks.objective, state.x)
        if state.fun is not None:
            records.append((run.n_steps, state.fun, time.perf_counter() - started))
        return state

    def history() -> dict[str, Floats]:
        columns = np.array(records, np.float64).reshape(-1, 3).T
        return dict(zip(("step", "objective", "time"), columns.copy(), strict=True))

    try:
        fun = check().fun if checks.objective else None
        pace = _Pace(run)
        while run.plan is None:
            pace.advance(pilot_oracle, run.stage.remaining)
        pace = _Pace(run)
        while run.n_steps < n_steps and not stopped:
            stop = int(min(checks.after(run.n_steps), n_steps))
            while run.n_steps < stop:
                pace.advance(oracle, stop - run.n_steps)
            if checks.objective or checks.callback:
                state = check()
                fun, stopped = state.fun, _wants_to_stop(checks, state)
    except StepError as error:
        error.result.update(fun=None, history=history())
        raise

    result = run.result()
    ending = "The callback stopped the run after" if stopped else "Finished"
    message = f"{ending} {run.n_steps} step(s). {result.guarantee}"
    result.update(fun=fun, history=history(), success=not stopped, message=message)
    result.status = 99 if stopped else 0  # SciPy's code for a callback's stop
    return result


def _evaluate(run: Run, objective: Callable[[Floats], float], x: Floats) -> float:
    try:
        value = call("the objective", objective, x.copy())
        number = np.asarray(value)
        if number.size != 1 or number.dtype.kind not in "biuf" or np.isnan(number).any():
            raise Fault(f"the objective must return a number, got {value!r}")
    except Fault as fault:
        raise run.error(fault) from fault.__cause__
    return float(number.item()) + run.problem.penalty(x)


def _wants_to_stop(checks: Checks, state: OptimizeResult) -> bool:
    try:
        answer = checks.callback and checks.callback(state)
    except StopIteration:
        return True
    return answer is True or answer is np.True_

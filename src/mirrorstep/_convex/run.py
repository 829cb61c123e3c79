"""The state of a run, and the one way to advance it: first the pilot, then the method."""

import copy
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._kernels.convex.methods import MirrorDescent
from .._kernels.convex.oracles import Oracle, Point, Sweep
from .._kernels.core.faults import Fault
from .._rules.schedules import CHUNK
from .._running import StepError, step_error
from .._utils.seeds import draw_seed
from .._utils.simd import instruction_set
from .accelerated import plan_accelerated
from .descent import plan_descent
from .dual_averaging import plan_dual_averaging
from .guarantee import guarantee, mismatch
from .plan import Plan
from .problem import CONSTANTS, Problem

_PLANNERS = {
    "smd": plan_descent,
    "sbda-u": plan_dual_averaging,
    "sbda-r": plan_dual_averaging,
    "ac-sa": plan_accelerated,
}


class Run:
    """`stage` is what takes the oracle's next answers. `plan` is None during the pilot."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, space = problem, problem.space
        if reason := mismatch(problem):
            warnings.warn(reason, stacklevel=3)
        self.plan: Plan | None = None
        self._n_sweeps, self._avx2 = 0, instruction_set() == "avx2"
        self.stage: Sweep | MirrorDescent
        self._sweep_bounds = space.blocks.bounds
        if not problem.blockwise:
            self._sweep_bounds = np.array([0, space.size], np.int64)
        self._failure: Fault | None = None
        self._planning = _PLANNERS[problem.method](problem)
        self._resume(None)
        self._draws = np.array([draw_seed(rng) if space.blocks.count > 1 else 0], np.uint64)

    @property
    def n_steps(self) -> int:
        return self.stage.n_steps if isinstance(self.stage, MirrorDescent) else 0

    @property
    def n_pilot_calls(self) -> int:
        unfinished = self.stage.remaining if isinstance(self.stage, Sweep) else 0
        return self._n_sweeps * (len(self._sweep_bounds) - 1) - unfinished

    def _resume(self, gradient: Any) -> None:
        """Give the planner the subgradient it asked for. It asks for another, or is done."""
        space = self.problem.space
        try:
            with np.errstate(all="ignore"):  # the pilot looks for overflow itself
                point = self._planning.send(gradient)
        except StopIteration as done:
            plan = self.plan = done.value
            self.stage = plan.kernel(
                space.mirror,
                space.x0,
                space.y0,
                space.shape,
                plan.blocks.bounds,
                self.problem.penalty._strengths,
                plan.schedule.average is not None,
                self._avx2,
            )
        else:
            self.stage = Sweep(Point(point, space.shape), self._sweep_bounds)
            self._n_sweeps += 1

    def prepare(self) -> Sweep | MirrorDescent:
        """Return the stage, with at least one step in hand."""
        stage = self.stage
        if self._failure is not None:
            raise self.error(self._failure) from self._failure.__cause__
        if isinstance(stage, MirrorDescent) and stage.remaining == 0:
            assert self.plan is not None
            left = CHUNK if self.problem.horizon is None else self.problem.horizon - stage.n_steps
            drawn = self.plan.blocks.draw(self._draws, min(left, CHUNK))
            stage.load(drawn, self.plan.schedule.chunk(stage.n_steps, drawn))
        return stage

    def advance(self, oracle: Oracle, count: int) -> None:
        """Call the oracle between one and `count` times. A call that fails changes nothing."""
        stage = self.prepare()
        try:
            stage.advance(oracle, count)
        except Fault as fault:
            raise self.error(fault) from fault.__cause__
        if isinstance(stage, Sweep) and stage.remaining == 0:
            # A generator that has raised cannot go on.
            self._failure = Fault("the pilot run was interrupted, and must be started again")
            try:
                self._resume(stage.gradient)
            except ValueError as fault:
                self._failure = Fault(fault)
                raise self.error(self._failure) from fault.__cause__
            self._failure = None

    def error(self, fault: Fault) -> StepError:
        if self.plan is None:
            return step_error(fault, self.n_pilot_calls, self.result(), "step {} of the pilot run")
        return step_error(fault, self.n_steps, self.result(failed=True))

    def points(self, failed: bool = False) -> OptimizeResult:
        """Return what changes from step to step. If `failed`, a lost average is no new error."""
        space, stage = self.problem.space, self.stage
        last = answer = average = stage.last() if isinstance(stage, MirrorDescent) else space.x0
        if isinstance(stage, MirrorDescent) and self.plan and self.plan.average != "last":
            mean = stage.average(self.plan.schedule.last_weight(stage.n_steps))
            if np.isfinite(mean).all():
                answer = average = space.settle(mean, np.zeros(space.size, bool))
                if self.problem.penalty._strengths[0]:
                    answer = space.settle(mean, last == 0)
            elif not failed:
                raise self.error(Fault("the weighted sum of the iterates has overflowed float64"))
        return OptimizeResult(
            x=space.layout.unpack(answer),
            x_last=space.layout.unpack(last),
            x_average=space.layout.unpack(average),
            nit=self.n_steps,
            nfev=self.n_steps + self.n_pilot_calls,
        )

    def result(self, failed: bool = False) -> OptimizeResult:
        """Return the points, and how they were reached."""
        plan, result = self.plan, self.points(failed)
        bound, sentence = None, "No bound applies, because the pilot run is not over."
        if plan is not None:
            bound, sentence = guarantee(self.problem, plan, self.n_steps)
        constants = dict.fromkeys(CONSTANTS) | self.problem.given | (plan.constants if plan else {})
        result.update(
            method=self.problem.method,
            step=plan and plan.step,
            average=plan and plan.average,
            probabilities=plan and plan.blocks.probabilities.copy(),
            constants=copy.deepcopy(constants),
            estimated=plan.estimated if plan else (),
            bound=bound,
            guarantee=sentence,
        )
        return result

"""Matrix stochastic mirror descent for a variational inequality: A-M-SMD, M-SMD and MEL.

Each step subtracts a multiple of the noisy mapping from each player's dual matrix Y, and sets X to
exp(Y), scaled to its trace. M-SMD returns the last iterate, and A-M-SMD a weighted average. Matrix
exponential learning (MEL) adds a multiple of X to the mapping.

Majlesinasab, "Mirror Descent Methods for Multi-agent Semidefinite Optimization Problems" (chapter 3
of the dissertation), Algorithm 3. Equation numbers in this folder are that text's.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from .. import _running
from .._kernels.convex.oracles import Oracle, RegularisedOracle
from .._kernels.core.faults import EvaluationError
from .._rules.averaging import averaging_rule
from .._rules.blocks import Blocks
from .._rules.schedules import CHUNK, Schedule
from .._utils.seeds import draw_seed
from .._utils.types import Floats
from ..steps import StepRule
from ._exactness import ExactnessTest
from ._options import GameOptions
from ._players import Players

# A check costs about as much as so many steps of every player, so checks are no closer than that.
CHECK_COST = 10


class Game:
    """The state of one run. With an `exactness` test, its gaps hold only if the oracle is exact."""

    def __init__(
        self,
        players: Players,
        oracle: Oracle,
        rule: StepRule,
        options: GameOptions,
        rng: np.random.Generator,
        exactness: ExactnessTest | None = None,
    ) -> None:
        self.players, self.rule, self.options, self.exactness = players, rule, options, exactness
        self.oracle = (
            RegularisedOracle(oracle, options.regularization) if options.regularization else oracle
        )
        self.blocks = players.blocks if options.one_at_a_time else Blocks(1, None, len(players.x0))
        self.draws = np.array([draw_seed(rng) if options.one_at_a_time else 0], np.uint64)
        self.schedule = Schedule(rule, averaging_rule(options.average))
        self.kernel = players.kernel(self.blocks, self.schedule.average is not None)
        self.history, self.measured = _running.History("gap"), math.inf
        self._load()

    @property
    def gap(self) -> float:
        return self.measured if self.exactness is None else self.exactness.valid_gap(self.measured)

    def _load(self) -> None:
        # One step more than the run takes, because (3.29) weights the last point by the next step.
        count = min(self.options.max_iter + 1 - self.kernel.n_steps, CHUNK)
        drawn = self.blocks.draw(self.draws, count)
        self.chunk = self.schedule.chunk(self.kernel.n_steps, drawn)
        self.kernel.load(drawn, self.chunk)

    def _advance(self, count: int) -> None:
        self.kernel.advance(self.oracle, count)
        if self.kernel.remaining == 0:
            self._load()

    def answer(self) -> Floats:
        weights = self.chunk.weights
        return self.kernel.average(0 if weights is None else weights[-self.kernel.remaining])

    def state(self) -> OptimizeResult:
        return OptimizeResult(
            x=self.players.unpack(self.answer()),
            x_last=self.players.unpack(self.kernel.last()),
            gap=self.gap,
            nit=self.kernel.n_steps,
        )

    def _result(self) -> OptimizeResult:
        result, options = self.state(), self.options
        result.update(method=options.method, step=self.rule, average=options.average)
        result.history = self.history.columns()
        if self.exactness is not None and self.exactness.noise_reason:
            result.history["gap"][:] = math.inf  # the earlier gaps came from the same oracle
        return result

    def _error(self, failure: EvaluationError) -> _running.StepError:
        self.measured = math.inf  # the gap of the current point is not known
        return _running.step_error(failure, self.kernel.n_steps, self._result())

    def _next_check(self) -> int:
        options, n_steps = self.options, self.kernel.n_steps
        spacing = max(CHECK_COST * self.blocks.count, int((_running.CHECK_SPACING - 1) * n_steps))
        spacing = options.check_every or (spacing if options.callback is None else 1)
        return min(n_steps + spacing, options.max_iter)

    def _confirm(self, exactness: ExactnessTest) -> None:
        """Test in full the one answer that the gap rests on."""
        try:
            exactness.confirm(exactness.latest)
        except EvaluationError as failure:
            raise self._error(failure) from failure.__cause__

    def play(self, measure: Callable[[Floats], float], tol: float) -> tuple[OptimizeResult, bool]:
        """Run until the answer's `measure` is within `tol`. Also tell if the callback ended it."""
        kernel, callback = self.kernel, self.options.callback
        slicer = _running.TimeSlicer(self._advance)
        stop, stopped = 0, False
        while True:
            try:
                while kernel.n_steps < stop:
                    slicer.advance(stop - kernel.n_steps)
                self.measured = measure(self.answer())
            except EvaluationError as failure:
                raise self._error(failure) from failure.__cause__
            self.history.add(stop, self.gap)
            if stop > 0 and callback is not None:
                stopped = _running.asks_to_stop(callback, self.state())
            ended = stopped or stop == self.options.max_iter
            if self.exactness is not None and (ended or (tol > 0 and self.gap <= tol)):
                self._confirm(self.exactness)
            if ended or (tol > 0 and self.gap <= tol):  # the test may have raised the gap
                return self._result(), stopped
            stop = self._next_check()

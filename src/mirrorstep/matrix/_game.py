"""Algorithm 3 of Majlesinasab's dissertation and its variants, for any oracle."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from .. import _running
from .._kernels.convex.oracles import Oracle, Regularised
from .._kernels.core.faults import Fault
from .._rules.averaging import averaging_rule
from .._rules.blocks import Blocks
from .._rules.schedules import CHUNK, Schedule
from .._utils.seeds import draw_seed
from .._utils.types import Floats
from ..steps import StepRule
from ._exactness import Evidence
from ._options import Options
from ._players import Players


class Game:
    """The state of one run. With `evidence`, its gaps hold only if the oracle is exact."""

    def __init__(
        self,
        players: Players,
        oracle: Oracle,
        rule: StepRule,
        options: Options,
        rng: np.random.Generator,
        evidence: Evidence | None = None,
    ) -> None:
        self.players, self.rule, self.options, self.evidence = players, rule, options, evidence
        self.oracle = (
            Regularised(oracle, options.regularization) if options.regularization else oracle
        )
        self.blocks = players.blocks if options.one_at_a_time else Blocks(1, None, len(players.x0))
        self.draws = np.array([draw_seed(rng) if options.one_at_a_time else 0], np.uint64)
        self.schedule = Schedule(rule, averaging_rule(options.average))
        self.kernel = players.kernel(self.blocks, self.schedule.average is not None)
        self.history, self.measured = _running.History("gap"), math.inf
        self._load()

    @property
    def gap(self) -> float:
        return self.measured if self.evidence is None else self.evidence.widen(self.measured)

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
        if self.evidence is not None and self.evidence.doubt:
            result.history["gap"][:] = math.inf  # the earlier gaps came from the same oracle
        return result

    def _error(self, fault: Fault) -> _running.StepError:
        self.measured = math.inf  # the gap of the current point is not known
        return _running.step_error(fault, self.kernel.n_steps, self._result())

    def _next_check(self) -> int:
        options, n_steps = self.options, self.kernel.n_steps
        # A check costs about as much as ten steps of every player.
        spacing = max(10 * self.blocks.count, int((_running.CHECK_SPACING - 1) * n_steps))
        spacing = options.check_every or (spacing if options.callback is None else 1)
        return min(n_steps + spacing, options.max_iter)

    def _confirm(self, evidence: Evidence) -> None:
        """Test in full the one answer that the gap rests on."""
        try:
            evidence.confirm(evidence.latest)
        except Fault as fault:
            raise self._error(fault) from fault.__cause__

    def play(self, measure: Callable[[Floats], float], tol: float) -> tuple[OptimizeResult, bool]:
        """Run until the answer's `measure` is within `tol`. Also tell if the callback ended it."""
        kernel, callback, pace = self.kernel, self.options.callback, _running.Pace(self._advance)
        stop, stopped = 0, False
        while True:
            try:
                while kernel.n_steps < stop:
                    pace.advance(stop - kernel.n_steps)
                self.measured = measure(self.answer())
            except Fault as fault:
                raise self._error(fault) from fault.__cause__
            self.history.add(stop, self.gap)
            if stop > 0 and callback is not None:
                stopped = _running.asks_to_stop(callback, self.state())
            ended = stopped or stop == self.options.max_iter
            if self.evidence is not None and (ended or (tol > 0 and self.gap <= tol)):
                self._confirm(self.evidence)
            if ended or (tol > 0 and self.gap <= tol):  # the test may have raised the gap
                return self._result(), stopped
            stop = self._next_check()

"""`minimize_sum`: matrix mirror descent with incremental subgradients (M-MDIS).

In each round the agents take turns. Each subtracts a multiple of its own term's subgradient from
the dual matrix Y, and sets X to exp(Y), scaled to the trace. `_best` keeps the answer and its gap.

Majlesinasab, "Mirror Descent Methods for Multi-agent Semidefinite Optimization Problems" (chapter 3
of the dissertation), Algorithm 2.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .. import _running, bounds, steps
from .._kernels.convex.oracles import PythonOracle
from .._kernels.core.faults import EvaluationError, call
from .._rules.averaging import AveragingRule, averaging_rule
from .._rules.schedules import CHUNK, Chunk, Schedule
from .._utils.checks import check_integer, check_number, check_per_block
from .._utils.types import Floats, Matrix
from ..geometry import VonNeumann
from ._best import BestPoint
from ._exactness import ExactnessTest, check_exact
from ._options import is_fixed_horizon
from ._players import Players
from ._status import conclude


def minimize_sum(
    subgradients: Sequence[Callable[[Matrix], ArrayLike]],
    x0: ArrayLike,
    *,
    objective: Callable[[Matrix], float] | None = None,
    exact: bool | None = None,
    trace: float | None = 1,
    at_most: bool = False,
    step: steps.StepRule | str | None = None,
    average: str | AveragingRule | None = None,
    gradient_bound: ArrayLike | None = None,
    tol: float = 0,
    max_iter: int = 1000,
    check_every: int = 1,
    callback: Callable[[OptimizeResult], object] | None = None,
) -> OptimizeResult:
    """Minimise a sum of convex functions f_i over positive semidefinite matrices.

    In each round the agents take turns, and each takes one step on its own f_i.

    Parameters
    ----------
    subgradients : list of callable
        `subgradients[i](X)` returns a Hermitian subgradient of f_i. Noisy ones give no gap.
    x0 : array_like
        A feasible matrix, real or complex.
    objective : callable, optional
        `objective(X)` returns the sum. With it, the answer is the best iterate checked. Without, it
        is the iterate or the average with the smallest gap; on the whole cone, the last iterate.
    exact : bool, optional
        True vouches that the subgradients have no noise, which the gap assumes. False says that
        they may have some, and makes the gap infinite. By default the run tests them: it asks each
        agent about 4,000 more times, and compares the answers with each other and with `objective`.
        Noise in fewer than one answer in a hundred can escape, above all without `objective`.
    trace : float or None, default=1
        The trace of X. None stands for the whole cone, where there is no gap.
    at_most : bool, default=False
        Whether the trace may also be smaller.
    step : mirrorstep.steps.StepRule or "fixed-horizon", optional
        The step of each round. "fixed-horizon" is the constant (3.23). By default a / sqrt(t + 1),
        with `a` from the subgradients' size at the start.
    average : str or callable, optional
        As in `minimize`: return this average of the iterates checked, instead of the best one.
    gradient_bound : float or sequence of float, optional
        For each agent, a bound on the spectral norm of its subgradients.
    tol : float, default=0
        Stop once `gap <= tol`, and warn if that is not reached. With 0, run `max_iter` rounds.
    max_iter : int, default=1000
        The most rounds.
    check_every : int, default=1
        The rounds between checks. A check asks every agent for one more subgradient, or for two
        unless `exact` is given.
    callback : callable, optional
        As in `minimize`. Its argument has `x`, `x_last`, `x_average`, `fun`, `nit` and `gap`.
        Unless `exact` is given, that gap has not been through the last test for noise.

    Returns
    -------
    scipy.optimize.OptimizeResult
        x, x_last, x_average, fun, nit
            The answer, the last iterate, the average, the objective at `x` or None, and the rounds.
        gap
            A proof that the objective at `x` is within this much of the minimum. With several
            agents and a kink at the solution, it can stay far above the true error. If the
            subgradients may be noisy it is infinite, here and in `history`, and `message` says why.
        history
            Arrays "step", "gap" and "time", and "objective" if there is one, for each check.
        bound
            `bounds.matrix_sum` if the run meets its conditions; else None.
        step
            The rule that was used.
        success, status, message
            As in SciPy. Success means that neither the callback nor a missed `tol` ended the run.

    Raises
    ------
    StepError
        If an agent or the objective raises or returns something unusable, or the iterate overflows.
    """
    tol, max_iter = check_number("tol", tol, allow_zero=True), check_integer("max_iter", max_iter)
    every = check_integer("check_every", check_every)
    _running.check_optional_functions(objective=objective, callback=callback)
    fixed = is_fixed_horizon(step)
    if trace is None and (tol or fixed):
        raise ValueError("tol and step='fixed-horizon' need a trace: the whole cone has no size")
    exact = check_exact(exact)
    if exact is False and tol:
        raise ValueError("with exact=False there is no gap to stop at: leave out tol")
    weighting = averaging_rule("linear" if average is None else average)
    agents = _Agents(subgradients, Players([x0], [VonNeumann(trace, at_most=at_most)], ["x0"]))
    sizes = gradient_bound
    if sizes is not None:
        sizes = check_per_block("gradient_bound", sizes, len(agents.functions))

    exactness = ExactnessTest(False if trace is None else exact, agents.variable, agents, objective)
    best = BestPoint(agents.variable, objective, exactness, average is not None, weighting is None)
    stopped = False
    try:
        rule = step if isinstance(step, steps.StepRule) else _rule(agents, sizes, fixed, max_iter)
        schedule = Schedule(rule, weighting)
        for t in range(max_iter + 1):
            if t % CHUNK == 0:
                chunk = schedule.chunk(t, np.zeros(min(max_iter + 1 - t, CHUNK), np.int64))
            if t % every == 0 or t == max_iter:
                x = agents.kernel.last()
                weight = 0 if chunk.weights is None else chunk.weights[t % CHUNK]
                best.check(t, x, None if exactness.noise_reason else agents.total(x), weight)
                if t > 0 and callback is not None:
                    stopped = _running.asks_to_stop(callback, best.state())
                ended = stopped or t == max_iter
                if ended or (tol > 0 and best.gap <= tol):
                    exactness.confirm(best.deciding_plane)
                if ended or (tol > 0 and best.gap <= tol):  # the test may have raised the gap
                    break
            agents.take_turns(chunk.steps[t % CHUNK])
    except EvaluationError as failure:
        if exactness.testing:  # the gap has not been confirmed
            best.gap_if_exact = math.inf
        error = _running.step_error(failure, agents.n_rounds, best.result(), "round {}")
        raise error from failure.__cause__

    result = best.result()
    result.update(step=rule, bound=None)
    advice = "Raise max_iter, or try another step."
    if exactness.refuted:
        advice = (
            f"There is no gap, because {exactness.noise_reason}. If these are subgradients of a "
            "convex objective, with no error but rounding, pass exact=True."
        )
    conclude(result, tol, stopped, "round", advice)
    if exactness.refuted and not tol:
        result.message += f" {advice}"
    every_iterate = objective is not None and average is None and every == 1
    if fixed and every_iterate and sizes is not None and result.nit == max_iter:
        result.bound = _bound(agents, sizes)
    return result


class _Agents:
    """The user's subgradients on packed points, and the kernel that they take turns to advance."""

    def __init__(self, subgradients: Any, variable: Players) -> None:
        listed = isinstance(subgradients, Sequence) and len(subgradients) > 0
        if not listed:
            raise ValueError(f"subgradients must be a list of functions, got {subgradients!r}")
        for i, function in enumerate(subgradients):
            _running.check_function(f"agent {i}'s subgradient", function)
        self.functions, self.variable = list(subgradients), variable
        self.kernel = variable.kernel(variable.blocks, False)
        self.oracle = PythonOracle(False, self._next_turn, None)
        self.constants = variable.sets[0].constants(variable.unpack(variable.x0)[0])

    @property
    def n_rounds(self) -> int:
        return self.kernel.n_steps // len(self.functions)

    def ask(self, i: int, x: Floats) -> Floats:
        return self._pack(i, self._reply(i, self.variable.packers[0].unpack(x)))

    def _reply(self, i: int, X: Matrix) -> Any:
        return call(f"agent {i}", self.functions[i], X)

    def _pack(self, i: int, reply: Any) -> Floats:
        return self.variable.packers[0].pack(f"agent {i}'s subgradient", reply, is_gradient=True)

    def replies(self, matrices: list[Matrix]) -> list[Any]:
        # Agents may write to their argument, and may share the array that they return.
        return [copy.copy(self._reply(i, matrices[0].copy())) for i in range(len(self.functions))]

    def combine(self, replies: list[Any]) -> Floats:
        total = np.zeros(len(self.variable.x0))
        for i, reply in enumerate(replies):
            total += self._pack(i, reply)
        return total

    def total(self, x: Floats) -> tuple[Floats, float]:
        """Return the sum of all subgradients, and the sum of their Frobenius norms."""
        total, size = np.zeros(len(x)), 0.0
        for i in range(len(self.functions)):
            gradient = self.ask(i, x)
            total += gradient
            size += float(np.hypot.reduce(gradient))
        return total, size

    def _next_turn(self, x: Floats, rng: None) -> Floats:
        return self.ask(self.kernel.n_steps % len(self.functions), x)

    def take_turns(self, step: float) -> None:
        count = len(self.functions)
        self.kernel.load(np.zeros(count, np.int64), Chunk(np.full(count, step), None, None))
        self.kernel.advance(self.oracle, count)


def _rule(agents: _Agents, sizes: Floats | None, fixed: bool, n_rounds: int) -> steps.StepRule:
    variable = agents.variable
    if sizes is None:
        answers = (agents.ask(i, variable.x0) for i in range(len(agents.functions)))
        sizes = np.array([variable.norms(answer)[0] for answer in answers])
    trace, total = variable.sets[0].trace, float(sizes.sum()) or 1
    if trace is None:  # a first round multiplies X by e at the most
        return steps.InverseSqrt(1 / total)
    extent = (agents.constants.divergence_bound or trace) / trace
    if fixed:
        return steps.Constant(math.sqrt(extent / ((variable.orders[0] + 1) * n_rounds)) / total)
    return steps.InverseSqrt(math.sqrt(2 * extent) / total)


def _bound(agents: _Agents, sizes: Floats) -> bounds.Bound:
    return bounds.matrix_sum(
        gradient_bound=sizes,
        size=int(agents.variable.orders[0]),
        trace=agents.constants.norm_bound,
        divergence_bound=agents.constants.divergence_bound,
    )

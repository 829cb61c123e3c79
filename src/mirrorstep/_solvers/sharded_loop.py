"""The training loop: each problem is a run, and one pass over the shards serves several."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from .._fitting.options import Options
from .._models.checkpoint import Standing
from .._objective.duality import Primal
from .._shards.certificate import certify
from .._shards.jobs import Asking, PullsLost, Shards
from .._shards.problem import Goal, Sizes
from .history import Record
from .newton.sharded import NewtonSolver
from .sdca.sharded import DualSolver
from .sharded import Solver
from .sharded_auto import NARROW, WIDEST, Watch, newton_for, runs_at_once

# Whatever a solver estimates, it is checked whenever its epochs have grown by this factor.
CHECK_SPACING = 2


@dataclass
class Run:
    """One problem. All that is here outlives a solver, and the loss of the pulls."""

    shards: Shards
    goal: Goal
    sizes: Sizes
    options: Options
    rng: np.random.Generator
    report: Callable[[float, Record], None]
    started: float
    springs: float | None = None  # their stiffness, once Newton's method has begun
    best: Primal | None = None
    bound: float = -math.inf
    converged: bool = False
    records: list[Record] = field(default_factory=list)

    def begin(self, method: str, standing: Standing, warm: bool) -> None:
        self.coef, self.intercept, self.epochs, memory = standing
        self.method, had_hessian = method, False
        if np.shape(memory.get("newton", ())) == (2,):
            self.springs, had_hessian = memory["newton"].tolist()
        # Dual ascent can make little of weights without their pulls.
        if (warm or self.springs is not None) and self.options.solver != "dual":
            self.method = newton_for(self.goal, WIDEST if had_hessian else NARROW)

    def memory(self) -> dict[str, Any]:
        """Return what `begin` needs, beside the weights and the pulls."""
        return {} if self.springs is None else {"newton": [self.springs, self.method == "hessian"]}

    @property
    def answer(self) -> Primal:
        if self.best is None or math.isinf(self.best.objective):
            raise ValueError("the weights overflowed: X, y and alpha are too extreme for float64")
        return self.best

    def _solver(self) -> Solver:
        start = self.goal, self.sizes, self.coef, self.intercept
        if self.method == "dual":
            return DualSolver(*start, self.rng)
        exact = self.method == "hessian"
        return NewtonSolver(*start, self.springs, exact, self.options.stopping.tol)

    def steps(self) -> Asking[None]:
        stopping, solver = self.options.stopping, self._solver()
        yield from solver.open()
        first, watch = self.epochs, Watch(self.method, self.options, self.goal, self.sizes)
        next_check, wariness = first + (2 if self.shards.in_turn else 8), 1.0
        due = not self.records or self.epochs >= stopping.max_epochs
        while True:
            if due:
                gap = yield from self._check(solver)
                ended = self.converged or solver.finished
                if self.epochs >= stopping.max_epochs or (ended and stopping.tol > 0):
                    self.converged |= solver.finished and not self.goal.penalised
                    return
                if 0 < solver.estimate < gap < math.inf:
                    wariness = gap / solver.estimate
                next_check = max(first + CHECK_SPACING * (self.epochs - first), next_check)
                if successor := watch.successor(self.epochs, gap):
                    self.coef, self.intercept = self.answer.coef, self.answer.intercept
                    self.method, self.springs = successor, None
                    return (yield from self.steps())
            yield from solver.advance()
            self.epochs += 1
            self.coef, self.intercept, _, self.springs = solver.candidate()
            self.report(self.epochs, self.records[-1])
            hopeful = wariness * solver.estimate <= stopping.tol or solver.finished
            due = (
                (hopeful and stopping.tol > 0)
                or self.epochs in (next_check, stopping.max_epochs)
                or self.epochs % (stopping.check_every or math.inf) == 0
            )

    def _check(self, solver: Solver) -> Asking[float]:
        """Record a check, and return the candidate's own relative gap."""
        primal, bound = yield from certify(self.goal, solver.candidate())
        best = primal if self.best is None or primal.beats(self.best) else self.best
        self.best, self.bound = best, max(self.bound, bound)
        seconds = time.perf_counter() - self.started
        record = Record(self.epochs, best.objective, best.gap(self.bound), seconds)
        if not self.records and self.epochs:
            self.records.append(record._replace(epoch=0))
        self.records.append(record)
        self.report(self.epochs, record)
        self.converged = best.within(self.bound, self.options.stopping.tol, self.sizes.usual_loss)
        return primal.gap(bound) / (primal.objective or 1)


def train(shards: Shards, runs: Sequence[Run], after_epoch: Callable[[], None]) -> None:
    """Take each run to its end."""
    most, waiting = runs_at_once(runs[0].goal.n_features, runs[0].method), iter(range(len(runs)))
    active: dict[int, Asking[None]] = {}
    results: dict[int, Any] = {}
    epochs = 0
    while True:
        jobs = {}
        for k, steps in list(active.items()):
            try:
                jobs[k] = steps.send(results.get(k))
            except StopIteration:
                del active[k]
        for k in islice(waiting, most - len(active)):
            active[k] = runs[k].steps()
            jobs[k] = next(active[k])
        if not jobs:
            return
        if epochs < (epochs := sum(run.epochs for run in runs)):
            after_epoch()
        try:
            results = shards.run(jobs)
        except PullsLost:
            active, results = {k: runs[k].steps() for k in active}, {}

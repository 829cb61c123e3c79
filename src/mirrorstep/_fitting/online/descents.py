"""The papers' methods from batch to batch: a descent for each group of classes."""

import threading
from itertools import accumulate, chain

import numpy as np

from ..._models.schema import SolverState
from ..._objective.penalties import Penalty
from ..._solvers.mirror_descent.batch import BatchProblems
from ..._solvers.mirror_descent.smd import MirrorDescent
from ..._utils.threads import in_threads, stop_if_abandoned
from ..._utils.types import Floats, Integers
from ..in_memory import FitContext
from ..one_vs_rest import form_groups
from ..request import Start

# Products of a few numbers below this, and their sums, are far from overflowing.
MODERATE = 1e50


class GroupedDescents:
    def __init__(self, context: FitContext, penalty: Penalty, start: Start | None) -> None:
        self.name, self.grouping = context.options.solver, _grouping(context, penalty)
        self.n_threads = len(context.thread_stats)
        self.descents: list[MirrorDescent] = context.in_groups(
            lambda group: group.descents, penalty, start
        )
        # A thread that is abandoned is not waited for, but must stop before its steps are undone.
        self.locks = [threading.Lock() for _ in self.descents]

    def suits(self, context: FitContext, penalty: Penalty) -> bool:
        """Classes are grouped only for a batch with more entries than columns, which thus pays for
        the regrouping before it and after it.
        """
        return (self.grouping, self.n_threads) == (
            _grouping(context, penalty),
            len(context.thread_stats),
        )

    def states(self) -> list[SolverState]:
        return list(chain.from_iterable(descent.current_states() for descent in self.descents))

    def answer(self, columns: Integers | None = None) -> tuple[Floats, Floats]:
        """Return each problem's weights, of all columns or of these, and their intercepts."""
        coefs, intercepts = zip(*(each.answer(columns) for each in self.descents), strict=True)
        return np.concatenate(coefs), np.concatenate(intercepts)

    def begin(self, problems: BatchProblems) -> None:
        """Prepare to `undo` a batch."""
        self._before = self.descents
        for descent in self.descents:
            self._columns = descent.weights.begin(problems.rows)

    def undo(self) -> None:
        self.descents = self._before
        for descent, lock in zip(self.descents, self.locks, strict=True):
            with lock:
                descent.weights.undo()

    def learn(self, problems: BatchProblems, importance: float) -> bool:
        """Take a step for each row that has weight. A mean row has `importance`.

        Return whether the weights, and the objective on this batch, are surely finite.
        """
        before = self.descents
        firsts = [0, *accumulate(descent.n_outputs for descent in before)]

        def take_epoch(k: int, thread: int) -> MirrorDescent:
            outputs = range(firsts[k], firsts[k + 1])
            descent = before[k].on_batch([problems.problem(output) for output in outputs])
            descent.relative_weights *= importance
            while descent.n_taken < len(descent.weighted):
                with self.locks[k]:
                    stop_if_abandoned()
                    descent.take(descent.next_count(descent.n_taken, len(descent.weighted)))
            descent.drop_rows()
            return descent

        self.descents = in_threads(take_epoch, len(before), self.n_threads)
        parts = *self.answer(self._columns), problems.rows.norm_bounds
        return all(np.abs(part).max(initial=0) < MODERATE for part in parts)


def _grouping(context: FitContext, penalty: Penalty) -> list[range]:
    problem, n_problems = context.problem(0, penalty), context.targets.n_problems
    return form_groups(context.options, problem, context.stats, n_problems)

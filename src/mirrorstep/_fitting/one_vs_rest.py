"""Classes that are trained together, so that a pass over X serves them all; and their solvers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import numpy as np

from .._kernels.core import multivector
from .._kernels.core.rows import Rows
from .._models.checkpoint import Snapshot
from .._models.schema import DUAL_COEF
from .._objective.penalties import Penalty
from .._objective.problem import Problem
from .._objective.products import batching_pays, split_evenly
from .._objective.statistics import MemoryStats
from .._objective.targets import Targets
from .._solvers.auto import first_solver, sdca_solver
from .._solvers.base import Solver
from .._solvers.mirror_descent.sbda import BlockDualAveraging
from .._solvers.mirror_descent.smd import MirrorDescent
from .._solvers.mirror_descent.solver import MirrorDescentSolver, first_deferred_epoch
from .._solvers.newton.solver import NewtonSolver
from .._solvers.sdca.batched import BatchedPlan, BatchedStart
from .._solvers.warm_start import WarmStart
from .._utils.cached import cached
from .._utils.seeds import draw_seed
from .._utils.threads import in_threads
from .options import Options
from .request import Start

T = TypeVar("T")
# While its group is trained, a class holds about this many bytes for each row and each feature: if
# it has a solver of its own, and in batched sweeps.
SOLVER_BYTES, BATCHED_BYTES = (112, 48), (48, 16)
# The groups in training may take as many bytes as X has, or this many.
SPARE_BYTES = 1 << 28
# A smaller group saves too little time for that memory.
FEWEST_CLASSES = 4


@dataclass
class OutputProblems:
    """The problems of all the classes, labels or targets, on the same rows."""

    rows: Rows
    targets: Targets
    options: Options
    rng: np.random.Generator

    def __post_init__(self) -> None:
        options, targets = self.options, self.targets
        self.threads_a_problem = options.n_threads if targets.n_problems == 1 else 1
        data = self.rows, targets.row_weights, options.fit_intercept, self.threads_a_problem
        # One for each thread, since solvers write to their caches.
        n_threads = min(options.n_threads, targets.n_problems)
        self.thread_stats = [MemoryStats(*data) for _ in range(n_threads)]
        self.stats = self.thread_stats[0]

    def problem(self, k: int, penalty: Penalty) -> Problem:
        options, targets = self.options, self.targets
        spec = options.loss, penalty, options.fit_intercept, targets.stats_of(k)
        data = self.rows, targets.of_problem(k), targets.row_weights
        return Problem(*spec, *data, self.threads_a_problem)

    def has_one_side(self, k: int) -> bool:
        """Whether an intercept alone fits problem k, since one of its two sides has no weight."""
        options = self.options
        return options.classify and options.fit_intercept and min(self.targets.sides(k)) == 0

    def in_groups(
        self, work: Callable[["ClassGroup"], list[T]], penalty: Penalty, start: Start | None
    ) -> list[T]:
        """Share out the groups of classes among the threads, and return each class's result."""
        n_problems, first = self.targets.n_problems, self.problem(0, penalty)
        seeds = [draw_seed(self.rng) for _ in range(n_problems)]
        groups = form_groups(self.options, first, self.stats, n_problems)

        def work_on(number: int, thread: int) -> list[T]:
            classes, stats = groups[number], self.thread_stats[thread]
            problems = [self.problem(k, penalty) if k else first for k in classes]
            known = start if start and start.covers(classes) else None
            return work(ClassGroup(classes, problems, stats, self.options, seeds, known))

        return list(chain.from_iterable(in_threads(work_on, len(groups), len(self.thread_stats))))


def _largest_groups(rows: Rows, count: int, n_threads: int, sizes: tuple[int, int]) -> list[range]:
    n_threads, each = min(n_threads, count), sizes[0] * rows.n_rows + sizes[1] * rows.n_features
    most = min(max(12 * rows.n_entries, SPARE_BYTES) // (each * n_threads), multivector.MAX_WIDTH)
    return split_evenly(count, max(most, 1), n_threads)


def form_batches(
    data: OutputProblems, problem: Problem, outputs: Sequence[int]
) -> tuple[BatchedPlan | None, list[list[int]]]:
    """Divide the outputs for batched sweeps, if those pay.

    Outputs that are about as rare go together, since they skip the same rows and end together.
    """
    options, stats = data.options, data.stats
    if len(outputs) < FEWEST_CLASSES or not options.classify:
        return None, []
    parts = _largest_groups(data.rows, len(outputs), options.n_threads, BATCHED_BYTES)
    if len(parts[0]) < FEWEST_CLASSES or first_solver(options.solver, problem, stats) != "dual":
        return None, []
    ordered = sorted(outputs, key=lambda k: min(data.targets.sides(k)))
    batches = [ordered[part.start : part.stop] for part in parts]
    return BatchedPlan.of(problem, stats, len(outputs)), batches


def form_groups(
    options: Options, problem: Problem, stats: MemoryStats, n_classes: int
) -> list[range]:
    """Return the classes of each group: as many groups for each thread, and as few as can be."""
    rows = problem.rows
    groups = _largest_groups(rows, n_classes, options.n_threads, SOLVER_BYTES)
    pays = len(groups[0]) >= FEWEST_CLASSES and batching_pays(rows, len(groups[0]))
    solver = first_solver(options.solver, problem, stats) if pays else None
    # Mirror descent gives a group one step size, and a regression's depends on its own targets.
    if solver == "dual" or (solver in ("smd", "sbda") and problem.target_stats is None):
        return groups
    return split_evenly(n_classes, 1)


@dataclass
class ClassGroup:
    """An output is a class's place in `classes` and in `problems`."""

    classes: Sequence[int]
    problems: Sequence[Problem]
    stats: MemoryStats
    options: Options
    seeds: Sequence[int]  # of all classes
    start: Start | None

    def first_solver(self, output: int) -> str:
        return first_solver(self.options.solver, self.problems[output], self.stats)

    def solver(
        self, output: int, start: WarmStart | BatchedStart | None, keeps_state: bool
    ) -> Solver:
        problem, options, name = self.problems[output], self.options, self.first_solver(output)
        rest = options.stopping.tol, self.seeds[self.classes[output]]
        if name == "dual" or isinstance(start, BatchedStart):
            return sdca_solver(options.solver, problem, self.stats, start, *rest)
        if name == "newton":
            return NewtonSolver(problem, self.stats, start, *rest)
        defer_from = first_deferred_epoch(options.stopping, keeps_state)
        if len(self.descents) == 1:
            return MirrorDescentSolver(problem, self.descents[0], output, defer_from)
        return MirrorDescentSolver(problem, self.descents[output], 0, defer_from)

    def snapshots(self, output: int, solver: Solver, epochs: int) -> dict[int, Snapshot]:
        """Return, by class, how far this output has come, and any that took their steps with it."""
        solvers = {output: solver}
        if isinstance(solver, MirrorDescentSolver) and len(self.descents) == 1:
            descent = solver.descent
            if solver.n_taken < descent.n_taken:  # another output is leading
                return {}
            solvers = {
                k: MirrorDescentSolver(x, descent, k, 0) for k, x in enumerate(self.problems)
            }
        snapshots = {}
        for output, solver in solvers.items():
            coef, intercept, dual_coef = solver.candidate()
            state = {
                **solver.state(),
                **({} if dual_coef is None else {DUAL_COEF: dual_coef.copy()}),
            }
            snapshots[self.classes[output]] = Snapshot(coef, intercept, epochs, state)
        return snapshots

    @cached
    def descents(self) -> list[MirrorDescent]:
        """One for all outputs; or one for each, if they go on from states that are out of step."""
        if together := self._descent(range(len(self.problems))):
            return [together]
        alone = (self._descent(range(output, output + 1)) for output in range(len(self.problems)))
        return list(filter(None, alone))

    def _descent(self, outputs: range) -> MirrorDescent | None:
        problems, start = [self.problems[output] for output in outputs], self.start
        kind = BlockDualAveraging if self.options.solver == "sbda" else MirrorDescent
        # All classes draw alike, so that their states stay in step however they are grouped.
        descent = kind(
            problems, self.options.descent_settings(self.stats.n_features), self.seeds[0]
        )
        if start is None:
            return descent
        classes = list(self.classes[outputs.start : outputs.stop])
        coef, states = (
            np.array([start.coef_of(k) for k in classes]),
            [*map(start.state_of, classes)],
        )
        if descent.restore(states, coef):
            return descent
        if len(states) > 1 and any(state.keys() - {DUAL_COEF} for state in states):
            return None
        n_steps = int(start.samples_seen.n_rows) or self.stats.n_weighted
        descent.start_from(coef, start.intercept[classes], n_steps)
        return descent

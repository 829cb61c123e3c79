"""Classes that are trained together, so that a pass over X serves them all; and their solvers."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._kernels.core import multivector
from .._models.checkpoint import Snapshot
from .._models.schema import DUAL_COEF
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
from .._solvers.sdca.batched import BatchedStart, batched_sweeps_pay, sweep_together
from .._solvers.warm_start import WarmStart
from .._utils.cached import cached
from .options import Options
from .request import Start

# While its group is trained, a class holds about this many numbers for each row and each feature.
NUMBERS_A_ROW, NUMBERS_A_FEATURE = 14, 6
# The groups in training may take as many bytes as X has, or this many.
SPARE_BYTES = 1 << 28
# A smaller group saves too little time for that memory.
FEWEST_CLASSES = 4


def form_groups(
    options: Options, problem: Problem, stats: MemoryStats, n_classes: int
) -> list[range]:
    """Return the classes of each group: as many groups for each thread, and as few as can be."""
    rows, n_threads = problem.rows, min(options.n_threads, n_classes)
    each = 8 * (NUMBERS_A_ROW * rows.n_rows + NUMBERS_A_FEATURE * rows.n_features)
    most = min(max(12 * rows.n_entries, SPARE_BYTES) // (each * n_threads), multivector.MAX_WIDTH)
    groups = split_evenly(n_classes, max(most, 1), n_threads)
    pays = len(groups[0]) >= FEWEST_CLASSES and batching_pays(rows, len(groups[0]))
    solver = first_solver(options.solver, problem, stats) if pays else None
    # Mirror descent gives a group one step size, and a regression's depends on its own targets.
    if solver == "dual" or (solver in ("smd", "sbda") and problem.target_stats is None):
        return groups
    return split_evenly(n_classes, 1)


@dataclass
class ClassGroup:
    """An output is a class's place in `classes` and in `problems`."""

    classes: range
    problems: Sequence[Problem]
    targets: Targets
    stats: MemoryStats
    options: Options
    seeds: Sequence[int]  # of all classes
    start: Start | None

    def first_solver(self, output: int) -> str:
        return first_solver(self.options.solver, self.problems[output], self.stats)

    def solver(self, output: int, start: WarmStart | None, keeps_state: bool) -> Solver:
        problem, options, name = self.problems[output], self.options, self.first_solver(output)
        rest = options.stopping.tol, self.seeds[self.classes[output]]
        if name == "newton":
            return NewtonSolver(problem, self.stats, start, *rest)
        if name == "dual":
            begun = self._batched_starts.pop(output, start)
            return sdca_solver(options.solver, problem, self.stats, begun, *rest)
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
    def _batched_starts(self) -> dict[int, BatchedStart]:
        problem, classes = self.problems[0], self.classes
        if self.start is not None or self.targets.multi_output:
            return {}
        if not batched_sweeps_pay(problem, self.stats, len(classes)):
            return {}
        settings = self.options.stopping, self.seeds[classes.start]
        return dict(
            enumerate(sweep_together(problem, self.stats, self.targets.values, classes, *settings))
        )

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
        classes = self.classes[outputs.start : outputs.stop]
        part, states = slice(classes.start, classes.stop), [start.state_of(k) for k in classes]
        if descent.restore(states, start.coef[part]):
            return descent
        if len(states) > 1 and any(state.keys() - {DUAL_COEF} for state in states):
            return None
        n_steps = int(start.samples_seen.n_rows) or self.stats.n_weighted
        descent.start_from(start.coef[part], start.intercept[part], n_steps)
        return descent

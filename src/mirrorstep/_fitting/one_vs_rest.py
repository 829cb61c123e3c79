"""Classes that are trained together, so that a pass over X serves them all; and their solvers."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._kernels.core import multivector as lanes
from .._models.checkpoint import Standing
from .._objective.problem import Point, Problem
from .._objective.products import lanes_pay, split_evenly
from .._objective.statistics import Survey
from .._objective.targets import Labels
from .._solvers.auto import WatchedDualSolver, starts_with_newton
from .._solvers.loop import Solver, State
from .._solvers.mirror_descent.sbda import DualAveraging
from .._solvers.mirror_descent.smd import Descent, PrimalSolver, first_deferred_epoch
from .._solvers.newton.solver import NewtonSolver
from .._solvers.sdca.batched import Lead, joint_sweeps_pay, sweep_jointly
from .._solvers.sdca.solver import DualSolver
from .._solvers.warm_start import Opening
from .._utils.cached import cached
from .._utils.types import Floats
from .options import Options

# While its group is trained, a class holds about this many numbers for each row and each feature.
NUMBERS_A_ROW, NUMBERS_A_FEATURE = 14, 6
# The groups in training may take as many bytes as X has, or this many.
SPARE_BYTES = 1 << 28
# A smaller group saves too little time for that memory.
FEWEST_CLASSES = 4


@dataclass(frozen=True)
class Start:
    """A model to go on from, and what else is known of how it came about."""

    coef: Floats  # a row for each problem
    intercept: Floats
    # For each problem, perhaps its "pulls" and the state of a primal solver. May be empty.
    memory: Sequence[State] = ()
    n_seen: float = 0  # the rows behind it
    mean_weight: float = 0  # of those rows
    epochs: Sequence[int] = ()  # that each problem has run, if this is a checkpoint

    def epochs_of(self, k: int) -> int:
        return self.epochs[k] if self.epochs else 0

    def covers(self, problems: Sequence[int]) -> bool:
        """A checkpoint may have nothing yet for some problems, which then start cold."""
        return not self.epochs or any(self.epochs[k] or self.coef[k].any() for k in problems)

    def memory_of(self, k: int) -> State:
        return self.memory[k] if self.memory else {}

    def point(self, k: int, n_rows: int) -> Point:
        pulls = self.memory_of(k).get("pulls")
        known = pulls is not None and pulls.shape == (n_rows,)
        return Point(self.coef[k].copy(), float(self.intercept[k]), pulls if known else None)


def first_solver(options: Options, problem: Problem, survey: Survey) -> str:
    if options.solver != "auto":
        return options.solver
    return "newton" if starts_with_newton(problem, survey) else "dual"


def form_groups(options: Options, problem: Problem, survey: Survey, n_classes: int) -> list[range]:
    """Return the classes of each group: as many groups for each thread, and as few as can be."""
    rows, n_threads = problem.rows, min(options.n_threads, n_classes)
    each = 8 * (NUMBERS_A_ROW * rows.n_rows + NUMBERS_A_FEATURE * rows.n_features)
    most = min(max(12 * rows.n_entries, SPARE_BYTES) // (each * n_threads), lanes.MOST)
    groups = split_evenly(n_classes, max(most, 1), n_threads)
    pays = len(groups[0]) >= FEWEST_CLASSES and lanes_pay(rows, len(groups[0]))
    if pays and first_solver(options, problem, survey) != "newton":
        return groups
    return split_evenly(n_classes, 1)


@dataclass
class Group:
    """A lane is a class's place in `classes` and in `problems`."""

    classes: range
    problems: Sequence[Problem]
    labels: Labels
    survey: Survey
    options: Options
    seeds: Sequence[int]  # of all classes
    start: Start | None

    def solver(self, lane: int, remember: bool, opening: Opening | None) -> Solver:
        problem, survey, options = self.problems[lane], self.survey, self.options
        name = first_solver(options, problem, survey)
        rest = options.stopping.tol, self.seeds[self.classes[lane]]
        if name == "newton":
            return NewtonSolver(problem, survey, opening, *rest)
        if name == "dual":
            kind = WatchedDualSolver if options.solver == "auto" else DualSolver
            return kind(problem, survey, self._leads.pop(lane, opening), *rest)
        defer_from = first_deferred_epoch(options.stopping, remember)
        if len(self.descents) == 1:
            return PrimalSolver(self.descents[0], lane, defer_from)
        return PrimalSolver(self.descents[lane], 0, defer_from)

    def standings(self, lane: int, solver: Solver, epochs: int) -> dict[int, Standing]:
        """Return, by class, how far this lane has come, and any that took their steps with it."""
        solvers = {lane: solver}
        if isinstance(solver, PrimalSolver) and len(self.descents) == 1:
            descent = solver.descent
            if solver.n_taken < descent.n_taken:  # another lane is leading
                return {}
            solvers = {k: PrimalSolver(descent, k, 0) for k in range(len(self.classes))}
        standings = {}
        for lane, solver in solvers.items():
            coef, intercept, pulls = solver.candidate()
            memory = {**solver.state(), **({} if pulls is None else {"pulls": pulls.copy()})}
            standings[self.classes[lane]] = Standing(coef, intercept, epochs, memory)
        return standings

    @cached
    def _leads(self) -> dict[int, Lead]:
        problem, classes = self.problems[0], self.classes
        if self.start is not None or not joint_sweeps_pay(problem, self.survey, len(classes)):
            return {}
        settings = self.options.stopping, self.seeds[classes.start]
        leads = sweep_jointly(problem, self.survey, self.labels.values, classes, *settings)
        return dict(enumerate(leads))

    @cached
    def descents(self) -> list[Descent]:
        """One for all lanes; or one for each, if they go on from states that are out of step."""
        if together := self._descent(range(len(self.problems))):
            return [together]
        alone = (self._descent(range(lane, lane + 1)) for lane in range(len(self.problems)))
        return list(filter(None, alone))

    def _descent(self, chosen: range) -> Descent | None:
        problems, start = [self.problems[lane] for lane in chosen], self.start
        kind = DualAveraging if self.options.solver == "sbda" else Descent
        # All classes draw alike, so that their states stay in step however they are grouped.
        descent = kind(problems, self.options.settings(problems[0].rows.n_features), self.seeds[0])
        if start is None:
            return descent
        classes = self.classes[chosen.start : chosen.stop]
        part, states = slice(classes.start, classes.stop), [start.memory_of(k) for k in classes]
        if descent.restore(states, start.coef[part]):
            return descent
        if len(states) > 1 and any("method" in state for state in states):
            return None
        n_steps = int(start.n_seen) or self.survey.n_weighted
        descent.start_from(start.coef[part], start.intercept[part], n_steps)
        return descent

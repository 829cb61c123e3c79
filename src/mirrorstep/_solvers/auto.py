"""Which solver a problem begins with, and which may take over: SDCA while it is quick, and
otherwise Newton's method. `switching.py` decides when.

Costs are in epochs of the solver that is running.
"""

import numpy as np

from .._models.checkpoint import Snapshot
from .._models.schema import SHARDED_NEWTON
from .._objective.duality import Check
from .._objective.linalg import dense_cost
from .._objective.losses import SQUARED_ERROR
from .._objective.problem import Problem, ProblemSpec
from .._objective.statistics import DataStats, MemoryStats
from .._shards.problem import ShardedSpec
from .._shards.statistics import ShardedStats
from .base import Solver
from .mirror_descent.solver import MirrorDescentSolver
from .newton.lbfgs import count_pairs
from .newton.sharded import ShardedNewtonSolver
from .newton.solver import NewtonSolver
from .sdca.batched import BatchedStart
from .sdca.sharded import ShardedSdcaSolver
from .sdca.solver import SdcaSolver
from .sharded import ShardedSolver
from .switching import Rival
from .warm_start import WarmStart

# By the estimators' parameter `solver`. Each declares the losses and penalties that it supports.
SOLVERS: dict[str, type[Solver]] = {
    "dual": SdcaSolver,
    "newton": NewtonSolver,
    "smd": MirrorDescentSolver,
    "sbda": MirrorDescentSolver,
}

# The usual number of steps, for a smooth loss and for one with kinks.
NEWTON_STEPS, LBFGS_STEPS = (8, 40), (60, 400)
# Newton's usual passes over X in a step: beside the linear solve, and within an iterative one.
STEP_PASSES, SOLVE_PASSES = 2, 20
# SDCA seldom needs fewer epochs than this, checks included.
FEW_EPOCHS = 6
# A factorisation that costs less than this takes no longer than Python's own overhead.
NEGLIGIBLE_COST = 1e6
# On shards, a Hessian of up to this many features (64 kB) takes less time to send than a task does
# to start. One of up to the second number (17 MB) is the last resort.
SMALL_HESSIAN, LARGEST_HESSIAN = 128, 2048
# The runs that share a pass over shards may take this many bytes between them, at about this many
# vectors of the model's size for each, beside what Newton's method keeps.
SPARE_BYTES, WORKING_VECTORS = 1 << 28, 16


def newton_cost(spec: ProblemSpec, stats: DataStats) -> float:
    """Guess what Newton's method would cost in memory."""
    smooth, epoch = spec.loss.smooth, 2 * stats.n_entries + 30 * stats.n_rows
    active = 1 if smooth else 0.25  # the part of the rows that have any curvature
    solve = min(dense_cost(active * stats.n_rows, stats.n_features) / epoch, active * SOLVE_PASSES)
    if spec.loss == SQUARED_ERROR and solve < SOLVE_PASSES:
        return 2 * STEP_PASSES + solve  # one exact step
    return NEWTON_STEPS[not smooth] * (STEP_PASSES + solve)


def first_solver(requested: str, problem: Problem, stats: MemoryStats) -> str:
    """Return the name of the solver that a problem in memory begins with."""
    if requested != "auto":
        return requested
    loss, penalty, cost = problem.loss, problem.penalty, newton_cost(problem, stats)
    if not SdcaSolver.supports(loss, penalty) or (penalty.l1 > 0 and loss.smooth):
        return "newton"
    small = loss.smooth and dense_cost(stats.n_rows, stats.n_features) < NEGLIGIBLE_COST
    if cost < FEW_EPOCHS or small:
        return "newton"  # it is about as quick, and gives more digits
    # With more rows than columns, SDCA's epochs grow with the condition number.
    tall = stats.n_weighted > 4 * stats.n_features
    return "newton" if tall and 5 * problem.condition_over_n(stats) > cost else "dual"


def sdca_solver(
    requested: str,
    problem: Problem,
    stats: MemoryStats,
    start: WarmStart | BatchedStart | None,
    tol: float,
    seed: int,
) -> Solver:
    def newton(latest: Check, best: Check) -> Solver:
        return NewtonSolver(problem, stats, WarmStart.at(latest), tol, seed)

    solver = SdcaSolver(problem, stats, start, tol, seed)
    if requested == "auto":
        solver.rival = Rival(newton_cost(problem, stats), newton, problem.null_loss)
    return solver


class ShardedPlan:
    """The choice of method on shards: "sdca", or Newton's with "lbfgs" or the "hessian"."""

    def __init__(
        self, requested: str, spec: ShardedSpec, stats: ShardedStats, sequential: bool, tol: float
    ) -> None:
        self.requested, self.spec, self.stats, self.tol = requested, spec, stats, tol
        self.first_method = newton = self._newton(SMALL_HESSIAN)
        # Shards in parallel slow SDCA down, the more the less they are alike.
        possible = (
            requested == "auto" and sequential and SdcaSolver.supports(spec.loss, spec.penalty)
        )
        if requested == "dual" or (
            possible and (newton == "lbfgs" or spec.condition_over_n(stats) < 1)
        ):
            self.first_method = "sdca"

    def _newton(self, largest_hessian: int) -> str:
        return "hessian" if self.spec.n_features <= largest_hessian else "lbfgs"

    @property
    def runs_at_once(self) -> int:
        width, n_vectors = self.spec.n_features, WORKING_VECTORS
        if self.first_method == "lbfgs":
            n_vectors += 2 * count_pairs(width)
        if SMALL_HESSIAN < width <= LARGEST_HESSIAN:  # any run may come to need a Hessian
            n_vectors += width
        return max(SPARE_BYTES // (8 * width * n_vectors), 1)

    def solver(self, start: Snapshot, warm: bool, rng: np.random.Generator) -> ShardedSolver:
        method, mu, had_hessian = self.first_method, None, 0.0
        if np.shape(state := start.state.get(SHARDED_NEWTON, ())) == (2,):
            mu, had_hessian = map(float, state)
        # SDCA can make little of weights without their dual variables.
        if (warm or mu is not None) and self.requested != "dual":
            method = self._newton(LARGEST_HESSIAN if had_hessian else SMALL_HESSIAN)
        return self._solver(method, start, mu, rng)

    def _solver(
        self, method: str, start: Snapshot, mu: float | None, rng: np.random.Generator
    ) -> ShardedSolver:
        spec, rival = self.spec, self._newton(LARGEST_HESSIAN)
        terms = spec, self.stats, start.coef, start.intercept, self.tol
        solver: ShardedSolver
        if method == "sdca":
            solver = ShardedSdcaSolver(*terms, rng)
        else:
            solver = ShardedNewtonSolver(*terms, mu, exact=method == "hessian")

        def make_rival(latest: Check, best: Check) -> Solver:
            return self._solver(
                rival, Snapshot(best.primal.coef, best.primal.intercept, 0, {}), None, rng
            )

        if self.requested != "dual" and rival != method and spec.penalty:
            solver.rival = Rival(self._cost(rival), make_rival, spec.null_loss)
        return solver

    def _cost(self, method: str) -> float:
        kinked, stats = not self.spec.loss.smooth, self.stats
        if method == "lbfgs":
            return LBFGS_STEPS[kinked]
        outer_product = dense_cost(1, stats.n_features) - dense_cost(0, stats.n_features)
        reading = 8 * stats.n_entries / stats.n_rows + 200  # a row, from a disk or in a task
        return NEWTON_STEPS[kinked] * (STEP_PASSES + outer_product / reading)

"""A model that is kept in its solver's own form between batches, so that each costs its non-zeros.

Whatever needs every column is worked out only when it is asked for.
"""

import copy
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.core.journal import Journal
from ..._kernels.core.rows import Rows
from ..._models.model import Model, SamplesSeen
from ..._models.schema import MIRROR_DESCENT_PARAMETERS, unpack_descent
from ..._objective.duality import LossSums
from ..._objective.penalties import Penalty
from ..._objective.products import matvecs
from ..._objective.targets import Targets
from ..._solvers.history import Record, combine_records
from ..._solvers.mirror_descent.ftrl import ProximalLeader
from ..._solvers.mirror_descent.solver import MirrorDescentSolver
from ..._utils.seeds import draw_seed
from ..._utils.types import Floats, Integers
from ..in_memory import FitContext
from ..options import Options
from ..request import FitRequest, Start
from .descents import GroupedDescents

# The fields of `Model` that `OnlineFit.field` works out.
DEFERRED = "coef", "objective", "history", "solver_states"


class Batch:
    """Some row must have weight."""

    def __init__(self, request: FitRequest, rows: Rows, targets: Targets) -> None:
        options, self.started = request.options, request.started
        self.penalty = replace(options, solver="auto").penalty(options.parameters["alpha"])
        self.context = FitContext(rows, targets, options, request.rng)
        self.problems = [self.context.problem(k, self.penalty) for k in range(targets.n_problems)]

    def for_descent(self, rng: np.random.Generator) -> FitContext:
        """A descent that was not asked for by name is that of a state from an earlier release."""
        options = self.context.options
        if options.solver not in ("smd", "sbda"):
            average = None if self.penalty.l1 else "linear"  # an average would blur the zeros
            parameters = options.parameters | {"average": average}
            options = replace(options, solver="smd", parameters=parameters)
        return replace(self.context, options=options, rng=rng)


class _Latest(NamedTuple):
    """What the last batch left, beside the solver's state."""

    samples_seen: SamplesSeen
    intercept: Floats
    losses: Sequence[float] = ()  # each problem's mean, on that batch
    seconds: float = 0


class OnlineFit:
    """It changes in place, so it has one owner. Threads must hold its `lock`."""

    def __init__(self, batch: Batch, model: Model | None) -> None:
        """Go on from the model, if there is one. The batch is yet to be learnt."""
        context, start = batch.context, None
        options, n_features = context.options, context.rows.n_features
        if model is not None:
            start = Start.of(model, n_features, context.targets, options.fit_intercept)
        self.learner, self.penalty = _learner(batch, start), batch.penalty
        self.method, self.lock = _method(options, batch.penalty), threading.RLock()
        self.latest = _Latest(start.samples_seen if start else SamplesSeen(), np.zeros(0))
        # The weights: up to date in the columns that were last asked for, and in all if `whole`.
        self.coef, self.whole = np.zeros((len(batch.problems), n_features)), False
        self.column_set = Journal(n_features)

    def suits(self, batch: Batch) -> bool:
        """Whether it can take the batch as it stands."""
        context = batch.context
        method = _method(context.options, batch.penalty)
        return (
            self.coef.shape == (len(batch.problems), context.rows.n_features)
            and all(map(np.array_equal, method, self.method))
            and (
                isinstance(self.learner, ProximalLeader)
                or self.learner.suits(batch.for_descent(context.rng), self.penalty)
            )
        )

    def begin(self, batch: Batch) -> None:
        """Prepare to `learn` the batch, and to `undo` that however far it gets."""
        self.before, self.columns = self.latest, self.learner.begin(batch.problems)

    def undo(self) -> None:
        self.latest, self.whole = self.before, False
        self.learner.undo()

    def learn(self, batch: Batch) -> Model:
        """Return the model, with placeholders for its `DEFERRED` fields."""
        context = batch.context
        options, targets = context.options, context.targets
        for _ in batch.problems:  # so a user's generator moves alike, whether or not it gave seeds
            draw_seed(context.rng)
        # Weights count against the mean of all so far, so that they compare across batches.
        (n_seen, mean_weight), n_rows = self.latest.samples_seen, context.stats.n_weighted
        n_seen += n_rows
        mean_weight += (targets.mean_weight - mean_weight) * (n_rows / n_seen)
        if not 0 < mean_weight < math.inf:
            raise ValueError("the sample weights times the class weights do not fit in float64")
        self.whole, seen = False, SamplesSeen(n_seen, mean_weight)
        with np.errstate(all="ignore"):
            self.learner.learn(batch.problems, targets.mean_weight / mean_weight)
            intercept, losses = self._evaluate(batch, self.columns)
        self.latest = _Latest(seen, intercept, losses, time.perf_counter() - batch.started)
        return Model(
            options.kind,
            options.parameters,
            targets.classes,
            np.broadcast_to(math.nan, self.coef.shape),
            intercept.copy(),
            n_iter=1,
            solver=self.learner.name,
            samples_seen=seen,
        )

    def _evaluate(self, batch: Batch, columns: Integers) -> tuple[Floats, list[float]]:
        """Return the intercepts, and each problem's mean loss."""
        changed, intercept = self._refresh(columns)
        scores = matvecs(batch.context.rows, self.coef, batch.context.threads_a_problem)
        losses = [
            LossSums.of(problem, own, b, np.zeros(len(own))).loss
            for problem, own, b in zip(batch.problems, scores, intercept, strict=True)
        ]
        factors = None if self.penalty.factors is None else self.penalty.factors[columns]
        penalties = map(replace(self.penalty, factors=factors).value, changed)
        finite = np.isfinite(changed).all() and np.isfinite(intercept).all()
        if not (finite and math.isfinite(sum(losses) + sum(penalties))):
            raise ValueError("the weights overflowed: the steps are too large for this batch")
        return intercept, losses

    def _refresh(self, columns: Integers) -> tuple[Floats, Floats]:
        """Bring these columns of `coef` up to date. Return their weights, and the intercepts."""
        coef, intercept = self.learner.answer(columns)
        for own, part in zip(self.coef, coef, strict=True):
            own[columns] = part
        return coef, intercept

    def coef_for(self, rows: Rows) -> Floats:
        """Return weights that are right in the rows' columns, and only until the next call."""
        if rows.n_entries >= rows.n_features:
            return self.whole_coef()
        if not self.whole:
            self._refresh(self.column_set.restart(rows))
        return self.coef

    def whole_coef(self) -> Floats:
        """They too are right only until the next call."""
        if not self.whole:
            with np.errstate(all="ignore"):
                self.coef = self.learner.answer()[0]
            self.whole = True
        return self.coef

    def field(self, name: str) -> Any:
        """Return one of the model's `DEFERRED` fields, for the caller to keep."""
        if name == "coef":
            return self.whole_coef().copy()
        if name == "solver_states":
            return self.learner.states()
        models = zip(self.latest.losses, self.whole_coef(), strict=True)
        objective = sum(loss + self.penalty.value(coef) for loss, coef in models)
        record = Record(1, objective, math.inf, self.latest.seconds)
        return float(objective) if name == "objective" else combine_records([[record]])


def _method(options: Options, penalty: Penalty) -> list[Any]:
    """Return all that the steps depend on. Sequences are copied, since their owner may edit them."""
    given = [options.parameters[name] for name in MIRROR_DESCENT_PARAMETERS]
    objective = [options.loss, penalty.l1, penalty.l2, penalty.factors, options.fit_intercept]
    return [options.solver, *objective, *(np.array(each) for each in given)]


def _learner(batch: Batch, start: Start | None) -> ProximalLeader | GroupedDescents:
    context, problems = batch.context, batch.problems
    rng = copy.deepcopy(context.rng)
    descending = start is not None and any(map(unpack_descent, start.states))
    if context.options.solver in ("smd", "sbda") or (
        descending and MirrorDescentSolver.supports(context.options.loss, batch.penalty)
    ):
        return GroupedDescents(batch.for_descent(rng), batch.penalty, start)
    if start is None:
        return ProximalLeader(problems, 0, draw_seed(rng))
    if restored := ProximalLeader.restored(problems, start.states, start.coef, start.intercept):
        return restored
    n_steps = start.samples_seen.n_rows or context.stats.n_weighted
    learner = ProximalLeader(problems, n_steps, draw_seed(rng))
    learner.weights.start_from(start.coef, start.intercept)
    return learner

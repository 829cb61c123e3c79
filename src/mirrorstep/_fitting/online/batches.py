"""A model that is kept in its solver's own form between batches, so that each costs its non-zeros.

Whatever needs every column is worked out only when it is asked for.
"""

import math
import operator
import threading
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.core.journal import Journal
from ..._kernels.core.rows import Rows
from ..._models.model import Model, SamplesSeen
from ..._models.schema import MIRROR_DESCENT_PARAMETERS, unpack_descent
from ..._objective.targets import Targets
from ..._solvers.history import Record, combine_records
from ..._solvers.mirror_descent.batch import BatchProblems
from ..._solvers.mirror_descent.ftrl import ProximalLeader
from ..._solvers.mirror_descent.solver import MirrorDescentSolver
from ..._utils.seeds import draw_seed
from ..._utils.types import Floats
from ...steps import StepRule
from ..in_memory import FitContext
from ..options import Options
from ..request import Start
from .descents import GroupedDescents

# The fields of `Model` that `OnlineFit.field` works out.
DEFERRED = "coef", "objective", "history", "solver_states"
# A parameter of these types needs no second check. A solver keeps a step rule itself.
_IMMUTABLE = str, int, float, np.generic, type(None), StepRule


class TrainingBatch:
    """Some row must have weight. Rows with fewer entries than columns must be a copy."""

    def __init__(self, options: Options, rows: Rows, targets: Targets) -> None:
        self.options, self.rows, self.targets = options, rows, targets
        self.started = time.perf_counter()
        options.check_width(rows.n_features)
        if options.parameters["prune_below"] is not None:
            raise ValueError(
                "partial_fit cannot prune, since a later batch may need any weight. Set "
                "prune_below=None, and call sparsify after the last batch"
            )
        self.penalty = options.penalty(options.parameters["alpha"])
        losses = options.loss, options.multiclass_loss(targets)
        self.problems = BatchProblems(*losses, self.penalty, options.fit_intercept, rows, targets)

    def for_descent(self, rng: np.random.Generator) -> FitContext:
        """A descent that was not asked for by name is that of a state from an earlier release."""
        options = self.options
        if options.solver not in ("smd", "sbda"):
            average = None if self.penalty.l1 else "linear"  # an average would blur the zeros
            parameters = options.parameters | {"average": average}
            options = replace(options, solver="smd", parameters=parameters)
        return FitContext(self.rows, self.targets, options, rng)


class _Latest(NamedTuple):
    """What the last batch left, beside the solver's state."""

    samples_seen: SamplesSeen
    intercept: Floats
    seconds: float = 0
    # The mean loss on it; or the batch itself, if it is cheaper to keep than a model.
    loss: float | TrainingBatch = math.nan


class OnlineFit:
    """It changes in place, so it has one owner. Threads must hold its `lock`."""

    def __init__(self, batch: TrainingBatch, model: Model | None) -> None:
        """Go on from the model, if there is one. The batch is yet to be learnt."""
        options, n_features, start = batch.options, batch.rows.n_features, None
        if model is not None:
            start = Start.of(model, n_features, batch.targets, options.fit_intercept)
        self.rng = options.generator()
        self.learner, self.penalty = _learner(batch, start, self.rng), batch.penalty
        self.options, self.method = options, _method(batch)
        self.lock, self.is_new = threading.RLock(), True
        self.latest = _Latest(start.samples_seen if start else SamplesSeen(), np.zeros(0))
        # The weights: up to date in the columns that were last asked for, and in all if `whole`.
        self.coef, self.whole = np.zeros(batch.problems.shape), False
        self.column_set = Journal(n_features)

    def suits(self, batch: TrainingBatch) -> bool:
        """Whether it can take the batch as it stands."""
        options = batch.options
        if batch.problems.shape != self.coef.shape:
            return False
        if not (options is self.options or all(map(np.array_equal, _method(batch), self.method))):
            return False
        return (
            isinstance(self.learner, ProximalLeader)
            or len(self.coef) == 1
            or self.learner.suits(batch.for_descent(self.rng), self.penalty)
        )

    def options_for(self, parameters: Mapping[str, Any]) -> Options | None:
        """Return the last batch's options, if these parameters are surely the same."""
        given, known = parameters.values(), self.options.parameters.values()
        same = all(map(operator.is_, given, known)) and all(
            issubclass(kind, _IMMUTABLE) for kind in set(map(type, given))
        )
        return self.options if same else None

    def begin(self, batch: TrainingBatch) -> None:
        """Prepare to `learn` the batch, and to `undo` that however far it gets."""
        self.before = self.latest
        self.learner.begin(batch.problems)

    def undo(self) -> None:
        self.latest, self.whole = self.before, False
        self.learner.undo()

    def learn(self, batch: TrainingBatch) -> Model:
        """Return the model, with placeholders for its `DEFERRED` fields."""
        options, targets, rows = batch.options, batch.targets, batch.rows
        if not (self.is_new or options is self.options):
            # A user's generator moves alike, whether or not its seeds are needed.
            _draw_seeds(options.generator(), batch)
        # Weights count against the mean of all so far, so that they compare across batches.
        n_seen, mean_weight = self.latest.samples_seen
        n_seen += (n_rows := int(np.count_nonzero(targets.row_weights)))
        mean_weight += (targets.mean_weight - mean_weight) * (n_rows / n_seen)
        if not 0 < mean_weight < math.inf:
            raise ValueError("the sample weights times the class weights do not fit in float64")
        self.whole, seen = False, SamplesSeen(n_seen, mean_weight)
        with np.errstate(all="ignore"):
            finite = self.learner.learn(batch.problems, targets.mean_weight / mean_weight)
            intercept = self.learner.answer(np.zeros(0, np.int64))[1]
            loss: float | TrainingBatch = batch
            if not (finite and rows.n_entries < rows.n_features):
                loss = self._loss(batch, intercept)
                if not math.isfinite(self._objective(loss) + np.abs(self.coef).max()):
                    raise ValueError(
                        "the weights overflowed: the steps are too large for this batch"
                    )
        self.latest = _Latest(seen, intercept, time.perf_counter() - batch.started, loss)
        self.options, self.is_new = options, False
        return Model(
            options.kind,
            options.parameters,
            targets.classes,
            self.coef,
            intercept.copy(),
            n_iter=1,
            solver=self.learner.name,
            history={},
            samples_seen=seen,
            multi_output=targets.multi_output,
        )

    def _loss(self, batch: TrainingBatch, intercept: Floats) -> float:
        return batch.problems.mean_loss(self.whole_coef(), intercept, batch.options.n_threads)

    def _objective(self, loss: float) -> float:
        return float(loss + sum(map(self.penalty.value, self.whole_coef())))

    def coef_for(self, rows: Rows) -> Floats:
        """Return weights that are right in the rows' columns, and only until the next call."""
        if rows.n_entries >= rows.n_features:
            return self.whole_coef()
        if not self.whole:
            columns = self.column_set.restart(rows)
            for own, part in zip(self.coef, self.learner.answer(columns)[0], strict=True):
                own[columns] = part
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
        _, intercept, seconds, loss = self.latest
        with np.errstate(all="ignore"):
            if isinstance(loss, TrainingBatch):
                loss = self._loss(loss, intercept)
            objective = self._objective(loss)
        record = Record(1, objective, math.inf, seconds)
        return objective if name == "objective" else combine_records([[record]])


def _method(batch: TrainingBatch) -> list[Any]:
    """Return all that the steps depend on. Sequences are copied, lest they be edited."""
    options, penalty = batch.options, batch.penalty
    given = [options.parameters[name] for name in MIRROR_DESCENT_PARAMETERS]
    objective = [options.loss, penalty.l1, penalty.l2, penalty.factors, options.fit_intercept]
    multiclass = batch.problems.multiclass is not None
    return [options.solver, multiclass, *objective, *(np.array(each) for each in given)]


def _draw_seeds(rng: np.random.Generator, batch: TrainingBatch) -> list[int]:
    """As a fit does: one for each problem."""
    return [draw_seed(rng) for _ in range(batch.targets.n_problems)]


def _learner(
    batch: TrainingBatch, start: Start | None, rng: np.random.Generator
) -> ProximalLeader | GroupedDescents:
    options, problems = batch.options, batch.problems
    descending = start is not None and any(map(unpack_descent, start.states))
    can_descend = problems.multiclass is None and MirrorDescentSolver.supports(
        options.loss, batch.penalty
    )
    if options.solver in ("smd", "sbda") or (descending and can_descend):
        return GroupedDescents(batch.for_descent(rng), batch.penalty, start)
    seed = _draw_seeds(rng, batch)[0]
    if start is None:
        return ProximalLeader(problems, 0, seed)
    if restored := ProximalLeader.restored(problems, start.states, start.coef, start.intercept):
        return restored
    n_steps = start.samples_seen.n_rows or np.count_nonzero(batch.targets.row_weights)
    return ProximalLeader.warm(problems, start.coef, start.intercept, float(n_steps), seed)

"""Learning from a batch of rows that is seen once: one epoch of mirror descent."""

import math
import time
from dataclasses import replace
from itertools import chain

import numpy as np

from .._kernels.core.rows import Rows
from .._models.model import Model, SamplesSeen
from .._models.schema import SolverState
from .._objective.certificate import evaluate
from .._objective.products import matvecs
from .._objective.targets import Targets
from .._solvers.history import Record
from .._solvers.mirror_descent.solver import MirrorDescentSolver
from .._utils.threads import stop_if_abandoned
from .in_memory import FitContext
from .one_vs_rest import ClassGroup
from .request import FitRequest, Start
from .result import Fit, RunReport


def fit_batch(request: FitRequest, rows: Rows, targets: Targets) -> Model:
    """Some row must have weight."""
    options, name = request.options, "sbda" if request.options.solver == "sbda" else "smd"
    penalty = replace(options, solver="auto").penalty(options.parameters["alpha"])
    if lack := MirrorDescentSolver.requirement(options.loss, penalty):
        raise ValueError(f"partial_fit {lack}. Use fit, or mirrorstep.streaming.fit")
    if options.solver != name and penalty.l1 == 0:  # an average would blur the L1 penalty's zeros
        options = replace(options, parameters=options.parameters | {"average": "linear"})
    context, start = FitContext(rows, targets, replace(options, solver=name), request.rng), None
    if request.start is not None:
        start = Start.of(request.start, rows.n_features, targets, options.fit_intercept)

    # Weights count against the mean of all so far, so that they compare across batches.
    n_rows, (n_seen, mean_weight) = (
        context.stats.n_weighted,
        start.samples_seen if start else (0, 0),
    )
    n_seen += n_rows
    mean_weight += (targets.mean_weight - mean_weight) * (n_rows / n_seen)
    if not 0 < mean_weight < math.inf:
        raise ValueError("the sample weights times the class weights do not fit in float64")
    coef, intercept = np.empty((targets.n_problems, rows.n_features)), np.empty(targets.n_problems)

    def take_epoch(group: ClassGroup) -> list[tuple[float, SolverState]]:
        for descent in group.descents:
            descent.relative_weights *= targets.mean_weight / mean_weight
            while descent.n_taken < n_rows:
                stop_if_abandoned()
                descent.take(descent.next_count(descent.n_taken, n_rows))
        part = slice(group.classes.start, group.classes.stop)
        coefs, intercepts = zip(*(each.models for each in group.descents), strict=True)
        np.concatenate(coefs, out=coef[part])
        np.concatenate(intercepts, out=intercept[part])
        scores = matvecs(rows, coef[part], context.threads_a_problem)
        primals = map(evaluate, group.problems, coef[part], intercept[part], scores)
        states = chain.from_iterable(each.states for each in group.descents)
        return [(primal.objective, state) for primal, state in zip(primals, states, strict=True)]

    with np.errstate(all="ignore"):
        objectives, states = zip(*context.in_groups(take_epoch, penalty, start), strict=True)
    if math.isinf(objective := sum(objectives)):
        raise ValueError("the weights overflowed: the steps are too large for this batch")
    record = Record(1, objective, math.inf, time.perf_counter() - request.started)
    runs, seen = [RunReport([record], name, False, False, None)], SamplesSeen(n_seen, mean_weight)
    model = Fit.of(
        request.options, targets.classes, coef, intercept, runs, seen, request.started
    ).model
    model.solver_states = states
    return model

"""From an estimator and some shards to that estimator, fitted."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._models.checkpoint import Standing, describe_fit
from .._shards.jobs import Shards
from .._shards.problem import Goal, Sizes
from .._shards.statistics import widen
from .._solvers.progress import reporter
from .._solvers.sharded_auto import WORKING_VECTORS, first_method
from .._solvers.sharded_loop import Run, train
from .._utils.memory import require_weights
from .._utils.seeds import draw_seed
from .in_memory import Fit
from .one_vs_rest import Start
from .request import Data, Request


def fit_shards(
    request: Request,
    data: Data,
    place: Callable[[Goal], Shards],
    levels: Sequence[float] = (),
) -> Fit:
    """Fit `request.model`, which changes only if all goes well.

    If the shards hold the pulls of an epoch of dual ascent, `levels` has its scores at the centre.
    """
    model, options, checkpoints = request.model, request.options, request.checkpoints
    census, request.n_rows = data.census, data.census.n_rows
    with model._draft() as draft:
        goal = request.goal(census)
        sizes, shards, labels = Sizes.of(census, goal), place(goal), goal.encoded
        require_weights(2 * labels.n_problems + WORKING_VECTORS, goal.n_features)
        n_features = goal.n_features - data.skipped
        standings = _first_standings(request, data, goal, sizes, levels)
        if checkpoints:
            shape = census.n_rows, n_features, labels.classes
            fit = describe_fit(options, request.alpha(census), *shape)
            with checkpoints.saved(fit, labels.n_problems) as saved:
                if saved:
                    standings = saved.standings(with_pulls=False)
                    shards.restore_pulls(saved)

        def save(always: bool = False) -> None:
            if checkpoints and (always or checkpoints.due()):
                checkpoints.write([_standing(run, k, data.skipped) for k, run in enumerate(runs)])

        with reporter(bool(model.verbose), labels.n_problems, options.stopping) as report:
            method = first_method(options, goal, sizes, shards.in_turn)
            runs = []
            for k, standing in enumerate(standings):
                coef = np.pad(standing.coef, (data.skipped, 0))
                rng = np.random.default_rng(draw_seed(request.rng))
                run = Run(shards, goal, sizes, options, rng, partial(report, k), request.started)
                run.begin(method, standing._replace(coef=coef), warm=request.warm)
                runs.append(run)
            train(shards, runs, save)
        save(always=checkpoints is not None and checkpoints.keeps_last)

        result = _result(runs, data, request)
        draft._adopt(result, labels)
        draft.alpha, draft.n_features_in_ = request.alpha(census), n_features
        draft._index_base = data.index_base
        if data.names is not None:
            draft.feature_names_in_ = data.names
        elif not request.warm:
            draft.__dict__.pop("feature_names_in_", None)
    return result


def _first_standings(
    request: Request, data: Data, goal: Goal, sizes: Sizes, levels: Sequence[float]
) -> list[Standing]:
    n_features = goal.n_features - data.skipped
    if request.warm:
        # Files may use more features than the model knows of; a matrix must have the same.
        known = n_features if data.index_base is None else np.shape(request.model.coef_)[-1]
        names = getattr(request.model, "feature_names_in_", None)
        if not (names is None or data.names is None or np.array_equal(names, data.names)):
            raise ValueError("cannot go on from a model whose columns have other names")
        start = request.model._start(known, goal.encoded)
        assert start is not None
        models = zip(start.coef, start.intercept.tolist(), strict=True)
        return [Standing(widen(coef, n_features), intercept, 0, {}) for coef, intercept in models]
    intercepts = levels or [sizes.baseline] * goal.encoded.n_problems
    return [Standing(np.zeros(n_features), level, int(bool(levels)), {}) for level in intercepts]


def _standing(run: Run, k: int, skipped: int) -> Standing:
    memory = run.memory()
    if pulls := run.shards.pulls(k):
        memory["pulls"] = pulls
    return Standing(run.coef[skipped:], run.intercept, run.epochs, memory)


def _result(runs: Sequence[Run], data: Data, request: Request) -> Fit:
    answers, census = [run.answer for run in runs], data.census
    coef = np.array([answer.coef[data.skipped :] for answer in answers])
    intercept = np.array([answer.intercept for answer in answers])
    labels = runs[0].goal.encoded  # a row of it is a whole class
    classes = [None] if labels.classes is None else labels.classes.tolist()
    n_seen = sum(census.weighted[label] for label in classes)
    model = Start(coef, intercept, (), n_seen, labels.mean_weight * len(classes) / n_seen)
    solvers = [
        (run.records, run.method if run.method == "dual" else "newton", run.converged)
        for run in runs
    ]
    return Fit.of(model, solvers, request.options.stopping.tol, request.started)

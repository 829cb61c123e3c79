"""`mirrorstep train`."""

import sys
import time
from argparse import Namespace

from sklearn.base import is_classifier
from sklearn.model_selection import KFold, StratifiedKFold

from ..._fitting.request import Request
from ..._io.text.reader import naming_memory_errors
from ..._io.weights import read_weights
from ..._linear.base import LinearModel, warn_if_short
from ..._linear.estimator import LinearEstimator
from ..._models.checkpoint import Checkpoints
from ..figure import check_figure, save_figure
from ..files import check_output, is_standard_output, read_data, shows_progress
from ..labels import distinct, refuse_fractions, warn_of_quantities
from ..memory import remedy_for_rows
from ..models import build_model, set_class_weight
from ..resuming import open_checkpoints
from ..sharded import fit_on_cluster, fit_streamed
from ..summary import print_summary, summarise


def run(arguments: Namespace) -> None:
    # Find what mistakes we can before a long read.
    model, earlier = build_model(arguments)
    check_output(arguments.output, [*arguments.data, arguments.sample_weights, arguments.labels])
    if not arguments.stream and (arguments.chunk_mb or arguments.cache_dir):
        raise ValueError("--chunk-mb and --cache-dir need --stream")
    checkpoints = open_checkpoints(arguments)
    if arguments.plot is not None:
        check_figure(arguments, checkpoints)
    model.verbose = shows_progress(arguments.quiet) and arguments.cv is None

    if arguments.stream or arguments.scheduler is not None:
        if not isinstance(model, LinearEstimator):
            raise ValueError("--cv needs the rows in memory, not --stream or --scheduler")
        request = Request(model, checkpoints, arguments.C)
        fit_sharded = fit_streamed if arguments.stream else fit_on_cluster
        remedy = "if the rows are the cause, lower --chunk-mb" if arguments.stream else ""
        with naming_memory_errors(arguments.data, remedy):
            fit = fit_sharded(arguments, request, earlier)
        warn_if_short(fit, request.options)
        n_rows, seconds = request.n_rows, time.perf_counter() - request.started
    else:
        n_rows, seconds = _fit_in_memory(arguments, model, earlier, checkpoints)

    model.n_jobs = None  # the file may be used on another machine
    model.verbose, model._memory = False, []
    model.set_params(**{"warm_start": False} if arguments.cv is None else {"cv": arguments.cv})
    with naming_memory_errors([arguments.output]):
        model.save(arguments.output)
    if checkpoints:
        checkpoints.remove()
    # The summary must not run on from a model or a plot.
    taken = any(map(is_standard_output, filter(None, [arguments.output, arguments.plot])))
    summary = summarise(model) | {"n_samples": n_rows, "seconds": seconds}
    print_summary(summary, arguments.json, sys.stderr if taken else sys.stdout)
    if arguments.plot is not None:  # last, so that a failure loses nothing
        save_figure(model, arguments)


def _fit_in_memory(
    arguments: Namespace,
    model: LinearModel,
    earlier: LinearModel | None,
    checkpoints: Checkpoints | None,
) -> tuple[int, float]:
    """Return the number of rows, and the seconds that the fit itself took."""
    weights_path = arguments.sample_weights
    with naming_memory_errors([weights_path], remedy_for_rows(arguments, "text")):
        weights = None if weights_path is None else read_weights(weights_path)
    data = read_data(arguments, earlier)
    X, y = data.X, data.y
    assert y is not None  # only `predict` reads data without labels
    set_class_weight(model, arguments, y)
    if weights is not None and len(weights) != len(y):
        raise ValueError(f"{weights_path} has {len(weights)} weights for {len(y)} rows")
    if arguments.C is not None:
        model.alpha = 1 / (arguments.C * len(y))
    if arguments.cv is not None:  # files are often sorted
        folds = StratifiedKFold if is_classifier(model) else KFold
        model.cv = folds(arguments.cv, shuffle=True, random_state=arguments.random_state % 2**32)

    n_weights = X.shape[1]
    if is_classifier(model):
        refuse_fractions(y)
        warn_of_quantities(classes := distinct(y), len(y), arguments)
        n_weights *= len(classes) if len(classes) > 2 else 1
    # A stream spares the memory of the rows, but not that of the weights.
    remedy = remedy_for_rows(arguments, data.format) if X.size > n_weights else ""

    started = time.perf_counter()
    with naming_memory_errors(arguments.data, remedy):
        if isinstance(model, LinearEstimator):
            warn_if_short(*model._fit(X, y, weights, checkpoints))
        else:
            model.fit(X, y, weights)
    data.mark(model)
    return len(y), time.perf_counter() - started

"""`mirrorstep train`."""

import sys
import time
import warnings
from argparse import Namespace
from typing import Any

from ..._fitting.in_memory import fit_in_memory
from ..._fitting.request import FitRequest
from ..._fitting.result import Fit
from ..._io.text.reader import naming_memory_errors
from ..._io.weights import read_weights
from ..._models.model_file import write_model
from ..figure import check_figure, save_figure
from ..files import check_output, is_standard_output, read_data
from ..labels import distinct, refuse_fractions, warn_of_quantities
from ..memory import remedy_for_rows
from ..request import build_request, for_saving, suit_data
from ..resuming import open_checkpoints
from ..sharded import fit_on_cluster, fit_streamed
from ..summary import print_summary, summarise


def run(arguments: Namespace) -> None:
    # Find what mistakes we can before a long read.
    request, factors = build_request(arguments), arguments.penalty_factor
    others = (
        arguments.sample_weights,
        arguments.labels,
        factors if isinstance(factors, str) else None,
    )
    check_output(arguments.output, [*arguments.data, *others])
    if not arguments.stream and (arguments.chunk_mb or arguments.cache_dir):
        raise ValueError("--chunk-mb and --cache-dir need --stream")
    request.checkpoints = open_checkpoints(arguments)
    if arguments.plot is not None:
        check_figure(arguments, request.checkpoints)

    if arguments.stream or arguments.scheduler is not None:
        if arguments.cv is not None:
            raise ValueError("--cv needs the rows in memory, not --stream or --scheduler")
        fit_sharded = fit_streamed if arguments.stream else fit_on_cluster
        remedy = "if the rows are the cause, lower --chunk-mb" if arguments.stream else ""
        with naming_memory_errors(arguments.data, remedy):
            fit = fit_sharded(arguments, request)
    else:
        fit = _fit_in_memory(arguments, request)
    seconds, model = time.perf_counter() - request.started, for_saving(fit.model, arguments)
    for message in filter(None, [fit.shortfall, *fit.diagnoses]):
        warnings.warn(message, stacklevel=1)

    with naming_memory_errors([arguments.output]):
        write_model(arguments.output, model)
    if request.checkpoints:
        request.checkpoints.remove()
    # The summary must not run on from a model or a plot.
    taken = any(map(is_standard_output, filter(None, [arguments.output, arguments.plot])))
    summary = summarise(model) | {"n_samples": fit.n_rows, "seconds": seconds}
    print_summary(summary, arguments.json, sys.stderr if taken else sys.stdout)
    if arguments.plot is not None:  # last, so that a failure loses nothing
        save_figure(model, arguments)


def _fit_in_memory(arguments: Namespace, request: FitRequest) -> Fit:
    weights_path = arguments.sample_weights
    with naming_memory_errors([weights_path], remedy_for_rows(arguments, "text")):
        weights = None if weights_path is None else read_weights(weights_path)
    data = read_data(arguments, request.start)
    X, y = data.X, data.y
    assert y is not None  # only `predict` reads data without labels
    suit_data(request, arguments, y, data.names)
    if weights is not None and len(weights) != X.shape[0]:
        raise ValueError(f"{weights_path} has {len(weights)} weights for {X.shape[0]} rows")

    n_weights = X.shape[1]
    if y.ndim == 2:
        n_weights *= y.shape[1]
    elif request.options.classify:
        refuse_fractions(y)
        warn_of_quantities(classes := distinct(y), len(y), arguments)
        n_weights *= len(classes) if len(classes) > 2 else 1
    # A stream spares the memory of the rows, but not that of the weights.
    remedy = remedy_for_rows(arguments, data.format) if X.size > n_weights else ""

    request.started = time.perf_counter()  # the reading does not count
    with naming_memory_errors(arguments.data, remedy):
        fit = (fit_in_memory if arguments.cv is None else _cross_validate)(request, X, y, weights)
    data.mark(fit.model)
    return fit


def _cross_validate(request: FitRequest, X: Any, y: Any, weights: Any) -> Fit:
    """The folds and the scorers are scikit-learn's, so only now is it imported."""
    from sklearn.model_selection import KFold, StratifiedKFold

    from ..._linear.loading import ESTIMATORS

    options = request.options
    estimator = ESTIMATORS[options.kind](**options.parameters)
    folds = StratifiedKFold if options.classify and y.ndim == 1 else KFold
    # They are shuffled, since files are often sorted.
    estimator.cv = folds(estimator.cv, shuffle=True, random_state=estimator.random_state % 2**32)
    return Fit(estimator.fit(X, y, weights)._model(), n_rows=X.shape[0])

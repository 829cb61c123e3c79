"""`train --stream` and `train --scheduler`."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._fitting.request import FitRequest
from .._fitting.result import Fit
from .._fitting.sharded import CountedRows, check_sharded
from .._fitting.stream import CHUNK_BYTES, FEWEST_BYTES, fit_stream
from .._io.svmlight.reader import SvmlightFiles
from .._io.weights import each_weight
from .._shards.statistics import Summary
from .files import is_multilabel, reading_bar, required_base, table_batches
from .formats import choose_format
from .labels import refuse_fractions, warn_of_quantities
from .request import suit_data


def fit_streamed(arguments: Namespace, request: FitRequest) -> Fit:
    chosen = choose_format(arguments, request.start)
    if chosen == "npz":
        raise ValueError("--stream reads svmlight, CSV and TSV; an .npz archive is read whole")
    chunk_bytes = CHUNK_BYTES if arguments.chunk_mb is None else arguments.chunk_mb * 2**20
    chunk_bytes = int(min(max(chunk_bytes, FEWEST_BYTES), 2**40))
    files, tables = SvmlightFiles(arguments.data, required_base(arguments, request.start)), None
    files.multilabel = is_multilabel(arguments, request.start)

    def read() -> Iterator[tuple[Any, Any]]:
        nonlocal tables
        with reading_bar(arguments.data, arguments.quiet) as progress:
            if chosen == "csv":
                tables = table_batches(arguments, request.start, progress)
            files.progress = progress
            for number, (X, y) in enumerate(tables or files):
                assert y is not None  # only `predict` reads data without labels
                if number == 0:
                    suit_data(request, arguments, y, tables.names if tables else None)
                if request.options.classify and y.ndim == 1:
                    refuse_fractions(y)
                yield X, y

    def describe(summary: Summary) -> CountedRows:
        if summary.labels is not None:
            warn_of_quantities(summary.labels, summary.n_rows, arguments)
        if tables is None:
            return CountedRows.of_files(summary, files.index_base, request)
        return CountedRows(
            summary, names=None if tables.names is None else np.array(tables.names, object)
        )

    weights = arguments.sample_weights
    batches = read() if weights is None else _weighted(read(), weights)
    fit = fit_stream(request, batches, describe, chunk_bytes, arguments.cache_dir)
    if tables is not None:
        fit.model.label_column = tables.label_column
    return fit


def _weighted(batches: Iterable[tuple[Any, Any]], path: str) -> Iterator[tuple[Any, ...]]:
    weights, n_rows = each_weight(path), 0
    for X, y in batches:
        own = np.fromiter(islice(weights, X.shape[0]), np.float64)
        if len(own) < X.shape[0]:
            raise ValueError(f"{path} has {n_rows + len(own)} weights, and there are more rows")
        n_rows += len(own)
        yield X, y, own
    if n_spare := sum(1 for _ in weights):
        raise ValueError(f"{path} has {n_rows + n_spare} weights for {n_rows} rows")


def fit_on_cluster(arguments: Namespace, request: FitRequest) -> Fit:
    others = "sample_weights", "label", "labels", "ignore", "delimiter", "decimal", "encoding"
    if arguments.format not in (None, "svmlight") or any(getattr(arguments, x) for x in others):
        raise ValueError("--scheduler takes only svmlight files, without --sample-weights")
    from .._fitting.cluster import fit_files
    from .._shards.dask.clients import connect

    check_sharded(request)
    suit_data(request, arguments, np.zeros(0), None)
    reading = required_base(arguments, request.start), is_multilabel(arguments, request.start)
    with connect(arguments.scheduler) as client:
        fit = fit_files(request, client, arguments.data, *reading)
    if fit.model.classes is not None and not fit.model.multi_output:
        warn_of_quantities(fit.model.classes, fit.n_rows, arguments)
    return fit

"""`train --stream` and `train --scheduler`."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._fitting.in_memory import Fit
from .._fitting.request import Data, Request
from .._fitting.stream import CHUNK_BYTES, FEWEST_BYTES, fit_stream
from .._io.svmlight.reader import read_batches
from .._io.weights import each_weight
from .._linear.base import LinearModel
from .._shards.statistics import Census
from .files import known_base, reading_bar, table_batches
from .formats import choose_format
from .labels import refuse_fractions, warn_of_quantities
from .models import set_class_weight


def fit_streamed(arguments: Namespace, request: Request, earlier: LinearModel | None) -> Fit:
    chosen = choose_format(arguments, earlier)
    if chosen == "npz":
        raise ValueError("--stream reads svmlight, CSV and TSV; an .npz archive is read whole")
    chunk_bytes = CHUNK_BYTES if arguments.chunk_mb is None else arguments.chunk_mb * 2**20
    chunk_bytes = int(min(max(chunk_bytes, FEWEST_BYTES), 2**40))
    index_base, tables = known_base(arguments, earlier), None

    def read() -> Iterator[tuple[Any, Any]]:
        nonlocal tables
        with reading_bar(arguments.data, arguments.quiet) as progress:
            if chosen == "csv":
                tables = table_batches(arguments, earlier, progress)
            for X, y in tables or read_batches(arguments.data, index_base, progress):
                assert y is not None  # only `predict` reads data without labels
                set_class_weight(request.model, arguments, y)
                if request.classify:
                    refuse_fractions(y)
                yield X, y

    def describe(census: Census) -> Data:
        if census.labels is not None:
            warn_of_quantities(census.labels, census.n_rows, arguments)
        if tables is None:
            return Data.of_files(census, index_base, request)
        return Data(census, names=None if tables.names is None else np.array(tables.names, object))

    weights = arguments.sample_weights
    batches = read() if weights is None else _weighted(read(), weights)
    fit = fit_stream(request, batches, describe, chunk_bytes, arguments.cache_dir)
    if tables is not None:
        request.model._label_column = tables.label_column
    return fit


def _weighted(batches: Iterable[tuple[Any, Any]], path: str) -> Iterator[tuple[Any, ...]]:
    weights, n_rows = each_weight(path), 0
    for X, y in batches:
        own = np.fromiter(islice(weights, len(y)), np.float64)
        if len(own) < len(y):
            raise ValueError(f"{path} has {n_rows + len(own)} weights, and there are more rows")
        n_rows += len(y)
        yield X, y, own
    if n_spare := sum(1 for _ in weights):
        raise ValueError(f"{path} has {n_rows + n_spare} weights for {n_rows} rows")


def fit_on_cluster(arguments: Namespace, request: Request, earlier: LinearModel | None) -> Fit:
    others = "sample_weights", "label", "labels", "ignore", "delimiter", "decimal", "encoding"
    if arguments.format not in (None, "svmlight") or any(getattr(arguments, x) for x in others):
        raise ValueError("--scheduler takes only svmlight files, without --sample-weights")
    from .._fitting.cluster import fit_files
    from .._shards.dask.clients import connect

    set_class_weight(request.model, arguments, np.zeros(0))
    with connect(arguments.scheduler) as client:
        fit = fit_files(request, client, arguments.data, known_base(arguments, earlier))
    if request.classify:
        warn_of_quantities(request.model.classes_, request.n_rows, arguments)
    return fit

"""Dask arrays and data frames become shards, in which each row has its own label and weight.

Rows are paired by position. Their order may differ each time that they are computed, as after a
shuffle. So what X and y have in common is computed once, and what they do not must be repeatable.
"""

import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from distributed import Client, Future

from ..._objective.targets import as_outputs
from . import blocks
from .cluster import Source, explaining_lost_rows


class _Graph(NamedTuple):
    tasks: HighLevelGraph
    keys: list[Any]  # of the blocks, in order


def paired_sources(client: Client, X: Any, y: Any, sample_weight: Any) -> list[Source]:
    X = _as_rows(X)
    if y is None:
        raise ValueError("this estimator requires y to be passed, but the target y is None")
    columns = {"y": _as_column("y", y)}
    if not (sample_weight is None or np.isscalar(sample_weight)):
        columns["sample_weight"] = _as_column("sample_weight", sample_weight)
    lazy = {"X": X} | {name: x for name, x in columns.items() if dask.is_dask_collection(x)}
    graphs = {name: _graph(collection) for name, collection in lazy.items()}

    with explaining_lost_rows():
        suspects = {name: _suspect(X, name, column) for name, column in columns.items()}
        checksums = {
            name: _compute_checksums(client, graphs[name])
            for name in graphs.keys() & suspects.values()
        }
        futures = _compute_together(client, graphs)
        for name, suspect in suspects.items():
            if suspect and checksums[suspect] != _map(client, blocks.checksum, futures[suspect]):
                raise ValueError(
                    f"{suspect} comes out differently each time that it is computed, so the rows "
                    f"of X cannot be matched with {name}. Pass both as columns of one Dask data "
                    "frame, or persist that frame before taking them from it"
                )
        ends = {name: _block_ends(client, lazy[name], futures[name]) for name in lazy}

    pieces = []
    for name, column in columns.items():
        n_rows, n_values = ends["X"][-1], ends[name][-1] if name in lazy else column.shape[0]
        if n_values != n_rows:
            raise ValueError(f"X has {n_rows} rows, but {name} has {n_values} values")
        spans = [slice(*span) for span in pairwise(ends["X"])]
        if name not in lazy:
            pieces.append([blocks.take_rows(column, span) for span in spans])
        elif ends[name] == ends["X"]:
            pieces.append(futures[name])
        else:
            pieces.append([_submit_span(client, futures[name], ends[name], x) for x in spans])
    if np.isscalar(sample_weight):
        pieces.append([sample_weight] * len(futures["X"]))

    sources = []
    for k, (rows, *others) in enumerate(zip(futures["X"], *pieces, strict=True)):
        name = f"block {k}"
        if _is_frame(X):
            # Only this result is kept, so a lost worker's rows and labels are made again together.
            rows, others = client.submit(blocks.unpack_frame, name, rows, *others, pure=False), []
        sources.append(Source(name, rows, others))
    return sources


def _is_frame(collection: Any) -> bool:
    """Whether it is a Dask data frame or series. Importing their classes would need pandas."""
    return hasattr(collection, "to_dask_array")


def _as_rows(X: Any) -> Any:
    if not (_is_frame(X) or isinstance(X, da.Array)):
        raise TypeError(
            f"X must be a Dask array or data frame, or a list of svmlight files, not "
            f"{type(X).__name__}. Rows that are in this process need only model.fit(X, y)"
        )
    if len(shape := _shape(X)) != 2 or shape[1] == 0:
        raise ValueError(f"X must have two dimensions and at least one column, got shape {shape}")
    return _in_whole_rows(X)


def _in_whole_rows(values: Any) -> Any:
    split = isinstance(values, da.Array) and values.ndim == 2 and values.numblocks[1] > 1
    return values.rechunk({1: -1}) if split else values


def _as_column(name: str, values: Any) -> Any:
    if name == "y" and sp.issparse(values := blocks.as_scipy(values)):
        return as_outputs(values, values.shape[0])
    if not (_is_frame(values) or isinstance(values, da.Array) or blocks.is_pandas(values)):
        if np.ma.is_masked(values):
            raise ValueError(f"{name} has masked values; fill them in or drop their rows")
        values = np.asarray(values)
    shape = _shape(values)
    if len(shape) not in (1, 2) or (name != "y" and shape[1:] not in ((), (1,))):
        outputs = ", or one for each label or target" * (name == "y")
        raise ValueError(f"{name} must have one value for each row{outputs}, got shape {shape}")
    return _in_whole_rows(values)


def _shape(values: Any) -> tuple[float, ...]:
    """As for a Dask array, NaN stands for a length that is not known yet."""
    return (np.nan, *values.shape[1:]) if _is_frame(values) else tuple(values.shape)


def _graph(collection: Any) -> _Graph:
    """Dask's optimiser would give each collection its own copy of the tasks that they share."""
    tasks = collection.__dask_graph__()
    if not isinstance(tasks, HighLevelGraph):
        tasks = HighLevelGraph.from_collections(f"frame-{uuid.uuid4().hex}", tasks)
    return _Graph(tasks, list(flatten(collection.__dask_keys__())))


def _suspect(X: Any, name: str, column: Any) -> str | None:
    """Name the input to compute twice, if X and a column need not come in the same order.

    Arrays that were made from a frame are such a pair: they have been optimised apart already.
    """
    if not dask.is_dask_collection(column):
        return "X" if _is_frame(X) else None
    if _is_frame(X) or _is_frame(column):
        return None if _is_frame(X) and _is_frame(column) else name
    return name if X.dask.layers.keys().isdisjoint(column.dask.layers) else None


def _compute_checksums(client: Client, graph: _Graph) -> list[int]:
    """The blocks themselves are not kept."""
    name = f"checksum-{uuid.uuid4().hex}"
    checksums = {(name, k): (blocks.checksum, key) for k, key in enumerate(graph.keys)}
    tasks = HighLevelGraph(
        {**graph.tasks.layers, name: checksums},
        {**graph.tasks.dependencies, name: set(graph.tasks.layers)},
    )
    return list(client.gather(client.get(tasks, list(checksums), sync=False)))


def _compute_together(client: Client, graphs: dict[str, _Graph]) -> dict[str, list[Future]]:
    tasks = HighLevelGraph.merge(*(graph.tasks for graph in graphs.values()))
    futures = client.get(tasks, [graph.keys for graph in graphs.values()], sync=False)
    return dict(zip(graphs, futures, strict=True))


def _map(client: Client, function: Any, futures: Sequence[Future]) -> list[int]:
    return list(client.gather(client.map(function, futures, pure=False)))


def _block_ends(client: Client, collection: Any, futures: Sequence[Future]) -> list[int]:
    """Return the row at which each block starts, and then the number of rows."""
    unknown = np.isnan(_shape(collection)[0])
    lengths = _map(client, blocks.count_rows, futures) if unknown else collection.chunks[0]
    return [0, *np.cumsum(lengths).tolist()]


def _submit_span(
    client: Client, futures: Sequence[Future], ends: Sequence[int], rows: slice
) -> Future:
    """Return a future of some rows of a column, from whichever of its blocks hold them."""
    first = min(bisect_right(ends, rows.start), len(futures)) - 1
    last = max(bisect_left(ends, rows.stop), first + 1)
    spans = [slice(max(rows.start - start, 0), rows.stop - start) for start in ends[first:last]]
    return client.submit(blocks.join, spans, *futures[first:last], pure=False)

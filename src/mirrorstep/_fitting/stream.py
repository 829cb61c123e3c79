"""Fitting a stream: one pass over its batches, and then passes over their cache."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from .._shards.problem import ShardedSpec
from .._shards.shard import Shard, check_alike, naming
from .._shards.statistics import Summary
from .._shards.stream.cache import Cache
from .._shards.stream.disk import DiskShards
from .._utils.types import PathLike
from .ingest import ingest
from .request import FitRequest
from .result import Fit
from .sharded import CountedRows, check_sharded, fit_shards

CHUNK_BYTES, FEWEST_BYTES = 1 << 25, 1 << 12


def fit_stream(
    request: FitRequest,
    batches: Iterable[tuple[Any, ...]],
    describe: Callable[[Summary], CountedRows],
    chunk_bytes: int,
    cache_dir: PathLike | None,
) -> Fit:
    """A batch is `(X, y)` or `(X, y, sample_weight)`. Sparse ones may differ in width."""
    check_sharded(request)
    with closing(Cache(cache_dir, chunk_bytes)) as cache:
        shards = _checked(batches, request.options.classify)
        summary, centred_intercepts = ingest(shards, cache, chunk_bytes, request)

        def place(spec: ShardedSpec) -> DiskShards:
            if not centred_intercepts:
                cache.clear_duals(spec.encoded.n_problems)
            return DiskShards(cache, spec, request.options.n_threads, request.rng)

        return fit_shards(request, describe(summary), place, centred_intercepts)


def _checked(batches: Iterable[tuple[Any, ...]], classify: bool) -> Iterator[Shard]:
    form = None
    for number, (X, y, *weights) in enumerate(batches, 1):
        if np.shape(X)[:1] == np.shape(y)[:1] == (0,):
            continue
        with naming(f"batch {number}"):
            shard = Shard.of(X, y, weights[0] if weights else None, classify)
            shard.rows()
            check_alike(form := form or shard.form, shard.form)
        yield shard

"""Fitting a stream: one pass over its batches, and then passes over their cache."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from .._shards.problem import Goal
from .._shards.shard import Shard, naming
from .._shards.statistics import Census
from .._shards.stream.cache import Cache
from .._shards.stream.disk import DiskShards
from .._utils.types import PathLike
from .in_memory import Fit
from .ingest import take_in
from .request import Data, Request
from .sharded import fit_shards

CHUNK_BYTES, FEWEST_BYTES = 1 << 25, 1 << 12


def fit_stream(
    request: Request,
    batches: Iterable[tuple[Any, ...]],
    describe: Callable[[Census], Data],
    chunk_bytes: int,
    cache_dir: PathLike | None,
) -> Fit:
    """A batch is `(X, y)` or `(X, y, sample_weight)`. Sparse ones may differ in width."""
    with closing(Cache(cache_dir, chunk_bytes)) as cache:
        intake = take_in(_checked(batches, request.classify), cache, chunk_bytes, request)
        levels = intake.levels()
        data = describe(intake.census)
        del intake

        def place(goal: Goal) -> DiskShards:
            if not levels:
                cache.clear_pulls(goal.encoded.n_problems)
            return DiskShards(cache, goal, request.options.n_threads, request.rng)

        return fit_shards(request, data, place, levels)


def _checked(batches: Iterable[tuple[Any, ...]], classify: bool) -> Iterator[Shard]:
    for number, (X, y, *weights) in enumerate(batches, 1):
        if np.shape(X)[:1] == np.shape(y)[:1] == (0,):
            continue
        with naming(f"batch {number}"):
            shard = Shard.of(X, y, weights[0] if weights else None, classify)
            shard.rows()
        yield shard

"""A stream's first pass: while one chunk is parsed, the last is counted, cached and trained on."""

import contextvars
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._objective.targets import merge_classes
from .._shards.jobs import Job
from .._shards.problem import Goal, Part, Sizes
from .._shards.shard import Shard
from .._shards.statistics import Census, widen
from .._shards.stream.cache import ENTRY_BYTES, ROW_BYTES, Block, Cache, cut_rows
from .._shards.stream.disk import visit
from .._solvers.sdca.sharded import Sweep, intercept_stiffness
from .._solvers.sharded_auto import first_method, runs_at_once
from .._utils.seeds import draw_seed
from .._utils.sparse import stack_rows
from .request import Request


def take_in(shards: Iterable[Shard], cache: Cache, chunk_bytes: int, request: Request) -> "Intake":
    """The shards are drawn on the calling thread, to which their source may belong."""
    intake, context = Intake(cache, request), contextvars.copy_context()
    pending: Future[None] | None = None
    context.run(np.seterr, all="ignore")  # overflow is found and reported by the certificate
    with ThreadPoolExecutor(1) as trainer:
        for pieces in _gather(shards, chunk_bytes):
            if pending:
                pending.result()
            pending = trainer.submit(context.run, intake.take, pieces)
        if pending is None:
            raise ValueError("the stream has no rows")
        pending.result()
    return intake


def _gather(shards: Iterable[Shard], chunk_bytes: int) -> Iterator[list[Shard]]:
    """Yield copies of the rows, in lists of about a chunk. A source may reuse its arrays."""
    pieces, n_bytes = list[Shard](), 0
    for shard in shards:
        X = shard.X
        if X.shape[1] >= 2**31:
            raise ValueError(f"a stream may have fewer than 2^31 features, not {X.shape[1]:,}")
        starts = X.indptr if sp.issparse(X) else X.shape[1] * np.arange(X.shape[0] + 1)
        for span in cut_rows(starts, chunk_bytes // 4):
            rows = slice(span.start, span.stop)
            copy = sp.csr_matrix(X[rows] if len(span) < X.shape[0] else X, dtype=float, copy=True)
            pieces.append(
                Shard(copy, shard.values[rows].copy(), shard.labels, shard.weights[rows].copy())
            )
            # A piece costs more than its arrays, which matters if it has few rows.
            n_bytes += ENTRY_BYTES * copy.nnz + ROW_BYTES * len(span) + 1024
            if n_bytes >= chunk_bytes:
                yield pieces
                pieces, n_bytes = [], 0
    if pieces:
        yield pieces


def _stack(pieces: Sequence[Shard]) -> Shard:
    X = stack_rows([piece.X for piece in pieces])
    weights = np.concatenate([piece.weights for piece in pieces])
    known = [piece.labels for piece in pieces if piece.labels is not None]
    if not known:
        return Shard(X, np.concatenate([piece.values for piece in pieces]), None, weights)
    labels = reduce(merge_classes, known)
    places = [np.searchsorted(labels, own)[x.values] for own, x in zip(known, pieces, strict=True)]
    return Shard(X, np.concatenate(places), labels, weights)


class Intake:
    """Trains by dual ascent on the objective of the rows so far, which gives a head start."""

    census: Census

    def __init__(self, cache: Cache, request: Request) -> None:
        self.cache, self.request = cache, request
        self.goal: Goal | None = None
        self.sweeps: dict[int, Any] = {}
        self.mass = 0.0  # by which the sweeps' sums were divided
        self.eager = request.cold

    def take(self, pieces: list[Shard]) -> None:
        shard = _stack(pieces)
        pieces.clear()
        census = Census.of(shard)
        self.census = self.census + census if self.cache.blocks else census
        blocks = self.cache.append(shard)
        if self.eager and self._aim(census):
            self._train(shard, blocks)
        else:
            self.eager, self.sweeps = False, {}

    def levels(self) -> list[float]:
        """Return each problem's score at the centre; none if the cache's pulls are of no use."""
        return [sweep.level for sweep in self.sweeps.values()]

    def _aim(self, chunk: Census) -> bool:
        """Set the goal, and say whether training on the file's own order is still of use."""
        before, request, census = self.goal, self.request, self.census
        try:
            self.goal = goal = request.goal(census)
        except ValueError:  # one class so far; any other cause is met again after the last row
            return False
        self.sizes = Sizes.of(census, goal)
        in_reach = goal.encoded.n_problems <= runs_at_once(goal.n_features, "dual")
        if not in_reach or first_method(request.options, goal, self.sizes, True) != "dual":
            return False
        if before is None or goal.labels is None:
            return True
        # A new class, or a chunk unlike the others, means that the rows are sorted.
        classes: Any = before.encoded.classes, goal.encoded.classes
        return np.array_equal(*classes) and _mixed(chunk, census)

    def _train(self, shard: Shard, blocks: list[Block]) -> None:
        goal, request = self.goal, self.request
        assert goal is not None
        if not self.sweeps:
            self.cache.clear_pulls(goal.encoded.n_problems)
            blank = Sweep(np.zeros(0), 0, self.sizes.baseline, 0, 0)
            self.sweeps = dict.fromkeys(range(goal.encoded.n_problems), blank)
        mass = goal.l2 * float(self.census.weight)
        shrink, self.mass = self.mass / mass, mass
        jobs: dict[int, Job] = {
            k: replace(
                sweep,
                combination=shrink * widen(sweep.combination, goal.n_features),
                imbalance=shrink * sweep.imbalance,
                stiffness=intercept_stiffness(goal, self.sizes),
                seed=draw_seed(request.rng),
            )
            for k, sweep in self.sweeps.items()
        }
        visit(self.cache, blocks, Part(shard, goal), jobs, request.options.n_threads)
        self.sweeps = jobs


def _mixed(chunk: Census, whole: Census) -> bool:
    """Whether under a quarter of the chunk would need new labels to look like the whole."""
    if chunk.n_weighted < 100:
        return True
    parts = chunk.weights, whole.weights
    apart = (
        parts[0].get(label, 0) / chunk.weight - w / whole.weight for label, w in parts[1].items()
    )
    return sum(map(abs, apart)) < 0.5

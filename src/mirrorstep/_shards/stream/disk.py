"""Shards that are put together afresh for each pass, from the blocks of a cache."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._models.archive import Pieces
from ..._models.checkpoint import OpenCheckpoint
from ..._utils.threads import in_threads
from ..jobs import Job, JobContext, Shards, add_to
from ..problem import LocalData, ShardedSpec
from .cache import Block, Cache


class DiskShards(Shards):
    sequential = True

    def __init__(
        self, cache: Cache, spec: ShardedSpec, n_threads: int, rng: np.random.Generator
    ) -> None:
        self.cache, self.spec, self.n_threads, self.rng = cache, spec, n_threads, rng

    def _deal(self) -> list[list[Block]]:
        """Give each chunk a random block from every stretch of the file, however that is sorted."""
        blocks, most = self.cache.blocks, self.cache.blocks_a_chunk
        chunks: list[list[Block]] = [[] for _ in range(-(-len(blocks) // most))]
        for first in range(0, len(blocks), len(chunks)):
            stretch = blocks[first : first + len(chunks)]
            for block, chunk in zip(stretch, self.rng.permutation(len(chunks)), strict=False):
                chunks[chunk].append(block)
        return chunks

    def _load(self, blocks: Sequence[Block], n_threads: int) -> LocalData:
        spec = self.spec
        shard = self.cache.read(blocks, spec.n_features, spec.labels)
        return LocalData(shard, spec, n_threads)

    def _chunks(self, n_threads: int) -> Iterator[tuple[list[Block], LocalData]]:
        """The next is read while this one is worked on."""
        chunks = self._deal()
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._load, chunks[0], n_threads)
            for number, blocks in enumerate(chunks, 1):
                data = coming.result()
                if number < len(chunks):
                    coming = reader.submit(self._load, chunks[number], n_threads)
                yield blocks, data

    def run(self, jobs: Mapping[int, Job]) -> dict[int, Any]:
        jobs, totals = dict(jobs), dict[int, Any]()
        alone = self.spec.encoded.n_problems == 1 or any(x.of_all_classes for x in jobs.values())
        for blocks, data in self._chunks(self.n_threads if alone else 1):
            add_to(totals, run_on_chunk(self.cache, blocks, data, jobs, self.n_threads))
        return totals

    def dual_coef(self, k: int) -> Pieces:
        blocks = self.cache.blocks
        parts = (self.cache.read_duals([block], k) for block in blocks)
        return Pieces(sum(block.n_rows for block in blocks), parts)

    def restore_duals(self, checkpoint: OpenCheckpoint) -> None:
        blocks, n_problems = self.cache.blocks, self.spec.encoded.n_problems
        self.cache.clear_duals(n_problems)
        for k in range(n_problems):
            for number, part in enumerate(
                checkpoint.dual_coef(k, [each.n_rows for each in blocks])
            ):
                self.cache.write_duals([blocks[number]], k, part)


def run_on_chunk(
    cache: Cache, blocks: Sequence[Block], data: LocalData, jobs: dict[int, Job], n_threads: int
) -> dict[int, Any]:
    """Do the jobs on one chunk, replace each by the next chunk's, and return the results."""
    problems = list(jobs)

    def work(place: int, _: int) -> Any:
        k = problems[place]
        owner = None if jobs[k].of_all_classes else k
        stored = cache.read_duals(blocks, owner)
        result, moved = jobs[k].run(
            JobContext(data, data.problem(k), stored, blocks[0].first_row, 1)
        )
        if moved is not None:
            cache.write_duals(blocks, owner, moved)
        jobs[k] = jobs[k].after(result)
        return result

    return dict(zip(problems, in_threads(work, len(problems), n_threads), strict=True))

"""Shards that are put together afresh for each pass, from the blocks of a cache."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._models.archive import Pieces
from ..._models.checkpoint import Saved
from ..._utils.threads import in_threads
from ..jobs import Job, Shards, Visit, add_to
from ..problem import Goal, Part
from .cache import Block, Cache


class DiskShards(Shards):
    in_turn = True

    def __init__(self, cache: Cache, goal: Goal, n_threads: int, rng: np.random.Generator) -> None:
        self.cache, self.goal, self.n_threads, self.rng = cache, goal, n_threads, rng

    def _deal(self) -> list[list[Block]]:
        """Give each chunk a random block from every stretch of the file, however that is sorted."""
        blocks, most = self.cache.blocks, self.cache.blocks_a_chunk
        chunks: list[list[Block]] = [[] for _ in range(-(-len(blocks) // most))]
        for first in range(0, len(blocks), len(chunks)):
            stretch = blocks[first : first + len(chunks)]
            for block, chunk in zip(stretch, self.rng.permutation(len(chunks)), strict=False):
                chunks[chunk].append(block)
        return chunks

    def _load(self, blocks: Sequence[Block]) -> Part:
        goal = self.goal
        shard = self.cache.read(blocks, goal.n_features, goal.labels)
        return Part(shard, goal, self.n_threads if goal.encoded.n_problems == 1 else 1)

    def _chunks(self) -> Iterator[tuple[list[Block], Part]]:
        """The next is read while this one is worked on."""
        chunks = self._deal()
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._load, chunks[0])
            for number, blocks in enumerate(chunks, 1):
                part = coming.result()
                if number < len(chunks):
                    coming = reader.submit(self._load, chunks[number])
                yield blocks, part

    def run(self, jobs: Mapping[int, Job]) -> dict[int, Any]:
        jobs, totals = dict(jobs), dict[int, Any]()
        for blocks, part in self._chunks():
            add_to(totals, visit(self.cache, blocks, part, jobs, self.n_threads))
        return totals

    def pulls(self, k: int) -> Pieces:
        blocks = self.cache.blocks
        parts = (self.cache.read_pulls([block], k) for block in blocks)
        return Pieces(sum(block.n_rows for block in blocks), parts)

    def restore_pulls(self, saved: Saved) -> None:
        blocks, n_problems = self.cache.blocks, self.goal.encoded.n_problems
        self.cache.clear_pulls(n_problems)
        for k in range(n_problems):
            for number, pulls in enumerate(saved.pulls(k, [block.n_rows for block in blocks])):
                self.cache.write_pulls([blocks[number]], k, pulls)


def visit(
    cache: Cache, blocks: Sequence[Block], part: Part, jobs: dict[int, Job], n_threads: int
) -> dict[int, Any]:
    """Do the jobs on one chunk, replace each by the next chunk's, and return the results."""
    problems = list(jobs)

    def work(place: int, _: int) -> Any:
        k = problems[place]
        pulls = cache.read_pulls(blocks, k)
        result, moved = jobs[k].run(Visit(part, part.problem(k), pulls, blocks[0].first_row, 1))
        if moved is not None:
            cache.write_pulls(blocks, k, moved)
        jobs[k] = jobs[k].after(result)
        return result

    return dict(zip(problems, in_threads(work, len(problems), n_threads), strict=True))

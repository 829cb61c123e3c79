"""The jobs of block SDCA. `_kernels/multiclass/block_sdca.pyx` has the step."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._kernels.multiclass.block_sdca import BlockCoordinates
from ..._kernels.multiclass.wide import new_weights
from ..._objective.multiclass.problem import LabelledRows, PassSums, RowBlock
from ..._utils.threads import stop_if_abandoned
from ..._utils.types import Floats, Integers
from ..sdca.threads import ThreadTeam, team_size
from .constants import (
    LOCAL_ACCURACY,
    LOCAL_EFFORT,
    MEMORY,
    NEGLIGIBLE_GAP,
    OVER_RELAXATION,
    RESTING_SHARE,
    SHRINK_TOLERANCE,
)
from .jobs import MulticlassJob


@dataclass(frozen=True)
class RebuildSums(MulticlassJob):
    """XTu and the mean of u. Rows without dual variables take those of `model`, if it is given."""

    model: Floats | None
    mu: float

    @property
    def moves_duals(self) -> bool:
        return self.model is not None

    def on(self, data: LabelledRows, dual_coef: Floats, n_parallel: int = 1) -> PassSums[Floats]:
        table = None if self.model is None or dual_coef.any() else data.table(self.model)

        def work(block: RowBlock) -> Floats:
            if table is not None:
                dual_coef[block.span] = block.derivatives(block.scores(table), dual_coef, self.mu)[
                    0
                ]
            return block.add(dual_coef[block.span])

        return data.add_up(work, transposed=True)


class SweepSums(NamedTuple):
    # Of the rows as the first sweep met them: their gap, their loss and <u, z>.
    met: Floats
    # What parallel shards add to `v` and `dual_sums`.
    v: NDArray[Any] | float = 0
    dual_sums: Floats | float = 0


@dataclass(frozen=True)
class BlockSweep(MulticlassJob):
    """A sweep over all rows; then some over those that were furthest from rest.

    If the shards are `sequential`, each changes `v` and `dual_sums` in place for the next.
    """

    v: NDArray[Any]
    dual_sums: Floats
    multipliers: Floats
    rho: float
    unit: float
    threshold: float
    scales: NDArray[np.float32] | None
    offsets: Floats | None
    entropic: bool
    typical_gap: float  # of a row, in the last pass
    shrinking: bool  # whether to visit only a share of the rows whose dual variables are zero
    sequential: bool
    seed: int

    @property
    def moves_duals(self) -> bool:
        return True

    def on(self, data: LabelledRows, dual_coef: Floats, n_parallel: int = 1) -> SweepSums:
        rows, weights, rng = data.rows, data.row_weights, np.random.default_rng(self.seed)
        v, dual_sums = self.v, self.dual_sums
        if not self.sequential:
            v, dual_sums = _copy(v), dual_sums.copy()
        # Counting a change K times is the same as a penalty K times weaker.
        unit = self.unit / n_parallel
        terms = self.multipliers, self.rho, self.threshold, self.scales, self.offsets
        kernel = BlockCoordinates(
            rows, data.codes, weights / unit, dual_coef, self.entropic, *terms
        )
        active, least_gap = np.flatnonzero(weights), NEGLIGIBLE_GAP * self.typical_gap
        if self.shrinking:
            resting = dual_coef[active, data.codes[active]] == 0
            active = active[~resting | (rng.random(len(active)) < RESTING_SHARE)]
        met, gaps, steps_left = np.zeros(2), list[float](), LOCAL_EFFORT * len(active)
        recent = np.zeros(len(active))
        while not gaps or (0 < len(active) <= steps_left and gaps[-1] > LOCAL_ACCURACY * gaps[0]):
            stop_if_abandoned()
            sums = _sweep(kernel, data, rng.permutation(active), v, dual_sums, least_gap)
            met, steps_left = met if gaps else unit * sums, steps_left - max(len(active), 64)
            recent = np.maximum(kernel.gaps[active], MEMORY * recent)
            gaps.append(float(weights[active] @ recent))
            kept = recent > SHRINK_TOLERANCE * gaps[0] / weights.sum()
            active, recent = active[kept], recent[kept]
        result = SweepSums(np.array([gaps[0], *met]))
        if self.sequential:
            return result
        moves = (v - self.v) / n_parallel, (dual_sums - self.dual_sums) / n_parallel
        return SweepSums(result.met, *moves)


def _copy(v: NDArray[Any]) -> NDArray[Any]:
    copy = new_weights(len(v), v.shape[1], v.dtype.type)
    copy[:] = v
    return copy


def _sweep(
    kernel: BlockCoordinates,
    data: LabelledRows,
    order: Integers,
    v: NDArray[Any],
    dual_sums: Floats,
    least_gap: float,
) -> Floats:
    """Threads take parts of the rows and copies of `v`, as in `_kernels/linear/sdca.pyx`."""
    if (size := team_size(data.rows, data.n_threads)) == 1:
        return kernel.sweep(order, v, dual_sums, least_gap)
    sums, copies = np.zeros(2), [(v, dual_sums)]

    def work(parts: list[Integers], thread: int) -> Floats:
        sigma = max(len(parts) / OVER_RELAXATION, 1)
        return kernel.sweep(parts[thread], *copies[thread], least_gap, len(parts), sigma)

    with ThreadTeam(data.rows, size) as team:
        while len(order):
            count, n_threads = team.divide(len(order))
            parts, order = np.array_split(order[:count], n_threads), order[count:]
            copies.extend((_copy(v), dual_sums.copy()) for _ in range(n_threads - len(copies)))
            del copies[n_threads:]
            sums += sum(team.run(partial(work, parts), n_threads))
            for arrays in zip(*copies, strict=True):
                _average(arrays)
    return sums


def _average(arrays: tuple[NDArray[Any], ...]) -> None:
    """Set each to their mean, in pieces that stay in the cache."""
    flat = [array.reshape(-1) for array in arrays]
    for start in range(0, len(flat[0]), 1 << 15):
        first, *others = (array[start : start + (1 << 15)] for array in flat)
        first += sum(other - first for other in others) / len(flat)
        for other in others:
            other[:] = first

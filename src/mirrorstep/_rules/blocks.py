"""A partition of the coordinates into consecutive blocks, and the probability of each."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._kernels.core import draws
from .._utils.checks import check_distribution, check_integer
from .._utils.types import Integers


class Blocks:
    """Block k is the coordinates `bounds[k]:bounds[k + 1]`.

    `blocks` is a number of blocks of nearly equal size, or the size of each.
    """

    def __init__(
        self,
        blocks: ArrayLike,
        probabilities: ArrayLike | None,
        dimension: int,
        unit: str = "feature",
    ) -> None:
        self.bounds = _bounds(blocks, dimension, unit)
        self.sizes = np.diff(self.bounds)
        self.count = len(self.bounds) - 1
        self.uniform = probabilities is None
        if probabilities is None:
            self.probabilities = np.full(self.count, 1 / self.count)
            return
        self.probabilities = check_distribution(probabilities, self.count)
        self._cumulative = np.append(np.cumsum(self.probabilities[:-1]), 1.0)
        levels = np.arange(self.count) / self.count
        self._guide_table = np.searchsorted(self._cumulative, levels, side="right").astype(np.int64)

    @property
    def equally_likely(self) -> bool:
        return bool(np.ptp(self.probabilities) <= 1e-6 / self.count)

    def draw(self, rng: NDArray[np.uint64], count: int) -> Integers:
        if self.count == 1:
            return np.zeros(count, np.int64)
        if self.uniform:
            return draws.uniform(rng, self.count, count)
        return draws.weighted(rng, self._cumulative, self._guide_table, count)


def _bounds(blocks: ArrayLike, dimension: int, unit: str) -> Integers:
    if np.ndim(blocks) == 0:
        count = check_integer("blocks", blocks)
        if count > dimension:
            raise ValueError(f"blocks={count} is more than the {dimension} {unit}(s)")
        sizes = np.full(count, dimension // count)
        sizes[: dimension % count] += 1
    else:
        sizes = np.asarray(blocks)
        whole = sizes.ndim == 1 and sizes.dtype.kind in "iu"
        if not whole or ((sizes < 1) | (sizes > dimension)).any() or sizes.sum() != dimension:
            raise ValueError(
                "blocks must be a number of blocks, or positive block sizes that sum to the "
                f"{dimension} {unit}(s), got {blocks!r}"
            )
    return np.append(0, np.cumsum(sizes, dtype=np.int64))

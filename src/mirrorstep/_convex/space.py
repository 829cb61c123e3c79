"""A geometry bound to one start and one division into blocks."""

from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._rules.blocks import Blocks
from .._utils.checks import check_point
from .._utils.types import Floats
from ..geometry import Euclidean, Geometry, Product
from ..geometry._base import Compiled
from ..geometry._layout import Layout, Part
from ..penalties import _ElasticNetFamily

# A start this near the set, relative to its size, is moved onto it. That admits float32 input.
TOLERANCE = 1e-6
# A block confined to one point has no extent, and any positive bound is true of it. It gets this
# fraction of the other blocks' least.
POINT_EXTENT = 1e-12


class BlockConstants(NamedTuple):
    """`geometry.Constants` for each block. The first two are named apart from the objective's."""

    map_convexity: Floats
    map_smoothness: Floats
    norm_bound: Floats
    divergence_bound: Floats
    diameter: Floats


class Space:
    """`x0` is the start, flat and packed and exactly feasible, and `y0` is its dual."""

    def __init__(
        self,
        geometry: Geometry | None,
        x0: ArrayLike,
        penalty: _ElasticNetFamily,
        blocks: ArrayLike | None,
        probabilities: ArrayLike | None,
    ) -> None:
        geometry = Euclidean() if geometry is None else geometry
        if not isinstance(geometry, Geometry):
            raise ValueError(
                "geometry must be an instance of a class from mirrorstep.geometry, such as "
                f"Box(0, 1), got {geometry!r}"
            )
        start = check_point("x0", x0)
        self.shape, self.size = start.shape, start.size
        if blocks is None and probabilities is not None:
            raise ValueError("probabilities are those of drawing each block: give blocks as well")
        sized = isinstance(geometry, Product) and geometry.sizes
        if sized and isinstance(blocks, Integral) and blocks == len(sized):
            blocks = list(sized)
        self.blocks = Blocks(1 if blocks is None else blocks, probabilities, self.size, "variable")
        self.layout = Layout(geometry, self.shape, self.blocks.sizes)
        self.parts, self.mirror = self.layout.parts, self.layout.mirror
        self.layout.require_closed_form(penalty)
        self._require_whole_parts()

        flat = self.layout.pack("x0", start).copy()
        for k, part in enumerate(self.parts):
            name = "x0" if len(self.parts) == 1 else f"factor {k} of x0"
            part.of(flat)[...] = part.geometry._checked_start(name, part.of(flat))
        dual = self.mirror.to_dual(flat)
        if not np.isfinite(dual).all():
            raise ValueError("x0 is too large for this geometry: its dual overflows float64")
        self.x0, self.y0 = self.mirror.to_primal(dual)
        for part in self.parts:
            _require_feasible(part, flat, self.x0)

    def _require_whole_parts(self) -> None:
        bounds = self.blocks.bounds
        for part in self.parts:
            cut = 0 if part.geometry._separable else bounds[bounds.searchsorted(part.start + 1)]
            if part.start < cut < part.stop:
                name = type(part.geometry).__name__
                raise ValueError(
                    f"{name} ties variables {part.start} to {part.stop - 1} together, but a block "
                    f"starts at {cut}. To give each block a {name} of its own, use a Product"
                )

    @cached_property
    def constants(self) -> BlockConstants:
        table = self.layout.block_constants(self.x0, self.blocks.bounds[:-1])
        for row in table[2:]:
            row[row == 0] = POINT_EXTENT * row[row > 0].min(initial=1)
        return BlockConstants(*table)

    @property
    def knows_constants(self) -> bool:
        return all(part.geometry._knows_constants() for part in self.parts)

    def convexity_of(self, penalty: _ElasticNetFamily) -> float:
        """Return the penalty's strong convexity in the geometry's norm."""
        return penalty._l1_l2[1] * min(part.geometry._norm_scale for part in self.parts)

    def make_feasible(self, average: Floats, zeros: NDArray[np.bool_]) -> Floats:
        """Return a flat average as a feasible point, with zeros at `zeros`."""
        pieces = [
            part.geometry._make_feasible(part.of(average), part.of(zeros)) for part in self.parts
        ]
        return np.concatenate([np.ravel(piece) for piece in pieces])


def _require_feasible(part: Part, given: Floats, nearest: Floats) -> None:
    given, nearest = given[part.start : part.stop], nearest[part.start : part.stop]
    with np.errstate(over="ignore"):
        moved, sizes = np.abs(nearest - given), np.abs(given)
        if part.geometry._separable:
            excess = moved - (TOLERANCE * sizes + TOLERANCE**2 * sizes.max())
            feasible = excess.max() <= 0
        else:
            # A user's projection need not be exact, even at the origin.
            slack = 0 if isinstance(part.geometry, Compiled) else TOLERANCE**2
            excess, feasible = moved, moved.sum() <= np.sum(TOLERANCE * sizes) + slack
    if not feasible:
        k = int(excess.argmax())
        raise ValueError(
            f"x0 is infeasible for {part.geometry!r}: entry {part.start + k} is {given[k]:.9g}, "
            f"and would be {nearest[k]:.9g} in the set. The geometry's prox(x0, 0 * x0) is a "
            "feasible start"
        )

"""Geometries side by side."""

import math
from collections.abc import Iterable

import numpy as np

from .._utils.checks import check_integer
from .._utils.types import Integers
from ._base import Compiled, Geometry
from ._layout import Part, Shape


class Product(Compiled):
    """Gives each run of consecutive coordinates its own geometry. A factor sees a flat array.

    Parameters
    ----------
    factors : sequence of Geometry
        In the order of their coordinates in the flattened point.
    sizes : sequence of int, optional
        The number of coordinates in each factor. By default, the sizes of the solver's `blocks` if
        it has one for each factor, and otherwise equal sizes.
    """

    def __init__(self, factors: Iterable[Geometry], sizes: Iterable[int] | None = None) -> None:
        self.factors = tuple(factors) if isinstance(factors, Iterable) else ()
        if not (self.factors and all(isinstance(factor, Geometry) for factor in self.factors)):
            raise ValueError(f"Product needs a non-empty list of geometries, got {factors!r}")
        self.sizes: tuple[int, ...] | None = None
        if sizes is not None:
            listed = sizes if isinstance(sizes, Iterable) else ()
            self.sizes = tuple(check_integer("each of Product's sizes", size) for size in listed)
            if len(self.sizes) != len(self.factors):
                raise ValueError(
                    f"Product has {len(self.factors)} factor(s) and needs as many sizes, "
                    f"got {sizes!r}"
                )

    def _parts(self, shape: Shape, block_sizes: Integers | None = None) -> list[Part]:
        parts, offset = [], 0
        sizes = self._sizes(math.prod(shape), block_sizes)
        for factor, size in zip(self.factors, sizes, strict=True):
            for part in factor._parts((size,)):
                parts.append(part._replace(start=offset + part.start, stop=offset + part.stop))
            offset += size
        return parts

    def _sizes(self, dimension: int, block_sizes: Integers | None) -> list[int]:
        count = len(self.factors)
        if self.sizes is not None:
            if sum(self.sizes) != dimension:
                raise ValueError(
                    f"Product's sizes sum to {sum(self.sizes)}, but there are {dimension} variables"
                )
            return list(self.sizes)
        if block_sizes is not None and len(block_sizes) == count:
            return [int(size) for size in np.asarray(block_sizes)]
        if dimension % count:
            raise ValueError(
                f"{dimension} variables do not divide equally among the Product's {count} factors. "
                "Give it their sizes"
            )
        return [dimension // count] * count

"""Products with X: on several threads, and with several vectors in one pass, where that pays."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from .._kernels.core import multivector
from .._kernels.core.rows import Rows
from .._kernels.linear.certificate import matvec_and_rmatvec
from .._utils.threads import over_rows, worth_using
from .._utils.types import Floats


def batch_cost(rows: Rows, n_vectors: int, item_size: int = 8) -> float:
    """Return about how many passes with one vector cost as much as a pass with a table of them."""
    n_bytes = 32 * -(-n_vectors * item_size // 32)
    return 1.5 + n_bytes / (40 if rows.sparse else 100)


def batching_pays(rows: Rows, n_vectors: int, n_passes: float | None = None) -> bool:
    """Whether to make a table for one pass, instead of `n_passes` (or `n_vectors`) plain ones."""
    transposing = n_vectors * rows.n_features / (rows.n_entries + 1)
    return batch_cost(rows, n_vectors) + transposing < (n_vectors if n_passes is None else n_passes)


def split_evenly(count: int, most: int, multiple_of: int = 1) -> list[range]:
    """Cut `range(count)` into ranges of at `most`: the fewest that are a `multiple_of` this."""
    n_parts = min(-(-count // (most * multiple_of)) * multiple_of, count)
    return [range(count * k // n_parts, count * (k + 1) // n_parts) for k in range(n_parts)]


def matvecs(
    rows: Rows, coefs: Sequence[Floats] | Floats, n_threads: int = 1, by_row: bool = False
) -> Floats:
    """Return `coefs @ X.T`. It is laid out a row of X after another if `by_row`."""
    scores = np.empty((len(coefs), rows.n_rows), order="F" if by_row else "C")

    def one_by_one(group: range, start: int, stop: int) -> None:
        for k in group:
            scores[k, start:stop] = rows.matvec(coefs[k], start, stop)

    def by_blocks(part: slice, start: int, stop: int) -> None:
        scores[part, start:stop] = rows.block_matvecs(np.array(coefs[part], order="C"), start, stop)

    for group in split_evenly(len(coefs), multivector.MAX_WIDTH):
        work, part = partial(one_by_one, group), slice(group.start, group.stop)
        if rows.column_major:
            work = partial(by_blocks, part)
        elif batching_pays(rows, len(group)):
            work = partial(multivector.MultiVector(rows, coefs[part]).matvec, scores[part].T)
        over_rows(work, rows.n_rows, worth_using(n_threads, rows.n_entries * len(group)))
    return scores


def rmatvecs(
    rows: Rows, row_weights: Floats, dual_coefs: Sequence[Floats]
) -> Sequence[Floats] | Floats:
    """Return `(row_weights * dual_coefs) @ X`. In a plain pass, a row with a zero costs nothing."""
    n_passes = sum(int(np.count_nonzero(own != 0)) for own in dual_coefs) / rows.n_rows
    if batching_pays(rows, len(dual_coefs), n_passes):
        if rows.column_major:
            factors = np.multiply(row_weights, dual_coefs, order="C")
            return rows.block_rmatvecs(factors, 0, rows.n_rows)
        return multivector.multi_rmatvec(rows, row_weights, dual_coefs)
    return [rows.rmatvec(row_weights * own) for own in dual_coefs]


def add_up(rows: Rows, work: Callable[[int, int], Floats], count: int, n_threads: int) -> Floats:
    """Return the sum of the vectors `work(start, stop)`, over ranges that cover `count` rows."""
    return reduce(np.add, over_rows(work, count, _summing_threads(rows, count, n_threads)))


def _summing_threads(rows: Rows, count: int, n_threads: int) -> int:
    """Each has a sum of its own to clear and to add in."""
    n_entries = rows.n_entries * count // rows.n_rows
    return worth_using(min(n_threads, n_entries // (8 * rows.n_features)), n_entries)


def both_products(
    rows: Rows, coef: Floats, factors: Floats, n_threads: int
) -> tuple[Floats, Floats]:
    """Return `X @ coef` and `factors @ X`, from one pass.

    Keeping each weight beside its sum, on one cache line, is no quicker.
    """
    scores = np.empty(rows.n_rows)

    def part(start: int, stop: int) -> Floats:
        scores[start:stop], total = matvec_and_rmatvec(rows, coef, factors[start:stop], start)
        return total

    return scores, add_up(rows, part, rows.n_rows, n_threads)

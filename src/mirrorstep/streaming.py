"""Training on more rows than fit in memory."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, Literal, TypeVar, cast

import scipy.sparse as sp
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from ._fitting.sharded import CountedRows, check_multilabel
from ._fitting.stream import CHUNK_BYTES, FEWEST_BYTES, fit_stream
from ._io.svmlight.reader import SvmlightFiles, check_index_base
from ._io.text.reader import is_source
from ._linear.base import LinearEstimator, sharded_request, warn_about
from ._models.checkpoint import checkpoints_for
from ._utils.checks import check_integer
from ._utils.types import PathLike

__all__ = ["fit"]
_Model = TypeVar("_Model", bound=LinearEstimator)


def fit(
    model: _Model,
    data: PathLike | Iterable[PathLike] | Iterable[tuple[Any, ...]],
    *,
    zero_based: bool | Literal["auto"] = "auto",
    multilabel: bool = False,
    chunk_bytes: int = CHUNK_BYTES,
    cache_dir: PathLike | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
) -> _Model:
    """Fit `model` to a stream, in memory for a few chunks and the model, and return it.

    The stream is read once, in any order, and cached in binary for later epochs. The objective and
    its certificate are those of `model.fit` on all the rows.

    Parameters
    ----------
    model : LinearClassifier or LinearRegressor
        With `solver` "auto", "dual" or "newton". It stays as it was if the fit fails.
    data : path, list of paths, or iterable of tuples
        Whatever `load_svmlight` reads; or batches `(X, y)` or `(X, y, sample_weight)` of any size.
        A `y` of several columns holds labels or targets. A sparse one may lack the last labels.
    zero_based, multilabel
        For files, as in `load_svmlight`.
    chunk_bytes : int
        The size of the rows that are worked on at once. Up to five chunks are in memory.
    cache_dir : path, optional
        Where the cache goes: 12 bytes for each non-zero. By default the temporary folder.
    checkpoint : path, optional
        A file in which to save the progress now and then, and at the end.
    checkpoint_every : float, optional
        The seconds between checkpoints. By default a tenth of the time so far, from 2 to 300.
    resume : bool
        Whether to go on from `checkpoint`, if that file exists.
    """
    request = sharded_request(model, checkpoints_for(checkpoint, checkpoint_every, resume))
    chunk_bytes = check_integer("chunk_bytes", chunk_bytes, minimum=FEWEST_BYTES)
    index_base, multilabel = check_index_base(zero_based), check_multilabel(request, multilabel)
    items: Iterator[Any] = iter(cast(Any, [data] if is_source(data) else data))
    if (first := next(items, None)) is None:
        raise ValueError("the stream has no rows")
    items = chain([first], items)
    batches: Iterable[tuple[Any, ...]]
    if is_source(first):
        batches = files = SvmlightFiles(list(items), index_base, multilabel=multilabel)

        def describe(summary: Any) -> CountedRows:
            return CountedRows.of_files(summary, files.index_base, request)

    else:
        probe = clone(model) if request.start is None else model
        batches = _alike(items, probe, request.start is not None)

        def describe(summary: Any) -> CountedRows:
            return CountedRows(summary, names=getattr(probe, "feature_names_in_", None))

    del first
    result = fit_stream(request, batches, describe, chunk_bytes, cache_dir)
    model._adopt(result.model)
    warn_about(result)
    return model


def _alike(batches: Iterable[Any], probe: LinearEstimator, known: bool) -> Iterator[Any]:
    """Check that the batches have the same columns: those of `probe`, if it is `known`."""
    widths = set[int]()  # of the dense matrices y
    for batch in batches:
        if not (isinstance(batch, tuple | list) and len(batch) in (2, 3)):
            raise TypeError(
                "data must be paths, or batches (X, y) or (X, y, sample_weight). "
                f"For one batch write [(X, y)]. It has an item of type {type(batch).__name__}"
            )
        validate_data(probe, batch[0], skip_check_array=True, reset=not known)
        known = True
        if not sp.issparse(batch[1]) and getattr(batch[1], "ndim", 1) == 2:
            widths.add(batch[1].shape[1])
        if len(widths) > 1:
            raise ValueError(
                f"y has {min(widths)} column(s) in one batch, and {max(widths)} in another. Each "
                "label or target needs the same column in every batch"
            )
        yield batch

"""Training on a Dask cluster. It needs the extra `dask`."""

import os
from typing import Any, Literal, TypeVar

from ._fitting.cluster import fit_arrays, fit_files
from ._fitting.sharded import check_multilabel, check_sharded
from ._io.svmlight.reader import check_index_base
from ._linear.base import LinearEstimator, sharded_request, warn_about
from ._models.checkpoint import checkpoints_for
from ._shards.dask.clients import Client, given_or_current
from ._utils.types import PathLike

__all__ = ["fit"]
_Model = TypeVar("_Model", bound=LinearEstimator)


def fit(
    model: _Model,
    X: Any,
    y: Any = None,
    client: Client | None = None,
    *,
    sample_weight: Any = None,
    zero_based: bool | Literal["auto"] = "auto",
    multilabel: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    resume: bool = False,
) -> _Model:
    """Fit `model` to rows that stay on a cluster's workers, and return it.

    The objective and its certificate are those of `model.fit` on all the rows, however they are
    divided. If a worker dies, Dask makes its blocks again and the fit goes on.

    Parameters
    ----------
    model : LinearClassifier or LinearRegressor
        With `solver` "auto" or "newton" for Newton's method on sums over the blocks, or "dual" for
        CoCoA+. It stays as it was if the fit fails.
    X : Dask array or data frame, or list of paths
        Blocks may be dense or sparse. Paths name svmlight files that every worker can read.
    y, sample_weight : Dask array or series, or array
        Not for files. They are matched with the rows of `X` by position, in blocks of any size.
        If Dask shuffles the rows, pass columns of the same data frame as `X`. A `y` of several
        columns, in an array, a sparse matrix or a data frame, holds labels or targets.
    client : distributed.Client, optional
        By default the current one. If there is none, threads of this process do the work.
    zero_based, multilabel
        For files, as in `load_svmlight`.
    checkpoint, checkpoint_every, resume
        As in `mirrorstep.streaming.fit`. The file is written by this process.
    """
    request = sharded_request(model, checkpoints_for(checkpoint, checkpoint_every, resume))
    check_sharded(request)
    index_base, multilabel = check_index_base(zero_based), check_multilabel(request, multilabel)
    X = [X] if isinstance(X, str | os.PathLike) else X
    with given_or_current(client) as client:
        if isinstance(X, list | tuple) and all(isinstance(x, str | os.PathLike) for x in X):
            if y is not None or sample_weight is not None:
                raise ValueError("svmlight files hold their own labels, and no weights")
            result = fit_files(request, client, X, index_base, multilabel)
        else:
            result = fit_arrays(request, client, X, y, sample_weight)
    model._adopt(result.model)
    warn_about(result)
    return model

"""What one more epoch costs: beside SGDClassifier's, and at ten times the rows.

python -m benchmarks.epochs sgd FILE ALPHA     # FILE may be a name from data.py
python -m benchmarks.epochs rows
"""

import sys
from functools import partial

import numpy as np
from sklearn.linear_model import SGDClassifier

import mirrorstep as ms
from mirrorstep._utils.synthetic import PAPER_FEATURES, PAPER_ROWS, make_documents

from . import data
from .timing import median_seconds, peak_bytes

FEW, MANY = 3, 13


def seconds_an_epoch(fits, rounds):
    """Each fit takes a number of epochs. The difference of two leaves out what is done once."""
    calls = [partial(fit, epochs) for fit in fits for epochs in (FEW, MANY)]
    return np.diff(median_seconds(*calls, rounds=rounds))[::2] / (MANY - FEW)


def fitter(kind, X, y, **options):
    settings = {"fit_intercept": False, "random_state": 0} | options
    return lambda epochs: kind(max_iter=epochs, **settings).fit(X, y)


def sgd(source, alpha):
    (X, y), alpha = data.find(source), float(alpha)
    ours = partial(fitter, ms.LinearClassifier, X, y, alpha=alpha, solver="smd", tol=0)
    theirs = partial(fitter, SGDClassifier, X, y, alpha=alpha, tol=None)
    fits = ours(), theirs(), ours(average="uniform"), theirs(average=True)
    pairs = seconds_an_epoch(fits, 7).reshape(2, 2)
    for name, (own, peer) in zip(("last iterate", "averaged"), pairs, strict=True):
        print(f"{name}: {1e3 * own:.0f} ms, SGDClassifier {1e3 * peer:.0f} ms, {peer / own:.2f}")


def rows():
    sets = [make_documents(n * PAPER_ROWS, PAPER_FEATURES) for n in (1, 10)]
    for solver, n_jobs in ("dual", 1), ("dual", 2), ("smd", 1):
        options = {"solver": solver, "n_jobs": n_jobs, "tol": 0}
        fits = [fitter(ms.LinearClassifier, X, y, alpha=1 / len(y), **options) for X, y in sets]
        small, large = seconds_an_epoch(fits, 3)
        less, more = (peak_bytes(partial(fit, FEW)) / 1e6 for fit in fits)
        print(
            f"{solver}, {n_jobs} thread(s): {small:.3f} and {large:.3f} s an epoch, "
            f"{large / small:.1f}; {less:.0f} and {more:.0f} MB beyond X, {more / less:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    {"sgd": sgd, "rows": rows}[sys.argv[1]](*sys.argv[2:])

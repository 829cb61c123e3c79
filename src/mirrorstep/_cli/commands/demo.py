"""`mirrorstep demo`."""

import time
from argparse import Namespace

from ..._linear.classifier import LinearClassifier
from ..._utils.simd import instruction_set
from ..._utils.synthetic import PAPER_FEATURES, PAPER_ROWS, make_documents
from ..files import shows_progress

_HELD_OUT = 20_000


def run(arguments: Namespace) -> None:
    print(
        f"Generating synthetic text: {PAPER_ROWS:,} documents x {PAPER_FEATURES:,} features, "
        f"and {_HELD_OUT:,} more to hold out.",
        flush=True,
    )
    X, y = make_documents(PAPER_ROWS + _HELD_OUT, PAPER_FEATURES)
    X, X_test, y, y_test = X[:PAPER_ROWS], X[PAPER_ROWS:], y[:PAPER_ROWS], y[PAPER_ROWS:]

    model = LinearClassifier(alpha=1e-5, random_state=0, verbose=shows_progress(quiet=False))
    started = time.perf_counter()
    model.fit(X, y)
    seconds = time.perf_counter() - started

    epochs = model.history_["epoch"][-1]
    print(
        f"Trained a linear SVM (alpha={model.alpha:g}) on {X.nnz:,} non-zeros in {seconds:.2f} s.\n"
        f"held-out accuracy  {model.score(X_test, y_test):.2%}\n"
        f"objective          {model.objective_:.6f}\n"
        f"certified gap      {model.dual_gap_:.1e}, so at most "
        f"{model.dual_gap_ / (model.objective_ - model.dual_gap_):.3%} above the optimum\n"
        f"throughput         {epochs * PAPER_ROWS / seconds:,.0f} rows/s "
        f"({epochs:.1f} epochs, one thread, {instruction_set()})"
    )

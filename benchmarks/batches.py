"""`partial_fit`: the cost of a call, and how near one pass comes to the optimum.

python -m benchmarks.batches calls
python -m benchmarks.batches pass ALPHA DATA...
python -m benchmarks.batches classes ALPHA DATA...
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import SGDClassifier

import mirrorstep as ms
from mirrorstep._objective.multiclass.losses import MULTICLASS
from mirrorstep._utils.synthetic import make_documents, make_fields

from . import data

WIDTH = 2**20
METHODS = {"default": {}, "smd": {"solver": "smd"}, "sbda": {"solver": "sbda"}}


def click_log(n_rows=500_000):
    return make_fields(n_rows, WIDTH)


def cut(X, y, size, count=None):
    return [(X[k : k + size], y[k : k + size]) for k in range(0, len(y), size)[:count]]


def feed(model, batches, classes=(0, 1)):
    """Return the processor's seconds."""
    started = time.process_time()
    for X, y in batches:
        model.partial_fit(X, y, classes=classes)
    return time.process_time() - started


class Batches:
    """Twenty calls on a click log of 2^20 columns."""

    params = [list(METHODS), [1, 1000]]
    param_names = ["method", "rows"]

    def setup(self, method, size):
        self.batches = cut(*click_log(20_000), size, 20)
        self.model = ms.LinearClassifier("log_loss", random_state=0, **METHODS[method])
        feed(self.model, self.batches)

    def time_partial_fit(self, method, size):
        feed(self.model, self.batches)

    def time_predict_then_partial_fit(self, method, size):
        for X, y in self.batches:
            self.model.predict(X)
            self.model.partial_fit(X, y)


def time_calls():
    """The rivals take turns of 20 new batches. Each ratio is the median over the turns."""
    text, labels = make_documents(200_000, WIDTH)
    for name, (X, y) in {"clicks": click_log(200_000), "text": (text, 1 * (labels > 0))}.items():
        for size in 1, 1000:
            models = {"SGDClassifier": SGDClassifier()}
            models |= {key: ms.LinearClassifier(**options) for key, options in METHODS.items()}
            batches = cut(X, y, size, 200)
            turns = [batches[k : k + 20] for k in range(0, 200, 20)]
            times = np.array([[feed(m, turn) / 20 for m in models.values()] for turn in turns])[1:]
            medians = np.median(times, axis=0), np.median(times[:, :1] / times, axis=0)
            for key, seconds, ratio in zip(models, *medians, strict=True):
                print(f"{name}, {X.nnz / len(y):.0f} a row, {size} rows, {key}: ", end="")
                print(f"{1000 * seconds:.2f} ms ({ratio:.1f}x)")


def vowpal_wabbit(X, y):
    """Return its weights at default settings, and the seconds of its pass over a text file."""
    import vowpalwabbit

    with tempfile.TemporaryDirectory() as folder:
        path, X = Path(folder) / "rows", sp.csr_matrix(X)
        lines = (
            f"{2 * label - 1} | "
            + " ".join(map("{}:{:.9g}".format, X.indices[a:b].tolist(), X.data[a:b].tolist()))
            for label, a, b in zip(y, X.indptr[:-1], X.indptr[1:], strict=True)
        )
        path.write_text("\n".join(lines) + "\n")
        started = time.process_time()
        # Numbered features are their own hashes, and with 24 bits the constant's lies past them.
        options = ["--quiet", "--loss_function", "logistic", "-b", "24", "-d", str(path)]
        learner = vowpalwabbit.Workspace(arg_list=options)
        seconds = time.process_time() - started
    coef = np.array([learner.get_weight(j) for j in range(X.shape[1])])
    return coef, learner.get_weight(11650396), seconds


def one_pass(X, y, alpha):
    order = np.random.default_rng(0).permutation(len(y))
    X, y = X[order], 1 * (y[order] == y.max())
    options = {"loss": "log_loss", "alpha": alpha, "random_state": 0}
    optimum, results = ms.LinearClassifier(tol=1e-4, **options).fit(X, y).objective_, {}
    for name, rule in {"default": {}, "self-tuned steps": {"average": "linear"}}.items():
        model = ms.LinearClassifier(**options, **rule)
        seconds = feed(model, cut(X, y, 1000))
        results[name] = model.coef_[0], model.intercept_[0], seconds
    try:
        results["Vowpal Wabbit"] = vowpal_wabbit(X, y)
    except ImportError:
        print("vowpalwabbit is not installed")
    for name, (coef, intercept, seconds) in results.items():
        loss = np.logaddexp(0, (1 - 2 * y) * (X @ coef + intercept)).mean()
        excess = (loss + alpha * (coef @ coef) / 2) / optimum - 1
        print(f"  {name}: {excess:.2%} above the optimum, mean loss {loss:.4f}, {seconds:.3f} s")


def passes_over_classes(X, y, alpha, counts=(1, 3, 10)):
    """Each pass is in a new order. The accuracy is on the training rows."""
    rng, (classes, codes) = np.random.default_rng(0), np.unique(y, return_inverse=True)
    for name, loss in MULTICLASS.items():
        best = ms.LinearClassifier(name, alpha=alpha, random_state=0).fit(X, y)
        print(f"  {name}: optimum {best.objective_:.4f}, accuracy {best.score(X, y):.1%}")
        model, seconds = ms.LinearClassifier(name, alpha=alpha, random_state=0), 0
        for count in range(1, max(counts) + 1):
            order = rng.permutation(len(y))
            seconds += feed(model, cut(X[order], y[order], 1000), classes)
            if count in counts:
                penalty = alpha * (model.coef_**2).sum() / 2
                reached = loss.value(codes, model.decision_function(X)).mean() + penalty
                print(f"    pass {count}: {reached / best.objective_ - 1:.1%} above it, ", end="")
                print(f"accuracy {model.score(X, y):.1%}, {seconds:.2f} s")


if __name__ == "__main__":
    reports = {"pass": one_pass, "classes": passes_over_classes}
    if sys.argv[1:] and sys.argv[1] in reports:
        for source in sys.argv[3:]:
            print(source)
            reports[sys.argv[1]](*data.find(source), float(sys.argv[2]))
    else:
        time_calls()

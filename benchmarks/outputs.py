"""Many outputs: thousands of labels, and the losses over all classes. One thread.

    python -m benchmarks.outputs labels [reuters bibtex delicious]
    python -m benchmarks.outputs scale [1000 10000]
    python -m benchmarks.outputs multinomial [news20 banking77 embeddings]
    python -m benchmarks.outputs crammer_singer [news20 banking77 embeddings]

"labels" gives the time, the model file's size and the precision on held-out rows, beside napkinXC's
one-against-the-rest models with the same loss, C and pruning. "scale" prunes synthetic labels over
200,000 features. The last two race to within 0.1% of the optimum, without an intercept: against
scikit-learn, and LIBLINEAR's `-s 4`. The embeddings are synthetic, and the other data sets are in
the folder that MIRRORSTEP_DATA names.
"""

import argparse
import csv
import gzip
import os
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import MultiLabelBinarizer, normalize
from threadpoolctl import threadpool_limits

import mirrorstep as ms
from mirrorstep._utils.synthetic import make_documents

from . import data, public
from .racing import EPOCHS, TARGET, TOLERANCES, climb, finishing_times, liblinear_weights

RANKS = 1, 3, 5
# Each loss with napkinXC's name for it, and a usual C. The threshold is napkinXC's default.
LABEL_LOSSES, THRESHOLD = {"squared_hinge": ("l2", 1), "log_loss": ("log", 10)}, 0.1
ALPHAS = {"news20": 5e-6, "banking77": 1e-5, "embeddings": 5e-5}


def tagged_documents(n_labels, n_rows=10_000, n_features=200_000):
    """Synthetic text with up to four labels a row, each of which brings words of its own.

    The labels' frequencies follow a power law, and each has a row.
    """
    rng = np.random.default_rng(0)
    shares = (np.arange(n_labels) + 12.0) ** -0.8
    labels = rng.choice(n_labels, (n_rows, 4), p=shares / shares.sum())
    labels[:n_labels, 0] = np.arange(n_labels)[:n_rows]
    topics = rng.integers(n_features, size=(n_labels, 12))
    words = topics[labels[:, :, None], rng.integers(12, size=(n_rows, 4, 5))].reshape(n_rows, -1)

    def indicator(columns, width):
        rows = np.arange(n_rows).repeat(columns.shape[1])
        return sp.csr_matrix((np.ones(columns.size), (rows, columns.ravel())), (n_rows, width)) > 0

    others = make_documents(n_rows, n_features, mean_words=40)[0]
    return normalize(others + 0.2 * indicator(words, n_features)), indicator(labels, n_labels)


def embeddings(n_rows=20_000, n_classes=10):
    rng, X = np.random.default_rng(0), data.embeddings()[0][:n_rows]
    scores = (X - X.mean(axis=0)) @ rng.standard_normal((X.shape[1], n_classes))
    return X, (scores + 0.3 * scores.std() * rng.standard_normal(scores.shape)).argmax(axis=1)


class Labels:
    """Synthetic text with 20,000 features."""

    params = [[100, 1000], ["hinge", "squared_hinge", "log_loss"]]
    param_names = ["labels", "loss"]
    timeout = 300

    def setup(self, n_labels, loss):
        self.X, self.Y = tagged_documents(n_labels, 5000, 20_000)

    def time_fit(self, n_labels, loss):
        ms.LinearClassifier(loss, random_state=0).fit(self.X, self.Y)

    def peakmem_pruned_fit(self, n_labels, loss):
        ms.LinearClassifier(loss, prune_below=THRESHOLD, random_state=0).fit(self.X, self.Y)


class EmptyColumns:
    """Forty classes, whose 20,000 features are spread over so many columns."""

    params = [20_000, 1 << 20]
    param_names = ["columns"]

    def setup(self, width):
        X, self.y = make_documents(10_000, 20_000, n_classes=40)
        columns = np.sort(np.random.default_rng(0).choice(width, 20_000, replace=False))
        self.X = sp.csr_matrix((X.data, columns[X.indices], X.indptr), (10_000, width))

    def time_fit(self, width):
        ms.LinearClassifier(random_state=0).fit(self.X, self.y)


class AllClasses:
    """The losses over all of ten classes, on synthetic data."""

    params = [["multinomial", "crammer_singer"], ["text", "embeddings"]]
    param_names = ["loss", "data"]
    timeout = 300

    def setup(self, loss, name):
        self.X, self.y = data.MAKERS["ten classes"]() if name == "text" else embeddings()

    def time_fit(self, loss, name):
        ms.LinearClassifier(loss, random_state=0).fit(self.X, self.y)


def folder():
    return Path(os.environ["MIRRORSTEP_DATA"])


def read_documents(name, column, parts):
    """Return each part's tf-idf of words and word pairs, fitted on the first, and its labels."""
    tables = []
    for part in parts:
        with gzip.open(folder() / "text" / f"{name}-{part}.csv.gz", "rt", encoding="utf-8") as file:
            tables.append([(row["text"], row[column]) for row in csv.DictReader(file)])
    texts, labels = zip(*(zip(*table, strict=True) for table in tables), strict=True)
    encoder = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True).fit(texts[0])
    return [(encoder.transform(x).sorted_indices(), y) for x, y in zip(texts, labels, strict=True)]


def load_labels(name):
    """Return the training rows and the test rows, of unit length, each with their labels."""
    if name == "reuters":
        parts = read_documents(name, "topics", ["train", "test"])
        encoder = MultiLabelBinarizer(sparse_output=True).fit(x.split(",") for x in parts[0][1])
        return [(X, encoder.transform(x.split(",") for x in y)) for X, y in parts]
    path = folder() / "multilabel" / f"{name}-train.svm.gz"
    X, Y = ms.load_svmlight(path, multilabel=True)
    tests, truth = ms.load_svmlight(path.with_stem(f"{name}-test.svm"), X.shape[1], multilabel=True)
    truth.resize(truth.shape[0], Y.shape[1])
    return (normalize(X), Y), (normalize(tests), truth)


def precisions(ranked, truth):
    """Return the part of each row's best k labels that it has, on average, for each k of RANKS."""
    hits = np.take_along_axis(sp.csr_array(truth).toarray(), np.asarray(ranked), axis=1)
    return [hits[:, :k].mean() for k in RANKS]


def our_labels(path, loss, threshold, X, Y, tests):
    """Return the seconds to fit and save a model at `path`, and the test rows' best labels."""
    alpha = 1 / (LABEL_LOSSES[loss][1] * X.shape[0])
    model = ms.LinearClassifier(loss, alpha=alpha, prune_below=threshold, random_state=0)
    started = time.perf_counter()
    model.fit(X, Y).save(path / "model")
    return time.perf_counter() - started, model.predict_top(tests, max(RANKS))[0]


def napkin_labels(path, loss, threshold, X, Y, tests):
    """The same for napkinXC, whose fit writes its files."""
    from napkinxc.models import BR

    (name, C), lists = LABEL_LOSSES[loss], sp.lil_matrix(Y).rows.tolist()
    model = BR(str(path), loss=name, liblinear_c=C, weights_threshold=threshold, threads=1, seed=0)
    started = time.perf_counter()
    model.fit(sp.csr_matrix(X, dtype=np.float32), lists)
    seconds = time.perf_counter() - started
    return seconds, model.predict(sp.csr_matrix(tests, dtype=np.float32), top_k=max(RANKS))


def compare_labels(name):
    (X, Y), (tests, truth) = load_labels(name)
    print(f"{name}: {X.shape[0]:,} x {X.shape[1]:,}, {Y.shape[1]} labels", flush=True)
    entrants = [("mirrorstep", our_labels, None), ("mirrorstep, pruned", our_labels, THRESHOLD)]
    if find_spec("napkinxc"):
        entrants.append(("napkinXC, pruned", napkin_labels, THRESHOLD))
    else:
        print("  napkinxc is not installed")
    for loss in LABEL_LOSSES:
        for title, run, threshold in entrants:
            with tempfile.TemporaryDirectory() as scratch:
                seconds, ranked = run(Path(scratch), loss, threshold, X, Y, tests)
                size = sum(file.stat().st_size for file in Path(scratch).rglob("*"))
            found = zip(RANKS, precisions(ranked, truth), strict=True)
            scores = "  ".join(f"P@{k} {precision:.2%}" for k, precision in found)
            print(
                f"  {loss:13} {title:18} {seconds:6.2f} s {size / 1e6:6.1f} MB  {scores}",
                flush=True,
            )


def scale(n_labels):
    """Fit so many of the same 10,000 labels. The peak is that of the whole process so far."""
    import resource

    X, Y = tagged_documents(10_000)
    Y = Y[:, np.linspace(0, 9999, int(n_labels)).round().astype(int)]
    model = ms.LinearClassifier("squared_hinge", prune_below=0.05, random_state=0)
    started = time.process_time()
    model.fit(X, Y)
    seconds, peak = (
        time.process_time() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(
        f"{Y.shape[1]:,} labels over {X.shape[1]:,} features, {len(np.unique(X.indices)):,} "
        f"used: {seconds:.1f} s, {model.coef_.nnz:,} weights, peak {peak / 1e6:.2f} GB on Linux",
        flush=True,
    )


def load_classes(name):
    if name == "banking77":
        ((X, labels),) = read_documents(name, "category", ["train"])
    else:
        X, labels = embeddings() if name == "embeddings" else public.load(folder(), name)
    return X, np.unique(labels, return_inverse=True)[1]


def objective(loss, X, y, alpha, coef):
    scores, rows = X @ np.asarray(coef, float).T, np.arange(len(y))
    excess = scores - scores[rows, y][:, None]
    if loss == "multinomial":
        losses = logsumexp(excess, axis=1)
    else:
        losses = (excess + (np.arange(scores.shape[1]) != y[:, None])).max(axis=1)
    return losses.mean() + alpha * np.sum(np.square(coef, dtype=float)) / 2


def class_entrants(loss, X, y, alpha):
    """Map each name to its budgets, and a function from a budget to weights."""
    C, shared = 1 / (alpha * len(y)), {"fit_intercept": False, "random_state": 0}

    def ours(tol):
        return ms.LinearClassifier(loss, alpha=alpha, tol=tol, **shared).fit(X, y).coef_

    def logistic(solver):
        options = {"C": C, "solver": solver, "tol": 1e-12, **shared}
        return EPOCHS, lambda budget: LogisticRegression(max_iter=budget, **options).fit(X, y).coef_

    found = {"mirrorstep": ([TARGET], ours)}
    if loss == "multinomial":
        return found | {solver: logistic(solver) for solver in ("sag", "lbfgs")}
    if find_spec("liblinear"):
        matrix = sp.csr_matrix(X, dtype=float)  # all that it takes; not timed
        found["LIBLINEAR"] = (
            TOLERANCES,
            lambda e: liblinear_weights(matrix, y, f"-s 4 -c {C} -e {e}"),
        )
    return found


def race_classes(loss, X, y, alpha, patience, rounds):
    """We stop by our own gap. A peer gets the least budget that suffices."""
    best = ms.LinearClassifier(loss, alpha=alpha, tol=TARGET / 30, fit_intercept=False).fit(X, y)
    floor, entrants = best.objective_ - best.dual_gap_, class_entrants(loss, X, y, alpha)

    def error_of(coef):
        return objective(loss, X, y, alpha, coef) / floor - 1

    trails = {name: climb(*each, error_of, TARGET, patience) for name, each in entrants.items()}
    times = finishing_times(entrants, trails, TARGET, rounds)
    for name, trail in trails.items():
        budget, seconds, error = trail[-1]
        print(f"  {name:10} {times.get(name, seconds):6.2f} s, {error:.1e} off (budget {budget:g})")
    peers = [seconds for name, seconds in times.items() if name != "mirrorstep"]
    if peers and "mirrorstep" in times:
        print(f"  fastest peer / mirrorstep: {min(peers) / times['mirrorstep']:.1f}", flush=True)


def main(words=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("task", choices=["labels", "scale", "multinomial", "crammer_singer"])
    add("cases", nargs="*")
    add("--alpha", type=float, help=f"the penalty of a race (default: {ALPHAS})")
    add("--patience", type=float, default=30, help="give up on fits of more seconds than this")
    add("--rounds", type=int, default=3, help="timed fits of each entrant in a race")
    arguments = parser.parse_args(words)
    if arguments.task == "labels":
        for name in arguments.cases or ["reuters", "bibtex", "delicious"]:
            compare_labels(name)
    elif arguments.task == "scale":
        for n_labels in arguments.cases or [1000, 10_000]:
            scale(n_labels)
    else:
        for name in arguments.cases or ALPHAS:
            X, y = load_classes(name)
            alpha = arguments.alpha or ALPHAS.get(name, 1 / len(y))
            print(
                f"{name}: {X.shape[0]:,} x {X.shape[1]:,}, {y.max() + 1} classes, alpha={alpha:g}"
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # budgets are meant to run out
                race_classes(arguments.task, X, y, alpha, arguments.patience, arguments.rounds)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Small synthetic problems, and every way of storing a matrix."""

import numpy as np
import scipy.sparse as sp
from reference import CLASSIFICATION

import mirrorstep as ms


def make_problem(n_rows=60, n_features=23, n_classes=2, density=0.5, seed=0):
    """Return dense X, whose values are exact in float32, and noisy labels."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_features)) / np.sqrt(density * n_features)
    X = (X * (rng.random(X.shape) < density)).astype(np.float32).astype(np.float64)
    scores = X @ rng.standard_normal((n_features, n_classes))
    y = (scores + 0.3 * rng.standard_normal(scores.shape)).argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    return X, y


def csr(X, index_dtype=np.int32):
    X = sp.csr_matrix(X)
    X.indices, X.indptr = X.indices.astype(index_dtype), X.indptr.astype(index_dtype)
    return X


def untidy_csr(X):
    """Store each value as two halves, add stored zeros, and shuffle each row."""
    rng = np.random.default_rng(0)
    values, columns, starts = [], [], [0]
    for row in X:
        used = np.flatnonzero(row)
        order = rng.permutation(2 * len(used) + 1)
        columns.append(np.concatenate([used, used, [0]])[order])
        values.append(np.concatenate([row[used] / 2, row[used] / 2, row[:1] * 0])[order])
        starts.append(starts[-1] + len(order))
    return sp.csr_matrix((np.concatenate(values), np.concatenate(columns), starts), X.shape)


LAYOUTS = {
    "dense": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "csr32": csr,
    "csr64": lambda X: csr(X, np.int64),
    "untidy": untidy_csr,
}
STORAGES = [f"{layout}-{dtype}" for layout in LAYOUTS for dtype in ("float64", "float32")]


def store(X, storage):
    layout, dtype = storage.split("-")
    return LAYOUTS[layout](X.astype(dtype))


RATIOS = {"l2": 0, "l1": 1, "elasticnet": 0.15}  # each penalty's L1 part, by default


def estimator(loss="hinge", **options):
    kind = ms.LinearClassifier if loss in CLASSIFICATION else ms.LinearRegressor
    return kind(loss, **{"random_state": 0} | options)


def problem_for(loss, n_rows=60, n_features=23, seed=0, **options):
    """Return `make_problem`, with noisy numbers for y if the loss is for regression."""
    X, y = make_problem(n_rows, n_features, seed=seed, **options)
    if loss in CLASSIFICATION:
        return X, y
    rng = np.random.default_rng(seed)
    return X, 3 + X @ rng.normal(0, 2, n_features)[::-1] + 0.5 * rng.standard_t(4, n_rows)


def raw_columns(X, seed=0, decades=6):
    """Mix the columns, and give them offsets and scales from 1 to 10^decades."""
    rng, width = np.random.default_rng(seed), X.shape[1]
    mixed = (
        X + 3 * X @ rng.standard_normal((width, 2)) @ rng.standard_normal((2, width)) / width**0.5
    )
    return (mixed + rng.choice([0, 2], width)) * np.logspace(0, decades, width)


def fit_in_shards(model, X, y, weights=None):
    """Fit a stream of a few chunks."""
    chunk_bytes = max(4096, 4 * np.size(X) + 60 * len(y))
    return ms.streaming.fit(model, [(X, y, weights)], chunk_bytes=chunk_bytes)


def fit_in_memory(model, X, y, weights=None):
    return model.fit(X, y, weights)


WAYS = [fit_in_memory, fit_in_shards]


def assert_same_optimum(model, other):
    """Both met their tolerance, and each one's objective is above the other's lower bound."""
    for one, two in (model, other), (other, model):
        assert one.objective_ - one.dual_gap_ <= two.objective_
        assert one.dual_gap_ <= one.tol * one.objective_
    assert model.coef_.shape == other.coef_.shape
    np.testing.assert_array_equal(getattr(model, "classes_", 0), getattr(other, "classes_", 0))

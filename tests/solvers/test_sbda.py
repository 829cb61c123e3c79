"""Dual averaging in the linear estimator, and the limited-budget lasso."""

from itertools import pairwise

import numpy as np
import pytest
import reference
import scipy.sparse as sp
import transcriptions as paper
from numpy.testing import assert_allclose, assert_array_equal
from samples import STORAGES, csr, make_problem, store
from sklearn.linear_model import Lasso

import mirrorstep as ms
from mirrorstep._kernels.linear.smd import LazyWeights
from mirrorstep._solvers.mirror_descent import smd

ALPHA, T = 0.05, 180


@pytest.fixture
def kernels(monkeypatch):
    """Each kernel that a fit makes, with the rows and blocks that it was given."""
    made = []

    class Recording(LazyWeights):
        def __init__(self, *arguments):
            self.draws = []
            made.append(self)

        def advance(self, *arguments):
            self.draws += zip(arguments[5].tolist(), arguments[6].tolist(), strict=True)
            super().advance(*arguments)

    monkeypatch.setattr(smd, "LazyWeights", Recording)
    monkeypatch.setattr(smd, "CHUNK", 25)
    return made


@pytest.mark.parametrize("sizes", [[23], [3, 20], [1] * 23], ids=len)
@pytest.mark.parametrize("step", [None, "simple", ms.steps.InverseSqrt(2)], ids=str)
@pytest.mark.parametrize("storage", ["dense-float64", "untidy-float32"])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_the_estimator_runs_algorithm_1(kernels, l1, storage, step, sizes):
    X, y = make_problem()
    signs, n = 2.0 * y - 1, len(sizes)
    options = {"alpha": ALPHA, "fit_intercept": False, "tol": 0, "max_iter": 3, "random_state": 0}
    options |= {"penalty": "elasticnet", "alpha": ALPHA + l1, "l1_ratio": l1 / (ALPHA + l1)}
    model = ms.LinearClassifier(solver="sbda", step=step, blocks=sizes, **options)
    model.fit(store(X, storage), y)
    rows, drawn = zip(*kernels[0].draws, strict=True)

    def gradient(w, t):
        row = signs[rows[t]] * X[rows[t]]
        return -row * (row @ w < 1)

    alpha, gamma = {
        None: (lambda t: n + t, lambda t, i: ALPHA * (2 * n + T)),
        "simple": (lambda t: 1, lambda t, i: ALPHA),
    }.get(step, (lambda t: 1, lambda t, i: np.sqrt(t + 1) / 2))
    blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
    iterates, output = paper.sbda_u(
        gradient, np.zeros(23), paper.box(), (l1, ALPHA), blocks, drawn, alpha, gamma
    )
    assert_allclose(kernels[0].last()[0][0], iterates[-1], atol=1e-10)
    reached = reference.objective(X, y, model.alpha, output, 0, ratio=model.l1_ratio)
    null_is_better = l1 and reached > 1
    assert_allclose(model.coef_[0], 0 if null_is_better else output, atol=1e-10)


@pytest.mark.parametrize("n_blocks", [1, 10])
def test_a_step_touches_only_its_rows_weights(kernels, n_blocks):
    n_features, n_rows = 1_000_000, 5000
    entries = np.ones(4 * n_rows), np.random.default_rng(0).integers(n_features, size=4 * n_rows)
    X = sp.csr_matrix((*entries, 4 * np.arange(n_rows + 1)), (n_rows, n_features))
    model = ms.LinearClassifier(solver="sbda", blocks=n_blocks, tol=0, max_iter=2)
    model.fit(X, np.arange(n_rows) % 2)
    assert kernels[0].work == 2 * 5 * n_rows
    assert kernels[0].rescale_work <= n_features


def test_its_options(tmp_path):
    X, y = make_problem()
    model = ms.LinearClassifier(alpha=ALPHA, step="simple", tol=0.05, random_state=0).fit(X, y)
    model.save(tmp_path / "model")
    loaded = ms.load(tmp_path / "model")
    assert (loaded.solver_, loaded.step) == ("sbda", "simple")
    for options, message in [
        ({"step": "anytime"}, "must be 'aggressive' or 'simple'"),
        ({"blocks": 2, "probabilities": [0.3, 0.7]}, "draws blocks uniformly"),
        ({"solver": "smd", "step": "simple"}, "step must be a rule"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.LinearClassifier(**{"solver": "sbda"} | options).fit(X, y)


def regression(n_rows, n_features=10):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_features)) * (rng.random((n_rows, n_features)) < 0.7)
    X = X.astype(np.float32).astype(float)
    return X, X[:, :3] @ [1.5, -1, 0.7] + 0.1 * rng.standard_normal(n_rows)


def recording(X, reads):
    def reveal(sample, columns):
        reads.append((sample, columns.copy()))
        return X[sample, columns]

    return reveal


@pytest.mark.parametrize("budget", [2, 5, 30])
def test_the_lasso_keeps_to_its_budget(budget):
    (X, y), reads = regression(400), []
    result = ms.budget_lasso(recording(X, reads), y, 0.1, budget, n_features=10, rng=0)
    samples, columns = zip(*reads, strict=True)
    assert sorted(samples) == list(range(400)) != list(samples)
    assert max(map(len, columns)) == budget
    assert result.n_read == sum(map(len, columns))


@pytest.mark.parametrize("budget", [2, 5])
def test_the_lasso_is_the_papers_method(budget):
    (X, y), reads, size = regression(100), [], budget // 2
    options = {"n_features": 10, "epochs": 2, "step": ms.steps.Constant(0.02), "rng": 0}
    result = ms.budget_lasso(recording(X, reads), y, 0.1, budget, **options)

    def gradient(w, t):
        sample, probes = reads[t][0], reads[t][1][size:]
        return (np.mean(w[probes] * X[sample, probes]) / (1 / 10) - y[sample]) * X[sample]

    blocks = [slice(k, k + size) for k in range(0, 10, size)]
    drawn = [columns[0] // size for _, columns in reads]
    settings = paper.box(), (0.1, 0), blocks, drawn, lambda t: 1, lambda t, i: 50
    iterates, output = paper.sbda_u(gradient, np.zeros(10), *settings)
    assert_allclose(result.x_last, iterates[-1], atol=1e-12)
    assert_allclose(result.x_average, output, atol=1e-12)


@pytest.mark.parametrize("storage", STORAGES)
def test_the_lasso_reads_every_storage(storage):
    X, y = regression(300)
    expected = ms.budget_lasso(recording(X, []), y, 0.1, 4, n_features=10, rng=0).x
    assert_array_equal(ms.budget_lasso(store(X, storage), y, 0.1, 4, rng=0).x, expected)
    assert expected.any()


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_two_features_a_sample_find_the_lasso_solution(unit):
    X, y = regression(300_000)
    expected = Lasso(0.15, fit_intercept=False).fit(X, y).coef_
    averaging, descent = (
        ms.budget_lasso(csr(unit * X), y, 0.15 * unit, method=method, rng=0).x * unit
        for method in ("sbda-u", "smd")
    )
    assert_allclose(averaging, expected, atol=0.1)
    assert_allclose(descent, expected, atol=0.1)
    assert_array_equal(averaging != 0, expected != 0)
    assert np.count_nonzero(descent) > np.count_nonzero(averaging) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 1}, "budget must be an integer of at least 2"),
        ({"alpha": -1}, "alpha must be"),
        ({"y": np.ones(7)}, "50 rows, but y has 7"),
        ({"y": np.full(50, np.nan)}, "y must be finite"),
        ({"X": np.full((50, 2), np.nan)}, "X contains NaN"),
        ({"X": np.full((50, 2), 1e-170)}, "too large or too small"),
        ({"X": lambda sample, columns: columns}, "n_features, which a function X needs"),
        ({"X": lambda sample, columns: [1], "n_features": 3}, r"X's answer .* shape \(2,\)"),
        ({"X": lambda sample, columns: 1 / 0, "n_features": 3}, "X raised ZeroDivisionError"),
        ({"step": ms.steps.Constant(1e200)}, r"step \d+: .* overflowed"),
        ({"method": "ac-sa"}, "method must be 'sbda-u' or 'smd'"),
    ],
)
def test_bad_input_to_the_lasso(options, message):
    X, y = regression(50)
    with pytest.raises(ValueError, match=message):
        ms.budget_lasso(**{"X": X, "y": y, "alpha": 0.1, "rng": 0} | options)

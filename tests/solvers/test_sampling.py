"""Newton's method with a subsampled Hessian: the optimum that it reaches, and the work it takes."""

from collections import Counter

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from samples import RATIOS, csr, estimator

from mirrorstep._objective.design import as_rows
from mirrorstep._objective.statistics import MemoryStats
from mirrorstep._solvers.newton import sampling
from mirrorstep._solvers.newton.conjugate_gradients import ConjugateGradients
from mirrorstep._solvers.newton.sampling import HessianPlan, HessianSampler
from mirrorstep._solvers.newton.subproblem import InnerSolver


def correlated(n_rows, width, n_classes=2):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n_rows, width))
    scores = Z @ rng.standard_normal((width, n_classes)) * 2 / width**0.5
    rotation = np.linalg.qr(rng.standard_normal((width, width)))[0]
    X = Z * np.geomspace(10, 0.3, width) @ rotation + 1
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.fixture
def calls(monkeypatch):
    """Count the samples, rejections, exact Hessians and products."""
    counts = Counter()

    def count(kind, name):
        method = getattr(kind, name)

        def counted(*arguments):
            counts[name] += 1
            return method(*arguments)

        monkeypatch.setattr(kind, name, counted)

    count(HessianSampler, "_gram")
    count(HessianSampler, "reject")
    count(InnerSolver, "_factorise")
    count(InnerSolver, "_hessian_times")
    return counts


@pytest.fixture
def always(monkeypatch):
    """Sample however small the problem is."""
    monkeypatch.setattr(sampling, "LEAST_SAMPLED_COST", 0)
    monkeypatch.setattr(sampling, "SAMPLED_SHARE", np.inf)


def test_conjugate_gradients_solve_and_keep_the_scores():
    rng = np.random.default_rng(0)
    X, gradient = rng.standard_normal((30, 6)), rng.standard_normal(6)
    run = ConjugateGradients(lambda v: (X.T @ X @ v, X @ v), lambda r: r / 3, gradient, 30)
    assert all(run.step() for _ in range(6))
    assert_allclose(run.change, -np.linalg.solve(X.T @ X, gradient))
    assert_allclose(run.scores, X @ run.change)
    assert run.decrease == pytest.approx(-gradient @ run.change)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_sample_is_near_the_hessian_despite_rare_columns_and_extreme_scales(sparse):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((20_000, 20)), rng.random(20_000) + 0.2
    X[:, :8] = np.arange(20_000)[:, None] == 999 * np.arange(8)  # each in one row
    X = X * np.logspace(-60, 60, 20)
    X[:, -1] += 1e68
    centre = np.average(X, axis=0, weights=weights)
    stats = MemoryStats(as_rows(csr(X) if sparse else X), np.full(20_000, 1 / 20_000), True)
    terms = weights, np.arange(20), centre, np.zeros(20), HessianPlan(0, sparse, 600)
    sample, exact = HessianSampler(stats).matrix(*terms), (X - centre).T * weights @ (X - centre)
    roots = np.sqrt(exact.diagonal())
    error = (sample + np.tril(sample, -1).T - exact) / roots / roots[:, None]
    assert np.linalg.norm(error, 2) < 0.5


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("penalty", RATIOS)
@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge", "hinge", "squared_error"])
def test_it_reaches_the_optimum(loss, penalty, fit_intercept, always, calls):
    X, y = correlated(400, 6)
    X, y, weights = np.asfortranarray(X), 2.0 * y - 1, np.arange(400) % 4.0
    options = {"penalty": penalty, "alpha": 1e-2, "fit_intercept": fit_intercept, "tol": 1e-7}
    model = estimator(loss, solver="newton", **options).fit(X, y, weights)
    kind = {"loss": loss, "ratio": RATIOS[penalty]}
    optimum = reference.optimum(X, y, 1e-2, fit_intercept, weights, **kind)
    assert calls["_gram"]
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_default_fit_takes_a_few_samples_and_passes(order, fit_intercept, calls):
    X, y = correlated(12_000, 300)
    X = X.astype(np.float32, order=order)
    model = estimator("log_loss", alpha=1e-5, fit_intercept=fit_intercept).fit(X, y)
    assert (calls["_factorise"], calls["reject"]) == (0, 0)
    assert 1 <= calls["_gram"] <= 3
    assert calls["_hessian_times"] <= 16
    loose = model.objective_, model.dual_gap_
    model.set_params(tol=1e-11).fit(X, y)
    assert model.dual_gap_ <= 1e-11 * model.objective_
    assert loose[0] - model.objective_ <= loose[1]


def test_classes_share_the_first_sample_and_seeds_do_not_matter(always, calls):
    X, y = correlated(2000, 10, n_classes=5)
    model = estimator("log_loss", solver="newton", tol=0, max_iter=1)
    coef = model.fit(X, y).coef_
    assert calls["_gram"] == 1
    assert_array_equal(model.set_params(random_state=1, n_jobs=2).fit(X, y).coef_, coef)


@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_what_float32_or_a_sample_cannot_see_is_still_solved(penalty, fit_intercept, always):
    X, y = correlated(3000, 12)
    X[:, 1] = X[:, 0] + 1e-4 * (2 * y - 1) * (np.arange(3000) % 3 == 0)
    X[:, 3] = X[:, 2] + (np.arange(3000) == 7)
    X[:, 4] += 1e6
    options = {"penalty": penalty, "alpha": 1e-6, "fit_intercept": fit_intercept, "tol": 1e-5}
    model = estimator("log_loss", solver="newton", **options).fit(X, y)
    assert model.dual_gap_ <= 1e-5 * model.objective_
    assert model.n_iter_ <= 20


@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_useless_samples_give_way_to_the_exact_hessian(penalty, always, calls, monkeypatch):
    monkeypatch.setattr(sampling, "scaled_gram", lambda *_: np.full((8, 8), np.nan, order="F"))
    model = estimator("log_loss", penalty=penalty, solver="newton").fit(*correlated(500, 8))
    assert calls["reject"] == 3
    assert calls["_factorise"] == model.n_iter_

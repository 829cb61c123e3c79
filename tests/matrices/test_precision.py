"""Sparse inverse covariance, against scikit-learn, CVXPY and closed forms."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import GraphicalLasso
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks

import mirrorstep as ms

WINE = scale(load_wine().data)


def objective(X, precision, alpha, weights=None):
    weights = 1 - np.eye(len(precision)) if weights is None else weights
    fit = np.sum(np.cov(X.T, bias=True) * precision) - np.linalg.slogdet(precision)[1]
    return fit + alpha * np.sum(weights * np.abs(precision))


def by_cvxpy(X, alpha, weights=None):
    S = np.cov(X.T, bias=True)
    weights, P = 1 - np.eye(len(S)) if weights is None else weights, cp.Variable(S.shape, PSD=True)
    goal = cp.trace(S @ P) - cp.log_det(P) + alpha * cp.sum(cp.multiply(weights, cp.abs(P)))
    cp.Problem(cp.Minimize(goal)).solve(cp.SCS, eps=1e-9)
    return P.value


def assert_sound(model, X, optimum):
    """It is positive definite, the objective is its own, and the gap covers its error."""
    P = model.precision_
    assert_array_equal(P, P.T)
    np.linalg.cholesky(P)
    assert model.objective_ == pytest.approx(objective(X, P, model.alpha, model.weights), abs=1e-8)
    assert model.dual_gap_ > 0
    assert model.objective_ - optimum <= model.dual_gap_


@pytest.mark.parametrize("alpha", [0.02, 0.2])
@pytest.mark.parametrize("load", [load_wine, load_diabetes])
def test_it_agrees_with_its_peers_on_real_data(load, alpha, simd):
    X = scale(load().data)
    model, exact = ms.SparsePrecision(alpha, tol=1e-10).fit(X), by_cvxpy(X, alpha)
    peer = GraphicalLasso(alpha, tol=1e-9, enet_tol=1e-12, max_iter=1000).fit(X)
    assert_sound(model, X, objective(X, exact, alpha))
    assert_allclose(model.precision_, exact, atol=1e-4)
    assert_allclose(model.precision_, peer.precision_, atol=1e-4)
    assert_allclose(model.covariance_, peer.covariance_, atol=1e-5)
    assert_array_equal(model.precision_ == 0, peer.precision_ == 0)
    assert not model.precision_.all()
    assert model.score(X) == pytest.approx(peer.score(X), abs=1e-4)


@pytest.mark.parametrize("standardise", [scale, np.asarray])
@pytest.mark.parametrize("alpha", [1e-4, 0.01, 1])
def test_nearly_collinear_real_data(alpha, standardise):
    """The optimality conditions, in standard units."""
    X = standardise(load_breast_cancer().data)
    model, units = (
        ms.SparsePrecision(alpha, tol=0).fit(X),
        np.outer(X.std(axis=0), X.std(axis=0)),
    )
    slack = (model.covariance_ - np.cov(X.T, bias=True)) / units
    penalty, signs = alpha * (1 - np.eye(30)) / units, np.sign(model.precision_)
    assert (np.abs(slack) <= penalty + 1e-5).all()
    assert_allclose(slack[signs != 0], (penalty * signs)[signs != 0], atol=1e-5)


@pytest.mark.parametrize("seed", range(15))
def test_the_gap_never_understates_the_error(seed):
    rng = np.random.default_rng(seed)
    n, p, alpha = rng.integers(3, 30), rng.integers(2, 8), 10 ** rng.uniform(-1.5, 0.3)
    X = rng.standard_normal((n, p)) @ rng.standard_normal((p, p)) * rng.uniform(0.3, 2, p) + 5
    weights = rng.uniform(0.2, 1, (p, p))
    weights = (weights + weights.T) * (1 - np.diag(rng.integers(2, size=p))) if seed % 2 else None
    optimum = objective(X, by_cvxpy(X, alpha, weights), alpha, weights)
    for solver, max_iter in ("auto", 1), ("auto", 99), ("incremental", 1), ("incremental", 150):
        model = ms.SparsePrecision(alpha, 0, solver, weights=weights, max_iter=max_iter).fit(X)
        assert_sound(model, X, optimum)
        assert model.dual_gap_ < (1e-8 if max_iter == 99 else np.inf)


@pytest.mark.parametrize("correlation", [0.1, -0.9, 1])
def test_two_variables_in_closed_form(correlation):
    X = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]]) * np.sqrt(
        1 + correlation * np.c_[[1, 1, -1, -1]]
    )
    shrunk = np.sign(correlation) * max(abs(correlation) - 0.25, 0)
    model = ms.SparsePrecision(0.25).fit(X)
    assert_allclose(model.covariance_, [[1, shrunk], [shrunk, 1]], atol=1e-12)
    assert abs(model.objective_ - (2 + np.log(1 - shrunk**2))) <= model.dual_gap_ < 1e-12


def few_samples():
    X = np.random.default_rng(0).standard_normal((5, 20))
    X[:, 7] = X[:, 3]
    return X


@pytest.mark.parametrize("alpha", [0.5, 0.01, 1e-6])
def test_five_samples_of_twenty_variables_with_a_duplicate(alpha):
    X = few_samples()
    model = ms.SparsePrecision(alpha).fit(X)
    assert np.linalg.eigvalsh(model.precision_)[0] > 0
    assert model.dual_gap_ <= 1e-4
    assert np.mean(model.precision_ == 0) > 0.4
    rough = ms.SparsePrecision(alpha, 0, "incremental", max_iter=50).fit(X)
    assert_sound(rough, X, model.objective_)


def test_unpenalised_pairs_with_few_samples():
    X, weights = few_samples(), 1 - sum(np.eye(20, k=k) for k in (-1, 0, 1))
    model = ms.SparsePrecision(0.1, 1e-9, weights=weights).fit(X)
    assert_allclose(
        model.covariance_[weights == 0], np.cov(X.T, bias=True)[weights == 0], atol=1e-4
    )


@pytest.mark.parametrize("solver", ["auto", "incremental"])
@pytest.mark.parametrize(
    "units", [np.full(13, 1e-100), np.full(13, 1e100), np.geomspace(1e-12, 1e9, 13)], ids=min
)
def test_any_units_give_the_same_answer_rescaled(units, solver):
    options, scales = {"tol": 0, "solver": solver, "max_iter": 30}, np.outer(units, units)
    plain = ms.SparsePrecision(0.1, **options).fit(WINE)
    model = ms.SparsePrecision(0.1, weights=scales * (1 - np.eye(13)), **options).fit(WINE * units)
    assert_allclose(model.precision_ * scales, plain.precision_, atol=1e-5)
    assert model.objective_ == pytest.approx(plain.objective_ + 2 * np.log(units).sum())
    assert model.dual_gap_ == pytest.approx(plain.dual_gap_, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_same_alpha_in_extreme_units(unit):
    S = np.cov(WINE.T, bias=True)
    expected = np.eye(13) if unit < 1 else np.linalg.inv(S)
    assert_allclose(
        ms.SparsePrecision(tol=0).fit(unit * WINE).precision_ * unit**2, expected, atol=1e-6
    )


def test_the_mean():
    X = np.round(WINE * 64) / 64
    plain, far = ms.SparsePrecision().fit(X), ms.SparsePrecision().fit(X + 2.0**40)
    assert_allclose(far.precision_, plain.precision_, atol=1e-9)
    assert_allclose(far.location_ - 2.0**40, X.mean(axis=0), atol=1e-3)
    raw = ms.SparsePrecision(0, assume_centered=True).fit(X + 1)
    assert_allclose(raw.covariance_, (X + 1).T @ (X + 1) / len(X), atol=1e-9)


@pytest.mark.parametrize("agents", [None, load_wine().target_names[load_wine().target]], ids=type)
def test_the_agents_come_near_the_optimum(agents):
    optimum = ms.SparsePrecision(0.1, 1e-9).fit(WINE).objective_
    with pytest.warns(ConvergenceWarning, match="after 2000 iteration.* gap is"):
        model = ms.SparsePrecision(0.1, solver="incremental").fit(WINE, agents=agents)
    assert_sound(model, WINE, optimum)
    assert model.objective_ - optimum < 5e-3
    assert ms.SparsePrecision(0.1, 0.2, "incremental").fit(WINE).n_iter_ < 500


def test_a_constant_column_needs_a_weight_on_the_diagonal():
    X = np.column_stack([WINE, np.full(len(WINE), 0.1)])
    with pytest.raises(ValueError, match="column 13 of X has no variance"):
        ms.SparsePrecision().fit(X)
    model = ms.SparsePrecision(0.25, weights=np.ones((14, 14))).fit(X)
    assert_allclose(model.precision_[13], [0] * 13 + [4])


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"alpha": 0}, few_samples(), "no minimum .* collinear"),
        ({}, WINE * 1e200, "too large or too small"),
        ({}, WINE * 1e-200, "too large or too small"),
        ({}, WINE * np.nan, "NaN"),
        ({}, WINE[:1], "1 sample"),
        ({"alpha": -1}, WINE, "alpha must be"),
        ({"solver": "cd"}, WINE, "solver must be"),
        ({"weights": np.ones((3, 3))}, WINE, r"weights must have shape \(13, 13\)"),
        ({"weights": np.tri(13)}, WINE, "weights is not Hermitian"),
        ({"weights": -np.ones((13, 13))}, WINE, "must not be negative"),
        ({"solver": "incremental", "step": ms.steps.Constant(1e6)}, WINE, "^round 0.*overflow"),
        # LAPACK's rounding decides in which round an iterate this lopsided proves singular.
        ({"solver": "incremental", "step": ms.steps.Constant(1e3)}, WINE, r"^round \d"),
    ],
)
def test_bad_input_leaves_the_estimator_as_it_was(options, X, message):
    model, before = ms.SparsePrecision().fit(WINE[:, :4]), np.copy(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X)
    assert (model.precision_.shape, model.n_features_in_) == ((4, 4), 4)
    assert_array_equal(X, before)


def test_a_grid_search():
    search = GridSearchCV(ms.SparsePrecision(), {"alpha": [1e-3, 0.2, 5]}).fit(WINE[::6])
    assert search.best_params_ == {"alpha": 0.2}


@parametrize_with_checks(
    [ms.SparsePrecision(), ms.SparsePrecision(0.1, 0, "incremental", max_iter=20)]
)
def test_scikit_learns_checks(estimator, check):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only one sample available")
        check(estimator)


@pytest.mark.parametrize(("solver", "tol"), [("auto", 1e-8), ("incremental", 1e-2)])
def test_every_check_in_the_history_is_a_proof(solver, tol):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 6)) @ (np.eye(6) + 0.3 * rng.standard_normal((6, 6))) * 3
    optimum = ms.SparsePrecision(1, 1e-10).fit(X).objective_
    model = ms.SparsePrecision(1, tol, solver).fit(X)
    iterations, objectives, gaps = model.history_.values()
    assert len(gaps) > 2
    assert (np.diff(iterations) > 0).all()
    assert (objectives - gaps <= optimum).all()
    assert (iterations[-1], objectives[-1]) == (model.n_iter_, model.objective_)

"""The default method of `partial_fit`: its steps, and the data that it must cope with."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from plain_ftrl import crammer_singer_slopes, multinomial_slopes, plain_ftrl, separate_slopes
from reference import CLASSIFICATION, LOSSES
from samples import RATIOS, STORAGES, csr, estimator, make_problem, problem_for, store

import mirrorstep as ms
from mirrorstep._kernels.linear.ftrl import AdaptiveWeights
from mirrorstep._objective.design import as_rows
from mirrorstep._objective.penalties import Penalty
from mirrorstep._solvers.mirror_descent.ftrl import TUNING

WEIGHTS = np.linspace(0.5, 2, 80)
each_penalty = pytest.mark.parametrize(
    "penalty",
    [Penalty(), Penalty(0, 0.1), Penalty(0.03), Penalty(0.02, 0.1, np.arange(9.0) % 3)],
    ids=["none", "l2", "l1", "factors"],
)


def uneven(X):
    """Give the columns unlike scales and densities, an offset, a late start and an early end."""
    X = X * (np.random.default_rng(0).random(X.shape) < np.linspace(0.1, 2, X.shape[1]))
    X = X * 4.0 ** (np.arange(X.shape[1]) % 5)
    X[:, 0] += 64
    X[:10, 1], X[10:, 1] = 0, X[10:, 1] + 1
    X[:8, 2], X[8:, 2] = X[:8, 2] + 1, 0
    return X.astype(np.float32).astype(np.float64)


def one_pass(model, X, y, size=500):
    extra = {"classes": np.unique(y)} if model.loss in CLASSIFICATION else {}
    for first in range(0, len(y), size):
        model.partial_fit(X[first : first + size], y[first : first + size], **extra)
    return model


def kernel_answer(X, targets, loss, penalty, fit_intercept, storage, multiclass=False):
    """Return each output's weights and intercept, after three batches of the rows in order."""
    rows, n_outputs = as_rows(store(X, storage)), targets.shape[1]
    kernel = AdaptiveWeights(9, n_outputs, penalty, fit_intercept, 0, TUNING, multiclass)
    for order in np.split(np.arange(80), [1, 30]):
        kernel.begin()
        scales = np.full(n_outputs, 1.5)
        assert kernel.advance(rows, loss, scales, order, targets[order], WEIGHTS[order])
    return np.column_stack(kernel.answer())


def assert_agree(answer, expected):
    assert_allclose(answer, expected, rtol=1e-7, atol=1e-11)
    assert_array_equal(answer[:, :-1] == 0, expected[:, :-1] == 0)


def assert_follows_numpy(name, penalty, fit_intercept=True, storage="csr32-float64", n_classes=2):
    """NumPy takes the outputs one at a time, so none may depend on another."""
    X, y = problem_for(name, 80, 9, n_classes=n_classes, density=0.8)
    X, loss = uneven(X), estimator(name)._options().loss
    targets = 2.0 * (y[:, None] == range(n_classes)) - 1 if loss.margin_based else y[:, None]
    targets = targets[:, 1:].copy() if targets.shape[1] == 2 else targets
    settings = penalty.l1_weights, penalty.l2_weights, fit_intercept, 1.5, name == "log_loss"
    expected = [
        plain_ftrl(X, own[:, None], WEIGHTS, separate_slopes(loss), *settings) for own in targets.T
    ]
    answer = kernel_answer(X, targets, loss, penalty, fit_intercept, storage)
    assert_agree(answer, np.vstack(expected))


@pytest.mark.parametrize("fit_intercept", [True, False])
@each_penalty
@pytest.mark.parametrize("loss", LOSSES)
def test_the_kernel_follows_numpy(loss, penalty, fit_intercept):
    assert_follows_numpy(loss, penalty, fit_intercept)


@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_and_many_classes(storage, n_classes):
    assert_follows_numpy("log_loss", Penalty(0.01, 0.01), True, storage, n_classes)


@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("simd", ["auto", "portable"])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_each_instruction_set(l1, simd, n_classes, monkeypatch):
    monkeypatch.setenv("MIRRORSTEP_SIMD", simd)
    assert_follows_numpy("log_loss", Penalty(l1, 0.01, np.arange(9.0) % 3), n_classes=n_classes)


@pytest.mark.parametrize(("n_classes", "fit_intercept"), [(3, False), (6, True)])
@each_penalty
@pytest.mark.parametrize(
    ("name", "slopes"),
    [("multinomial", multinomial_slopes), ("crammer_singer", crammer_singer_slopes)],
)
def test_a_loss_over_all_classes_follows_numpy(name, slopes, penalty, n_classes, fit_intercept):
    X, y = make_problem(80, 9, n_classes=n_classes, density=0.8)
    X, targets = uneven(X), 2.0 * (y[:, None] == range(n_classes)) - 1
    settings = penalty.l1_weights, penalty.l2_weights, fit_intercept, 1.5, name == "multinomial"
    loss = ms.LinearClassifier(name)._options().loss
    answer = kernel_answer(X, targets, loss, penalty, fit_intercept, "csr32-float64", True)
    assert_agree(answer, plain_ftrl(X, targets, WEIGHTS, slopes, *settings))


def test_a_step_visits_a_few_times_its_non_zeros():
    X, y = make_problem(2000, 400, density=0.02)
    X[:50] = 1  # every column is centred, and must cease to be
    rows, loss = as_rows(csr(X)), estimator()._options().loss
    kernel = AdaptiveWeights(400, 1, Penalty(0, 0.01), True, 0, TUNING)
    kernel.begin()
    kernel.advance(rows, loss, np.ones(1), np.arange(2000), 2.0 * y[:, None] - 1, np.ones(2000))
    assert kernel.work <= 4 * rows.n_entries
    assert len(kernel.state()["centred"]) == 0


@pytest.mark.parametrize("loss", LOSSES)
def test_without_a_penalty_units_and_origins_do_not_matter(loss):
    X, y = problem_for(loss, 300, 6, density=1)
    moved = (X + np.arange(6) * 3) * np.logspace(-6, 6, 6)
    plain, raw = (one_pass(estimator(loss, penalty=None), each, y, 50) for each in (X, moved))
    assert_allclose(raw._scores(moved), plain._scores(X), atol=1e-6)


@pytest.mark.parametrize("penalty", RATIOS)
@pytest.mark.parametrize("loss", LOSSES)
def test_one_pass_over_raw_columns_nears_the_optimum(loss, penalty):
    X, y = problem_for(loss, 10_000, 8, density=1)
    X = (X + 30) * np.logspace(-1, 5, 8)
    options = {"penalty": penalty, "alpha": 1e-4}
    model = one_pass(estimator(loss, **options), X, y)
    kind = {"loss": loss, "ratio": RATIOS[penalty]}
    reached = reference.objective(X, y, 1e-4, model.coef_, model.intercept_, **kind)
    assert reached < 1.02 * estimator(loss, **options).fit(X, y).objective_


def test_passes_reach_the_penalised_optimum_and_its_zeros():
    X, y = problem_for("squared_error", 1000, 12)
    factors = np.tile([0, 1, 30], 4)
    options = {"penalty": "elasticnet", "l1_ratio": 0.7, "alpha": 0.02, "penalty_factor": factors}
    best = estimator("squared_error", tol=1e-9, **options).fit(X, y)
    model = one_pass(estimator("squared_error", **options), np.tile(X, (40, 1)), np.tile(y, 40))
    assert 0 < np.count_nonzero(best.coef_) < 12
    assert_array_equal(model.coef_ == 0, best.coef_ == 0)
    assert_allclose(model.coef_, best.coef_, atol=0.03)


@pytest.mark.parametrize("first", [1e-9, 1e-200])
@pytest.mark.parametrize("offset", [0, 1])
def test_first_values_that_mislead_about_the_scale(first, offset):
    X, y = problem_for("log_loss", 4000, 5)
    X[:20] *= first
    model = one_pass(estimator("log_loss", penalty=None), X + offset, y, 20)
    best = estimator("log_loss", alpha=1e-8).fit(X + offset, y).objective_
    reached = reference.objective(X + offset, y, 0, model.coef_, model.intercept_, loss="log_loss")
    assert reached < 1.03 * best


@pytest.mark.parametrize("penalty", [None, *RATIOS])
def test_batches_after_a_fit_on_raw_columns_do_not_undo_it(penalty):
    X, y = problem_for("log_loss", 5000, 8, density=1)
    X = (X + 30) * np.logspace(0, 5, 8)
    model = estimator("log_loss", penalty=penalty).fit(X, y)
    before = reference.objective(X, y, 0, model.coef_, model.intercept_, loss="log_loss")
    one_pass(model, X[:200], y[:200], 1)
    after = reference.objective(X, y, 0, model.coef_, model.intercept_, loss="log_loss")
    assert after < 1.02 * before


@pytest.mark.parametrize("loss", LOSSES)
def test_the_state_of_every_loss_is_restored(loss, tmp_path):
    X, y = problem_for(loss)
    model = one_pass(estimator(loss), X, y)
    model.save(tmp_path / "saved.model")
    resumed = one_pass(ms.load(tmp_path / "saved.model"), X, y)
    expected = one_pass(one_pass(estimator(loss), X, y), X, y)
    assert_array_equal(resumed.coef_, expected.coef_)


def test_sums_that_overflow_are_an_error():
    X = np.tile([[1e154], [-1e154]], (10, 1))
    with pytest.raises(ValueError, match="overflow"):
        estimator().partial_fit(X, np.arange(20) % 2, classes=[0, 1])

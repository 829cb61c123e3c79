"""The SDCA kernel, against a transcription that centres the rows explicitly."""

from functools import partial

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from plain_sdca import PlainSdca
from samples import RATIOS, STORAGES, csr, estimator, make_problem, problem_for, store
from transcriptions import assert_near

import mirrorstep as ms
from mirrorstep._kernels.core.row_cache import RowCache
from mirrorstep._kernels.linear.sdca import VARIABLE, DualCoordinates, make_variables
from mirrorstep._objective.design import as_rows
from mirrorstep._objective.losses import CLASSIFICATION, LinearQuadraticLoss
from mirrorstep._solvers.sdca.parameters import StepParameters


class SerialTeam:
    def __init__(self, n_threads):
        self.n_threads = n_threads

    def divide(self, count):
        return count, self.n_threads if count > 4 else 1

    def run(self, work, n_threads):
        return [work(k) for k in reversed(range(n_threads))]


def hinge_kernel(rows, y, threshold=0, cache=None):
    ones = np.ones(len(y))
    variables = make_variables(2.0 * y - 1, ones, 4, rows.squared_norms, 0 * ones)
    parameters = StepParameters(CLASSIFICATION["hinge"], threshold)
    return DualCoordinates(rows, parameters, variables, 0, cache), variables


def rough_log2(values):
    """Exact at powers of two, and linear between them."""
    mantissas, exponents = np.frexp(values)
    return exponents + 2 * mantissas - 2


@pytest.mark.parametrize("float32", [False, True], ids=["float64", "float32"])
@pytest.mark.parametrize("t0", [0, 5])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("storage", STORAGES)
def test_step_for_step(storage, fit_intercept, t0, float32, simd):
    X, y = make_problem(n_rows=40)
    plain = PlainSdca(X, 2.0 * y - 1, fit_intercept, t0)
    variables = plain.variables()
    kernel = DualCoordinates(as_rows(store(X, storage)), plain.parameters, variables, 0)
    kernel.load(0, float32)
    kernel.shrink(None)

    close = partial(assert_near, atol=1e-5 if float32 else 1e-12)
    active, (kkt_margins, variances), n_unshrunk = set(range(40)), np.zeros((2, 40)), 0
    for _ in range(6):
        order = kernel.pending()
        assert sorted(order) == sorted(active)
        for t, i in enumerate(order):
            moving = plain.a[i] != 0 and kkt_margins[i] <= 0
            kkt_margins[i] = plain.step_and_margin(t, i, 1 / 1.2 if moving else 1)
            assert kernel.advance(1, -1) == 1
            close(variables["u"], plain.signs * plain.a)
            close(kernel.read_v(), plain.v())
        violation = plain.end_sweep()
        variances += violation**2
        variances[order] = violation**2 * np.arange(len(order), 0, -1) / len(order)
        logarithms = np.maximum(rough_log2(variances) - rough_log2(violation**2), 0) / 2
        due = kkt_margins < np.sqrt(variances) * (0.2 + 0.33 * logarithms)
        n_unshrunk += len(set(np.flatnonzero(due)) - active)
        active = set(np.flatnonzero(due))
    assert len(active) < 40
    assert n_unshrunk

    slopes = np.array([plain.slope(i) for i in range(40)])
    shrunk = np.where(plain.a == 0, -slopes, slopes * (plain.a == 1)) > 0.2 * violation
    kernel.shrink(kernel.kkt_margins(X @ plain.coef()))
    assert sorted(kernel.pending()) == np.flatnonzero(~shrunk).tolist()
    kernel.shrink(None)
    assert sorted(kernel.pending()) == list(range(40))


@pytest.mark.parametrize("n_threads", [2, 3])
@pytest.mark.parametrize("t0", [0, 5])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_threads_average_their_copies(fit_intercept, t0, n_threads):
    X, y = make_problem(n_rows=40)
    plain = PlainSdca(X, 2.0 * y - 1, fit_intercept, t0)
    variables = plain.variables()
    kernel = DualCoordinates(as_rows(X), plain.parameters, variables, 0)
    kernel.load(0, False, n_threads)
    kernel.shrink(None)
    order, first = kernel.pending(), 0
    for count in 11, 3, 13, 13:
        rows, before = order[first : first + count], plain.a.copy()
        size, after = SerialTeam(n_threads).divide(count)[1], before.copy()
        for k in range(size):
            plain.a = before.copy()
            for t, i in enumerate(rows[count * k // size : count * (k + 1) // size]):
                plain.step(first + t * size, i, sigma=size / 1.8 if size > 1 else 1)
                after[i] = plain.a[i]
                plain.a[i] = before[i] + size * (after[i] - before[i])
        plain.a, first = after, first + count
        kernel.advance(count, -1, SerialTeam(n_threads))
        assert_allclose(variables["u"], plain.signs * after, atol=1e-12)
        assert_allclose(kernel.read_v(), plain.v(), atol=1e-12)
    assert kernel.violation == pytest.approx(plain.end_sweep())
    assert kernel.state["multiplier"] == pytest.approx(plain.multiplier)


@pytest.mark.parametrize("float32", [False, True], ids=["float64", "float32"])
@pytest.mark.parametrize("threshold", [0, 0.05])
@pytest.mark.parametrize("scaled", [False, True])
def test_sparse_rows_of_every_length_step_as_dense_ones_do(scaled, threshold, float32, simd):
    rng = np.random.default_rng(0)
    X = rng.permuted(np.tril(rng.standard_normal((27, 26)), -1), axis=1)
    y, scales, results = rng.integers(0, 2, 27), rng.random(26, np.float32), []
    for stored in X, csr(X):
        kernel, variables = hinge_kernel(as_rows(stored), y, threshold)
        if scaled:
            kernel.use_metric(scales, None)
        kernel.load(0, float32)
        kernel.shrink(None)
        kernel.advance(80, -1)
        results.append(np.append(variables["u"], kernel.read_v()))
    assert np.count_nonzero(results[0]) > 40
    assert_allclose(*results, atol=1e-5 if float32 else 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("capacity", [0, 70, 130, 250])
def test_problems_that_share_a_row_cache_step_as_on_row_major_rows(
    capacity, n_threads, dtype, simd
):
    X, y = make_problem(250, 43, n_classes=3, density=1)
    X, results = X.astype(dtype), []
    for rows in as_rows(X), as_rows(np.asfortranarray(X)):
        cache = RowCache(rows, capacity, n_threads) if rows.column_major else None
        runs = [hinge_kernel(rows, y == k, cache=cache) for k in range(3)]
        for kernel, _ in runs:
            kernel.load(0, False, n_threads)
            kernel.shrink(None)
        for _ in range(12):  # each evicts the others' rows in mid-sweep
            for kernel, _ in runs:
                kernel.advance(170, -1, SerialTeam(n_threads))
        results.append([variables["u"] for _, variables in runs])
    assert_allclose(*results, atol=1e-11)


def test_column_major_rows_sorted_by_label_train_as_well():
    X, y = make_problem(5000, 100, density=1)
    order, model = np.argsort(y), estimator(solver="dual", alpha=2e-3)
    shuffled = model.fit(X, y).history_["epoch"][-1]
    assert model.fit(np.asfortranarray(X[order]), y[order]).history_["epoch"][-1] < 1.5 * shuffled


def test_a_fixed_budget_has_no_check_within_its_last_epoch():
    X, y = make_problem(2000, 100)
    model = estimator(solver="dual", alpha=1e-2, tol=0, max_iter=12).fit(X, y)
    first = model.history_["epoch"][1]
    assert first % 1 > 0
    model.set_params(max_iter=int(first) + 1).fit(X, y)
    assert list(model.history_["epoch"]) == [0, int(first) + 1]


@pytest.mark.parametrize("n_rows", [2047, 5000, 40_003])
def test_a_sweep_in_runs_takes_each_row_once(n_rows):
    variables = np.zeros(n_rows, VARIABLE)
    variables["C"] = np.arange(n_rows) != 7
    parameters = StepParameters(LinearQuadraticLoss())
    kernel = DualCoordinates(as_rows(np.ones((n_rows, 1))), parameters, variables, 0)
    orders = [kernel.shrink(None) or kernel.pending() for _ in range(2)]
    for order in orders:
        assert_array_equal(np.sort(order), np.delete(np.arange(n_rows), 7))
        n_runs = np.count_nonzero(np.diff(order) != 1)
        assert n_runs == pytest.approx(n_rows / min(max(n_rows // 1024, 1), 32), rel=0.02)
    assert (orders[0] != orders[1]).mean() > 0.9


@pytest.mark.parametrize("penalty", ["l2", "elasticnet"])
@pytest.mark.parametrize("loss", ["hinge", "log_loss", "absolute_error"])
def test_float32_weights_give_way_for_a_tight_tolerance(loss, penalty, monkeypatch):
    monkeypatch.setattr("mirrorstep._solvers.sdca.solver.MANY_FEATURES", 1)
    X, y = problem_for(loss, 200)
    options = {"solver": "dual", "alpha": 0.02, "penalty": penalty}
    early = estimator(loss, tol=0, max_iter=2, **options | {"penalty": "l2"}).fit(csr(X), y)
    assert_array_equal(early.coef_, early.coef_.astype(np.float32))
    model = estimator(loss, tol=1e-10, **options).fit(csr(X), y)
    kind = {"loss": loss, "ratio": RATIOS[penalty]}
    reached = reference.objective(X, y, 0.02, model.coef_, model.intercept_, **kind)
    assert reached <= reference.optimum(X, y, 0.02, True, **kind) * (1 + 1e-10)


@pytest.mark.parametrize("scale", [1e-60, 1e-25, 1e25, 1e60])
def test_float32_is_not_used_beyond_its_range(scale, monkeypatch):
    monkeypatch.setattr("mirrorstep._solvers.sdca.solver.MANY_FEATURES", 1)
    X, y = make_problem(200)
    plain, scaled = (
        estimator(solver="dual", alpha=0.02 * s * s).fit(csr(s * X), y) for s in (1, scale)
    )
    assert scaled.objective_ == pytest.approx(plain.objective_, rel=1e-3)
    assert scaled.n_iter_ <= plain.n_iter_ + 2


@pytest.mark.parametrize("alpha", [1e-3, 1, 1e4])
@pytest.mark.parametrize("offset", [0, 30])
@pytest.mark.parametrize("positive_fraction", [0.5, 0.03])
def test_a_tight_tolerance_is_reached_with_an_intercept(alpha, offset, positive_fraction):
    X, _ = make_problem(n_rows=400)
    noisy = X.sum(axis=1) + np.random.default_rng(1).normal(0, 0.5, 400)
    y = noisy > np.quantile(noisy, 1 - positive_fraction)
    model = ms.LinearClassifier(alpha=alpha, solver="dual", tol=1e-8, random_state=0).fit(
        X + offset, y
    )
    assert model.dual_gap_ <= 1e-8 * model.objective_


def test_one_outlier_does_not_spoil_the_centre():
    X, y = make_problem(n_rows=400)
    X[0] = 1e6 * (X[y == y[0]].mean(axis=0) - X[y != y[0]].mean(axis=0))
    assert ms.LinearClassifier(alpha=1e-2, solver="dual", random_state=0).fit(X, y).n_iter_ < 30


def test_checks_do_not_outnumber_epochs_once_converged():
    X, y = make_problem(n_rows=2000, n_features=3)
    model = ms.LinearClassifier(alpha=0.1, solver="dual", tol=0, max_iter=200, random_state=0).fit(
        X, y
    )
    assert model.dual_gap_ < 1e-12
    assert len(model.history_["gap"]) <= 202


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("penalty", ["l2", "elasticnet"])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_every_loss_reaches_cvxpys_answer(loss, penalty, fit_intercept, simd):
    X, y = problem_for(loss)
    options = {"penalty": penalty, "alpha": 0.03, "fit_intercept": fit_intercept, "tol": 1e-10}
    model = estimator(loss, solver="dual", **options).fit(X, y)
    kind = {"loss": loss, "ratio": RATIOS[penalty]}
    reached = reference.objective(X, y, 0.03, model.coef_, model.intercept_, **kind)
    assert reached <= reference.optimum(X, y, 0.03, fit_intercept, **kind) * (1 + 1e-10)

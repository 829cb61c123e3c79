"""Labels that are swept and checked together."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from samples import RATIOS, csr, estimator, make_problem, store

from mirrorstep._fitting.in_memory import FitContext
from mirrorstep._kernels.core.multivector import float32_matvecs, prune_table
from mirrorstep._kernels.linear.sdca_batched import BatchedCoordinates
from mirrorstep._objective.certificate import certify
from mirrorstep._objective.problem import Point
from mirrorstep._objective.table_certificate import TableProblems
from mirrorstep._solvers.sdca.batched import BatchedPlan, BatchedSdca


@pytest.fixture(autouse=True)
def finished(monkeypatch):
    """The outputs that batches finished. The smallest problems are batched too."""
    monkeypatch.setattr("mirrorstep._solvers.sdca.batched.MIN_BATCHED_ENTRIES", 0)
    seen, run = [], BatchedSdca.run
    monkeypatch.setattr(
        BatchedSdca, "run", lambda *given: (seen.append(x) or x for x in run(*given))
    )
    return seen


def labelled(n_labels=9, n_rows=120, n_features=60, offset=0):
    """Some labels are rare. Some rows are short, and some are long."""
    X, rng = make_problem(n_rows, n_features, density=0.8)[0], np.random.default_rng(0)
    scores = X @ rng.standard_normal((n_features, n_labels)) + rng.normal(
        0, 0.3, (n_rows, n_labels)
    )
    Y = scores > np.quantile(scores, np.linspace(0.5, 0.95, n_labels))
    Y[:n_labels] |= np.eye(n_labels, dtype=bool)
    return (
        X + offset * (X != 0),
        Y,
        rng.choice([1, 1, 3], n_rows) * (np.arange(n_rows) < n_rows - 9),
    )


def context_of(X, Y, weights, loss, **options):
    options = estimator(loss, **options)._options()
    return FitContext.of(options, options.generator(), X, Y, weights), options.penalty(0.02)


@pytest.mark.parametrize("storage", ["csr32-float32", "untidy-float64"])
@pytest.mark.parametrize(("fit_intercept", "penalty"), [(True, "l2"), (False, "elasticnet")])
@pytest.mark.parametrize("loss", reference.CLASSIFICATION)
def test_a_tables_gaps_are_those_of_single_checks(loss, fit_intercept, penalty, storage, simd):
    (X, Y, weights), rng = labelled(), np.random.default_rng(1)
    kind = {"fit_intercept": fit_intercept, "penalty": penalty}
    context, strength = context_of(store(X, storage), Y, weights, loss, **kind)
    coef = rng.normal(0, 2, (60, 16)).astype(np.float32)
    duals = (rng.normal(0, 1, (120, 16)) * (rng.random((120, 16)) < 0.6)).astype(np.float32)
    duals[:9, :9] = np.where(np.eye(9), 0.5, duals[:9, :9])
    duals[1, 0] = np.nan
    problems = [context.problem(k, strength) for k in range(9)]
    alone = [
        certify(problem, Point(coef[:, k].astype(float), 0, duals[:, k].astype(float)), False)
        for k, problem in enumerate(problems)
    ]
    table = TableProblems(problems[0], context.targets.as_bits(range(9)), 9)
    primals = table.primals(coef, np.array([check.primal.intercept for check in alone]))
    for check, primal, dual in zip(alone, primals, table.lower_bounds(duals), strict=True):
        assert primal.objective == pytest.approx(check.primal.objective, rel=1e-13)
        assert check.primal.error <= primal.error * 1.001 < 1e-10
        if penalty == "l2":
            assert 0 < dual.bound == pytest.approx(check.dual.bound, rel=1e-9)
        else:  # a single check may also scale into the dual range
            assert 0 < dual.bound <= check.dual.bound * (1 + 1e-12)
    assert_allclose(float32_matvecs(context.rows, coef, 9), coef[:, :9].T @ X.T, atol=1e-12)


@pytest.mark.parametrize("loss", reference.CLASSIFICATION[1:])
def test_each_loss_takes_its_own_coordinate_step(loss, simd):
    X, Y, _ = labelled()
    context, penalty = context_of(csr(X), Y, None, loss, fit_intercept=False)
    plan = BatchedPlan.of(context.problem(0, penalty), context.stats, 9)
    given = plan.kernel_rows(context.targets.as_bits(range(9)))
    kernel = BatchedCoordinates(context.rows, plan.parameters._replace(t0=0), given, 9, 0)
    u, C = np.zeros((120, 9)), 1 / (120 * 0.02)
    for _ in range(2):
        kernel.sweep()
        for i in kernel.order:
            terms = 2.0 * Y[i] - 1, C * X[i] @ X.T @ u, u[i], C * X[i] @ X[i]
            u[i] = plan.problem.loss.prox_conjugate(*terms)
        assert_allclose(kernel.dual_coef[:, :9], u, atol=2e-3 if loss == "log_loss" else 1e-5)


@pytest.mark.parametrize(
    ("loss", "penalty", "alpha", "offset"),
    [
        ("hinge", "l2", 0.01, 0),
        ("log_loss", "l2", 0.01, 0.25),  # centred
        ("squared_hinge", "l2", 0.002, 0),  # in a metric
        ("modified_huber", "elasticnet", 0.02, 0),
    ],
)
def test_each_label_is_within_its_own_gap(loss, penalty, alpha, offset, finished):
    X, Y, weights = labelled(5, 100, 30, offset)
    kind = {"loss": loss, "ratio": RATIOS[penalty], "weights": weights}
    optima = [reference.optimum(X, y, alpha, **kind) for y in Y.T]
    for stop in {}, {"tol": 0, "max_iter": 2}, {"prune_below": 0.2}, {"tol": 1e-7}:
        seen, settings = [], {"alpha": alpha, "penalty": penalty, "solver": "dual"} | stop
        finished.clear()
        model = estimator(loss, callback=seen.append, **settings).fit(csr(X), Y, weights).densify()
        assert bool(finished) == (model.tol != 1e-7)
        pairs = zip(Y.T, model.coef_, model.intercept_, strict=True)
        reached = sum(reference.objective(X, y, alpha, *own, **kind) for y, *own in pairs)
        assert model.objective_ == pytest.approx(reached, rel=1e-12)
        assert reached - sum(optima) <= model.dual_gap_
        for state in {state.label: state for state in seen}.values():
            assert state.fun - optima[state.label] <= state.gap <= (model.tol or 10) * state.fun
        assert abs(model.coef_[model.coef_ != 0]).min() >= stop.get("prune_below", 0)


def test_labels_with_the_same_rows_are_solved_once(finished):
    X, Y, _ = labelled()
    Y = np.hstack([Y, Y[:, :2], np.zeros((120, 3), bool)])
    model = estimator("squared_hinge", alpha=0.02, fit_intercept=False, solver="dual").fit(X, Y)
    assert len(finished) == 10
    assert_array_equal(model.coef_[[9, 10, 13]], model.coef_[[0, 1, 11]])
    losses = reference.losses(model.loss, 2.0 * Y - 1, model.decision_function(X), 0)
    reached = losses.mean(axis=0).sum() + 0.01 * np.square(model.coef_).sum()
    assert model.objective_ == pytest.approx(reached, rel=1e-12)


def test_a_warm_start_goes_on_from_a_batch():
    X, Y, _ = labelled()
    model = estimator(alpha=0.02, solver="dual", warm_start=True).fit(csr(X), Y)
    assert model.n_iter_ > 0
    assert model.fit(csr(X), Y).n_iter_ == 0


def test_pruning_keeps_a_weight_of_exactly_that_size():
    table = np.full((1, 8), 0.1, np.float32)
    assert prune_table(table, float(table[0, 0])).all()
    assert not prune_table(table, float(table[0, 0]) + 1e-12).any()

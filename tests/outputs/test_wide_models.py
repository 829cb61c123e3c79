"""Empty columns, columns with a single entry, and pruning while training."""

import sys

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import csr, estimator, make_problem

import mirrorstep as ms
from mirrorstep._fitting.in_memory import FitContext, fit_in_memory
from mirrorstep._fitting.outputs.columns import MergedColumns
from mirrorstep._models.checkpoint import Checkpoints
from mirrorstep._objective.design import as_rows

WIDTH = 1 << 14
USED = np.sort(np.random.default_rng(0).choice(np.arange(1, WIDTH), 23, replace=False))


def hashed(n_classes=3):
    """Return a narrow X, the same among many empty columns, and y."""
    X, y = make_problem(n_classes=n_classes)
    narrow = csr(X)
    return narrow, sp.csr_matrix((narrow.data, USED[narrow.indices], narrow.indptr), (60, WIDTH)), y


@pytest.fixture
def widths(monkeypatch):
    """The columns that the solvers saw in each fit."""
    seen, solve = [], FitContext.solve

    def spy(context, *given, **named):
        seen.append(context.rows.n_features)
        return solve(context, *given, **named)

    monkeypatch.setattr(FitContext, "solve", spy)
    return seen


def classifier(**options):
    return ms.LinearClassifier(**{"loss": "log_loss", "alpha": 0.02, "random_state": 0} | options)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "dual"}, {"penalty": "l1"}, {"loss": "multinomial"}, {"prune_below": 0.3}],
    ids=str,
)
def test_empty_columns_change_nothing(options, widths):
    narrow, wide, y = hashed()
    seen, factors = [], np.random.default_rng(0).choice([0.5, 1, 2], WIDTH)
    model = classifier(tol=1e-10, penalty_factor=factors, callback=seen.append, **options)
    plain = classifier(tol=1e-10, penalty_factor=factors[USED], **options).fit(narrow, y).densify()
    coef = model.fit(wide, y).densify().coef_
    assert max(widths) <= 25
    assert_allclose(coef[:, USED], plain.coef_, atol=1e-3)
    assert np.count_nonzero(coef) == np.count_nonzero(coef[:, USED])
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-4)
    assert_allclose(np.atleast_2d(seen[-1].x)[-1], coef[-1], atol=options.get("prune_below", 0))


def test_blocks_keep_their_columns(monkeypatch, widths):
    _, wide, y = hashed()
    options = {"blocks": [1, 5000, WIDTH - 5001], "tol": 0, "max_iter": 3}
    model = classifier(**options).fit(wide, y)
    monkeypatch.setattr("mirrorstep._fitting.outputs.columns.FEWEST_COLUMNS", WIDTH + 1)
    assert_allclose(model.coef_, classifier(**options).fit(wide, y).coef_, atol=1e-12)
    assert widths == [26, WIDTH]


def test_a_warm_start_keeps_weights_in_empty_columns():
    _, wide, y = hashed()
    model = classifier(warm_start=True).fit(wide, y)
    model.coef_[1, 7] = 1e-3
    before = model.coef_.copy()
    assert model.fit(wide, y).n_iter_ == 0
    assert_array_equal(model.coef_, before)


def test_paths_and_folds_drop_empty_columns(widths):
    narrow, wide, y = hashed()
    plain, path = (ms.regularization_path(classifier(), X, y, [0.1, 0.05]) for X in (narrow, wide))
    assert_allclose(path.coefs[:, :, USED], plain.coefs, atol=1e-9)
    model = ms.LinearClassifierCV("log_loss", alphas=[0.1, 0.05], cv=2).fit(wide, y)
    assert model.coef_.shape == (3, WIDTH)
    assert max(widths) <= 24


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_pages_without_a_weight_take_no_memory():
    def resident():
        with open("/proc/self/statm") as file:
            return 4096 * int(file.read().split()[1])

    narrow, _, y = hashed(8)
    wide = sp.csr_matrix((narrow.data, 180_000 * narrow.indices, narrow.indptr), (60, 1 << 22))
    classifier().fit(narrow, y)
    before, model = resident(), classifier().fit(wide, y)
    assert resident() - before < model.coef_.nbytes / 8


def text_like(n_classes=6):
    """Each row has thirty columns of its own."""
    X, y = make_problem(n_classes=n_classes)
    own = np.random.default_rng(1).normal(0, 0.1, (60, 30))
    own[0], own[1, 0] = 0, 1e-200
    return np.hstack([sp.block_diag(own[:, None]).toarray(), X]), y


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge", "multinomial"])
def test_merging_columns_keeps_the_optimum(loss, widths):
    (X, y), seen = text_like(), []
    model = classifier(loss=loss, tol=1e-6, callback=seen.append).fit(csr(X), y)
    plain = classifier(loss=loss, tol=1e-9).fit(csr(X), y)
    assert widths == [23 + 59 + 31, X.shape[1]]
    assert plain.objective_ - plain.dual_gap_ <= model.objective_
    assert model.objective_ - plain.objective_ <= model.dual_gap_ <= 1e-6 * model.objective_
    assert_allclose(model.coef_, plain.coef_, atol=0.02)
    assert any(np.array_equal(np.atleast_2d(state.x)[-1], model.coef_[-1]) for state in seen)
    if loss != "multinomial":
        reached = reference.objective(X, y, 0.02, model.coef_, model.intercept_, loss=loss)
        assert model.objective_ == pytest.approx(reached, rel=1e-13)


def test_the_gap_covers_the_rounding_in_merged_columns():
    X, y = np.kron(np.eye(4), np.random.default_rng(1).normal(0, 0.1, 300)), np.arange(4) % 2
    merged, rows = MergedColumns.merge(as_rows(csr(X)), 100)
    coef = np.random.default_rng(0).normal(0, 30, rows.n_features)
    narrow = np.column_stack([rows.matvec(unit) for unit in np.eye(rows.n_features)])
    terms = np.zeros(1), np.ones(4), "squared_hinge"
    before = reference.exact_objective(narrow, y, 0.02, coef, *terms)
    after = reference.exact_objective(X, y, 0.02, merged.widen(coef), *terms)
    cost = merged.rounding_cost(1, merged.greatest_term(coef), float(before))
    assert 0 < abs(after - before) <= cost <= 1e-10 * before


@pytest.mark.parametrize("kind", ["hashed", "text", "pruned"])
def test_a_checkpoint_has_all_the_columns(kind, tmp_path):
    X, y = hashed()[1:] if kind == "hashed" else text_like()
    options = {"solver": "dual", "prune_below": 0.01 if kind == "pruned" else None}

    def fit(resume, **more):
        checkpoints = Checkpoints(tmp_path / "state", 0, resume, False)
        request = classifier(**options, **more)._request(False, checkpoints)
        return fit_in_memory(request, csr(X), y, None).model

    fit(False, tol=1e-6, max_iter=3, check_every=1)
    resumed, whole = fit(True), classifier(**options).fit(csr(X), y)
    assert resumed.history["objective"][0] == pytest.approx(whole.objective_, rel=0.02)
    assert resumed.objective == pytest.approx(whole.objective_, rel=2e-3)
    assert resumed.coef.shape == whole.coef_.shape


@pytest.mark.parametrize("loss", ["hinge", "huber"])
def test_a_pruned_model_reports_its_own_objective(loss):
    X, y = make_problem(n_classes=3)
    whole, model = (estimator(loss, alpha=0.02, prune_below=x).fit(X, y) for x in (None, 0.1))
    coef = model.coef_.toarray()
    assert_array_equal(coef, np.atleast_2d(whole.coef_ * (abs(whole.coef_) >= 0.1)))
    assert model.coef_.nnz == np.count_nonzero(coef) < coef.size
    reached = reference.objective(X, y, 0.02, coef, model.intercept_, loss=loss)
    assert model.objective_ == pytest.approx(reached, rel=1e-12)
    bound = whole.objective_ - whole.dual_gap_
    assert model.objective_ - model.dual_gap_ == pytest.approx(bound, rel=1e-9)
    assert model.history_["objective"][-1] == model.objective_


@pytest.mark.parametrize("penalty", ["l2", None])
def test_pruning_follows_a_refined_proof(penalty):
    X, y = make_problem(200, 5, n_classes=3)
    X[:, 0], factors = 1.7e9 + 1e6 * X[:, 0], np.array([0, 1, 1, 1, 1])
    options = {"penalty": penalty, "penalty_factor": factors, "prune_below": 1e-3}
    model = estimator("squared_error", alpha=0.02, **options).fit(X, y).densify()
    assert model.coef_[0] == 0
    terms = X, y, 0.02 * bool(penalty), model.coef_, model.intercept_
    reached = reference.exact_objective(*terms, loss="squared_error", factors=factors)
    assert model.objective_ == pytest.approx(float(reached), rel=1e-12)


def test_a_pruned_model_can_start_a_fit():
    X, y = make_problem(n_classes=3)
    model = classifier(prune_below=0.3, warm_start=True).fit(X, y)
    model.set_params(prune_below=None).fit(X, y)
    assert model.objective_ == pytest.approx(classifier().fit(X, y).objective_, rel=1e-3)


def test_what_cannot_fit_is_refused_with_the_remedy(monkeypatch):
    _, wide, _ = hashed()
    monkeypatch.setattr("mirrorstep._utils.memory.memory_limit", lambda: 1e8)
    Y = sp.csr_matrix((60, 1000))
    with pytest.raises(MemoryError, match=r"1,000 outputs over 16,384 features.*Set prune_below"):
        classifier().fit(wide, Y)
    with pytest.raises(MemoryError, match="Number the labels from 0"):
        classifier(prune_below=0.1).fit(wide, sp.csr_matrix((60, 10**12)))
    assert classifier(prune_below=0.1).fit(wide, Y).coef_.shape == (1000, WIDTH)
    with pytest.raises(ValueError, match="prune_below must be a finite, non-negative number"):
        classifier(prune_below=-1).fit(wide, Y)
    monkeypatch.setattr("mirrorstep._fitting.outputs.weights.memory_limit", lambda: 1000)
    with pytest.raises(MemoryError, match="Raise prune_below"):
        classifier(prune_below=0).fit(*hashed()[1:])

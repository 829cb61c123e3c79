"""Scores, labels and the best few, from dense and sparse weights; and pruning."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import STORAGES, make_problem, store

import mirrorstep as ms
from mirrorstep._models import scores as scoring
from mirrorstep._models.weights import checksum


def assigned(n_classes, n_features, density=0.1, **options):
    """Return a classifier with random weights."""
    rng, model = np.random.default_rng(0), ms.LinearClassifier(**options)
    shape = 1 if n_classes == 2 else n_classes, n_features
    model.coef_ = rng.standard_normal(shape) * (rng.random(shape) < density)
    model.intercept_, model.classes_ = rng.standard_normal(shape[0]), np.arange(n_classes)
    return model


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("n_classes", "density"), [(3, 0.1), (70, 0.1), (70, 0.9)])
def test_scores_are_those_of_numpy(monkeypatch, storage, n_classes, density):
    monkeypatch.setattr(scoring, "BLOCK_SCORES", 2000)
    X = make_problem(90, 41, density=0.3)[0]
    X[5], X[:, 7] = 0, 0
    dense = assigned(n_classes, 41, density)
    expected = X @ dense.coef_.T + dense.intercept_
    for model in dense, copy.copy(dense).sparsify():
        for rows in slice(None), slice(1), slice(5, 6), slice(3, 7):
            own = store(X[rows], storage)
            assert_allclose(model.decision_function(own), expected[rows], atol=1e-13)
            labels, scores = model.predict_top(own, 3)
            assert_array_equal(labels, np.argsort(-expected[rows])[:, :3])
            assert_allclose(scores, -np.sort(-expected[rows])[:, :3], atol=1e-13)


@pytest.mark.parametrize("n_rows", [2, 400])
def test_threads_give_the_same_scores(monkeypatch, n_rows):
    monkeypatch.setattr("mirrorstep._utils.threads.ENTRIES_A_THREAD", 1)
    X = sp.csr_matrix(make_problem(n_rows, 41)[0])
    for model in assigned(70, 41), assigned(70, 41).sparsify():
        expected = model.decision_function(X)
        assert_array_equal(model.set_params(n_jobs=3).decision_function(X), expected)


@pytest.mark.parametrize("k", [1, 7, 200, 300])
def test_the_earlier_class_wins_a_tie(k):
    model, X = assigned(300, 5, density=1), np.eye(5)
    model.coef_, model.intercept_ = model.coef_.round(), np.zeros(300)
    model.classes_ = np.array([f"c{number:03}" for number in range(300)])
    labels = model.predict_top(X, k)[0]
    for own, scores in zip(labels, model.coef_.T, strict=True):
        pairs = sorted(zip(-scores, model.classes_, strict=True))
        assert own.tolist() == [label for _, label in pairs[:k]]
    assert_array_equal(labels[:, 0], model.predict(X))


@pytest.mark.parametrize("labels", ["3 7", "7 3", "7 3 5"])
def test_the_best_class_is_the_prediction_of_an_imported_model(tmp_path, labels):
    n_classes = len(labels.split())
    weights = "2 \n-1 \n" if n_classes == 2 else "1 1 0 \n0 2 2 \n"
    header = f"solver_type L2R_LR\nnr_class {n_classes}\nlabel {labels}\nnr_feature 2\nbias -1\nw\n"
    (tmp_path / "model").write_text(header + weights)
    model, X = ms.load(tmp_path / "model"), np.eye(3, 2)
    best, scores = model.predict_top(X, 2)
    assert_array_equal(best[:, 0], model.predict(X))
    if n_classes == 2:
        assert_array_equal(scores, [[2, -2], [1, -1], [0, 0]])


@pytest.mark.parametrize(("k", "message"), [(0, "k must"), (1.5, "k must"), (4, "of only 3")])
def test_k_is_checked(k, message):
    with pytest.raises(ValueError, match=message):
        assigned(3, 2).predict_top(np.eye(2), k)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_best_few_need_no_room_for_all_scores(monkeypatch, sparse):
    monkeypatch.setattr(scoring, "BLOCK_SCORES", 50_000)
    model, X = assigned(1000, 20), sp.csr_matrix(make_problem(2000, 20)[0])
    model = model.sparsify() if sparse else model
    tracemalloc.start()
    model.predict_top(X, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 2000 / 5


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_predictions_follow_every_edit_of_sparse_weights():
    model, X = assigned(70, 41).sparsify(), sp.csr_matrix(make_problem(2, 41, density=1)[0])

    def check():
        expected = X @ model.coef_.toarray().T + model.intercept_
        assert_allclose(model.decision_function(X), expected, atol=1e-13)

    check()
    model.coef_.data[::2] = 0
    check()
    model.coef_.eliminate_zeros()
    check()
    model.coef_[3] = 1
    check()
    model.coef_ = model.coef_[:, ::-1].astype(np.float32)
    check()
    model.coef_.sort_indices()
    check()
    for kind in sp.csc_array, sp.coo_matrix, sp.csr_array:
        model.coef_ = kind(model.coef_)
        check()
    model = pickle.loads(pickle.dumps(model))
    check()
    model.coef_.indices = model.coef_.indices + 1
    with pytest.raises(ValueError, match="coef_ has a column index outside"):
        check()


@pytest.mark.parametrize("kind", [ms.LinearClassifier, ms.LinearRegressor])
def test_the_certificate_outlives_only_harmless_pruning(tmp_path, kind):
    (X, y), path = make_problem(n_classes=3), tmp_path / "model"
    model = kind(penalty="l1", alpha=0.003, warm_start=True, random_state=0).fit(X, y)
    coef, proof = model.coef_.copy(), (model.objective_, model.dual_gap_)
    sizes = np.sort(np.abs(coef[coef != 0]))

    model.sparsify(sizes[0]).save(path)
    assert model.coef_.nnz == len(sizes) < coef.size
    for each in model, ms.load(path), copy.copy(model).fit(X, y):
        assert (each.objective_, each.dual_gap_) == pytest.approx(proof, rel=1e-6, abs=1e-12)
    assert_array_equal(model.densify().coef_, coef, strict=True)

    model.sparsify(sizes[3]).save(path)
    for each in model, ms.load(path):
        assert np.isnan(each.objective_)
        assert each.dual_gap_ == np.inf
        assert_array_equal(each.densify().coef_, np.where(np.abs(coef) < sizes[3], 0, coef))
    assert model.fit(X, y).objective_ == pytest.approx(proof[0], rel=2e-3)
    assert model.sparsify(1e9).predict(X).shape == y.shape
    with pytest.raises(ValueError, match="threshold"):
        model.sparsify(-1)


def test_sparsify_does_not_vouch_for_edited_weights():
    model = ms.LinearClassifier(alpha=0.01, random_state=0).fit(*make_problem())
    model.coef_[0, 0] = 0
    assert model.sparsify().dual_gap_ == np.inf


def test_batches_go_on_after_sparsify():
    X, y = make_problem()
    one, other = (ms.LinearRegressor(random_state=0).partial_fit(X, y) for _ in range(2))
    assert_array_equal(one.sparsify().partial_fit(X, y).coef_, other.partial_fit(X, y).coef_)


def test_the_checksum_sees_every_small_edit():
    coef, intercept = np.array([[1.0, 0, -1, 1], [0, 0, 1, -1]]), np.array([1.0, 2])
    own = checksum(coef, intercept)
    assert own == checksum(sp.csr_matrix(coef), intercept)
    assert own == checksum(np.asfortranarray(coef), intercept, np.array([0, 2, 3]))
    assert own != checksum(coef, intercept[::-1])
    # Every array of -1, 0 and 1: so all swaps, moves and changes of sign.
    arrays = np.indices([3] * 8).reshape(8, -1).T.reshape(-1, 2, 4) - 1.0
    assert len({checksum(each, intercept) for each in arrays}) == len(arrays)
    wide = sp.random(3, 2000, 0.01, "csr", random_state=0)
    assert checksum(wide, intercept) == checksum(wide.toarray(), intercept)
    moved = {checksum(np.eye(1, 3000, j).reshape(2, -1), intercept) for j in range(3000)}
    assert len(moved) == 3000
    assert own != checksum(np.nextafter(coef, 2 * coef), intercept)

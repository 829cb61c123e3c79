"""`partial_fit` with losses over all classes, and with a column of y for each label or target."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import csr, make_problem
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression

import mirrorstep as ms
from mirrorstep._linear.base import LinearModel
from mirrorstep._solvers.mirror_descent import ftrl

X, CLASSES = make_problem(90, 12, n_classes=5)
SCORES = X @ np.random.default_rng(1).standard_normal((12, 5))
LABELS = 1 * (np.array([0, 0.5, 1, -9, 9]) < SCORES)  # every row has one label, and none another
LABELS[0] = 0
NUMBERS = (SCORES + 3) * np.logspace(-3, 5, 5)
WEIGHTS = np.arange(90.0) % 4
KINDS = {
    "multinomial": CLASSES,
    "crammer_singer": CLASSES,
    "log_loss": LABELS,
    "hinge": sp.csr_matrix(LABELS),
    "absolute_error": NUMBERS,
}
each_kind = pytest.mark.parametrize("loss", KINDS)
each_joint_loss = pytest.mark.parametrize("loss", ["multinomial", "crammer_singer"])


def new(loss, **options):
    kind = ms.LinearRegressor if loss.endswith("error") else ms.LinearClassifier
    return kind(loss, **{"alpha": 1e-2, "random_state": 0} | options)


def feed(model, y=None, firsts=(0, 30, 60), rows=X):
    y = KINDS[model.loss] if y is None else y
    named = y.ndim == 1 and isinstance(model, ms.LinearClassifier)
    classes = {"classes": np.union1d(y, [0, 1])} if named else {}
    for first in firsts:
        part = slice(first, first + 30)
        model.partial_fit(rows[part], y[part], sample_weight=WEIGHTS[part], **classes)
    return model


def assert_same(model, other):
    assert_array_equal(model.coef_, other.coef_)
    assert_array_equal(model.intercept_, other.intercept_)


def objective(model, X, y, weights=None, l1_ratio=0):
    scores, y = X @ model.coef_.T + model.intercept_, y.toarray() if sp.issparse(y) else y
    own = np.eye(scores.shape[1])[y] if y.ndim == 1 else y
    losses = {
        "multinomial": lambda: logsumexp(scores, axis=1) - (own * scores).sum(axis=1),
        "crammer_singer": lambda: (scores + 1 - own).max(axis=1) - (own * scores).sum(axis=1),
        "log_loss": lambda: np.logaddexp(0, (1 - 2 * y) * scores).sum(axis=1),
        "hinge": lambda: np.maximum(1 + (1 - 2 * y) * scores, 0).sum(axis=1),
        "absolute_error": lambda: np.abs(y - scores).sum(axis=1),
    }[model.loss]()
    penalty = l1_ratio * np.abs(model.coef_).sum() + (1 - l1_ratio) * (model.coef_**2).sum() / 2
    return np.average(losses, weights=weights) + model.alpha * penalty


@each_kind
@pytest.mark.parametrize("width", [12, 1000], ids=["at once", "deferred"])
def test_the_objective_is_the_last_batchs(loss, width):
    rows, y = csr(np.pad(X, [(0, 0), (0, width - 12)])), KINDS[loss].copy()
    model = feed(new(loss, penalty="elasticnet"), y, rows=rows)
    (y.data if sp.issparse(y) else y)[:] = 0  # the caller reuses its buffer
    expected = objective(model, rows[60:], KINDS[loss][60:], WEIGHTS[60:], 0.15)
    assert model.objective_ == pytest.approx(expected, rel=1e-12)
    assert (model.coef_.shape, model.dual_gap_, model.solver_) == ((5, width), np.inf, "ftrl")
    assert model.predict(rows).shape == y.shape


@each_kind
@pytest.mark.parametrize("fitted", [False, True])
def test_a_saved_state_resumes_to_the_same_bits(loss, fitted, tmp_path):
    start = new(loss)
    if fitted:
        start = feed(new(loss, penalty="l1")).set_params(penalty="l2")
    model, expected = feed(copy.deepcopy(start), firsts=[0]), feed(start)
    model.save(tmp_path / "saved.model")
    for other in ms.load(tmp_path / "saved.model"), pickle.loads(pickle.dumps(model)):
        assert_same(feed(other, firsts=[30, 60]), expected)


@each_kind
def test_a_failed_call_is_undone(loss, monkeypatch):
    model = feed(new(loss), firsts=[0])
    with monkeypatch.context() as patch:
        patch.setattr(LinearModel, "_adopt", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            feed(model, firsts=[60], rows=X + 5)
    assert_same(feed(model, firsts=[30, 60]), feed(new(loss)))


@pytest.mark.parametrize("loss", ["log_loss", "absolute_error"])
def test_a_spoilt_state_is_not_used(loss):
    model = copy.deepcopy(feed(new(loss)))
    expected = copy.deepcopy(model)
    expected._memory = []
    feed(expected)
    optional = {"ftrl_metric", "ftrl_slopes", "ftrl_own_targets"} & set(model._memory[0])
    assert len(optional) == 2 + (loss == "absolute_error")
    for name in optional:
        for spoil in (lambda part: -1 - part, lambda part: part[1:], lambda part: part[None]):
            other = copy.deepcopy(model)
            other._memory = [state | {name: spoil(state[name])} for state in other._memory]
            assert_same(feed(other), expected)


@pytest.mark.parametrize("solver", ["auto", "smd", "sbda"])
@pytest.mark.parametrize("loss", ["log_loss", "hinge", "absolute_error"])
def test_each_column_learns_as_it_would_alone(loss, solver):
    model = feed(new(loss, solver=solver))
    for k, column in enumerate((NUMBERS if loss == "absolute_error" else LABELS).T):
        alone = feed(new(loss, solver=solver), column)
        assert_allclose(model.coef_[k], alone.coef_.ravel(), rtol=1e-8, atol=1e-12)
        assert_allclose(model.intercept_[k], alone.intercept_, rtol=1e-8)


@each_kind
def test_the_rows_given_to_the_kernel_at_once_do_not_matter(loss, monkeypatch):
    expected = feed(new(loss))
    monkeypatch.setattr(ftrl, "_TARGETS_AT_ONCE", 20)
    assert_same(feed(new(loss)), expected)


def test_passes_reach_the_multinomial_optimum():
    X, y = make_problem(600, 8, n_classes=4, density=1)
    X, class_weight = (X + 2) * np.logspace(0, 2, 8), {0: 3, 1: 1, 2: 0.5, 3: 1}
    model = new("multinomial", alpha=1e-3, class_weight=class_weight)
    for _ in range(30):
        model.partial_fit(X, y, classes=range(4))
    weights = np.array(list(class_weight.values()))[y]
    peer = LogisticRegression(C=1e3 / weights.sum(), solver="newton-cholesky", tol=1e-8)
    best = copy.deepcopy(model)
    best.coef_, best.intercept_ = peer.fit(X, y, weights).coef_, peer.intercept_
    assert 1 < model.objective_ / objective(best, X, y, weights) < 1.003


@pytest.mark.parametrize(
    ("loss", "same"), [("multinomial", "log_loss"), ("crammer_singer", "hinge")]
)
def test_with_two_classes_they_are_the_binary_losses(loss, same):
    assert_same(feed(new(loss), CLASSES % 2), feed(new(same), CLASSES % 2))


@each_joint_loss
@pytest.mark.parametrize("before", [{}, {"solver": "smd"}], ids=str)
def test_a_state_of_one_against_the_rest_is_only_a_warm_start(loss, before):
    model = feed(new("log_loss" if loss == "multinomial" else "hinge", **before), CLASSES)
    expected = copy.deepcopy(model)
    expected._memory = []
    for each in model, expected:
        feed(each.set_params(loss=loss, solver="auto"))
    assert_same(model, expected)
    assert model.solver_ == "ftrl"


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss", KINDS)
def test_batches_go_on_from_a_fitted_or_sparsified_model(loss, sparse):
    again = np.tile(np.arange(90), 30)
    rows, y = X[again], KINDS[loss][again]
    model = new(loss, penalty="elasticnet", tol=0.01).fit(rows, y)
    before = model.objective_
    (model.sparsify() if sparse else model).partial_fit(rows[:30], y[:30])
    assert before != objective(model, rows, y, l1_ratio=0.15) < 1.03 * before
    assert isinstance(model.coef_, np.ndarray)
    assert sp.issparse(model.predict(X)) == sp.issparse(y)


@pytest.mark.parametrize(
    "classes", [range(5), np.arange(5), [0, 1], [False, True], [np.array([0, 1])] * 5], ids=str
)
def test_the_classes_that_scikit_learn_passes_with_labels(classes):
    model, expected = new("hinge"), new("hinge")
    for _ in range(2):
        assert_same(model.partial_fit(X, LABELS, classes), expected.partial_fit(X, LABELS))
    assert_array_equal(model.classes_, range(5))


@pytest.mark.parametrize(
    ("options", "first", "batch", "message"),
    [
        ({}, None, {"y": LABELS, "classes": list("abcde")}, "classes= names others"),
        ({}, None, {"y": LABELS, "classes": [[0, 1]] * 4}, "classes= names others"),
        ({}, LABELS, {"y": LABELS[:, :4]}, "each of 4 labels"),
        ({}, LABELS, {"y": CLASSES}, "fitted to a y with a column for each label"),
        ({}, CLASSES, {"y": LABELS}, "fitted to a y with one class for each row"),
        ({}, LABELS, {"y": 2 * LABELS}, "row 1 has 2"),
        ({"loss": "multinomial"}, None, {"y": LABELS}, "one class for each row"),
        ({"loss": "multinomial", "solver": "smd"}, CLASSES, {"y": CLASSES}, "solver='smd'"),
        ({"prune_below": 0.1}, LABELS, {"y": LABELS}, "call sparsify"),
    ],
)
def test_a_batch_that_does_not_suit_is_refused(options, first, batch, message):
    model = new("hinge") if first is None else feed(new("hinge"), first)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).partial_fit(X, **batch)
    if first is not None:
        assert_same(model, feed(new("hinge"), first))


def test_a_model_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="GB"):
        new("hinge").partial_fit(sp.eye(2, 10**8, format="csr"), sp.eye(2, 10**4, format="csr"))

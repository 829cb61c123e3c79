"""Between batches the model stays in its solver's form. That must be cheap, and must not show."""

import copy
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from interruption import interrupted
from numpy.testing import assert_allclose, assert_array_equal
from samples import estimator
from sklearn.base import clone

import mirrorstep as ms
from mirrorstep._linear.base import LinearModel

METHODS = [
    {},
    {"penalty": "l1"},
    {"solver": "smd"},
    {"penalty": "elasticnet", "average": "uniform", "blocks": 3},
    {"solver": "sbda", "blocks": 2},
    {"step": ms.steps.Constant(0.99), "alpha": 1, "average": "linear"},  # rescales often
]
each_method = pytest.mark.parametrize("options", METHODS, ids=str)
each_count = pytest.mark.parametrize("n_classes", [2, 5])


def batch(seed, n_classes=2, n_rows=30, width=500):
    """Return rows that all have column 0, and their labels and classes."""
    rng = np.random.default_rng(seed)
    columns = np.sort(rng.integers(0, width // 5, (n_rows, 5)) + np.arange(5) * (width // 5))
    columns[:, 0] = 0
    X = rng.normal(1, 1, columns.size), columns.ravel(), 5 * np.arange(n_rows + 1)
    return sp.csr_matrix(X, (n_rows, width)), rng.integers(0, n_classes, n_rows), range(n_classes)


def trained(options, n_classes=2, seeds=range(3), model=None):
    model = estimator("log_loss", **options) if model is None else model
    for seed in seeds:
        model.partial_fit(*batch(seed, n_classes))
    return model


def assert_same(model, other):
    assert_array_equal(model.coef_, other.coef_)
    assert_array_equal(model.intercept_, other.intercept_)
    assert model.objective_ == other.objective_


@each_count
@each_method
def test_a_batch_and_its_predictions_allocate_nothing_of_the_models_size(options, n_classes):
    width, model = 200_000, estimator(**options)
    batches = [batch(seed, n_classes, width=width) for seed in range(4)]
    batches[-1][0].indices[:2] = batches[-1][0].indices[1::-1].copy()  # an unsorted row
    model.partial_fit(*batches[0])
    tracemalloc.start()
    try:
        for each in batches[1:]:
            model.predict(each[0])
            model.partial_fit(*each)
        assert tracemalloc.get_traced_memory()[1] < width / 2
    finally:
        tracemalloc.stop()


@each_count
@each_method
@pytest.mark.parametrize(
    "look",
    [
        lambda m: (m.coef_, m.objective_, m.history_, m)[-1],
        lambda m: (m.predict(batch(9)[0]), clone(m), m)[-1],
        lambda m: pickle.loads(pickle.dumps(m)),
        copy.copy,
        copy.deepcopy,
    ],
    ids=["read", "predict", "pickle", "copy", "deepcopy"],
)
def test_looking_changes_no_bit(look, options, n_classes):
    model = trained(options, n_classes)
    other = look(model)
    expected = trained(options, n_classes, range(6))
    assert_same(trained(options, n_classes, range(3, 6), other), expected)
    if other is not model:
        assert_same(trained(options, n_classes, range(3, 6), model), expected)


@each_count
@each_method
def test_what_is_worked_out_late_is_of_the_last_batch(options, n_classes):
    model, (X, y, _), new = trained(options, n_classes), batch(3, n_classes), batch(4)[0]
    kept = X.copy(), y.copy()
    model.partial_fit(X, y)
    X.data[:], X.indices[:], y[:] = np.nan, -1, 0  # the caller reuses its buffers
    scores = model.decision_function(new)
    assert {"coef_", "objective_", "history_"} <= set(dir(model))
    expected = new @ model.coef_.T + model.intercept_
    assert_allclose(scores, expected.squeeze(), atol=1e-12)
    assert_array_equal(scores, model.decision_function(new))
    kind = {"loss": "log_loss", "ratio": model._options().l1_ratio}
    problems = zip(range(n_classes == 2, n_classes), model.coef_, model.intercept_, strict=True)
    objective = sum(
        reference.objective(kept[0], kept[1] == k, model.alpha, w, b, **kind)
        for k, w, b in problems
    )
    assert [model.objective_] == model.history_["objective"] == pytest.approx(objective)


@each_method
def test_what_was_read_stays_as_it_was(options):
    model = trained(options)
    read = model.coef_, model.intercept_
    copies = copy.deepcopy(read)
    trained(options, seeds=[3], model=model).predict(batch(4)[0])
    for array, expected in zip(read, copies, strict=True):
        assert_array_equal(array, expected)
        array += 1  # it no longer belongs to the model
    assert_same(trained(options, seeds=[4], model=model), trained(options, seeds=range(5)))


@each_method
@pytest.mark.parametrize("how", ["assign", "edit"])
def test_new_weights_are_honoured(how, options):
    model, settled = trained(options), pickle.loads(pickle.dumps(trained(options)))
    for each in model, settled:
        if how == "assign":
            each.coef_ = np.full((1, 500), 5.0)
        else:
            each.coef_[:] = 5
    X = batch(3)[0]
    assert_allclose(model.decision_function(X), X @ np.full(500, 5) + model.intercept_)
    assert_same(*(trained(options, seeds=[3], model=each) for each in (model, settled)))
    assert model.coef_.mean() > 4 or "step" in options


def test_a_new_intercept_and_new_parameters_are_honoured():
    model = trained({})
    model.intercept_[:] = 50
    assert trained({}, seeds=[3], model=model).intercept_ > 25
    factors = np.arange(500.0)
    model = trained({"penalty_factor": factors})
    settled = copy.deepcopy(trained({"penalty_factor": factors}))
    factors[:] = factors[::-1].copy()
    settled.set_params(penalty_factor=factors)
    assert_same(*(trained({}, seeds=[3], model=each) for each in (model, settled)))
    with pytest.raises(ValueError, match="alpha"):
        trained({}, model=trained({}).set_params(alpha=-1))


@each_count
@each_method
@pytest.mark.parametrize("n_rows", [20, 3000])
def test_a_call_that_fails_at_the_last_moment_is_undone(n_rows, options, n_classes, monkeypatch):
    model, (X, y, _) = trained(options, n_classes), batch(7, n_classes, n_rows)
    with monkeypatch.context() as patch:
        patch.setattr(LinearModel, "_adopt", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            model.partial_fit(X, y)
    assert_same(model, trained(options, n_classes))
    assert_same(trained({}, n_classes, [3], model), trained(options, n_classes, range(4)))


@each_method
@pytest.mark.parametrize("n_jobs", [None, 3])
def test_an_interrupted_call_is_undone(options, n_jobs):
    options = options | {"n_jobs": n_jobs}
    model, (X, y, _) = trained(options, 3), batch(7, 3, 300_000)
    with interrupted():
        model.partial_fit(X, y)
    assert_same(trained({}, 3, [3], model), trained(options, 3, range(4)))


def test_steps_that_overflow_are_an_error_at_once():
    model = trained({"step": ms.steps.Constant(1e100), "penalty": None})
    X, y, _ = batch(3)
    with pytest.raises(ValueError, match="overflowed"):
        model.partial_fit(X * 1e150, y)
    assert np.isfinite(model.objective_)


@each_method
def test_a_pickle_names_no_private_class(options):
    pickled = pickle.dumps(trained(options))
    assert not any(name in pickled for name in (b"_fitting", b"_kernels", b"_solvers", b"_online"))


def test_threads_may_predict_while_one_trains():
    model, X = trained({}), batch(0)[0]
    training = threading.Thread(target=trained, args=({}, 2, range(3, 40), model))
    training.start()
    while training.is_alive():
        assert np.isfinite(model.decision_function(X)).all()
    assert_same(model, trained({}, seeds=range(40)))


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_batches_after_a_fit_resume_to_the_same_bits(penalty):
    X, y, _ = batch(9, 3)
    model, other = (trained({}, 3, model=estimator(penalty=penalty).fit(X, y)) for _ in range(2))
    assert_same(trained({}, 3, [3], model), trained({}, 3, [3], copy.deepcopy(other)))


def test_a_fit_ends_the_batches():
    X, y, _ = batch(0)
    assert_same(trained({}).fit(X, y), estimator("log_loss").fit(X, y))

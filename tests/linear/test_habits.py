"""What users of scikit-learn, pandas and Polars expect, beyond the estimator checks."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from samples import WAYS, estimator, make_problem
from sklearn.ensemble import BaggingClassifier
from sklearn.metrics import log_loss, make_scorer, max_error
from sklearn.model_selection import GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import mirrorstep as ms
from benchmarks.timing import peak_bytes
from mirrorstep._models.schema import PARAMETERS

X, ROWS = np.random.default_rng(0).standard_normal((100, 3)), np.arange(100)
Y = X[:, 0] + np.random.default_rng(1).standard_normal(100) > 0


@pytest.mark.parametrize("loss", ["squared_hinge", "log_loss"])
def test_bagging_with_a_rare_class(loss):
    bag = BaggingClassifier(estimator(loss, alpha=0.1), 30, random_state=0).fit(X, ROWS < 2)
    assert any(not each.coef_.any() for each in bag.estimators_)
    assert bag.decision_function(X).shape == (100,)
    assert_array_equal(bag.predict(X), False)
    assert bag.predict_proba(X)[:, 1].max() < 0.2


@pytest.mark.parametrize("loss", ["hinge", "log_loss"])
@pytest.mark.parametrize("label", [0, 1, 2])
def test_weights_that_leave_one_class_give_a_constant_model(loss, label):
    model = estimator(loss).fit(X, y := ROWS % 3, y == label)
    assert_array_equal(model.predict(X), label)
    assert (model.classes_.tolist(), model.coef_.any()) == ([0, 1, 2], False)
    assert model.objective_ <= model.dual_gap_ < 1e-14
    with pytest.raises(ValueError, match="only one class"):
        estimator(loss, class_weight={0: 0, 1: 0}).fit(X, y)


@pytest.mark.parametrize(
    "scoring",
    [
        "neg_log_loss",
        make_scorer(log_loss, greater_is_better=False, response_method="predict_proba"),
    ],
    ids=["named", "made"],
)
@pytest.mark.parametrize("y", [1 * (ROWS < 3), np.where(ROWS < 3, 2, Y)], ids=["two", "three"])
def test_log_loss_on_folds_that_lack_a_class(y, scoring):
    folds = [(ROWS[k != ROWS % 5], ROWS[k::5]) for k in range(5)]
    options = {"loss": "log_loss", "tol": 1e-10}
    model = ms.LinearClassifierCV(alphas=[0.1], cv=folds, scoring=scoring, **options).fit(X, y)
    for (train, test), score in zip(folds, model.cv_scores_[0], strict=True):
        alone = estimator(alpha=0.1, **options).fit(X[train], y[train]).predict_proba(X[test])
        assert -score == pytest.approx(log_loss(y[test], alone, labels=np.unique(y)), rel=1e-4)


def test_a_class_that_a_fold_is_not_trained_on():
    y = np.where(ROWS < 1, 2, Y)
    model = ms.LinearClassifierCV("log_loss", alphas=4, cv=KFold(4), scoring="neg_log_loss")
    assert np.isfinite(model.fit(X, y).cv_scores_).all()
    assert model.predict_proba(X).shape == (100, 3)


@pytest.mark.filterwarnings("ignore:Only one class", "ignore:The least populated")
def test_folds_without_an_auc_are_left_out():
    model = ms.LinearClassifierCV("log_loss", alphas=3, scoring="roc_auc").fit(X, ROWS < 3)
    assert model.cv_scores_.shape == (3, 3)


@pytest.mark.parametrize(
    "scoring", ["neg_max_error", lambda model, X, y: -max_error(y, model.predict(X))]
)
def test_weights_with_a_scorer_that_takes_none(scoring):
    model, weights = ms.LinearRegressorCV(alphas=[0.1], cv=2, scoring=scoring, tol=1e-12), ROWS + 1
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(X, y := X[:, 0] ** 3, weights)
    alone = ms.LinearRegressor(alpha=0.1, tol=1e-12).fit(X[50:], y[50:], weights[50:])
    assert -model.cv_scores_[0, 0] == pytest.approx(max_error(y[:50], alone.predict(X[:50])))


@pytest.mark.parametrize("kind", [ms.LinearClassifierCV, ms.LinearRegressorCV])
def test_routed_groups(kind):
    groups, model = ROWS % 7, kind(alphas=3, cv=GroupKFold(3), random_state=0)
    expected = model.fit(StandardScaler().fit_transform(X), Y, groups=groups).cv_scores_
    with sklearn.config_context(enable_metadata_routing=True):
        make_pipeline(StandardScaler(), model).fit(X, Y, groups=groups)
        assert_array_equal(model.cv_scores_, expected)
        outer = cross_validate(model, X, Y, cv=GroupKFold(2), params={"groups": groups})
        assert len(outer["test_score"]) == 2
        model.set_fit_request(sample_weight=True)
        weighted = {"groups": groups, "sample_weight": np.ones(100)}
        make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model).fit(
            X, Y, **weighted
        )
        assert_allclose(model.cv_scores_, expected)


@pytest.mark.parametrize("fit", WAYS)
def test_no_seed_follows_the_global_generator(fit):
    def coef(seed):
        np.random.seed(seed)  # noqa: NPY002
        return fit(ms.LinearClassifier(solver="dual", alpha=0.1), X, Y).coef_

    assert_array_equal(coef(1), coef(1))
    assert not np.array_equal(coef(1), coef(2))


def test_weights_set_by_hand_can_be_saved(tmp_path):
    regressor, classifier = ms.LinearRegressor(), ms.LinearClassifier()
    regressor.coef_, classifier.coef_, classifier.intercept_ = [1, 2, 3], np.eye(3), [0, 1, 0]
    with pytest.raises(ValueError, match="no classes_"):
        classifier.save(tmp_path / "m")
    classifier.classes_ = ["a", "b", "c"]
    for model in regressor, classifier:
        model.save(tmp_path / "m")
        loaded = ms.load(tmp_path / "m")
        assert_array_equal(loaded.predict(X), model.predict(X))
        assert (loaded.dual_gap_, np.isnan(loaded.objective_)) == (np.inf, True)


def test_edited_weights_are_saved_without_the_old_proof(tmp_path):
    model = estimator("log_loss").fit(X, Y)
    model.coef_[0, 1] = 7
    model.save(tmp_path / "m")
    loaded = ms.load(tmp_path / "m")
    assert (loaded.coef_[0, 1], loaded.dual_gap_, loaded.solver_) == (7, np.inf, "none")


def test_a_subclass_may_fix_and_add_parameters(tmp_path):
    class Logistic(ms.LinearClassifier):
        def __init__(self, nickname="mine"):
            super().__init__("log_loss", alpha=0.5)
            self.nickname = nickname

    Logistic().fit(X, Y).save(tmp_path / "m")
    assert_allclose(ms.load(tmp_path / "m").coef_, estimator("log_loss", alpha=0.5).fit(X, Y).coef_)


@pytest.mark.parametrize("kind", PARAMETERS)
def test_the_schema_has_each_estimators_defaults(kind):
    assert getattr(ms, kind)().get_params() == PARAMETERS[kind]


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("solver", ["dual", "newton"])
def test_a_callback_sees_every_check(solver, fit):
    seen, options = [], {"solver": solver, "alpha": 0.01, "check_every": 1}
    model = fit(estimator(callback=seen.append, **options), X, Y)
    for key, column in ("nit", "epoch"), ("fun", "objective"), ("gap", "gap"):
        assert_array_equal([state[key] for state in seen], model.history_[column][-len(seen) :])
    assert len(seen) >= model.n_iter_ - 1 > 1
    assert_array_equal([seen[-1].x], model.coef_)
    assert (seen[-1].intercept, seen[-1].label) == (model.intercept_[0], True)
    assert_array_equal(fit(estimator(**options), X, Y).coef_, model.coef_)


def stop_at_two(state):
    state.x[:] = np.nan  # it is a copy
    return state.nit >= 2


def raise_at_two(state):
    if state.nit >= 2:
        raise StopIteration


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("callback", [stop_at_two, raise_at_two])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_a_callback_stops_the_fit_without_a_warning(n_classes, callback, fit):
    model = estimator(callback=callback, check_every=1, tol=1e-12, n_jobs=2)
    fit(model, *make_problem(200, n_classes=n_classes))
    assert model.n_iter_ == 2
    assert np.isfinite(model.coef_).all()
    assert 1e-6 < model.dual_gap_ < np.inf


def test_only_the_last_fit_of_a_cross_validation_calls_back():
    seen = []
    model = ms.LinearRegressorCV(alphas=3, callback=seen.append).fit(X, X[:, 0] ** 3)
    assert [state.fun for state in seen] == model.history_["objective"][1:].tolist()
    with pytest.raises(ValueError, match="callback must be a function"):
        model.set_params(callback="print").fit(X, Y)


def test_class_weights_count_in_every_problem():
    """LinearSVC weights a class only in its own problem, which a fit for each class reproduces."""
    X, y = make_problem(200, 5, n_classes=3)
    options = {"loss": "squared_hinge", "fit_intercept": False, "tol": 1e-12}
    model = estimator(class_weight={1: 5}, **options).fit(X, y)
    assert_allclose(model.coef_, estimator(**options).fit(X, y, 1 + 4 * (y == 1)).coef_, atol=1e-5)
    peer = LinearSVC(class_weight={1: 5}, **options).fit(X, y)
    for k, weights in enumerate([np.ones(200), 1 + 4.0 * (y == 1), np.ones(200)]):
        alone = estimator(alpha=1 / weights.sum(), **options).fit(X, y == k, weights)
        assert_allclose(alone.coef_[0], peer.coef_[k], atol=1e-5)


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("columns", [["city"], ["city", "size", "count", "flag"]])
def test_sparse_frames(columns, fit):
    parts = {"city": (ROWS % 7).astype(str), "size": X[:, 0], "flag": Y}
    table = pd.DataFrame(parts | {"count": pd.array(ROWS % 3, "Int64")})[columns]
    frame, y = pd.get_dummies(table, sparse=True), X[:, 1] + ROWS % 7
    model = fit(ms.LinearRegressor(tol=1e-12), frame, y)
    dense = pd.get_dummies(table).to_numpy(float)
    assert_allclose(model.predict(frame), ms.LinearRegressor().fit(dense, y).predict(dense), 1e-5)
    assert_array_equal(model.feature_names_in_, frame.columns)
    assert ms.LinearRegressorCV(alphas=3).fit(frame, y).score(frame, y) > 0.7


def test_a_partly_sparse_frame_stays_sparse():
    rows = np.arange(4000)
    table = pd.DataFrame({"size": np.sin(rows), "id": (rows % 500).astype(str)})
    frame, model = pd.get_dummies(table, sparse=True), estimator(alpha=0.1).fit(X, Y)
    assert peak_bytes(lambda: model.fit(frame, np.sin(rows) > 0)) < frame.size


def test_sparse_columns_that_leave_out_another_value():
    values = np.where(ROWS % 2, 5.0, X[:, 0])
    frame = pd.DataFrame({"a": pd.arrays.SparseArray(values, fill_value=5.0)})
    frame["b"] = pd.arrays.SparseArray(1 * Y)
    model = ms.LinearRegressor(alpha=1e-12).fit(frame, values - Y)
    assert_allclose(model.coef_, [1, -1])
    with pytest.raises(ValueError, match="NaN at row 1, column 0"):
        model.predict(frame.assign(a=pd.arrays.SparseArray(np.where(ROWS % 2, np.nan, 1))))


@pytest.mark.parametrize("kind", [ms.LinearClassifierCV, ms.LinearRegressorCV])
def test_polars_frames_are_cross_validated_without_a_warning(kind):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(X, schema=list("abc"))
    model = kind(alphas=3, random_state=0).fit(frame, polars.Series(1 * Y))
    assert model.feature_names_in_.tolist() == list("abc")
    assert_allclose(model.cv_scores_, kind(alphas=3, random_state=0).fit(X, 1 * Y).cv_scores_)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix, pd.DataFrame])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint16])
def test_small_types_are_widened_only_to_float32(dtype, layout):
    values = np.random.default_rng(0).integers(1, 100, (1000, 500)) % 20
    small, y = layout(values.astype(dtype)), values[:, 0] > 10
    model = estimator(solver="dual", tol=0, max_iter=2)
    expected = model.fit(layout(values.astype(dtype).astype(float)), y).coef_
    assert peak_bytes(lambda: model.fit(small, y)) < 5 * values.size
    assert_array_equal(model.coef_, expected)


def test_large_integers_keep_their_digits():
    X = (2**24 + ROWS[:, None]).astype(np.int32)
    assert ms.LinearRegressor(penalty=None).fit(X, ROWS).score(X, ROWS) > 1 - 1e-12

"""LinearClassifier as a user sees it."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import STORAGES, make_problem, raw_columns, store
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import mirrorstep as ms

SOLVERS = ["dual", "smd", "sbda"]  # those that draw rows at random


def fit(X, y, sample_weight=None, **options):
    model = ms.LinearClassifier(**{"alpha": 0.05, "random_state": 0} | options)
    return model.fit(X, y, sample_weight)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_the_solution_is_cvxpys(n_classes, fit_intercept):
    X, y = make_problem(n_classes=n_classes)
    model = fit(X, y, fit_intercept=fit_intercept, tol=1e-10)
    coef, intercept = reference.solve(X, y, 0.05, fit_intercept)
    assert_allclose(model.coef_, coef, atol=1e-4)
    assert_allclose(model.intercept_, intercept, atol=1e-4)


def test_alpha_is_liblinears_c():
    X, y = make_problem(n_classes=3)
    peer = LinearSVC(C=1 / (0.05 * 60), loss="hinge", fit_intercept=False, tol=1e-9).fit(X, y)
    model = fit(X, y, fit_intercept=False, tol=1e-10)
    assert_allclose(model.decision_function(X), peer.decision_function(X), atol=1e-4)
    assert_array_equal(model.predict(X), peer.predict(X))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"average": "inverse-step"},
        {"average": "inverse-step", "step": ms.steps.Tseng(0.05)},
        {"blocks": 3, "probabilities": [0.5, 0.3, 0.2]},
        {"sampling": "independent"},
    ],
)
def test_mirror_descent_stops_by_its_gap(options):
    X, y = make_problem(n_rows=200)
    model = fit(X, y, solver="smd", tol=1e-2, **options)
    assert model.n_iter_ < 1000
    assert model.objective_ - reference.optimum(X, y, 0.05) <= model.dual_gap_
    assert model.dual_gap_ <= 1e-2 * model.objective_


@pytest.mark.parametrize("solver", [*SOLVERS, "newton"])
@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_gives_the_same_model_and_stays_untouched(storage, solver, simd):
    X, y = make_problem(n_classes=3)
    stored, weights = store(X, storage), np.linspace(1, 2, 60)
    before = pickle.dumps((stored, y, weights))
    options = {"solver": solver, "tol": 0, "max_iter": 3, "class_weight": "balanced"}
    model, expected = fit(stored, y, weights, **options), fit(X, y, weights, **options)
    assert_allclose(model.decision_function(stored), expected.decision_function(X), atol=1e-9)
    assert pickle.dumps((stored, y, weights)) == before


def test_auto_follows_its_rule():
    X, y = make_problem()
    assert fit(X, y).solver_ == "dual"
    assert fit(X, y, penalty="l1").solver_ == fit(raw_columns(X), y).solver_ == "newton"
    for option in {"step": ms.steps.Constant(1)}, {"average": "last"}, {"blocks": 2}:
        assert fit(X, y, tol=0, max_iter=1, **option).solver_ == "smd"


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_history_and_a_fixed_number_of_epochs(solver, n_classes):
    X, y = make_problem(n_classes=n_classes)
    options = {"solver": solver, "tol": 0, "fit_intercept": False}
    if solver == "sbda":
        options["step"] = "simple"  # the aggressive scheme's steps depend on max_iter
    model = fit(X, y, max_iter=7, check_every=1, **options)
    history = pd.DataFrame(model.history_).set_index("epoch")
    assert model.n_iter_ == history.index[-1] == 7
    assert history.iloc[-1].tolist()[:2] == [model.objective_, model.dual_gap_]
    assert history.objective[0] == len(model.coef_)
    assert history.time.is_monotonic_increasing
    assert history.time[7] > 0
    for epochs in range(1, 7):
        shorter = fit(X, y, max_iter=epochs, check_every=1, **options)
        assert history.objective[epochs] == shorter.objective_


@pytest.mark.parametrize("solver", [*SOLVERS, "newton"])
def test_missing_the_tolerance_warns_with_the_gap(solver):
    X, y = make_problem()
    with pytest.warns(ConvergenceWarning) as caught:
        model = fit(X, y, solver=solver, max_iter=1)
    assert f"gap is {model.dual_gap_:.3g}" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_the_classes_summed_gap_decides_whether_to_warn():
    X, y = make_problem(n_classes=4)
    options = {"solver": "smd", "max_iter": 1}
    rough = fit(X, y, tol=0, **options)  # some classes' gaps are above their mean
    assert fit(X, y, tol=1.001 * rough.dual_gap_ / rough.objective_, **options).n_iter_ == 1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("source", [int, np.random.RandomState, np.random.default_rng])
def test_the_seed_decides_the_bits(solver, source, capsys):
    X, y = make_problem()
    options = {"solver": solver, "tol": 0, "max_iter": 2}
    first = fit(X, y, random_state=source(1), **options)
    assert capsys.readouterr() == ("", "")
    assert_array_equal(
        first.coef_, fit(X, y, random_state=source(1), verbose=True, **options).coef_
    )
    assert f"gap {first.dual_gap_:.1e}" in capsys.readouterr().err
    assert (first.coef_ != fit(X, y, random_state=source(2), **options).coef_).any()


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3, 2: 0.5}])
def test_integer_weights_are_repeated_rows(class_weight):
    X, y = make_problem(n_classes=3)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    model = fit(X, y, counts, class_weight=class_weight, tol=1e-9)
    X, y = X.repeat(counts, axis=0), y.repeat(counts)
    factors = 1 / np.bincount(y) if class_weight == "balanced" else np.ones(3)
    factors = np.array([3, 1, 0.5]) if isinstance(class_weight, dict) else factors
    assert model.objective_ == pytest.approx(reference.optimum(X, y, 0.05, True, factors[y]))


def test_a_class_without_weight_is_left_out():
    X, y = make_problem(n_classes=3)
    model = fit(X, y, y != 1, tol=1e-10)
    assert model.classes_.tolist() == [0, 2]
    assert_allclose(model.coef_, fit(X[y != 1], y[y != 1], tol=1e-10).coef_, atol=1e-4)


@pytest.mark.parametrize("names", [["ham", "spam"], [False, True], [-7.0, 2.0], [2**62, 2**62 + 1]])
def test_any_labels(names):
    X, y = make_problem()
    assert fit(X, np.array(names)[y]).predict(X).tolist() == [
        names[k] for k in fit(X, y).predict(X)
    ]


@pytest.mark.parametrize("dtype", [object, "category", "string", np.dtypes.StringDType()])
def test_text_labels_in_any_container(dtype):
    X, y = make_problem()
    names = np.array(["ham", "spam"])
    labels = pd.Series(names[y], dtype=dtype) if isinstance(dtype, str) else names[y].astype(dtype)
    assert_array_equal(fit(X, labels).predict(X), names[fit(X, y).predict(X)])


@pytest.mark.parametrize("solver", SOLVERS)
def test_all_zero_rows_predict_the_majority(solver):
    model = fit(np.zeros((10, 3)), [1] * 9 + [0], solver=solver, tol=1e-2)
    assert (model.intercept_[0], model.objective_) == (1, pytest.approx(0.2))


def test_pipelines_and_grid_search():
    X, y = make_problem(n_rows=200)
    pipeline = make_pipeline(StandardScaler(), ms.LinearClassifier(random_state=0))
    search = GridSearchCV(pipeline, {"linearclassifier__alpha": [1e4, 0.05]}).fit(1e3 * X, y)
    assert search.best_params_ == {"linearclassifier__alpha": 0.05}
    assert search.best_score_ > 0.8


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("loss", ["log_loss", "modified_huber"])
def test_probabilities_are_scikit_learns(loss, n_classes):
    X, y = make_problem(n_classes=n_classes)
    model, peer = fit(X, y, loss=loss), SGDClassifier(loss, random_state=0).fit(X, y)
    peer.coef_, peer.intercept_ = model.coef_, model.intercept_
    assert_allclose(model.predict_proba(3 * X), peer.predict_proba(3 * X), atol=1e-12)
    assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))


def test_other_losses_have_no_probabilities():
    assert not hasattr(ms.LinearClassifier(), "predict_proba")
    assert not hasattr(ms.LinearClassifierCV("squared_hinge"), "predict_log_proba")


@pytest.mark.parametrize("kind", ["csc", "coo", "lil", "dok", "bsr"])
def test_other_sparse_formats(kind):
    X, y = make_problem()
    assert_allclose(fit(sp.csr_array(X).asformat(kind), y).coef_, fit(X, y).coef_, atol=1e-9)


def test_a_data_frame_keeps_its_feature_names():
    X, y = make_problem(n_features=3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = fit(frame, y)
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["b", "a", "c"]])


def test_importing_loads_no_heavy_package():
    program = (
        "import sys, mirrorstep, mirrorstep._cli.main;"
        "assert not {'sklearn', 'scipy', 'matplotlib', 'dask'} & set(sys.modules);"
        "from mirrorstep import *; print(steps.__name__, mirrorstep.__version__)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["mirrorstep.steps", ms.__version__]

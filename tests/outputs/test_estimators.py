"""The estimators on a y of several columns, and with the losses over all classes."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import make_problem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier

import mirrorstep as ms
from mirrorstep._linear.scoring import HeldOut

X, CLASSES = make_problem(90, 6, n_classes=4)
TARGETS = X[:, :3] + 0.3 * np.random.default_rng(0).standard_normal((90, 3)) + [0, 0.2, -0.2]
LABELS = (TARGETS > 0.1).astype(int)
FORMS = np.asarray, sp.csr_matrix, sp.coo_array, pd.DataFrame, np.ndarray.tolist
TIGHT = {"tol": 1e-12, "random_state": 0}


def logistic(alpha):
    return LogisticRegression(C=1 / (alpha * len(X)), tol=1e-10, solver="newton-cg")


@pytest.mark.parametrize("n_labels", [2, 3])
@pytest.mark.parametrize("form", FORMS)
def test_labels_are_as_in_one_against_the_rest(form, n_labels):
    Y = LABELS[:, :n_labels]
    theirs = OneVsRestClassifier(logistic(0.01)).fit(X, Y)
    model = ms.LinearClassifier("log_loss", alpha=0.01, **TIGHT).fit(X, form(Y))
    assert_array_equal(model.classes_, theirs.classes_)
    assert (model.coef_.shape, model.intercept_.shape) == ((n_labels, 6), (n_labels,))
    assert_allclose(model.decision_function(X), theirs.decision_function(X), atol=1e-5)
    assert_allclose(model.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    predicted = model.predict(X)
    assert sp.issparse(predicted) == sp.issparse(form(Y))
    assert_array_equal(sp.csr_matrix(predicted).toarray(), theirs.predict(X), strict=True)
    assert model.score(X, form(Y)) == theirs.score(X, Y)
    assert_array_equal(model.predict_top(X, 1)[0][:, 0], theirs.predict_proba(X).argmax(axis=1))
    assert model.fit(X, Y[:, 0]).predict(X).shape == (90,)


def test_each_label_has_its_own_modified_huber_probability():
    model = ms.LinearClassifier("modified_huber", alpha=0.01, random_state=0).fit(X, LABELS)
    expected = (1 + model.decision_function(X).clip(-1, 1)) / 2
    assert_allclose(model.predict_proba(X), expected, atol=1e-15)


@pytest.mark.parametrize("form", FORMS)
def test_targets_are_as_in_ridge(form):
    theirs = Ridge(0.01 * len(X)).fit(X, TARGETS)
    model = ms.LinearRegressor(alpha=0.01, **TIGHT).fit(X, form(TARGETS))
    assert_allclose(model.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(model.predict(X), theirs.predict(X), atol=1e-5)
    assert model.score(X, form(TARGETS)) == pytest.approx(theirs.score(X, TARGETS))


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_one_column_is_a_vector(form):
    for kind in ms.LinearClassifier, ms.LinearRegressor:
        column = kind(alpha=0.01, random_state=0).fit(X, form(LABELS[:, :1]))
        vector = kind(alpha=0.01, random_state=0).fit(X, LABELS[:, 0])
        assert_array_equal(column.predict(X), vector.predict(X), strict=True)


@pytest.mark.parametrize("n_classes", [2, 4])
def test_multinomial_probabilities_are_those_of_logistic_regression(n_classes):
    y = CLASSES % n_classes
    model = ms.LinearClassifier("multinomial", alpha=0.01, **TIGHT).fit(X, y)
    assert_allclose(model.predict_proba(X), logistic(0.01).fit(X, y).predict_proba(X), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "Y"), [(ms.LinearClassifier, LABELS), (ms.LinearRegressor, TARGETS)]
)
def test_a_saved_model_of_two_outputs_goes_on(tmp_path, kind, Y):
    Y, path = sp.csr_matrix(Y[:, :2]), tmp_path / "model"
    kind(alpha=0.01, warm_start=True, random_state=0).fit(X, Y).sparsify().save(path)
    assert ms.load(path).fit(X, Y).n_iter_ == 0
    model = kind(alpha=0.01, random_state=0).partial_fit(X, Y)
    between_batches = model.predict(X)
    model.save(path)
    assert (model.coef_.shape, type(between_batches)) == ((2, 6), type(ms.load(path).predict(X)))
    assert ms.load(path).partial_fit(X, Y).predict(X).shape == (90, 2)


def test_batches_cannot_change_between_classes_and_labels():
    with pytest.raises(ValueError, match="a column for each label, unlike"):
        ms.LinearClassifier().partial_fit(X, LABELS).partial_fit(X, CLASSES % 3)
    with pytest.raises(ValueError, match="one class for each row, unlike"):
        ms.LinearClassifier().partial_fit(X, CLASSES % 3, [0, 1, 2]).partial_fit(X, LABELS)


@pytest.mark.parametrize(
    ("loss", "y", "scoring", "expected"),
    [
        ("log_loss", LABELS, None, "f1_micro"),
        ("log_loss", sp.csr_matrix(LABELS[:, :2]), None, "f1_micro"),
        ("log_loss", sp.csr_matrix(LABELS), "average_precision", "average_precision"),
        ("squared_error", sp.csr_matrix(TARGETS), None, "neg_mean_squared_error"),
        ("multinomial", CLASSES, "neg_log_loss", "neg_log_loss"),
    ],
)
def test_cross_validation_scores_as_separate_fits_do(loss, y, scoring, expected):
    plain, kind = ms.LinearClassifier, ms.LinearClassifierCV
    if loss == "squared_error":
        plain, kind = ms.LinearRegressor, ms.LinearRegressorCV
    alphas, dense = [1, 0.03, 0.001], y.toarray() if sp.issparse(y) else y
    model = kind(loss, alphas=alphas, cv=3, scoring=scoring, **TIGHT).fit(X, y)
    fits = [plain(loss, alpha=alpha, **TIGHT) for alpha in alphas]
    scores = np.array([cross_val_score(x, X, dense, cv=3, scoring=expected) for x in fits])
    assert_allclose(model.cv_scores_, scores, atol=1e-5)
    best = fits[scores.mean(axis=1).argmax()].fit(X, y)
    assert_allclose(model.coef_, best.coef_, atol=1e-4)
    assert type(model.predict(X)) is type(best.predict(X))


@pytest.mark.parametrize(("loss", "y"), [("multinomial", CLASSES), ("log_loss", LABELS)])
def test_only_the_last_fit_is_pruned(loss, y):
    plain, pruning = (
        ms.LinearClassifierCV(loss, alphas=[0.1, 0.01], cv=2, prune_below=size, **TIGHT).fit(X, y)
        for size in (None, 0.3)
    )
    assert_array_equal(pruning.cv_scores_, plain.cv_scores_)
    assert_allclose(pruning.coef_.toarray(), plain.sparsify(0.3).coef_.toarray(), atol=1e-5)
    path = ms.regularization_path(ms.LinearClassifier(loss, prune_below=0.3), X, y, [0.1])
    assert path.coefs.all()


def test_a_fold_may_lack_a_label():
    Y = np.column_stack([LABELS, np.arange(90) == 0, np.zeros(90), np.ones(90)])
    model = ms.LinearClassifierCV("log_loss", alphas=4, cv=3, random_state=0).fit(X, Y)
    assert model.cv_scores_.shape == (4, 3)
    assert_array_equal(model.predict(X)[:, -2:], Y[:, -2:])


@pytest.mark.parametrize(("loss", "y"), [("multinomial", CLASSES), ("log_loss", LABELS)])
def test_the_held_out_loss_is_that_of_the_objective(monkeypatch, loss, y):
    losses, mean_loss = [], HeldOut.mean_loss
    monkeypatch.setattr(HeldOut, "mean_loss", lambda *x: losses.append(mean_loss(*x)) or losses[-1])
    train, test = next(KFold(3).split(X))
    ms.LinearClassifierCV(loss, alphas=[0.01], cv=[(train, test)], **TIGHT).fit(X, y)
    fit = ms.LinearClassifier(loss, alpha=0.01, **TIGHT).fit(X[train], y[train])
    probabilities = fit.predict_proba(X[test])
    if y.ndim == 1:
        expected = log_loss(y[test], probabilities)
    else:
        expected = sum(map(log_loss, y[test].T, probabilities.T))
    assert losses == [pytest.approx(expected, rel=1e-5)]


@pytest.mark.parametrize(
    ("estimator", "Y", "noun"),
    [
        (ms.LinearClassifier("log_loss"), LABELS[:, :2], "label"),
        (ms.LinearRegressor(), TARGETS, "target"),
    ],
)
def test_a_path_has_the_shapes_of_a_fit(estimator, Y, noun):
    path = ms.regularization_path(estimator.set_params(penalty="l1", **TIGHT), X, Y, alphas=4)
    fit = estimator.set_params(alpha=path.alphas[2]).fit(X, Y)
    assert not path.coefs[0].any()
    assert_allclose(path.coefs[2], fit.coef_, atol=1e-4, strict=True)
    assert_allclose(path.intercepts[2], fit.intercept_, atol=1e-4, strict=True)

    figure = pytest.importorskip("matplotlib.figure").Figure()
    legend = ms.plot.path(path, figure.subplots()).get_legend()
    assert f"feature 1, {noun} 1" in [text.get_text() for text in legend.get_texts()]

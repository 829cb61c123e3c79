"""A model that is optimal and of no use gets a warning that names the remedy. Others get none."""

import numpy as np
import pytest
from samples import WAYS, estimator, make_problem
from sklearn.metrics import roc_auc_score

import mirrorstep as ms


def rare_class(n_rows, fraction, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 5))
    risk = X[:, 0] + 1.8 * rng.standard_normal(n_rows)
    return X, risk > np.quantile(risk, 1 - fraction)


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("penalty", ["l2", "l1", None])
def test_a_hinge_that_collapses(penalty, fit):
    X, y = rare_class(2000, 0.07)
    with pytest.warns(UserWarning, match="constant model.*squared_hinge.*balanced"):
        fit(estimator(penalty=penalty), X, y)
    for remedy in {"loss": "squared_hinge"}, {"class_weight": "balanced"}:
        model = fit(estimator(penalty=penalty, **remedy), X, y)
        assert roc_auc_score(y, model.decision_function(X)) > 0.7


def test_the_warning_names_the_class_and_points_at_the_caller():
    X, rare = rare_class(2000, 0.07)
    y = np.where(rare, "rare", np.where(X[:, 1] > 0, "left", "right"))
    with pytest.warns(UserWarning, match="^for class rare against the rest, the hinge") as caught:
        estimator().fit(X, y)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_a_penalty_that_is_meant_to_leave_nothing_is_no_collapse(penalty):
    assert abs(estimator(penalty=penalty, alpha=1e3).fit(*make_problem()).coef_).max() < 1e-3


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("loss", ["epsilon_insensitive", "squared_epsilon_insensitive"])
def test_targets_that_all_lie_within_epsilon(loss, fit):
    X, _ = make_problem(n_features=3)
    with pytest.warns(UserWarning, match="constant. Lower epsilon"):
        fit(estimator(loss), X, y := (X[:, 0] + np.sin(np.arange(60))) / 100)
    assert fit(estimator(loss, epsilon=1e-3), X, y).coef_[0] > 1e-3


@pytest.mark.parametrize("fit", WAYS)
@pytest.mark.parametrize("loss", ["log_loss", "hinge", "squared_hinge"])
def test_separable_classes_without_a_penalty(loss, fit):
    X = np.random.default_rng(0).standard_normal((100, 3))
    with pytest.warns(UserWarning, match="separable.*no optimum.*Use a penalty"):
        fit(estimator(loss, penalty=None), X, y := X[:, 0] + X[:, 1] > 0.5)
    assert fit(estimator(loss), X, y).score(X, y) > 0.98
    assert fit(estimator(loss, penalty=None), X, y ^ (np.arange(100) < 9)).score(X, y) > 0.8


def test_an_indicator_of_one_class_without_a_penalty():
    X, y = make_problem(200, 3)
    X = np.column_stack([X, (y == 1) & (np.arange(200) < 10)])
    with pytest.warns(UserWarning, match="some rows are separable by 1 unpenalised"):
        estimator("log_loss", penalty=None).fit(X, y)


@pytest.mark.parametrize("loss", ["log_loss", "squared_hinge"])
def test_ties_in_accuracy_go_by_the_held_out_loss(loss):
    X, y = rare_class(3000, 0.02)
    model = ms.LinearClassifierCV(loss, penalty="l1", random_state=0).fit(X, y)
    assert np.ptp(model.cv_scores_.mean(axis=1)) == 0
    assert roc_auc_score(y, model.decision_function(X)) > 0.7
    if loss == "log_loss":
        by_loss = ms.LinearClassifierCV(loss, penalty="l1", scoring="neg_log_loss", random_state=0)
        assert model.alpha_ == by_loss.fit(X, y).alpha_


def test_cross_validation_that_still_chooses_no_weights():
    X, y = rare_class(1000, 0.02)
    with pytest.warns(UserWarning, match="without weights.*roc_auc|constant model"):
        ms.LinearClassifierCV(penalty="l1", alphas=5, random_state=0).fit(X, y)
    with pytest.warns(UserWarning, match="chose a model without weights.*scoring='roc_auc'"):
        ms.LinearClassifierCV("log_loss", penalty="l1", alphas=[1, 2]).fit(X, y)


def test_the_command_says_it_in_one_line(run):
    ms.save_svmlight("rare.svm", *rare_class(2000, 0.07))
    status, _, err = run("train rare.svm -o m")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("mirrorstep: warning: the hinge loss is least for a constant model")

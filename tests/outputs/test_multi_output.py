"""A y of several columns: labels, or targets."""

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
from samples import csr, estimator, make_problem

import mirrorstep as ms
from mirrorstep._fitting.grid import choose_alphas
from mirrorstep._fitting.in_memory import FitContext, fit_in_memory
from mirrorstep._fitting.path import follow_path
from mirrorstep._objective.targets import encode_labels, reweigh


def fit(X, Y, weights=None, loss="hinge", **options):
    kind = ms.LinearRegressor if loss in reference.REGRESSION else ms.LinearClassifier
    return fit_in_memory(kind(loss, random_state=0, **options)._request(warm=False), X, Y, weights)


def labelled(n_rows=60, n_features=12, n_labels=5, seed=0):
    """No row has the first label, and the first row has none."""
    X, rng = make_problem(n_rows, n_features, seed=seed)[0], np.random.default_rng(seed)
    scores = X @ rng.standard_normal((n_features, n_labels)) + rng.normal(0, 0.3, (n_rows, 1))
    Y = (scores > np.linspace(0, 1, n_labels)).astype(int)
    Y[0], Y[:, 0] = 0, 0
    return X, Y


def objectives(X, Y, alpha, coef, intercept, weights, loss):
    targets = 2.0 * Y - 1 if loss in reference.CLASSIFICATION else Y
    losses = reference.losses(loss, targets, X @ coef.T + intercept, 0.1)
    return np.average(losses, 0, weights) + alpha / 2 * np.square(coef).sum(axis=1)


@pytest.mark.parametrize("loss", ["hinge", "log_loss"])
def test_each_label_is_a_problem_of_its_own(loss):
    X, Y = labelled()
    Y[:, 1], weights = 1, np.arange(60) % 3 / 2
    model = fit(X, Y, weights, loss, alpha=0.01).model
    assert model.multi_output
    assert model.classes.tolist() == [0, 1, 2, 3, 4]
    own = objectives(X, Y, 0.01, model.coef, model.intercept, weights, loss)
    assert model.objective == pytest.approx(own.sum(), rel=1e-12)
    assert own[:2].max() < 1e-15
    best = sum(reference.optimum(X, y, 0.01, weights=weights, loss=loss) for y in Y.T[2:])
    assert model.objective - best <= model.dual_gap <= 1e-3 * model.objective


def test_two_labels_have_two_rows_and_one_side_needs_no_intercept():
    X, Y = labelled(n_labels=2)
    model = fit(X + 1, Y, fit_intercept=False, alpha=0.01).model
    assert model.coef.shape == (2, 12)
    assert model.converged
    assert ((X + 1) @ model.coef[0] < 0).all()


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        sp.csc_array,
        sp.coo_matrix,
        pd.DataFrame,
        lambda Y: Y.astype(bool),
        lambda Y: pd.DataFrame(Y).astype("Int64"),
        lambda Y: pd.DataFrame.sparse.from_spmatrix(sp.csr_matrix(Y)),
        lambda Y: csr(np.ones(Y.shape)).multiply(Y),  # it stores zeros
    ],
)
def test_every_form_of_the_labels_is_read_alike(form):
    Y = labelled()[1]
    targets = encode_labels(form(Y), 60, None, None)
    np.testing.assert_array_equal([targets.of_problem(k) for k in range(5)], 2 * Y.T - 1)
    assert targets.values.nnz == Y.sum()


@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, pd.DataFrame])
@pytest.mark.parametrize("value", [2, -1, 0.5, np.nan])
def test_a_label_that_is_not_0_or_1_is_named(form, value):
    X, Y = labelled()
    Y = Y.astype(float)
    Y[17, 3] = value
    with pytest.raises(ValueError, match=f"row 17 has {float(value)} in column 3"):
        fit(X, form(Y))


def test_other_mistakes_are_named():
    X, Y = labelled()
    broken = csr(Y)
    broken.indices[-1] = 5
    for given, options, message in [
        (Y, {"class_weight": "balanced"}, "class_weight needs one class for each row"),
        (Y, {"loss": "multinomial"}, "needs one class for each row"),
        (Y[1:], {}, "X has 60 rows, but y has 59"),
        ([[1], [0, 2]] * 30, {}, "MultiLabelBinarizer"),
        (broken, {}, "y is a broken CSR matrix"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(X, given, **options)


def test_a_side_without_weight_is_exactly_empty():
    Y = np.array([[1, 1]] * 9 + [[0, 1]])
    targets = reweigh(encode_labels(Y, 10, None, None), np.linspace(0.9, 0, 10), None)
    assert targets.sides(0)[0] == targets.sides(1)[0] == 0


@pytest.mark.parametrize("solver", ["dual", "newton", "smd"])
def test_targets_keep_their_own_scales(solver):
    X = csr(make_problem(200, 12)[0])
    noise = np.random.default_rng(0).standard_normal((200, 4))
    Y = (X @ noise[:12] + noise) * [1, 1e4, 1e-3, 1] + [0, 0, 0, 1e3]
    options = {"alpha": 0.1, "solver": solver, "tol": 0, "max_iter": 20}
    model = fit(X, Y, loss="squared_error", **options).model
    assert model.multi_output
    assert model.classes is None
    own = objectives(X, Y, 0.1, model.coef, model.intercept, None, "squared_error")
    alone = [ms.LinearRegressor(alpha=0.1, tol=1e-9).fit(X, y).objective_ for y in Y.T]
    np.testing.assert_allclose(own, alone, rtol=1e-2)


def test_a_path_starts_where_no_label_has_a_weight():
    X, Y = labelled()
    options = estimator("log_loss", penalty="l1")._options()
    context = FitContext.of(options, options.generator(), X, Y, None)
    alphas = choose_alphas(context, 4)
    models = [each.model for each in follow_path(context, alphas)]
    assert not models[0].coef.any()
    assert models[1].coef.any()
    alone = fit(X, Y, loss="log_loss", penalty="l1", alpha=alphas[-1]).model
    assert models[-1].objective == pytest.approx(alone.objective, rel=1e-3)


def test_one_short_warning_serves_many_labels():
    X = np.random.default_rng(0).standard_normal((200, 2))
    Y = np.random.default_rng(1).random((200, 12)) < 0.1
    (message,) = fit(X, Y).diagnoses
    assert message.startswith("for label 0, 1, 2, 3, 4 and 7 more, the hinge loss")

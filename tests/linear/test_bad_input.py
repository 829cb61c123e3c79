"""Bad input gets an error that names its cause, and leaves a fitted model as it was."""

import os
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from samples import STORAGES, csr, make_problem, store

import mirrorstep as ms


@pytest.fixture
def model():
    fitted = ms.LinearClassifier(alpha=0.1, random_state=0).fit(*make_problem())
    before = pickle.dumps(vars(fitted))
    yield fitted
    assert pickle.dumps(vars(fitted)) == before


def assert_refused(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, make_problem()[1])
    with pytest.raises(ValueError, match=message):
        model.predict(X)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_values_that_are_not_finite(model, storage, value, name, simd):
    X, _ = make_problem()
    X[41, 17] = value
    assert_refused(model, store(X, storage), f"{name} at row 41, column 17")


def test_values_whose_squares_overflow(model):
    assert_refused(model, make_problem()[0] * 1e200, "too large for float64")


@pytest.mark.parametrize("index_dtype", [np.int32, np.int64])
@pytest.mark.parametrize("place", [0, 3, 100, -1])
@pytest.mark.parametrize("index", [-1, 23, 2**31 - 1, -(2**31)])
def test_a_column_index_out_of_range(model, index_dtype, place, index, simd):
    X = csr(make_problem()[0], index_dtype)
    X.indices[place] = index
    assert_refused(model, X, f"broken CSR matrix: row .* has column index {index}")


@pytest.mark.parametrize(
    ("part", "spoil"),
    [
        ("indptr", lambda old: old[:-1]),
        ("indptr", lambda old: old + 1),
        ("indptr", lambda old: old - 1),
        ("indptr", lambda old: old * 2),
        ("indptr", lambda old: np.where(np.arange(61) == 30, 10**9, old)),
        ("indptr", lambda old: np.where(np.arange(61) == 30, -5, old)),
        ("indptr", lambda old: old / 1),
        ("indptr", list),
        ("indices", lambda old: old[:-1]),
        ("indices", lambda old: old.astype(np.int64) + 2**32),
        ("indices", lambda old: old[:, None]),
        ("data", lambda old: old[:10]),
    ],
)
def test_a_broken_csr_structure(model, part, spoil):
    X = csr(make_problem()[0])
    setattr(X, part, spoil(getattr(X, part)))
    assert_refused(model, X, "broken CSR")


@pytest.mark.parametrize(
    ("kind", "part"), [("csc", "indices"), ("csc", "indptr"), ("bsr", "indices"), ("coo", "row")]
)
def test_other_broken_sparse_formats(model, kind, part):
    X = csr(make_problem()[0]).asformat(kind)
    getattr(X, part)[2] = 10**9
    assert_refused(model, X, f"broken {kind.upper()}")


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones(60), "2D array"),
        (np.ones((60, 2, 2)), "dim 3"),
        (np.ones((0, 23)), "0 sample"),
        (np.ones((60, 0)), "0 feature"),
        (sp.csr_matrix((60, 0)), "at least one row and one column"),
        (np.ones((60, 23)) * 1j, "Complex"),
        (sp.csr_matrix(np.ones((60, 23)) * 1j), "real numbers"),
        (np.full((60, 23), "text"), "string"),
        (np.ma.masked_equal(np.eye(60, 23), 1), "masked"),
    ],
)
def test_a_matrix_of_the_wrong_kind(model, X, message):
    assert_refused(model, X, message)


def test_predicting_with_the_wrong_width(model):
    with pytest.raises(ValueError, match=r"has 22 features, but .* expecting 23"):
        model.predict(np.ones((2, 22)))


@pytest.mark.parametrize(
    ("y", "weights", "message"),
    [
        ([1, 1, 1], None, "only one class"),
        ([0, 1], None, "3 rows, but y has 2"),
        (np.ones((3, 2, 2)), None, "1d array"),
        (None, None, "requires y"),
        ([0, 1, np.nan], None, "NaN"),
        ([0, 1, np.inf], None, "infinity"),
        ([0, 1, 0.5], None, "continuous"),
        (["a", "b", None], None, "missing"),
        ([0, 1, 1], [1, 1], r"sample_weight must have shape \(3,\)"),
        ([0, 1, 1], [1, 1, -1], "sample_weight must be finite and non-negative"),
        ([0, 1, 1], [1, 1, np.nan], "sample_weight must be finite"),
        ([0, 1, 1], [0, 0, 0], "all weights are zero"),
    ],
)
def test_bad_labels_and_weights(model, y, weights, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(3), y, weights)


@pytest.mark.parametrize(("weights", "label"), [([0, 1, 1], 1), ([1, 0, 0], 0)])
def test_sample_weights_that_leave_one_class_give_a_constant_model(weights, label):
    model = ms.LinearClassifier().fit(np.eye(3), [0, 1, 1], weights)
    assert model.classes_.tolist() == [0, 1]
    assert not model.coef_.any()
    assert model.predict(np.eye(3)).tolist() == [label] * 3
    assert model.objective_ == 0


def test_class_weights_that_leave_one_class_are_refused():
    with pytest.raises(ValueError, match="only one class"):
        ms.LinearClassifier(class_weight={0: 0}).fit(np.eye(3), [0, 1, 1])


class Giving(ms.steps.StepRule):
    def __init__(self, result):
        self.result = result

    def sizes(self, t, previous):
        return self.result(t)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"alpha": bad}, "alpha must be") for bad in (-1, np.nan, np.inf, "1", None)),
        ({"loss": "log"}, "loss must be 'hinge'"),
        ({"penalty": "l3"}, "penalty must be"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"solver": "sgd"}, "solver must be"),
        ({"fit_intercept": "no"}, "fit_intercept"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"check_every": 0}, "check_every"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
        ({"class_weight": "even"}, "class_weight"),
        ({"class_weight": {5: 2}}, "5, which is not a class"),
        ({"class_weight": {0: -2}}, r"class_weight\[0\]"),
        ({"solver": "dual", "blocks": 2}, "blocks is an option of solver='smd'"),
        ({"solver": "newton", "average": "last"}, "not of 'newton'"),
        ({"solver": "dual", "penalty": "l1"}, "needs a penalty with an L2 part"),
        ({"solver": "dual", "alpha": 0}, "needs a penalty with an L2 part"),
        ({"step": "simple", "penalty": None}, "needs a penalty with an L2 part"),
        ({"penalty": "elasticnet", "alpha": 5e-324}, "too small to hold"),
        ({"loss": "squared_error"}, "loss must be 'hinge'"),
        ({"warm_start": "yes"}, "warm_start"),
        ({"step": 0.1}, "step must be a rule"),
        ({"step": ms.steps.SelfTuned(1, 5)}, "eta0 must be at most 0.5"),
        ({"step": Giving(lambda t: t * np.nan)}, "step sizes must be finite"),
        ({"step": Giving(lambda t: t[:3] + 1)}, "step sizes must have shape"),
        ({"step": ms.steps.Constant(1e300)}, "steps are too large"),
        ({"average": "mean"}, "average must be"),
        ({"average": lambda t, steps: -steps}, "averaging weights must be"),
        ({"sampling": "cyclic"}, "sampling must be"),
        *(({"blocks": bad}, "blocks") for bad in (0, 24, 1.5, [], [23, 0], [5, 5], [30, -7])),
        ({"blocks": 2, "probabilities": [0.5, 0.6]}, "sum to 1"),
        ({"blocks": 2, "probabilities": [1, 0]}, "probabilities must be finite and positive"),
        ({"blocks": 2, "probabilities": [1]}, "probabilities must have shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ms.LinearClassifier(**options).fit(*make_problem())


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"loss": "hinge"}, [0, 1, 2], "loss must be 'squared_error'"),
        ({"epsilon": -1}, [0, 1, 2], "epsilon must be"),
        ({"loss": "huber", "epsilon": 0}, [0, 1, 2], "zero everywhere"),
        ({}, [0, 1, np.nan], "y must be finite"),
        ({}, [0, 1, -np.inf], "y must be finite"),
        ({}, [0, 1, 1e200], "y has values too large"),
        ({}, ["a", "b", "c"], "y must be real numbers"),
        ({}, np.ma.masked_equal([0, 1, 2], 1), "masked"),
        ({}, np.ones((3, 2, 2)), "1d array"),
    ],
)
def test_bad_regression(options, y, message):
    for method in "fit", "partial_fit":
        with pytest.raises(ValueError, match=message):
            getattr(ms.LinearRegressor(**options), method)(np.eye(3), y)


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="the memory size is unknown")
def test_weights_that_cannot_fit_are_refused_before_allocating():
    X = sp.csr_matrix(([1.0, 1.0], [0, 2**45], [0, 1, 2]))
    with pytest.raises(MemoryError, match="35,184,372,088,833 features need"):
        ms.LinearClassifier().fit(X, [0, 1])

"""LIBLINEAR's model format, against LIBLINEAR itself."""

import gzip
import json
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from commands import mutated, refusal
from numpy.testing import assert_allclose, assert_array_equal
from samples import make_problem

import mirrorstep as ms

MODEL = "solver_type L2R_LR\nnr_class 2\nlabel 3 7\nnr_feature 2\nbias 2\nw\n1.5 \n-2 \n0.25 \n"
LOSSES = "hinge", "squared_hinge", "log_loss", "modified_huber", "multinomial", "crammer_singer"


def theirs():
    return pytest.importorskip("liblinear.liblinearutil")


def problem(labels):
    """The labels first occur in the given order. The last test row is all zero: a tie."""
    X, y = make_problem(n_features=5, n_classes=len(labels))
    y[: len(labels)] = range(len(labels))
    test = np.vstack([np.random.default_rng(0).normal(size=(50, 5)), np.zeros(5)])
    return sp.csr_matrix(X), np.array(labels)[y], sp.csr_matrix(test)


def their_predictions(path, X, flags=""):
    """Return their labels, and their scores or probabilities by ascending label."""
    model = theirs().load_model(str(path))
    labels, _, values = theirs().predict([], X, model, f"-q {flags}")
    return labels, np.array(values)[:, np.argsort(model.get_labels()) if flags else slice(None)]


@pytest.mark.parametrize("bias", [-1, 0, 2.5])
@pytest.mark.parametrize("labels", [(-1, 1), (3, 7), (7, 3), (5, -2, 9, 0)], ids=str)
@pytest.mark.parametrize("solver", range(8))
def test_we_predict_as_it_does_from_its_classifiers(tmp_path, solver, labels, bias):
    X, y, test = problem(labels)
    path = tmp_path / "model"
    theirs().save_model(str(path), theirs().train(y, X, f"-q -s {solver} -B {bias} -c 0.3"))
    expected, model = their_predictions(path, test)[0], ms.load(path)
    assert_array_equal(model.predict(test), expected)
    assert hasattr(model, "predict_proba") == (solver in (0, 6, 7))
    if solver in (0, 6, 7):
        assert_allclose(model.predict_proba(test), their_predictions(path, test, "-b 1")[1])
    model.save(path)
    assert_array_equal(ms.load(path).predict(test), expected)
    ms.load(path).save_liblinear(path)
    assert_array_equal(their_predictions(path, test)[0], expected)


@pytest.mark.parametrize("bias", [-1, 3])
@pytest.mark.parametrize("solver", [11, 12, 13])
def test_we_predict_as_it_does_from_its_regressions(tmp_path, solver, bias):
    X, y, test = problem((1, 5, 2))
    path = tmp_path / "model"
    theirs().save_model(str(path), theirs().train(y, X, f"-q -s {solver} -B {bias}"))
    assert_allclose(ms.load(path).predict(test), their_predictions(path, test)[0], atol=1e-12)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("labels", [(7.0, -3.0), (5, -(2**31), 2**31 - 1)], ids=str)
@pytest.mark.parametrize("loss", [*LOSSES, "huber"])
def test_it_predicts_as_we_do_from_our_export(tmp_path, loss, labels, fit_intercept):
    X, y, test = problem(labels)
    kind = ms.LinearClassifier if loss in LOSSES else ms.LinearRegressor
    model = kind(loss, random_state=0, alpha=0.01, fit_intercept=fit_intercept)
    model.fit(X, np.sign(y) if loss == "huber" else y).save_liblinear(path := tmp_path / "model")
    assert_allclose(their_predictions(path, test)[0], model.predict(test), rtol=0, atol=1e-12)
    has_probabilities = theirs().load_model(str(path)).is_probability_model()
    assert has_probabilities == (loss == "log_loss" or (loss, len(labels)) == ("multinomial", 2))
    if has_probabilities:
        assert_allclose(their_predictions(path, test, "-b 1")[1], model.predict_proba(test))
    assert_array_equal(ms.load(path).coef_, model.coef_)
    assert_array_equal(ms.load(path).intercept_, model.intercept_)


@pytest.mark.parametrize("labels", [(3, 7), (7, 3), (5, -2, 9, 0)], ids=str)
def test_crammer_singer_models_are_the_same_both_ways(tmp_path, labels):
    (X, y, _), path, C = problem(labels), str(tmp_path / "model"), 0.3

    def stored_vectors():
        order = np.argsort(theirs().load_model(path).get_labels())
        return np.loadtxt(path, skiprows=6).T[order]

    theirs().save_model(path, theirs().train(y, X, f"-q -s 4 -c {C} -e 1e-9"))
    imported, expected, two = ms.load(path), stored_vectors(), len(labels) == 2
    assert imported.loss == "crammer_singer"
    assert_allclose(imported.coef_, expected[1:] - expected[:1] if two else expected, atol=1e-12)

    alpha = 1 / (C * len(y)) / (2 if two else 1)
    ours = ms.LinearClassifier("crammer_singer", alpha=alpha, fit_intercept=False, tol=1e-9)
    ours.set_params(random_state=0).fit(X, y).sparsify().save_liblinear(path)
    assert Path(path).read_text().startswith("solver_type MCSVM_CS")
    assert_allclose(stored_vectors(), expected, atol=1e-3)


@pytest.mark.parametrize("kind", [ms.LinearClassifier, ms.LinearRegressor])
def test_export_refuses_several_outputs(tmp_path, kind):
    with pytest.raises(ValueError, match=r"one class or number for each row.* 3 (labels|targets)"):
        kind().fit(np.eye(3), np.eye(3)).save_liblinear(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_the_commands_take_its_models(run):
    Path("m").write_bytes(gzip.compress(MODEL.replace("\n", "\r\n").encode()))
    data = b"3 1:1 3:-100\n7 2:1\n7 2:0.25\n"  # wider than the model; then a score of zero
    status, out, err = run("predict m -", data)
    assert (status, out, "ignoring 1 value" in err) == (0, "3\n7\n7\n", True)
    ms.load("m").save("ours")
    summary = json.loads(run("inspect m --json")[1])
    assert summary == json.loads(run("inspect ours --json")[1])
    unknown = {name for name, value in summary.items() if value is None}
    assert unknown == {"alpha", "n_iter", "objective", "dual_gap", "tol", "converged"}
    assert ms.load("ours").dual_gap_ == np.inf

    trained = json.loads(run("train - -o new --warm-start m --json", data)[1])
    assert (trained["loss"], trained["converged"], trained["classes"]) == ("log_loss", True, [3, 7])
    assert run("export m -o back") == (0, "", "")
    assert Path("back").read_text() == MODEL.replace("2\nw", "1\nw").replace(
        "-2 \n0.25", "-2.0 \n0.5"
    )


def test_a_new_fit_forgets_its_order_for_ties(tmp_path):
    (tmp_path / "m").write_text(MODEL)
    model = ms.load(tmp_path / "m").fit(np.eye(3), [1, 2, 3])
    assert_array_equal(model.predict(np.eye(3)), [1, 2, 3])


def test_export_says_what_a_zero_based_file_implies(run):
    run("train - -o m", b"1 0:1\n2 1:1\n")
    assert "add 1 to every index" in run("export m -o out")[2]
    assert "would be overwritten" in refusal(run("export m -o m"))


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["1", "b"], "'1' is text"), ([0, 2**31], "2147483648 is not"), ([False, True], "False")],
)
def test_export_refuses_other_labels(run, labels, message):
    ms.LinearClassifier().fit(np.eye(2), labels).save("m")
    Path("out").write_text("before")
    assert message in refusal(run("export m -o out"))
    assert Path("out").read_text() == "before"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("L2R_LR", "ONECLASS_SVM", "one-class SVM"),
        ("L2R_LR", "NEW", "'NEW' is unknown"),
        ("solver_type L2R_LR", "svm_type c_svc", "LIBSVM"),
        ("bias 2", "bias 2\ngamma 1", "line 6: the keyword 'gamma' is unknown"),
        ("bias 2", "bias 2\nbias 1", "repeated"),
        ("bias 2\n", "", "lacks bias"),
        ("bias 2", "bias nan", "bias"),
        ("2\nlabel 3 7", "1\nlabel 3", "only one class"),
        ("nr_class 2", "nr_class 2000000000", "label has 2 value"),
        ("label 3 7", "label 3 3", "repeated"),
        ("label 3 7", "label 3 7.5", "32-bit"),
        ("nr_feature 2", "nr_feature 2000000000", "truncated|GB of memory"),
        ("nr_feature 2", "nr_feature 99999999999999", "32-bit"),
        ("nr_feature 2", "nr_feature -2", "make no model"),
        ("nr_feature 2", "nr_feature 1", "more than the 2 weights"),
        ("-2 ", "nan ", "line 8: 'nan'"),
        ("0.25", "1e308", "not finite"),
    ],
)
def test_nonsense_is_refused(tmp_path, old, new, message):
    (tmp_path / "m").write_text(MODEL.replace(old, new))
    with pytest.raises(ValueError, match=message):
        ms.load(tmp_path / "m")


def test_truncation_is_noticed_and_mutation_raises_only_value_errors(tmp_path):
    path, rng = tmp_path / "m", random.Random(0)
    for size in range(len(MODEL) - 1):
        path.write_text(MODEL[:size])
        with pytest.raises(ValueError, match=r"LIBLINEAR"):
            ms.load(path)
    path.write_bytes(gzip.compress(MODEL.encode())[:-9])
    with pytest.raises(ValueError, match="truncated or damaged gzip"):
        ms.load(path)
    for _ in range(200):
        path.write_bytes(mutated(MODEL.encode(), rng))
        with suppress(ValueError):
            assert np.isfinite(ms.load(path).coef_).all()

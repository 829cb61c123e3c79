"""Public data sets with known optima. These tests need MIRRORSTEP_DATA."""

import re
from functools import cache

import numpy as np
import pytest
import reference
from numpy.testing import assert_array_equal
from samples import RATIOS, estimator
from sklearn.datasets import load_svmlight_file

import mirrorstep as ms
from benchmarks import public
from mirrorstep._cli.main import main

# The relative accuracy of the listed optima.
TRUST = 1e-6


load = cache(public.load)


def cases(data_dir, name):
    """Yield X, y, an estimator and the optimum of each listed problem on a data set."""
    listed = [case for case in public.optima(data_dir) if case["data"] == name]
    assert listed
    for case in listed:
        options = {key: case[key] for key in ("loss", "penalty", "alpha", "fit_intercept")}
        yield *load(data_dir, name), estimator(**options), case["optimum"]


SMALL = "a9a.gz", "rcv1_small.svm.gz", "heart_scale", "housing_scale", "breast-cancer"
NAMES = ["imdb", "news20", "skin", "magic", "mnist35", *(f"svmlight/{name}" for name in SMALL)]


@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_reach_the_tolerance(data_dir, name):
    for X, y, model, optimum in cases(data_dir, name):
        model.fit(X, y)
        kind = {"loss": model.loss, "ratio": RATIOS[model.penalty]}
        actual = reference.objective(X, y, model.alpha, model.coef_, model.intercept_, **kind)
        assert model.objective_ == pytest.approx(actual, rel=1e-12)
        assert -TRUST * optimum <= model.objective_ - optimum <= model.dual_gap_ + TRUST * optimum
        assert model.dual_gap_ <= 1e-3 * model.objective_


@pytest.mark.parametrize("solver", ["auto", "smd"])
@pytest.mark.parametrize("name", NAMES)
def test_the_gap_holds_after_one_epoch(data_dir, name, solver):
    for X, y, model, optimum in cases(data_dir, name):
        model.set_params(solver=solver, tol=0, max_iter=1).fit(X, y)
        assert -TRUST * optimum < model.objective_ - optimum <= model.dual_gap_ + TRUST * optimum


@pytest.mark.parametrize(
    "name", ["skin", "magic", "svmlight/breast-cancer", "svmlight/heart_scale"]
)
def test_raw_data_to_eight_digits(data_dir, name):
    for X, y, model, optimum in cases(data_dir, name):
        assert model.set_params(tol=1e-8).fit(X, y).objective_ == pytest.approx(optimum, rel=TRUST)


def test_imdb_to_eight_digits_and_by_mirror_descent(data_dir):
    X, y, model, optimum = next(cases(data_dir, "imdb"))
    assert model.set_params(tol=1e-8).fit(X, y).objective_ == pytest.approx(optimum, rel=TRUST)
    model.set_params(solver="smd", tol=1e-3).fit(X, y)
    assert model.objective_ - optimum <= model.dual_gap_ <= 1e-3 * model.objective_


def test_a9a_from_the_command_line(data_dir, tmp_path, capsys):
    folder, model = data_dir / "svmlight", str(tmp_path / "a9a.model")
    assert main(["train", str(folder / "a9a.gz"), "-o", model]) == 0
    capsys.readouterr()
    assert main(["predict", model, str(folder / "a9a.t.gz")]) == 0
    out, err = capsys.readouterr()
    accuracy = np.mean(np.array(out.split(), int) == load_svmlight_file(folder / "a9a.t.gz")[1])
    assert 0.845 < accuracy < 0.855
    assert re.fullmatch(rf"accuracy {accuracy:.2%} \(\d+/16281\)\n", err)


def test_real_files_read_as_in_scikit_learn(data_dir):
    paths = sorted((data_dir / "svmlight").iterdir())
    assert paths
    for path in paths:
        if "multilabel" in path.name:
            with pytest.raises(ValueError, match="multi-label"):
                ms.load_svmlight(path)
            continue
        (X, y), (expected, labels) = ms.load_svmlight(path), load_svmlight_file(path)
        assert (X.shape, (expected != X).nnz) == (expected.shape, 0)
        assert_array_equal(y, labels)

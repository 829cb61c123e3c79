"""Public data sets with known optima. These tests need MIRRORSTEP_DATA."""

import json
import re
from functools import cache

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfTransformer

import mirrorstep as ms
from mirrorstep._cli.main import main

# The relative accuracy of the listed optima.
TRUST = 1e-6


@cache
def load(data_dir, name):
    if name.startswith("svmlight"):
        return ms.load_svmlight(data_dir / name)
    with np.load(data_dir / f"{name}.npz") as file:
        if "X" in file:
            return file["X"].astype(float), file["y"]
        parts = file["counts"].astype(float), file["index_steps"].cumsum(), file["indptr"]
        counts = sp.csr_matrix(parts, shape=tuple(file["shape"]))
        return TfidfTransformer(sublinear_tf=True).fit_transform(counts), file["y"]


def cases(data_dir, name):
    """Yield X, y, the options and the optimum of each listed SVM on a data set."""
    listed = json.loads((data_dir / "optima.json").read_text())
    svms = [c for c in listed if (c["data"], c["loss"], c["penalty"]) == (name, "hinge", "l2")]
    assert svms
    for case in svms:
        options = {"alpha": case["alpha"], "fit_intercept": case["fit_intercept"]}
        yield *load(data_dir, name), options | {"random_state": 0}, case["optimum"]


SCALED = [
    "imdb",
    "news20",
    *(f"svmlight/{n}" for n in ("a9a.gz", "rcv1_small.svm.gz", "heart_scale")),
]
UNSCALED = ["skin", "magic", "mnist35", "svmlight/breast-cancer"]


@pytest.mark.parametrize("name", SCALED)
def test_the_defaults_reach_the_tolerance(data_dir, name):
    for X, y, options, optimum in cases(data_dir, name):
        model = ms.LinearClassifier(**options).fit(X, y)
        actual = reference.objective(X, y, model.alpha, model.coef_, model.intercept_)
        assert model.objective_ == pytest.approx(actual, rel=1e-12)
        assert -TRUST * optimum <= model.objective_ - optimum <= model.dual_gap_
        assert model.dual_gap_ <= 1e-3 * model.objective_


@pytest.mark.parametrize("solver", ["dual", "smd"])
@pytest.mark.parametrize("name", SCALED + UNSCALED)
def test_the_gap_holds_after_one_epoch(data_dir, name, solver):
    for X, y, options, optimum in cases(data_dir, name):
        model = ms.LinearClassifier(solver=solver, tol=0, max_iter=1, **options).fit(X, y)
        assert 0 < model.objective_ - optimum <= model.dual_gap_


def test_imdb_to_eight_digits_and_by_mirror_descent(data_dir):
    X, y, options, optimum = next(cases(data_dir, "imdb"))
    model = ms.LinearClassifier(tol=1e-8, **options).fit(X, y)
    assert model.objective_ == pytest.approx(optimum, rel=TRUST)
    model = ms.LinearClassifier(solver="smd", **options).fit(X, y)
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

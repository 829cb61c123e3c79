"""The manual's code samples and the examples run."""

import copy
import re
import runpy
import sys
from pathlib import Path

import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from samples import make_problem
from sklearn.datasets import dump_svmlight_file

import mirrorstep as ms

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLES = [
    pytest.param(code, id=page.name)
    for page in PAGES
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = make_problem(n_rows=300)
    dump_svmlight_file(X, y, "train.svm")
    return {"X": X, "y": y}


@pytest.mark.parametrize("code", SAMPLES)
def test_code_samples(code, data):
    names = {"ms": ms, **copy.deepcopy(data)}
    exec(code, names)
    # Whether the sample took the data as given or read it from a file, it must be the same.
    assert_allclose(sp.csr_array(names["X"]).toarray(), data["X"], rtol=1e-15)
    assert_array_equal(names["y"], data["y"])
    assert "model" not in names or names["model"].score(data["X"], data["y"]) > 0.8


def test_the_solver_comparison(data, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["compare_solvers.py", "train.svm"])
    runpy.run_path(str(ROOT / "examples" / "compare_solvers.py"))
    bounds = re.findall(r"\[(.*), (.*)\]", capsys.readouterr().out)
    assert len(bounds) >= 12
    assert max(float(low) for low, _ in bounds) <= min(float(high) for _, high in bounds)

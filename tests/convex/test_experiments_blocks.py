"""The quick modes of the block dual averaging experiments."""

import math
import runpy

import numpy as np
import pytest
from experiments import EXAMPLES, run_experiment  # noqa: F401

import mirrorstep as ms


def test_l1_regression(experiment):
    rows = experiment("block_l1_regression.py")["Objective after the last pass"]
    assert [row.pop("Scales") for row in rows] == ["equal", "a = 1", "a = 5", "a = 30"]
    for row in rows:
        start = row.pop("Start")
        assert len(row) == 6
        assert max(row.values()) < 0.7 * start
    assert sum(row["SBDA-r"] / row["SBDA-u"] for row in rows[1:]) < 3


def test_online_regression(experiment):
    rows = experiment("block_online_regression.py")["Test error"]
    left = {(row["rho"], row["Method"]): row["End"] / row["Start"] for row in rows}
    assert left[0.01, "SBDA-r"] < min(left[0.01, "SBDA-u"], left[0.01, "SBMD"]) / 2
    assert left[0.01, "SBDA-r"] < left[1, "SBDA-r"] / 5


@pytest.mark.parametrize("name", ["synthetic", "mine"])
def test_budget_lasso(experiment, tmp_path, name):
    X = np.random.default_rng(0).integers(0, 2, (500, 8)) * [0, 1, 1, 1, 1, 1, 1, 100]
    ms.save_svmlight(tmp_path / "mine.svm", X, X[:, 7] > 0)
    tables = experiment("budget_lasso.py", *[tmp_path / "mine.svm"] * (name == "mine"))
    for error, zeros in zip(
        tables[f"{name}: error"], tables[f"{name}: share of zeros"], strict=True
    ):
        assert 0 < error["DA"] < error["SBDA-u"] < error["Zero weights"] / 2
        assert zeros["SBDA-u"] > zeros["SBMD"]
        assert zeros["Optimum"] == (0.857 if name == "mine" else 0.6)


def test_the_column_oracle_is_exact(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    script, rng = runpy.run_path(str(EXAMPLES / "block_l1_regression.py")), np.random.default_rng(0)
    A, b = script["make_problem"](rng.random(9), rng)
    options = {"method": "sbda-u", "step": ms.steps.Constant(0.5), "blocks": 9, "max_iter": 200}
    fast = ms.minimize(script["column_oracle"](A, b), np.zeros(9), blockwise=True, rng=0, **options)
    plain = ms.minimize(lambda x, rng: np.sign(A @ x - b) @ A / 9, np.zeros(9), rng=0, **options)
    np.testing.assert_allclose(fast.x, plain.x)


@pytest.mark.parametrize("power", [-11, 0, 7])
def test_tuning_finds_the_best_step_beside_divergence(power):
    def error(factor):
        if factor > 2.0**power:
            raise ms.StepError
        return -math.log(factor)

    assert runpy.run_path(str(EXAMPLES / "block_tuning.py"))["tune"](error) == 2.0**power

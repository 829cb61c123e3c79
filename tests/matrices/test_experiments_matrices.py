"""The quick modes of the dissertation's matrix experiments."""

import math

import pytest
from experiments import run_experiment  # noqa: F401


def test_mimo_game(experiment):
    finals, powers, starts, rates = experiment("mimo_game.py").values()
    for name in "A-M-SMD", "M-SMD":
        gaps = [row[name] for row in finals]
        assert gaps[0] < gaps[1] < gaps[2]  # the noise rises
        assert all(row[f"{name}, 100 steps"] > gap for row, gap in zip(starts, gaps, strict=True))
    assert finals[-1]["A-M-SMD"] < 0.8 * finals[-1]["M-SMD"]
    assert all(-0.7 < row["A-M-SMD"] < -0.35 for row in powers)

    # Under little noise, MEL's gap is mostly the bias of its regularisation.
    quiet = finals[0]
    assert quiet["A-M-SMD"] < quiet["MEL, lambda=0.1"] < quiet["MEL, lambda=0.5"]
    assert quiet["MEL, lambda=0.5"] < quiet["MEL, lambda=1"]

    assert len(rates) == 7
    for row in rates:
        assert row["A-M-SMD"] == pytest.approx(row["equilibrium"], rel=0.3)
        assert row["A-M-SMD, swing"] < row["M-SMD, swing"]


def test_sparse_precision(experiment):
    errors, patterns = experiment("sparse_precision.py").values()
    assert len(errors) == 6
    for row in errors:
        assert row["error"] >= row["proved floor"] >= 0
        if row["set"] == "trace 1":
            # On this set, -log det X alone is at least p log p. The optimum is below p.
            size = {"synthetic": 20, "wine": 13}[row["data"]]
            assert row["error"] > size * (math.log(size) - 1)
            assert row["proved floor"] > 0.95 * row["error"]
        else:
            assert 0 < row["error"] < min(0.1, row["error at a tenth"] / 2)

    for row in patterns:
        assert (row["exact zeros"] > 0) == (row["answer"] == "optimum")
    wrong = {row["answer"]: row["unlike the optimum"] for row in patterns if row["data"] == "wine"}
    assert wrong["whole cone"] < wrong["trace 1"] / 2

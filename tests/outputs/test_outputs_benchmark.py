"""The benchmark's own measures."""

import multiclass_reference
import numpy as np
import pytest
from samples import make_problem

from benchmarks import outputs


def test_precision_counts_the_hits_among_the_best():
    truth = np.array([[1, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 1]])
    ranked = [[4, 1, 2, 3, 0], [0, 1, 2, 3, 4]]
    assert outputs.precisions(ranked, truth) == pytest.approx([1 / 2, 1 / 6, 2 / 10])


@pytest.mark.parametrize("loss", ["multinomial", "crammer_singer"])
def test_a_race_is_judged_by_the_true_objective(loss):
    (X, y), coef = make_problem(n_classes=4), np.random.default_rng(0).standard_normal((4, 23))
    expected = multiclass_reference.objective(X, y, loss, 0.1, coef, np.zeros(4))
    assert outputs.objective(loss, X, y, 0.1, coef) == pytest.approx(expected, rel=1e-12)

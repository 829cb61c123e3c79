"""Each loss's and penalty's value, conjugate, proximal map and dual range agree with each other."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from mirrorstep._objective.losses import CLASSIFICATION, REGRESSION, make_loss
from mirrorstep._objective.penalties import Penalty

NAMES = [*reference.CLASSIFICATION, *REGRESSION]


def case(name):
    rng = np.random.default_rng(0)
    loss = make_loss({"loss": name, "epsilon": 0.3, "quantile": 0.3}, name in CLASSIFICATION)
    targets, scores = rng.normal(0, 2, (2, 20))
    return loss, np.sign(targets) if loss.margin_based else targets, scores


@pytest.mark.parametrize("name", NAMES)
def test_a_loss_meets_its_conjugate_at_the_gradient(name):
    loss, targets, scores = case(name)
    values, u = loss.value(targets, scores), loss.neg_gradient(targets, scores)
    assert_allclose(values, reference.losses(name, targets, scores, 0.3))
    assert_allclose(values + loss.conjugate(targets, u), -u * scores, atol=1e-14)
    lower, upper = loss.dual_range(targets)
    for end, side in (lower, -1), (upper, 1):
        far = loss.neg_gradient(targets, np.full(20, -side * 1e9))
        assert_allclose(far.clip(-1e8, 1e8), end.clip(-1e8, 1e8), atol=1e-9)
        assert np.isinf(loss.conjugate(targets, end + side)[np.isfinite(end)]).all()


@pytest.mark.parametrize("name", NAMES)
def test_the_conjugates_proximal_map(name):
    loss, targets, scores = case(name)
    start = loss.neg_gradient(targets, scores[::-1].copy())
    answers, (lower, upper) = (
        loss.prox_conjugate(targets, scores, start, 0.7),
        loss.dual_range(targets),
    )
    for i, answer in enumerate(answers):

        def cost(u, i=i):
            conjugate = loss.conjugate(targets[i : i + 1], np.array([u]))[0]
            return conjugate + u * scores[i] + 0.7 * (u - start[i]) ** 2 / 2

        bounds = max(lower[i], -50), min(upper[i], 50)
        best = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-8})
        assert answer == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("factors", [None, np.array([0, 0.5, 1, 3])])
@pytest.mark.parametrize(("l1", "l2"), [(0.4, 0), (0, 2), (0.4, 2)])
def test_a_penalty_meets_its_conjugate_at_the_proximal_point(l1, l2, factors):
    penalty, point = Penalty(l1, l2, factors), np.array([1, -2, 0.1, 3])
    coef = penalty.prox(point, 0.5)
    slopes = (point - coef) / 0.5
    each = (1 if factors is None else factors) * (l1 * abs(coef) + l2 * coef**2 / 2)
    assert penalty.value(coef) == pytest.approx(each.sum())
    assert_allclose(penalty.nearest_subgradient(coef, slopes), slopes)
    assert penalty.value(coef) + penalty.conjugate(slopes * (1 - 1e-15)) == pytest.approx(
        slopes @ coef
    )
    if l1:
        scale = penalty.dual_scale(point)
        assert (
            penalty.conjugate(0.999 * scale * point) == 0 < penalty.conjugate(1.001 * scale * point)
        )

"""Step rules, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mirrorstep import steps

T = np.arange(200.0)


def iterate(first, following):
    values = [first]
    while len(values) < len(T):
        values.append(following(values[-1]))
    return np.array(values)


FORMULAS = [
    (steps.SelfTuned(0.1, 2), iterate(2, lambda eta: eta * (1 - 0.1 * eta))),
    (steps.SelfTuned(0.1), iterate(5, lambda eta: eta * (1 - 0.1 * eta))),
    (steps.Tseng(0.1), 2 / (T + 2) / 0.1),
    (steps.Nesterov(0.1), iterate(1, lambda a: (np.sqrt(a**4 + 4 * a**2) - a**2) / 2) / 0.1),
    (steps.Harmonic(3), 3 / (T + 1)),
    (steps.Harmonic(3, 10, 0.7), 3 / (T + 10) ** 0.7),
    (steps.InverseSqrt(3), 3 / np.sqrt(T + 1)),
    (steps.Constant(3), 3 + 0 * T),
]


@pytest.mark.parametrize(("rule", "expected"), FORMULAS)
def test_rule_follows_its_formula_in_any_chunks(rule, expected):
    whole = rule.take(len(T))
    assert_allclose(whole, expected, rtol=1e-13)
    assert_array_equal(rule.sizes(T[77:], whole[76]), whole[77:])
    assert_array_equal(rule.take(1), whole[:1])
    assert rule.take(0).shape == (0,)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, None, "1", True])
@pytest.mark.parametrize("rule", [type(rule) for rule, _ in FORMULAS[1:]])
def test_bad_parameters_are_refused(rule, bad):
    with pytest.raises(ValueError, match=f"{rule.__name__}'s .* must be a finite, positive"):
        rule(bad)


def test_a_self_tuned_first_step_has_a_limit():
    with pytest.raises(ValueError, match="at most 5"):
        steps.SelfTuned(0.1, 5.1).take(3)

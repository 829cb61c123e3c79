"""The von Neumann step, and its use as a geometry of `minimize`."""

import matrix_reference as reference
import numpy as np
import pytest
from matrix_reference import density, hermitian
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group, unitary_group

import mirrorstep as ms
from mirrorstep._kernels.matrix import spectral
from mirrorstep.geometry import Box, Product, VonNeumann

KINDS = {"fixed": (2.5, False), "at most": (2.5, True), "cone": (None, False)}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
each_field = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


def geometry_of(kind):
    return VonNeumann(kind[0], at_most=kind[1])


@each_kind
@each_field
@pytest.mark.parametrize("n", [1, 2, 3, 6, 7, 30, 90])
def test_the_step_is_the_normalised_exponential(n, is_complex, kind):
    rng, geometry = np.random.default_rng(n), geometry_of(kind)
    Y, G = (hermitian(rng, n, is_complex) / n**0.5 for _ in range(2))
    X, expected = geometry.to_primal(Y), reference.to_primal(Y, *kind)
    assert X.dtype == Y.dtype
    assert_allclose(X, expected, rtol=0, atol=2e-14 * np.abs(expected).max())
    assert_array_equal(X, X.conj().T)
    assert_allclose(geometry.prox(X, G, 0.7), reference.to_primal(Y - 0.7 * G, *kind), atol=1e-11)


SPECTRA = {
    "huge": lambda n: 1e6 * np.linspace(-1, 1, n),
    "all huge": lambda n: 1e6 + np.arange(n),
    "all very negative": lambda n: -1e6 - np.arange(n),
    "repeated": lambda n: np.arange(n) // 2 * 1.0,
    "repeated at the top": lambda n: 1e6 * np.sign(np.arange(n) - n + 2.5),
    "all equal": lambda n: np.full(n, 3.0),
    "astronomical": lambda n: 1e300 * np.linspace(-1, 1, n),
    "minute": lambda n: 1e-300 * np.arange(n),
}


@each_field
@pytest.mark.parametrize("at_most", [False, True])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("n", [2, 5, 12])
def test_hard_spectra(n, spectrum, at_most, is_complex):
    values = SPECTRA[spectrum](n)
    Q = (unitary_group if is_complex else ortho_group).rvs(n, random_state=0)
    X = VonNeumann(3, at_most=at_most).to_primal((Q * values) @ Q.conj().T)
    with_slack = np.append(values, 0 if at_most else -np.inf)
    weights = np.exp(with_slack - with_slack.max())
    assert_allclose(X, (Q * (3 * weights / weights.sum())[:n]) @ Q.conj().T, atol=1e-8)
    assert np.linalg.eigvalsh(X)[0] >= -2e-15
    assert np.trace(X).real <= 3 + 1e-14
    assert at_most or np.trace(X).real == pytest.approx(3, abs=1e-14)


@each_field
def test_the_path_for_tiny_matrices_agrees_with_lapack(is_complex, monkeypatch):
    rng = np.random.default_rng(0)
    inputs = []
    for _ in range(500):
        n = rng.integers(1, spectral.TINY + 1)
        Y = hermitian(rng, n, is_complex) * 10 ** rng.uniform(-9, 3)
        keep = rng.random((n, n)) < rng.choice([0.5, 1])
        inputs.append(
            Y * (keep & keep.T) + np.diag(rng.integers(2, size=n) * rng.choice([0, 1, 9]))
        )
    ours = [VonNeumann().to_primal(Y) for Y in inputs]
    monkeypatch.setattr(spectral, "TINY", 0)
    theirs = [VonNeumann().to_primal(Y) for Y in inputs]
    for Y, X, expected in zip(inputs, ours, theirs, strict=True):
        assert_allclose(X, expected, rtol=0, atol=4e-15 * (1 + np.abs(Y).max()))
    assert not all(map(np.array_equal, ours, theirs))


def test_the_state_survives_underflow():
    Q = ortho_group.rvs(3, random_state=0)
    push, X0 = (Q * [1e6, 0, 0]) @ Q.T, density(np.random.default_rng(0), 3)
    stepper = ms.Stepper(X0, geometry=VonNeumann(), step=ms.steps.Constant(1))
    stepper.tell(push)
    assert Q[:, 0] @ stepper.ask() @ Q[:, 0] < 1e-12
    stepper.tell(-push)
    assert_allclose(stepper.ask(), X0, atol=1e-9)


@each_kind
@each_field
def test_minimize_follows_the_transcription(kind, is_complex):
    rng = np.random.default_rng(0)
    X0 = density(rng, 4, trace=2 if kind[1] else 2.5)  # real, even if the gradients are not
    C, rule = density(rng, 4, is_complex, 2), ms.steps.InverseSqrt(0.5)
    options = {"geometry": geometry_of(kind), "step": rule, "average": "step", "max_iter": 40}
    result = ms.minimize(lambda X, rng: X - C, X0, **options)
    iterates = reference.m_mdis([lambda X: X - C], X0, rule.take(40), *kind)
    assert_allclose(result.x_last, iterates[-1], atol=1e-11)
    assert_allclose(result.x, np.average(iterates[:-1], 0, rule.take(40)), atol=1e-11)


@each_kind
@pytest.mark.parametrize("method", ["smd", "sbda-u", "sbda-r", "ac-sa"])
def test_every_method_finds_a_matrix_with_no_constants_given(method, kind):
    C = density(np.random.default_rng(0), 3, True, 2.5 if kind == KINDS["fixed"] else 1.5)

    def objective(X):
        return np.trace((X - C) @ (X - C)) / 2

    X0 = np.eye(3) * 2.5 / 3
    result = ms.minimize(
        lambda X, rng: X - C + 0.1 * hermitian(rng, 3, True),
        X0,
        method,
        geometry_of(kind),
        objective=objective,
        max_iter=10_000 if method == "sbda-u" else 2000,  # its steps are the most cautious
        rng=0,
    )
    assert result.fun < 0.03 * objective(X0).real


def test_its_constants_give_a_bound_that_holds():
    C = hermitian(np.random.default_rng(0), 8)
    values = np.linalg.eigvalsh(C)
    options = {"geometry": VonNeumann(2), "gradient_bound": np.abs(values).max(), "max_iter": 500}
    result = ms.minimize(lambda X, rng: C, np.eye(8) / 4, **options)
    assert 0.2 < (np.sum(C * result.x) - 2 * values[0]) / result.bound.error(500) < 1
    assert VonNeumann().dual_norm(C) == pytest.approx(np.ptp(values) / 2)
    assert VonNeumann(None).dual_norm(C) == pytest.approx(np.abs(values).max())


@pytest.mark.parametrize("blockwise", [False, True])
def test_in_a_product(blockwise):
    target = np.append(density(np.random.default_rng(0), 2, True), [0.3, 0.6])

    def oracle(x, rng, block=slice(None)):
        return (x - target)[block]

    options = {"blocks": 2, "blockwise": blockwise, "step": ms.steps.Constant(1), "rng": 0}
    geometry = Product([VonNeumann(), Box(0, 1)], [4, 2])
    result = ms.minimize(oracle, [0.5, 0, 0, 0.5, 0, 0], "smd", geometry, max_iter=2000, **options)
    assert_allclose(result.x, target, atol=1e-6)


@pytest.mark.parametrize(
    ("x0", "kind"),
    [(np.diag([2.5, 0]), kind) for kind in KINDS.values()] + [(np.zeros((2, 2)), (2.5, True))],
)
def test_a_start_on_the_boundary_can_leave_it(x0, kind):
    C = np.diag([0.5, 2 if kind == KINDS["fixed"] else 1])
    options = {"geometry": geometry_of(kind), "step": ms.steps.Constant(0.5), "max_iter": 300}
    assert_allclose(ms.minimize(lambda X, rng: X - C, x0, **options).x, C, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [[0.5, 0.1], [0, 0.5]]}, r"x0 is not Hermitian: entry \(0, 1\) is 0.1"),
        ({"x0": [[0.5, 0.1j], [0.1j, 0.5]]}, "x0 is not Hermitian"),
        ({"x0": np.eye(2)}, "its trace is 2, not 1"),
        ({"x0": np.diag([1.5, -0.5])}, "not positive semidefinite"),
        ({"x0": np.ones((2, 8))}, "needs a square matrix"),
        ({"x0": np.eye(2) * (np.nan + 0j)}, "x0 contains NaN"),
        ({"x0": np.zeros((2, 2)), "geometry": VonNeumann(None)}, "x0 is zero"),
        ({"penalty": ms.penalties.L1(1)}, "L1 on VonNeumann has no closed form"),
        ({"blocks": 2}, "VonNeumann ties variables"),
        ({"oracle": lambda X, rng: np.triu(X + 1)}, "^step 0: the subgradient is not Hermitian"),
        ({"oracle": lambda X, rng: X[0]}, r"^step 0: the subgradient must have shape \(2, 2\)"),
        ({"oracle": lambda X, rng: -X, "geometry": VonNeumann(None)}, r"^step \d+: .* overflowed"),
    ],
)
def test_bad_input(options, message):
    sound = {"oracle": lambda X, rng: X, "x0": np.eye(2) / 2, "geometry": VonNeumann()}
    with pytest.raises(ValueError, match=message):
        ms.minimize(**sound | options, step=ms.steps.Constant(1))

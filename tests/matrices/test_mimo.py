"""The MIMO game, against plain NumPy, water-filling and CVXPY."""

import pickle

import matrix_reference as reference
import numpy as np
import pytest
from interruption import interrupted
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import mirrorstep as ms
from mirrorstep.mimo import Network, seven_cells

RNG = np.random.default_rng(0)
N_TX, N_RX, POWER = [2, 7, 1, 3], [3, 2, 2, 8], [1, 4, 0.5, 2]
CHANNELS = [
    [(RNG.standard_normal((m, n)) + 1j * RNG.standard_normal((m, n))) / 2 for m in N_RX]
    for n in N_TX
]
CHANNELS[0][2] = CHANNELS[3][1] = None
UNEVEN = Network(CHANNELS, POWER)
POINT = [reference.density(RNG, n, True, p) for n, p in zip(N_TX, POWER, strict=True)]


def best_gains(network, Xs):
    """Return what each link would gain by its best response."""
    gains = []
    for i, power in enumerate(network.power):
        best = reference.water_filling(network.channels, Xs, i, power)
        rates = [
            reference.rate(network.channels, [*Xs[:i], X, *Xs[i + 1 :]], i) for X in (best, Xs[i])
        ]
        gains.append(rates[0] - rates[1])
    return np.array(gains)


@pytest.mark.parametrize("fraction", [1, 0.3, 0])
def test_rates_and_gap(fraction):
    Xs = [fraction * X for X in POINT]
    assert_allclose(
        UNEVEN.rates(Xs), [reference.rate(CHANNELS, Xs, i) for i in range(4)], atol=1e-13
    )
    expected = reference.gap_by_cvxpy(Xs, reference.mimo_mapping(CHANNELS, Xs), POWER, True)
    assert UNEVEN.gap(Xs) == pytest.approx(expected, abs=1e-6)
    assert UNEVEN.gap(Xs) > best_gains(UNEVEN, Xs).sum() > 0.1


def test_a_weak_signal_keeps_its_digits():
    assert Network([[[[3e-10, 4e-10]]]]).rates([np.eye(2) / 2]) / 12.5e-20 == pytest.approx(1)


@pytest.mark.parametrize("method", ["a-m-smd", "m-smd", "mel"])
def test_the_compiled_loop_is_algorithm_3(method):
    rule, strength = ms.steps.InverseSqrt(1), 0.5 * (method == "mel")
    result = UNEVEN.equilibrium(max_iter=25, tol=0, x0=POINT, step=rule, method=method)

    def mapping(Xs):
        Fs = reference.mimo_mapping(CHANNELS, Xs)
        return [F + strength * X for F, X in zip(Fs, Xs, strict=True)]

    last, mean = reference.a_m_smd(mapping, POINT, rule.take(26), POWER)
    for ours, theirs in zip(result.x, mean if method == "a-m-smd" else last, strict=True):
        assert_allclose(ours, theirs, atol=1e-11)
    assert result.gap == pytest.approx(UNEVEN.gap(result.x))


def test_one_link_a_step_is_the_run_of_solve_vi():
    options = {"step": ms.steps.InverseSqrt(1), "update": "random", "max_iter": 50}
    result = UNEVEN.equilibrium(tol=0, x0=POINT, method="a-m-smd", rng=0, **options)
    rng = np.random.default_rng(0)
    rng.integers(2**64, dtype=np.uint64)  # the seed of the noise
    expected = ms.matrix.solve_vi(
        lambda Xs, rng: reference.mimo_mapping(CHANNELS, Xs), POINT, trace=POWER, rng=rng, **options
    )
    for ours, theirs in zip(result.x, expected.x, strict=True):
        assert_allclose(ours, theirs, atol=1e-11)


def test_the_noise_is_hermitian_gaussian_of_the_given_variance():
    """With silent channels, one step of 1 from the centre leaves log X as minus the noise."""
    links, variance = range(300), 0.6
    network = Network([[np.zeros((1, 5)) if i == j else None for i in links] for j in links])
    result = network.equilibrium(variance, 1, 0, 0, method="m-smd", step=ms.steps.Constant(1))
    noise = np.array([reference.to_dual(X) for X in result.x])
    upper = noise[:, *np.triu_indices(5, 1)].ravel()
    differences = (noise[:, [0, 2], [0, 2]] - noise[:, [1, 3], [1, 3]]).real
    assert_allclose(np.cov(upper.real, upper.imag), np.eye(2) * variance / 4, atol=0.012)
    assert np.var(differences) == pytest.approx(2 * variance / 2, rel=0.15)
    assert np.mean(upper.real**4) / np.var(upper.real) ** 2 == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("shape", [(4, 4), (2, 5), (9, 3), (1, 1)])
@pytest.mark.parametrize(("gain", "power"), [(1, 1), (1e-4, 1), (1e3, 1), (1e-5, 3e10)])
def test_one_link_gives_water_filling(shape, gain, power):
    rng = np.random.default_rng(1)
    channels = [[gain * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))]]
    result = Network(channels, power).equilibrium()
    expected = reference.water_filling(channels, result.x, 0, power)
    assert_allclose(result.x[0] / power, expected / power, atol=2e-5)
    assert result.rates[0] == pytest.approx(reference.rate(channels, [expected], 0), rel=2e-6)


@pytest.mark.parametrize("update", ["all", "random"])
@pytest.mark.parametrize("antennas", [(2, 2), (2, 4), (4, 2), (4, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_seven_cells_reach_an_equilibrium(seed, antennas, update):
    network = seven_cells(*antennas, rng=seed)
    result = network.equilibrium(update=update, rng=0)
    gains = best_gains(network, result.x)
    assert result.success
    assert gains.min() > -1e-12
    assert gains.sum() <= result.gap <= 1e-6


def test_links_of_very_different_strengths():
    channels = np.array(seven_cells(2, 2, rng=0).channels)
    network = Network(channels * np.geomspace(1e-3, 1e2, 7)[:, None, None])
    result = network.equilibrium(max_iter=3000)
    assert (best_gains(network, result.x) <= 1e-4 * result.rates).all()


def test_hundreds_of_links_in_a_ring():
    n_links, rng = 200, np.random.default_rng(0)
    channels = [[None] * n_links for _ in range(n_links)]
    for j in range(n_links):
        for offset, gain in (-1, 0.3), (0, 1), (1, 0.3):
            channels[j][(j + offset) % n_links] = gain * rng.standard_normal((2, 2))
    result = Network(channels).equilibrium(0.01, update="random", rng=0)
    assert result.gap < 0.01 * result.history["gap"][0]


@pytest.mark.parametrize("noise", [1e-6, 1, 10])
def test_noisy_feedback(noise):
    network = seven_cells(4, 2, rng=0)
    result = network.equilibrium(noise, rng=0)
    assert best_gains(network, result.x).sum() <= result.gap <= 0.05 * noise**0.5
    assert_array_equal(network.equilibrium(noise, rng=0).x, result.x)


def test_averaging_pays_with_four_antennas_at_each_end():
    network = seven_cells(4, 4, rng=0)
    average, last = (network.equilibrium(1, 3000, 0, 0, method=name) for name in (None, "m-smd"))
    assert last.gap > 1.5 * average.gap


def test_a_gap_that_does_not_close_is_reported():
    with pytest.warns(ConvergenceWarning) as caught:
        result = seven_cells(4, 4, rng=0).equilibrium(max_iter=20)
    assert f"gap of {result.gap:.3g}, short of tol=1e-06" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert not result.success


def test_ctrl_c_stops_the_search():
    with interrupted():
        UNEVEN.equilibrium(1, 10**7, 0, check_every=10**7)


def test_the_channels_of_seven_cells():
    channels = np.array(seven_cells(n_tx=50, n_rx=40, rng=0).channels)
    assert channels.shape == (7, 7, 40, 50)
    distances = np.mean(np.abs(channels) ** 2, axis=(2, 3)) ** -0.5
    assert_allclose(
        distances[[0, 0, 4, 6], [0, 4, 0, 3]], [0.8944, 1.0143, 2.5635, 2.762], rtol=0.04
    )
    assert abs(np.mean(channels**2)) < 0.01  # circularly symmetric


def test_a_network_keeps_its_own_channels_and_can_be_pickled():
    channels = np.ones((1, 1, 1, 1), complex)
    network = Network(channels)
    channels[:] = 5
    assert pickle.loads(pickle.dumps(network)).rates([[[1]]]) == pytest.approx(np.log(2))


def replaced(j, i, channel):
    return [
        [channel if (a, b) == (j, i) else H for b, H in enumerate(row)]
        for a, row in enumerate(CHANNELS)
    ]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Network(CHANNELS[:3]), "N lists of N matrices"),
        (lambda: Network(3), "N lists of N matrices"),
        (lambda: Network(replaced(1, 1, None)), "from player 1 to player 1, must be a dense"),
        (
            lambda: Network(replaced(1, 0, np.ones((7, 3)))),
            r"1 to player 0, must have shape \(3, 7\)",
        ),
        (lambda: Network(replaced(2, 2, [1, 2])), "player 2, must be a matrix"),
        (lambda: Network(replaced(2, 1, [[1], [np.nan]])), "2 to player 1, contains NaN"),
        (lambda: Network(CHANNELS, [1, 1, 0, 1]), "power must be finite and positive"),
        (lambda: UNEVEN.rates(POINT[:3]), "3 matrices for 4 player"),
        (lambda: UNEVEN.rates(POINT[::-1]), r"player 0's covariance must have shape \(2, 2\)"),
        (lambda: UNEVEN.gap([np.triu(X) for X in POINT]), "player 0's covariance is not Hermitian"),
        (lambda: UNEVEN.gap([*POINT[:3], 2 * POINT[3]]), "player 3's .* trace is 4, not at most 2"),
        (lambda: UNEVEN.rates([-X for X in POINT]), "player 0's .* not positive semidefinite"),
        (lambda: UNEVEN.equilibrium(x0=POINT[::-1]), "player 0's x0 must have shape"),
        (lambda: UNEVEN.equilibrium(noise=-1), "noise must be"),
        (lambda: Network([[np.full((3, 1), 1e200)]]).equilibrium(), "link 0 receives signals so"),
        (lambda: seven_cells(0, 2), "n_tx must be an integer"),
    ],
)
def test_bad_input(action, message):
    with pytest.raises(ValueError, match=message):
        action()

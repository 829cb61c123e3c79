"""A gap that assumes an exact oracle is never reported for one that samples its terms."""

import warnings

import numpy as np
import pytest
from matrix_reference import hermitian
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning

import mirrorstep as ms
from mirrorstep.matrix import minimize_sum, solve_vi

CENTRE = np.eye(2) / 2
USUAL = np.diag([0.0, 1])
KINDS = ["sum", "sum with objective", "game", "game with rng"]


def odd_term(count):
    """Return the term that, with count - 1 of USUAL, has the mean diag(2, 1)."""
    return np.diag([2.0 * count, 1])


def run(kind, oracle, objective, seed=0, x0=CENTRE, **options):
    """Minimise by either function, given `oracle(X, rng)`. A game's answers are unwrapped."""
    own = np.random.default_rng(seed)
    if kind.startswith("sum"):
        given = objective if kind == "sum with objective" else None
        return minimize_sum([lambda X: oracle(X, own)], x0, objective=given, **options)

    def mapping(Xs, rng):
        return [oracle(Xs[0], rng if kind == "game with rng" else own)]

    result = solve_vi(mapping, [x0], method="m-smd", rng=seed, **options)
    result.x = result.x[0]
    return result


def false_gaps(kind, count, seed):
    """Count the gaps that understate the error when one of `count` terms is odd.

    The usual term leads to diag(1, 0), at which the mean is at its largest.
    """
    mean, seen = np.diag([2.0, 1]), []

    def oracle(X, rng):
        return odd_term(count) if rng.integers(count) == 0 else USUAL

    options = {"tol": 1e-2, "max_iter": 60, "callback": seen.append}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            result = run(kind, oracle, lambda X: np.vdot(mean, X), seed, **options)
        except ValueError as error:
            if "needs exact_mapping" in str(error):
                return 0
            raise
    return sum(state.gap < np.sum(mean * state.x) - 1 for state in [*seen, result])


def test_one_of_two_terms_gets_no_gap():
    C, rng = [np.diag([1, 0]), np.diag([0, 2])], np.random.default_rng(38)
    options = {"objective": lambda X: np.vdot(C[0] + C[1], X) / 2, "tol": 1e-2}
    with pytest.warns(ConvergenceWarning, match="same point differed.*pass exact=True"):
        result = minimize_sum([lambda X: C[rng.integers(2)]], CENTRE, **options)
    assert (result.gap, result.success, result.nit) == (np.inf, False, 1000)
    assert result.fun == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize("count", [2, 10, 100])
@pytest.mark.parametrize("kind", KINDS)
def test_no_false_gap_over_sampled_oracles(kind, count):
    assert [seed for seed in range(20) if false_gaps(kind, count, seed)] == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["sum", "game", "game with rng"])
def test_noise_only_near_the_answer_withdraws_every_gap(kind, seed):
    def oracle(X, rng):
        return odd_term(100) if X[0, 0] > 0.98 and rng.integers(100) == 0 else USUAL

    with pytest.warns(ConvergenceWarning, match="same point differed.*pass exact=True"):
        result = run(kind, oracle, None, seed, tol=1e-2, max_iter=60)
    assert result.gap == result.history["gap"].min() == np.inf


def test_a_mean_of_planes_is_tested_along_the_run():
    """At the kink of |X_00 - 0.7|, only the mean closes the gap. One side of it is noisy."""

    def oracle(X, rng):
        if X[0, 0] < 0.7:
            return np.diag([-1, 0])
        return np.diag([1 + 100 * (rng.integers(100) == 0), 0])

    for seed in range(5):
        assert run("sum", oracle, None, seed, max_iter=20).gap == np.inf


@pytest.mark.parametrize("kind", ["sum", "game"])
def test_a_callback_that_stops_the_run_does_not_skip_the_last_test(kind):
    def oracle(X, rng):
        return USUAL * (1 + 1e-9 * (X[0, 0] > 0.9 and rng.integers(100) == 0))

    result = run(kind, oracle, None, callback=lambda state: state.gap < 0.05)
    assert (result.status, result.gap) == (99, np.inf)
    assert "pass exact=True" in result.message


@pytest.mark.parametrize("kind", ["sum", "game"])
def test_a_sample_that_is_redrawn_between_steps_is_noise(kind):
    batch = [USUAL]

    def redraw(state):
        batch[0] = USUAL * (1 + state.nit % 2)

    assert run(kind, lambda X, rng: batch[0], None, max_iter=5, callback=redraw).gap == np.inf


def test_drawing_from_the_generator_brings_more_repeats():
    assert not any(false_gaps("game with rng", 2000, seed) for seed in range(6))


@pytest.mark.parametrize("at_most", [False, True])
@pytest.mark.parametrize(
    "missed", [np.diag([2, 0]), np.array([[0, 1], [1, 0]]), np.array([[0, 1j], [-1j, 0]])]
)
def test_the_objective_exposes_a_term_that_is_never_drawn(missed, at_most):
    """The iterates are diagonal, so the last two terms change the objective only off their path."""

    def objective(X):
        return np.vdot(USUAL + missed / 10, X).real + 2 * np.linalg.norm(X - CENTRE) ** 2

    agents, x0 = [lambda X: USUAL + 4 * (X - CENTRE)], CENTRE + 0 * missed
    result = minimize_sum(agents, x0, objective=objective, at_most=at_most, max_iter=20)
    assert result.gap == np.inf
    assert "plane lies above the objective" in result.message


@pytest.mark.parametrize("kind", KINDS)
def test_exact_oracles_stop_where_they_would_if_vouched_for(kind):
    C, calls = hermitian(np.random.default_rng(0), 3, True), []

    def oracle(X, rng):
        calls.append(1)
        return C + 0 * rng.normal()  # as in a study of noise levels that starts at zero

    options = {"x0": np.eye(3) / 3, "tol": 1e-6, "step": ms.steps.Constant(1)}
    vouched = run(kind, oracle, lambda X: np.vdot(C, X), exact=True, **options)
    assert len(calls) <= 2 * vouched.nit + 17
    tested = run(kind, oracle, lambda X: np.vdot(C, X), **options)
    assert 0 <= np.vdot(C, tested.x).real - np.linalg.eigvalsh(C)[0] <= tested.gap <= 1e-6
    assert_array_equal(tested.history["gap"], vouched.history["gap"])
    assert_array_equal(tested.x, vouched.x)


@pytest.mark.parametrize("start", ["centre", "solution"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_in_the_objective_is_no_noise(dtype, start):
    C = np.diag([0.5, 0.3, 0.2]).astype(dtype)

    def objective(X):
        X = X.astype(dtype)
        return np.vdot(X, X) / 2 - np.vdot(C, X) + np.vdot(C, C) / 2

    x0 = np.eye(3) / 3 if start == "centre" else np.diag([0.5, 0.3, 0.2])
    options = {"objective": objective, "tol": 1e-4, "step": ms.steps.Constant(1)}
    assert minimize_sum([lambda X: X.astype(dtype) - C], x0, **options).success


@pytest.mark.parametrize("kind", ["sum", "game"])
def test_answers_that_differ_by_rounding_widen_the_gap(kind):
    def oracle(X, rng):
        return USUAL + np.diag([1e-13 * rng.integers(2), 0])

    result = run(kind, oracle, None, step=ms.steps.Constant(9), max_iter=20)
    assert 1e-13 <= result.gap <= 1e-12


def test_oracles_may_share_one_array_for_their_answers():
    shared, terms = np.zeros((2, 2)), [USUAL, np.diag([0.5, 0])]

    def fill(i):
        shared[:] = terms[i]
        return shared

    assert minimize_sum([lambda X: fill(0), lambda X: fill(1)], CENTRE, tol=1e-2).success
    game = solve_vi(lambda Xs, rng, i: fill(i), [CENTRE] * 2, blockwise=True, tol=0.1)
    assert game.gap == pytest.approx(game.x[0][1, 1] + game.x[1][0, 0] / 2)


def test_an_objective_may_fail_away_from_the_run():
    def objective(X):
        return X[1, 1] if X[0, 1] == 0 else 1 / 0

    assert minimize_sum([lambda X: USUAL], CENTRE, objective=objective, tol=1e-2).success


@pytest.mark.parametrize("kind", KINDS[:3])
def test_exact_false_gives_no_gap(kind):
    arguments = kind, lambda X, rng: USUAL, lambda X: X[1, 1]
    result = run(*arguments, exact=False, max_iter=50)
    assert result.history["gap"].min() == result.gap == np.inf
    assert result.x[1, 1] < 1e-2
    with pytest.raises(ValueError, match="exact=False"):
        run(*arguments, exact=False, tol=1)
    with pytest.raises(ValueError, match="exact must be True or False, got 'yes'"):
        run(*arguments, exact="yes")


def test_an_exact_mapping_gives_a_gap_whatever_the_other_is():
    def noisy(X, rng):
        return USUAL * rng.exponential()

    result = run("game", noisy, None, exact=False, exact_mapping=lambda Xs: [USUAL], tol=1e-2)
    assert result.x[1, 1] <= result.gap <= 1e-2


@pytest.mark.parametrize("kind", ["sum", "game"])
def test_a_failure_in_the_last_test_leaves_no_gap(kind):
    calls = []

    def oracle(X, rng):
        calls.append(1)
        return USUAL if len(calls) < 3000 else 1 / 0

    with pytest.raises(ms.StepError, match="raised ZeroDivisionError") as caught:
        run(kind, oracle, None, max_iter=5)
    assert (caught.value.result.nit, caught.value.result.gap) == (5, np.inf)

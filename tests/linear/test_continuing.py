"""partial_fit, warm starts, and going on after a pickle or a model file."""

import copy
import pickle

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from reference import CLASSIFICATION, LOSSES
from samples import RATIOS, csr, estimator, make_problem, problem_for, raw_columns
from sklearn.exceptions import NotFittedError

import mirrorstep as ms

STREAMS = [
    {},
    {"penalty": "l1", "alpha": 1e-2},
    {"penalty": None},
    {"penalty": "elasticnet", "alpha": 1e-2, "average": "uniform", "blocks": 3},
    {"solver": "sbda", "alpha": 1e-2, "blocks": 2},
    {"step": ms.steps.Nesterov(1.0), "alpha": 1, "sampling": "independent"},
    {"step": ms.steps.Constant(0.99), "alpha": 1, "average": "linear"},  # rescales often
]


def feed(model, X, y, weights=None, size=20):
    for first in range(0, len(y), size):
        part = slice(first, first + size)
        extra = {"classes": np.unique(y)} if model.loss in CLASSIFICATION else {}
        model.partial_fit(
            X[part], y[part], sample_weight=None if weights is None else weights[part], **extra
        )
    return model


@pytest.fixture(params=["pickle", "file"])
def reopen(request, tmp_path):
    def through_a_file(model):
        model.save(tmp_path / "saved.model")
        return ms.load(tmp_path / "saved.model")

    return through_a_file if request.param == "file" else lambda m: pickle.loads(pickle.dumps(m))


@pytest.mark.parametrize("penalty", RATIOS)
@pytest.mark.parametrize("loss", LOSSES)
def test_batches_approach_the_optimum(loss, penalty):
    X, y = problem_for(loss, 4000, 10)
    options = {"penalty": penalty, "alpha": 1e-3}
    model = feed(feed(estimator(loss, **options), X, y, size=500), X, y, size=500)
    kind = {"loss": loss, "ratio": RATIOS[penalty]}
    reached = reference.objective(X, y, 1e-3, model.coef_, model.intercept_, **kind)
    assert reached < 1.1 * estimator(loss, **options).fit(X, y).objective_
    last = reference.objective(X[-500:], y[-500:], 1e-3, model.coef_, model.intercept_, **kind)
    assert (model.objective_, model.dual_gap_) == (pytest.approx(last), np.inf)


def test_single_rows_follow_the_self_tuned_steps_and_their_average():
    X, y = make_problem()
    weights = np.random.default_rng(0).uniform(0.5, 2, 60)
    model = estimator("log_loss", alpha=0.01, fit_intercept=False, average="linear")
    feed(model, X, y, weights, size=1)
    step, w, iterates = 4 / (np.linalg.norm(X[0]) / 2 + 0.1) ** 2, np.zeros(23), []
    for t, row in enumerate(X * (2 * y[:, None] - 1)):
        iterates.append(w)
        dual = weights[t] / weights[: t + 1].mean() / (1 + np.exp(row @ w))
        w, step = w + step * (dual * row - 0.01 * w), step * (1 - 0.01 * step)
    assert_allclose(model.coef_[0], np.average(iterates, axis=0, weights=range(1, 61)), atol=1e-12)


@pytest.mark.parametrize("options", STREAMS, ids=str)
@pytest.mark.parametrize("loss", ["hinge", "huber"])
def test_a_stream_resumes_to_the_same_bits(loss, options, reopen):
    X, y = problem_for(loss, n_classes=3)
    X, weights = csr(X), np.linspace(0, 2, 60)
    model = feed(estimator(loss, random_state=None, **options), X, y, weights)
    resumed = reopen(model)
    assert_equal(vars(resumed), vars(model))
    for each in model, resumed:
        feed(each, X, y, weights)
    assert_array_equal(resumed.coef_, model.coef_)
    assert_array_equal(resumed.intercept_, model.intercept_)


@pytest.mark.parametrize("options", [{"solver": "smd"}, *STREAMS[3:]], ids=str)
def test_two_warm_fits_of_a_primal_solver_are_one_long_one(options, reopen):
    X, y = make_problem(n_classes=3)
    options = options | ({"step": "simple"} if options.get("solver") == "sbda" else {})
    model = estimator(tol=0, max_iter=3, warm_start=True, **options)
    whole = estimator(tol=0, max_iter=6, warm_start=True, **options).fit(X, y)
    assert_array_equal(reopen(model.fit(X, y)).fit(X, y).coef_, whole.coef_)


@pytest.mark.parametrize("solver", ["dual", "newton"])
def test_a_warm_fit_resumes_to_the_same_bits(solver, reopen):
    X, y = make_problem(n_classes=3)
    model = estimator(solver=solver, alpha=0.01, tol=0, max_iter=3, warm_start=True).fit(X, y)
    resumed, gap = reopen(model), model.dual_gap_
    assert_array_equal(resumed.fit(X, y).coef_, model.fit(X, y).coef_)
    assert model.dual_gap_ < gap


@pytest.mark.parametrize("loss", ["hinge", "squared_error"])
def test_a_batch_without_weight_changes_nothing(loss):
    X, y = problem_for(loss)
    model = feed(estimator(loss), X, y, np.zeros(60))
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert_array_equal(model.partial_fit(X, y).coef_, feed(estimator(loss), X, y, size=60).coef_)
    before = pickle.dumps(model)
    assert pickle.dumps(feed(model, X, y, np.zeros(60))) == before


def test_rows_without_weight_take_no_steps():
    X, y = make_problem()
    used = np.arange(60) % 3 > 0
    weighted, cut = (
        feed(estimator(), X, y, 1.0 * used, 60),
        feed(estimator(), X[used], y[used], size=60),
    )
    assert_allclose(weighted.coef_, cut.coef_, atol=1e-12)


def test_three_classes_with_averaging_and_a_batch_of_one_class():
    X, y = make_problem(600, 5, n_classes=3)
    names = np.array(["a", "b", "c"])[y]
    model = estimator(average="uniform", alpha=1e-2)
    model.partial_fit(X[y == 1][:9], names[y == 1][:9], classes=["c", "a", "b"])
    assert model.partial_fit(X, names).score(X, names) > 0.75
    assert model.coef_.shape == (3, 5)


@pytest.mark.parametrize("loss", ["hinge", "squared_error"])
def test_batches_after_a_fit_do_not_undo_it(loss, reopen):
    X, y = problem_for(loss, 5000, 10)
    model = reopen(estimator(loss, alpha=1e-2).fit(X, y))
    optimum, coef = model.objective_, model.coef_
    model.partial_fit(X[:100], y[:100])
    assert (model.coef_ != coef).all()
    assert (
        reference.objective(X, y, 1e-2, model.coef_, model.intercept_, loss=loss) < 1.02 * optimum
    )


def test_rows_far_longer_than_the_first_do_not_make_it_diverge():
    X, y = problem_for("squared_error", 200, 5)
    model = feed(estimator("squared_error", average="last"), X, y)
    assert feed(model, 1e4 * X, y).score(1e4 * X, y) > -1


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ({"y": np.full(60, 7)}, "the label 7"),
        ({"classes": [0, 1, 2]}, "differs from the model's classes"),
        ({"X": np.ones((60, 2))}, "has 2 features"),
        ({"X": np.full((60, 23), np.nan)}, "NaN"),
        ({"sample_weight": -1}, "sample_weight"),
    ],
)
def test_a_bad_batch_leaves_the_model_as_it_was(batch, message):
    X, y = make_problem()
    model = feed(estimator(), X, y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(**{"X": X, "y": y} | batch)
    assert pickle.dumps(model) == before


def test_a_stream_needs_its_classes_and_their_weights():
    X, y = make_problem()
    with pytest.raises(ValueError, match="needs classes="):
        estimator().partial_fit(X, y)
    with pytest.raises(ValueError, match="'balanced' needs all the data"):
        feed(estimator(class_weight="balanced"), X, y)
    by_class = feed(estimator(class_weight={0: 3}), X, y)
    assert_allclose(by_class.coef_, feed(estimator(), X, y, 3.0 - 2 * y).coef_, atol=1e-9)


@pytest.mark.parametrize("spoil", [np.nan, -1, 1e18, 0.5, 3])
@pytest.mark.parametrize("options", [STREAMS[0], STREAMS[3]], ids=str)
def test_a_spoilt_state_is_never_trusted_with_memory(options, spoil):
    X, y = make_problem()
    fitted = feed(estimator(**options), csr(X), y)
    for name, array in fitted._memory[0].items():
        for place in range(0, array.size, 1 + array.size // 30):
            model = copy.deepcopy(fitted)
            model._memory[0][name].flat[place] = spoil
            try:
                assert np.isfinite(model.partial_fit(X, y).coef_).all()
            except ValueError:
                assert name == "last_step"


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("penalty", RATIOS)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_warm_start_at_the_optimum_stops_and_one_far_off_goes_on(loss, penalty, raw):
    X, y = problem_for(loss, 200, 8)
    X = raw_columns(X, decades=4) if raw else X
    model = estimator(loss, penalty=penalty, alpha=1e-3, warm_start=True).fit(X, y)
    coef, optimum = model.coef_, model.objective_
    assert model.fit(X, y).n_iter_ == 0
    assert len(model.history_["gap"]) == 1
    assert_array_equal(model.coef_, coef)
    model.coef_, model.intercept_ = 100 * coef, 100 * model.intercept_
    assert model.fit(X, y).n_iter_ > 0
    assert model.objective_ == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
def test_assigned_weights_are_a_warm_start(loss):
    X, y = problem_for(loss, 200, 8)
    best, model = estimator(loss, tol=1e-10).fit(X, y), estimator(loss, warm_start=True)
    model.coef_, model.intercept_ = best.coef_.tolist(), best.intercept_
    assert model.fit(X, y).history_["objective"][0] == pytest.approx(best.objective_)
    assert model.objective_ == pytest.approx(best.objective_)
    if model._options().loss.smooth:  # at a kink, the weights alone do not give the proof
        assert model.n_iter_ == 0


def test_a_warm_start_takes_other_rows_but_not_other_columns_or_classes():
    X, y = make_problem()
    model = estimator(alpha=0.01, warm_start=True).fit(X, y)
    for rows, labels in (X[::-1], 1 - y), (X[:40], y[:40]):
        optimum = reference.optimum(rows, labels, 0.01)
        assert model.fit(rows, labels).objective_ == pytest.approx(optimum, rel=1e-3)
    with pytest.raises(ValueError, match="X has 5 features"):
        model.fit(X[:, :5], y)
    with pytest.raises(ValueError, match="classes"):
        model.fit(X, y + 1)

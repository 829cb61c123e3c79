"""Pickles from released versions open whole. They hold synthetic data and are never regenerated."""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone, is_classifier

import mirrorstep as ms

FIXTURES = Path(__file__).parent.parent / "fixtures"
FOLDER = FIXTURES / "pickles-23d8ea3"  # it has the data of them all
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
MODELS = {
    f"{folder.name}/{name}": expected
    for folder in sorted(FIXTURES.glob("pickles-*"))
    for name, expected in json.loads((folder / "expected.json").read_text())["models"].items()
}
LINEAR = [name for name in MODELS if not name.endswith("precision")]
CERTIFIED = [name for name in LINEAR if MODELS[name]["attributes"]["dual_gap_"] < np.inf]


def opened(name):
    return pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())


def data_for(model):
    X, names = np.array(EXPECTED["X"]), getattr(model, "feature_names_in_", None)
    y = np.array(EXPECTED["labels" if is_classifier(model) else "target"])
    return X if names is None else pd.DataFrame(X, columns=names), y


def assert_predicts(model, expected):
    predictions = model.predict(data_for(model)[0])
    (assert_array_equal if is_classifier(model) else assert_allclose)(predictions, expected)


@pytest.mark.parametrize("name", MODELS)
def test_parameters_and_attributes(name):
    model, expected = opened(name), MODELS[name]
    assert_equal(
        {key: getattr(model, key) for key in expected["attributes"]}, expected["attributes"]
    )
    # A parameter that was added since has its default.
    defaults = {key: repr(value) for key, value in type(model)().get_params().items()}
    parameters = {key: repr(value) for key, value in clone(model).get_params().items()}
    assert parameters == defaults | expected["parameters"]


@pytest.mark.parametrize("name", LINEAR)
def test_they_predict_and_can_be_saved(name, tmp_path):
    model = opened(name)
    model.save(tmp_path / "saved.model")
    for each in model, ms.load(tmp_path / "saved.model"), pickle.loads(pickle.dumps(model)):
        assert_predicts(each, MODELS[name]["predictions"])


def test_a_joblib_file():
    expected = EXPECTED["models"]["classifier"]["predictions"]
    assert_predicts(joblib.load(FOLDER / "classifier.joblib"), expected)


@pytest.mark.parametrize("name", CERTIFIED)
def test_the_gap_is_saved_until_the_weights_are_edited(name, tmp_path):
    model, path = opened(name), tmp_path / "saved.model"
    model.save(path)
    assert ms.load(path).dual_gap_ == MODELS[name]["attributes"]["dual_gap_"]
    model.coef_.flat[0] += 1
    model.save(path)
    assert ms.load(path).dual_gap_ == np.inf


@pytest.mark.parametrize("name", [name for name in MODELS if "next_coef" in MODELS[name]])
def test_batches_go_on_from_the_stored_state(name):
    model = opened(name)
    assert_allclose(model.partial_fit(*data_for(model)).coef_, MODELS[name]["next_coef"])


def test_a_warm_start_still_has_its_proof():
    model = opened(f"{FOLDER.name}/classifier-warm")
    assert model.fit(*data_for(model)).n_iter_ == 0


@pytest.mark.parametrize("name", [name for name in CERTIFIED if not name.endswith("sbda")])
def test_they_can_be_fitted_again(name):
    model = opened(name)
    expected = MODELS[name]["attributes"]["objective_"]
    assert model.fit(*data_for(model)).objective_ == pytest.approx(expected, rel=2e-3)


def test_the_other_public_objects():
    others = opened(f"{FOLDER.name}/others")
    assert_equal(vars(others["path"]), EXPECTED["path"])
    for model in others["unfitted"]:
        assert model.get_params() == type(model)().get_params()
    assert others["penalty"] == ms.penalties.ElasticNet(0.1, 0.5)
    powers, fresh = [np.ones((1, 1))] * 7, ms.mimo.seven_cells(1, 1, rng=0)
    assert_allclose(others["network"].rates(powers), fresh.rates(powers))
    start = [0.3, 0.4, 0.5, 0.5]
    result = ms.minimize(lambda x, rng: -x, start, geometry=others["geometry"], blocks=2)
    assert_allclose(result.x_last, [1.2, 1.6, 0.5, 0.5])

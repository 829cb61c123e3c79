"""scikit-learn's own checks of an estimator."""

import pytest
from diagnoses import hinge_may_collapse
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import mirrorstep as ms

ESTIMATORS = [
    ms.LinearClassifier(),
    ms.LinearClassifier("log_loss", penalty="l1"),
    ms.LinearClassifier("multinomial"),
    ms.LinearClassifier("crammer_singer"),
    ms.LinearRegressor(),
    ms.LinearRegressor("huber", penalty="elasticnet"),
    ms.LinearClassifierCV("modified_huber", alphas=3, cv=2),
    ms.LinearRegressorCV(alphas=3, cv=2),
]
# These compare two fits' scores to seven digits.
NEED_DIGITS = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]


def excused(estimator):
    return dict.fromkeys(NEED_DIGITS * (estimator.loss == "hinge"), "more digits than tol gives")


@hinge_may_collapse
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=excused)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("loss", ["hinge", "log_loss"])
def test_the_check_of_a_classifier_with_several_outputs(loss):
    """The tag that asks for it would also promise more than two values in each column of y."""
    estimator_checks.check_classifier_multioutput(
        "LinearClassifier", ms.LinearClassifier(loss, alpha=0.1)
    )


@pytest.mark.parametrize("name", NEED_DIGITS)
def test_the_excused_checks_at_a_tight_tolerance(name):
    getattr(estimator_checks, name)("LinearClassifier", ms.LinearClassifier(tol=1e-10))

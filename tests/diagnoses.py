"""The warnings about optima that are of no use. A warning that a test does not expect fails it."""

import pytest

COLLAPSED = "the hinge loss is least for a constant model"
SEPARABLE = "the classes are separable by unpenalised features"

# For tests of other things over many data sets, of which some have labels that are all noise.
hinge_may_collapse = pytest.mark.filterwarnings(f"ignore:.*{COLLAPSED}:UserWarning")

"""The stand-in for `LinearRegression.fit`; `ordinary_bootstrap` checks the other shortcuts."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from tests.quick_fits import quick_fit
from tests.support import params_of, regression


@pytest.mark.parametrize("weights", [None, np.linspace(0.1, 5, 200)], ids=["plain", "weighted"])
@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 1, 1]], ids=["full rank", "collinear"])
def test_it_equals_scikit_learns_fit(weights, columns):
    X, y = regression(200)
    X = X[:, columns] + 3
    with sklearn.config_context(skip_parameter_validation=True):
        quick = quick_fit(LinearRegression(), X, y, weights)
    assert_allclose(params_of(quick), params_of(LinearRegression().fit(X, y, weights)), rtol=1e-12)
    assert hasattr(quick, "singular_") == (columns == [0, 1, 1])  # which scikit-learn alone sets

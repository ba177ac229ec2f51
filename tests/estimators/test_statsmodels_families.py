"""statsmodels' models with several equations, with groups, or without a constant."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from skboot import BootstrapSE, StatsmodelsEstimator
from tests.support import SIGMAS, with_constant

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)

rng = np.random.default_rng(0)
X = rng.normal(size=(600, 2))
signal, GROUPS = X @ [0.5, -0.3], np.arange(600) // 6
COUNTS = rng.poisson(np.exp(1 + signal)) * (rng.random(600) > 0.4)
LEVELS = np.digitize(signal + rng.normal(size=600), [-0.7, 0.7])
PANEL = signal + rng.normal(size=100)[GROUPS] + rng.normal(size=600)
CASES = {
    "zero-inflated": (sm.ZeroInflatedPoisson, COUNTS, {}, slice(2, 4)),
    "hurdle": (HurdleCountModel, COUNTS, {}, slice(4, 6)),
    "beta": (BetaModel, rng.beta(5 * expit(signal), 5 * expit(-signal)), {}, slice(1, 3)),
    "ordered": (OrderedModel, LEVELS, {}, slice(0, 2)),
    "cox": (
        sm.PHReg,
        rng.exponential(np.exp(-signal)),
        {"status": rng.random(600) < 0.8},
        slice(0, 2),
    ),
    "gee": (sm.GEE, PANEL, {"groups": GROUPS}, slice(1, 3)),
    "mixed": (sm.MixedLM, PANEL, {"groups": GROUPS}, slice(1, 3)),
}
N_RESAMPLES = 60


@pytest.mark.parametrize("name", CASES)
def test_against_the_models_own_covariance(name):
    """The models are well specified, so their own covariance is right."""
    model_class, y, by_row, slopes = CASES[name]
    design = X if name in ("ordered", "cox") else with_constant(X)
    direct = model_class(y, design, **by_row)
    result = direct.fit(**({"method": "bfgs", "disp": 0} if name == "ordered" else {}))
    model = BootstrapSE(
        StatsmodelsEstimator(model_class), method="tb", n_resamples=N_RESAMPLES, random_state=0
    )
    model.fit(X, y, clusters=by_row.get("groups"), **by_row)
    stored = pickle.dumps(model.estimator_)
    model = pickle.loads(pickle.dumps(model))

    def predict(params):
        prediction = direct.predict(params, design[:4])
        return np.ravel(getattr(prediction, "predicted_values", prediction))

    jacobian = approx_fprime(result.params, predict)
    expected = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, result.cov_params(), jacobian))
    allowed = SIGMAS / np.sqrt(2 * N_RESAMPLES)
    assert len(stored) < 2000
    assert list(model.param_names_[-2:]) == ["x0", "x1"]
    assert_allclose(model.coef_, result.params[slopes], rtol=1e-6)
    assert_allclose(model.predict(X[:4]).ravel(), predict(result.params), rtol=1e-6)
    assert_allclose(model.coef_se_, result.bse[slopes], rtol=allowed)
    assert_allclose(model.predict_se(X[:4]).ravel(), expected, rtol=allowed)
    assert model.conf_int(0.5, "percentile").shape == (model.params_.size, 2)


def test_a_multinomial_models_equations_are_named_by_their_outcome():
    model = BootstrapSE(StatsmodelsEstimator(sm.MNLogit), n_resamples=20).fit(X, 10 * LEVELS)
    expected = sm.MNLogit(LEVELS, with_constant(X)).fit(disp=0).params
    table = model.summary_frame()["coef"]
    assert_allclose(table[["y=10:x0", "y=20:x0", "y=20:intercept"]], expected[[1, 1, 0], [0, 1, 1]])
    assert model.predict_se(X[:4]).shape == (4, 3)


def test_groups_go_to_fit_and_call_for_clusters():
    with pytest.raises(ValueError, match="as groups="):
        StatsmodelsEstimator(sm.GEE, {"groups": GROUPS}).fit(X, PANEL)
    with pytest.raises(ValueError, match="needs groups"):
        StatsmodelsEstimator(sm.GEE).fit(X, PANEL)
    with pytest.warns(UserWarning, match="same labels as clusters"):
        BootstrapSE(StatsmodelsEstimator(sm.GEE), n_resamples=3).fit(X, PANEL, groups=GROUPS)

"""statsmodels' models with several equations, with groups, or without a constant."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.miscmodels import api as miscmodels
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.regression.dimred import SlicedInverseReg
from statsmodels.regression.rolling import RollingOLS

from skboot import BootstrapSE, BootstrapWarning, StatsmodelsEstimator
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


def exported_classes():
    modules = (sm, sm.tsa, sm.multivariate, sm.nonparametric, sm.emplike, sm.gam, miscmodels)
    found = {v for module in modules for v in vars(module).values() if isinstance(v, type)}
    found |= {OrderedModel, BetaModel, RollingOLS, SlicedInverseReg}
    own = (value for value in found if hasattr(value, "fit"))
    return sorted(own, key=lambda value: value.__name__)


SERVED = re.findall(
    r"\w+",
    """BetaModel ConditionalLogit ConditionalMNLogit ConditionalPoisson GEE GLM GLS GLSAR
    GeneralizedPoisson HurdleCountModel Logit MNLogit MixedLM NegativeBinomial NegativeBinomialP OLS
    OrderedModel OrdinalGEE PHReg Poisson PoissonGMLE PoissonOffsetGMLE PoissonZiGMLE Probit QIF
    QuantReg RLM RecursiveLS TLinearModel TruncatedLFNegativeBinomialP TruncatedLFPoisson WLS
    ZeroInflatedGeneralizedPoisson ZeroInflatedNegativeBinomialP ZeroInflatedPoisson""",
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model_class", exported_classes(), ids=lambda value: value.__name__)
def test_every_exported_class_is_right_or_refused(model_class):
    """The reference is statsmodels' own fit on named columns."""
    name, table = model_class.__name__, pd.DataFrame(X[:120], columns=["a", "b"])
    targets = {"MN|Ord": LEVELS, "Logit|Probit": LEVELS > 0, "Beta": CASES["beta"][1], "": COUNTS}
    y = next(1.0 * own[:120] for pattern, own in targets.items() if re.search(pattern, name))
    by_row = {"groups": GROUPS[:120]} if re.search("GEE|QIF|Mixed|Conditional", name) else {}
    if name not in SERVED:
        with pytest.raises(ValueError, match=f"can't serve {name}: "):
            StatsmodelsEstimator(model_class).fit(table, y, **by_row)
        return
    fitted = StatsmodelsEstimator(model_class).fit(table, y, **by_row)
    design = table if fitted.intercept_ is None else sm.add_constant(table)
    direct = model_class(pd.Series(y), design, **by_row)
    params = direct.fit(**{"method": "bfgs"} if name == "OrderedModel" else {}).params
    if not hasattr(params, "loc"):
        params = pd.Series(params[: design.shape[1]], design.columns)
    slopes = params.loc[["x1", "x2"] if name == "HurdleCountModel" else ["a", "b"]]
    assert_allclose(fitted.coef_, slopes.T, atol=1e-3)  # the tolerance of its solvers


@pytest.mark.parametrize("labels", [[3, 2, 1], ["low", "mid", "high"]])
@pytest.mark.parametrize("container", [pd.Series, lambda values: values, pl.Series])
def test_declared_levels_keep_their_order_in_every_replicate(labels, container):
    y = pd.Categorical.from_codes(LEVELS[:150], [*labels, 0][: 3 + (labels[0] == 3)], ordered=True)
    if container is pl.Series:
        y = pl.Series(y.astype(str).tolist(), dtype=pl.Enum([str(label) for label in labels]))
    model = BootstrapSE(StatsmodelsEstimator(sm.MNLogit), n_resamples=4, random_state=0)
    expected = model.fit(X[:150], LEVELS[:150]).coef_se_
    assert_allclose(model.fit(X[:150], container(y)).coef_se_, expected)
    assert model.param_names_[-1] == f"y={labels[2]}:x1"
    ordered = StatsmodelsEstimator(OrderedModel)
    slopes = ordered.fit(X[:150], LEVELS[:150]).coef_
    assert_allclose(ordered.fit(X[:150], container(y)).coef_, slopes)


def test_an_order_that_is_not_known_is_refused():
    text = np.array(["low", "mid", "high"])[LEVELS]
    with pytest.raises(ValueError, match="needs the order"):
        StatsmodelsEstimator(OrderedModel).fit(X, text)
    table = pl.DataFrame({"x": X[:, 0], "y": text}).cast({"y": pl.Enum(["low", "mid", "high"])})
    with pytest.raises(ValueError, match="a categorical y"):
        BootstrapSE(StatsmodelsEstimator(OrderedModel)).fit(table.lazy(), "y")


def test_an_ordinal_gee_predicts_each_levels_chance():
    gee = StatsmodelsEstimator(sm.OrdinalGEE).fit(X[:120], LEVELS[:120], groups=GROUPS[:120])
    above = expit(gee.params_[:2] + (X[:4] @ gee.coef_)[:, None])
    assert_allclose(gee.predict(X[:4]), -np.diff(above, prepend=1, append=0))


def test_a_binary_model_takes_labels():
    labels = pd.Categorical(np.where(LEVELS > 0, "high", "low"), ["low", "high"])
    numbers = StatsmodelsEstimator(sm.Logit).fit(X, LEVELS > 0)
    assert_allclose(StatsmodelsEstimator(sm.Logit).fit(X, labels).coef_, numbers.coef_)
    assert_allclose(StatsmodelsEstimator(sm.Logit).fit(X, list(labels)).coef_, -numbers.coef_)


def test_arguments_that_the_bootstrap_has_too():
    model = BootstrapSE(StatsmodelsEstimator(sm.PHReg), n_resamples=3, random_state=0)
    with pytest.warns(BootstrapWarning, match="fitted without strata"):
        model.fit(X, CASES["cox"][1], strata=LEVELS)
    model.set_params(estimator=StatsmodelsEstimator(sm.GEE))
    with pytest.warns(BootstrapWarning, match="groups that the clusters split"):
        model.fit(X, PANEL, groups=GROUPS, clusters=np.arange(600) // 2)
    hac = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
    model.set_params(estimator=StatsmodelsEstimator(sm.OLS, fit_kwargs=hac))
    with pytest.warns(BootstrapWarning, match="cov_type='HAC' doesn't reach"):
        model.fit(X, PANEL)
    model.set_params(estimator=StatsmodelsEstimator(sm.GLM))
    with pytest.warns(BootstrapWarning, match="weight_type='frequency'"):
        model.fit(X, PANEL, freq_weights=1 + LEVELS)
    model.set_params(estimator=StatsmodelsEstimator(sm.WLS), n_resamples=20)
    own = model.fit(X, PANEL, weights=1.0 + LEVELS).coef_se_
    assert_allclose(own, model.fit(X, PANEL, sample_weight=1.0 + LEVELS).coef_se_, rtol=1e-6)

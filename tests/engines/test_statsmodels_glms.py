"""statsmodels' GLMs on the batched engine, against statsmodels' own fits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr
from sklearn.linear_model import LinearRegression

from skboot import BootstrapSE, StatsmodelsEstimator
from skboot._engines.glm import batched
from tests.support import assert_matches, errors, exact_logistic, fit, fit_warned, with_constant

FAMILY, LINK = sm.families, sm.families.links


def glm(family):
    return StatsmodelsEstimator(sm.GLM, {"family": family}, {"tol": 1e-12})


# The estimator, its kind of y, and the arguments that it takes for each row.
MODELS = {
    "OLS": (StatsmodelsEstimator(sm.OLS), "real", ["sample_weight"]),
    "WLS": (StatsmodelsEstimator(sm.WLS, fit_intercept=False), "real", ["sample_weight"]),
    "Logit": (StatsmodelsEstimator(sm.Logit), "text", ["offset"]),
    "Probit": (StatsmodelsEstimator(sm.Probit), "binary", ["offset"]),
    "Poisson": (StatsmodelsEstimator(sm.Poisson), "count", ["offset", "exposure"]),
    "normal": (StatsmodelsEstimator(sm.GLM), "real", ["offset", "sample_weight"]),
    "logit shares": (glm(FAMILY.Binomial()), "share", ["offset", "sample_weight"]),
    "probit shares": (glm(FAMILY.Binomial(LINK.Probit())), "share", ["offset", "sample_weight"]),
    "poisson": (glm(FAMILY.Poisson()), "count", ["exposure", "sample_weight"]),
    "gamma": (glm(FAMILY.Gamma(LINK.Log())), "positive", ["exposure"]),
    "gamma, identity": (glm(FAMILY.Gamma(LINK.Identity())), "positive", ["offset"]),
    "inverse normal": (glm(FAMILY.InverseGaussian(LINK.Log())), "positive", ["sample_weight"]),
    "tweedie": (glm(FAMILY.Tweedie(var_power=1.5)), "count", ["offset", "sample_weight"]),
}
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def data(n_rows, kind, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 2))
    signal = 0.4 * X[:, 0] - 0.2 * X[:, 1]
    binary = rng.random(n_rows) < ndtr(signal - 0.5)
    targets = {
        "real": signal + rng.normal(size=n_rows),
        "binary": binary,
        "text": pd.Series(pd.Categorical(np.where(binary, "gone", "kept"), ["kept", "gone"])),
        "share": rng.binomial(4, ndtr(signal)) / 4,
        "count": rng.poisson(np.exp(signal)),
        "positive": rng.gamma(8, 4 + signal),
    }
    by_row = {
        "offset": pd.Series(0.5 * np.sin(X[:, 0]) + rng.normal(0, 0.2, n_rows)),
        "exposure": rng.uniform(0.7, 1.5, n_rows),
        "sample_weight": rng.uniform(0.5, 2, n_rows),
    }
    return X, targets[kind], by_row


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")  # of so few replicates
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=3)
@given(st.integers(0, 999), st.integers(0, 3), st.booleans())
def test_replicates_are_statsmodels_own_fits(name, seed, omitted, is_clustered):
    estimator, kind, arguments = MODELS[name]
    X, y, by_row = data(300, kind, seed)
    by_row = {key: by_row[key] for bit, key in enumerate(arguments) if not omitted >> bit & 1}
    by_row["clusters"] = np.arange(300) % 60 if is_clustered else None
    plan = {"n_resamples": 5, "method": "tb", "correction": None, "random_state": seed}
    together, refit = (
        BootstrapSE(estimator, engine=engine, time_budget=None, **plan).fit(X, y, **by_row)
        for engine in ("auto", "refit")
    )
    assert together.plan_.engine == "batched"
    assert_allclose(errors(together), errors(refit), rtol=1e-3)  # the solver's tolerance


@pytest.mark.parametrize("name", ["Poisson", "Probit", "normal"])
@pytest.mark.parametrize("widest", [600, 1])
def test_offsets_in_subsamples_and_on_the_wide_engine(name, widest, monkeypatch):
    monkeypatch.setattr(batched, "WIDE", widest)
    (estimator, kind, _), offset = MODELS[name], np.random.default_rng(1).normal(size=20_000)
    X, y, _ = data(20_000, kind)
    model = BootstrapSE(estimator, random_state=0, time_budget=None, rtol=0.02)
    direct = estimator.model(1.0 * y, with_constant(X), offset=offset)
    assert_matches(model.fit(X, y, offset=offset), direct.fit(cov_type="HC0", disp=0).bse)


def test_large_clusters_with_an_offset():
    X, y, by_row = data(20_000, "real")
    clusters, offset = np.arange(20_000) % 20, by_row["offset"]
    model = BootstrapSE(MODELS["normal"][0]).fit(X, y, offset=offset, clusters=clusters)
    assert_allclose(errors(model), errors(fit(None, X, y - offset, clusters=clusters)))


@pytest.mark.parametrize(
    ("model_class", "twin", "kind"),
    [(sm.OLS, LinearRegression(), "real"), (sm.Logit, exact_logistic(), "binary")],
)
def test_the_jackknife_and_the_wild_bootstrap(model_class, twin, kind):
    (X, y, _), clusters = data(2000, kind), np.arange(2000) % 12
    ours, theirs = (
        fit(each, X, y, clusters=clusters) for each in (StatsmodelsEstimator(model_class), twin)
    )
    assert not ours.mc_error_.any()
    assert_allclose(errors(ours), errors(theirs), rtol=1e-6)
    assert_allclose(ours.conf_int(method="wild"), theirs.conf_int(method="wild"), rtol=1e-4)


@pytest.mark.parametrize("name", ["OLS", "Probit", "logit shares"])
def test_fits_on_disk_are_exact(name):
    estimator, kind, _ = MODELS[name]
    X, y, _ = data(60_000, kind)
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = fit(estimator, pl.from_pandas(frame.assign(y=y)).lazy(), "y", rtol=0.02)
    direct = estimator.model(1.0 * y, with_constant(X), **estimator.model_kwargs or {})
    result = direct.fit(cov_type="HC0", disp=0)
    assert_allclose(model.estimator_.params_, result.params, atol=1e-5)
    assert_allclose(model.predict(frame[:3]), result.predict()[:3], atol=1e-5)
    assert_matches(model, result.bse)


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")  # of the level's few rows
def test_a_level_that_the_sketch_lacks():
    X, y, _ = data(200_000, "count")
    X[:, 1], y[:2] = np.arange(200_000) < 2, [1, 3]
    table = pl.DataFrame({"x": X[:, 0], "rare": X[:, 1], "y": y}).lazy()
    model = fit(StatsmodelsEstimator(sm.Poisson), table, "y", rtol=0.1)
    assert_allclose(model.params_, sm.Poisson(y, with_constant(X)).fit(disp=0).params, atol=1e-5)


def test_a_value_of_y_that_only_one_row_on_disk_has():
    X, y, _ = data(200_000, "binary")
    table = pl.DataFrame({"x": X[:, 0], "y": np.r_[y[1:], 2]})
    with pytest.raises(ValueError, match="y has the value 2"):
        fit(StatsmodelsEstimator(sm.Logit), table.lazy(), "y")


def test_a_statistic_may_read_the_params_of_a_class_without_weights():
    X, y, _ = data(30_000, "binary")
    estimator = StatsmodelsEstimator(sm.Probit)
    model = fit(estimator, X, y, statistic=lambda fitted: fitted.params_)
    assert model.diagnostics_.n_replicates > 5000
    assert_matches(model, sm.Probit(y, with_constant(X)).fit(cov_type="HC0", disp=0).bse)
    replay = fit(estimator, X, y, statistic=model.statistic, **model.plan_.params)
    assert_allclose(errors(replay), errors(model))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_a_separated_probit():
    X, y, _ = data(500, "binary")
    X[:, 1] = (np.arange(500) < 60) & y
    model, message = fit_warned("separation", StatsmodelsEstimator(sm.Probit), X, y)
    assert "x1" in message
    assert np.isnan(model.coef_se_).tolist() == [False, True]


@pytest.mark.parametrize(("model_class", "name"), [(sm.WLS, "weights"), (sm.GLM, "var_weights")])
def test_statsmodels_own_names_for_weights(model_class, name):
    X, y, by_row = data(300, "real")
    model, own = BootstrapSE(StatsmodelsEstimator(model_class), random_state=0), by_row["exposure"]
    both = errors(model.fit(X, y, by_row["sample_weight"], **{name: own}))
    assert_allclose(both, errors(model.fit(X, y, by_row["sample_weight"] * own)))
    with pytest.raises(ValueError, match="Probit takes no weights"):
        fit(StatsmodelsEstimator(sm.Probit), X, y > 0, sample_weight=own)


def test_faults_that_statsmodels_keeps_quiet_about():
    X, y, _ = data(300, "count")
    stopped = StatsmodelsEstimator(sm.GLM, {"family": FAMILY.Poisson()}, {"maxiter": 1})
    assert "didn't converge" in fit_warned("point_fit_unconverged", stopped, X, y, rtol=0.1)[1]
    inverse = StatsmodelsEstimator(sm.GLM, {"family": FAMILY.Gamma()}, {"start_params": [1, -1, 0]})
    _, message = fit_warned("point_fit_unconverged", inverse, X, y + 1.0, n_resamples=3)
    assert "negative mean" in message

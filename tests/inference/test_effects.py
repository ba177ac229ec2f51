"""Marginal effects, ratios and side-by-side tables, against statsmodels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

from skboot import BootstrapWarning, StatsmodelsEstimator
from tests.support import SIGMAS, SKLEARN, exact_logistic, fit, regression, with_constant

VISITS = sm.datasets.randhie.load_pandas().data
X = VISITS[["lncoins", "disea", "idp"]]
SAW_DOCTOR = (VISITS["mdvis"] > 0).map({False: "bad", True: "good"}).rename("care")


@pytest.fixture(scope="module")
def logit():
    return fit(exact_logistic(), X, SAW_DOCTOR)


def assert_same_effects(frame, peer):
    assert_allclose(frame["coef"], peer.margeff.T.ravel(), rtol=1e-3)
    gaps = np.abs(frame["std_err"] / peer.margeff_se.T.ravel() - 1)
    assert (gaps < SIGMAS * frame["mc_error"]).all()


@pytest.mark.parametrize(
    ("estimator", "peer", "y"),
    [
        (exact_logistic(), sm.Logit, np.sign(VISITS["mdvis"])),
        (exact_logistic(), sm.MNLogit, VISITS["mdvis"].clip(upper=2)),
        (
            PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10),
            sm.Poisson,
            VISITS["mdvis"],
        ),
    ],
)
def test_effects_through_a_scaler_match_statsmodels(estimator, peer, y):
    model = fit(make_pipeline(StandardScaler(), estimator), X, y)
    reference = peer(y, with_constant(X)).fit(cov_type="HC0", disp=0).get_margeff()
    frame = model.marginal_effects(X)
    assert_same_effects(frame, reference)
    assert frame.index[0] == ("0:lncoins" if peer is sm.MNLogit else "lncoins")


def test_a_statsmodels_probit():
    rows, y = X[::10], np.sign(VISITS["mdvis"][::10])
    model = fit(StatsmodelsEstimator(sm.Probit), rows, y, rtol=0.04)
    reference = sm.Probit(y, with_constant(rows)).fit(cov_type="HC0", disp=0).get_margeff()
    assert_same_effects(model.marginal_effects(rows), reference)


@pytest.mark.parametrize(
    ("levels", "unknown"),
    [(["a", "b"], "error"), ([False, True], "error"), ([3, 7], "ignore"), ([3, 7], "error")],
)
@pytest.mark.filterwarnings("ignore:Found unknown categories")
@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_levels_get_contrasts(levels, unknown, container):
    if container is pl.DataFrame and SKLEARN < (1, 7):
        pytest.skip("its ColumnTransformer can't read today's polars")
    table = container(X.assign(idp=np.array(levels)[X["idp"].astype(int)]).to_dict("list"))
    encoder = OneHotEncoder(drop="first", handle_unknown=unknown, sparse_output=False)
    encode = make_column_transformer((encoder, ["idp"]), remainder="passthrough")
    frame = fit(make_pipeline(encode, exact_logistic()), table, SAW_DOCTOR).marginal_effects(table)
    peer = sm.Logit(SAW_DOCTOR == "good", with_constant(X)).fit(cov_type="HC0", disp=0)
    assert_same_effects(frame, peer.get_margeff(dummy=True))
    assert list(frame.index) == ["lncoins", "disea", f"idp[{levels[1]}]"]


def test_interactions_and_weights_give_the_contrast_that_theory_does():
    rows, y = regression(3000, 2)
    weights = np.exp(rows[:, 0])
    steps = make_pipeline(PolynomialFeatures(include_bias=False), LinearRegression())
    model = fit(steps, rows, y + rows[:, 0] * rows[:, 1])
    a, b = np.average(rows, axis=0, weights=weights)
    expected = model.t_test([[0, 1, 0, 2 * a, b, 0], [0, 0, 1, 0, a, 2 * b]])
    frame = model.marginal_effects(rows, weights)
    assert_allclose(frame[["coef", "std_err"]].T, [expected.effect, expected.sd], rtol=1e-3)


def test_missing_values_do_not_dilute_a_slope():
    rows, y = regression(3000, 2)
    rows[::2, 0] = np.nan
    model = fit(make_pipeline(SimpleImputer(), LinearRegression()), rows, y)
    assert_allclose(model.marginal_effects(rows)["coef"], model.coef_, rtol=1e-6)


def test_single_precision_far_from_zero_and_unused_columns():
    rows, y = regression(3000, 2)
    table = pd.DataFrame(rows + 2000, columns=["year", "unused"], dtype=np.float32)
    table["id"] = table.index.astype(str)
    steps = make_column_transformer((StandardScaler(with_std=False), ["year"]))
    model = fit(make_pipeline(steps, LinearRegression()), table, y)
    frame = model.marginal_effects(table)
    assert list(frame.index) == ["year"]
    assert_allclose(frame[["coef", "std_err"]].T, [model.coef_, model.coef_se_], rtol=1e-4)


def test_a_binned_column_is_not_reported_as_without_effect():
    rows, y = regression(3000, 2)
    bins = KBinsDiscretizer(3, encode="ordinal", strategy="uniform")
    steps = make_column_transformer((bins, [0]), remainder="passthrough")
    model = fit(make_pipeline(steps, LinearRegression()), rows, y)
    with pytest.warns(BootstrapWarning, match="'x0' is NaN, because it enters .* levels or bins"):
        frame = model.marginal_effects(rows)
    assert frame.loc["x0"].isna().all()
    assert_allclose(frame.loc["x1", ["coef", "std_err"]], [model.coef_[1], model.coef_se_[1]])


def test_ratios_keep_the_coefficients_test(logit):
    plain, ratios = logit.summary_frame(), logit.summary_frame(exponentiate=True)
    ends, tests = ["coef", "ci_lower", "ci_upper"], ["z", "p_value"]
    assert_allclose(ratios[ends], np.exp(plain[ends]))
    assert_allclose(ratios[tests], plain[tests])
    assert_allclose(ratios["std_err"], logit.derive(np.exp, null=1)["std_err"], rtol=1e-5)
    assert "exp(coef)" in str(logit.summary(exponentiate=True))
    ax = logit.plot_coefficients(exponentiate=True)
    assert_allclose(ax.lines[1].get_xdata(), ratios["coef"][1:])
    pyplot.close(ax.figure)


def test_derive_tests_against_the_null_and_warns_of_an_impossible_one(logit):
    frame = logit.derive(lambda p: p["idp"] / p["lncoins"], null=1)
    assert_allclose(frame["p_value"], 2 * stats.norm.sf(abs(frame["coef"] - 1) / frame["std_err"]))
    with pytest.warns(BootstrapWarning, match="test 'odds' against zero"):
        logit.derive(lambda p: {"odds": np.exp(p["idp"]), "change": np.expm1(p["idp"])})
    logit.derive(lambda p: [p["disea"] / p["idp"], p["idp"] + 100])  # a warning would be an error
    with pytest.raises(ValueError, match="null must be"):
        logit.derive(np.exp, null=[1, 1])


def test_the_summary_names_the_target_and_its_class(logit):
    assert "care; positive coefficients favour 'good' over 'bad'" in str(logit.summary())


def test_maketables_sets_it_beside_statsmodels():
    maketables = pytest.importorskip("maketables")
    model = fit(None, X, VISITS["mdvis"])
    peer = sm.OLS.from_formula("mdvis ~ lncoins + disea + idp", VISITS).fit(cov_type="HC0")
    table = maketables.ETable([model, peer], coef_fmt="b:.3f").df
    ours, theirs = (table.iloc[:4, i].str.rstrip("*").tolist() for i in range(2))
    assert ours == theirs
    assert "20,190" in table.iloc[4:, 0].tolist()

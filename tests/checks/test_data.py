"""Degenerate data: right, or loud."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from examples.flights import air_time_model
from skboot import BootstrapWarning
from tests import support
from tests.quick_fits import least_squares
from tests.support import classification, errors, exact_logistic, fit, fit_warned, regression

PATHS = pytest.mark.parametrize(
    ("n_rows", "settings"),
    [
        (1500, {}),
        (50_000, {}),
        (1500, {"engine": "refit"}),
        (50_000, {"engine": "refit", "rtol": 0.03}),
    ],
    ids=["tb", "blb", "tb refit", "blb refit"],
)


def allowed(model):
    return support.SIGMAS * np.nanmax(model.summary_frame()["mc_error"]) + 0.01


@PATHS
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_full_set_of_dummies(n_rows, settings, container):
    X, y = regression(n_rows, 2)
    X = np.column_stack([X[:, 0], np.eye(3)[np.digitize(X[:, 1], [-0.5, 0.5])]])
    model, message = fit_warned("not_identified", None, container(X), y, **settings)
    assert "'intercept', 'x1', 'x2', 'x3'" in message
    reference = sm.OLS(y, support.with_constant(X[:, [0, 2, 3]])).fit(cov_type="HC0")
    assert np.isnan(errors(model)).tolist() == [True, False, True, True, True]
    assert_allclose(model.coef_se_[0], reference.bse[1], rtol=allowed(model))
    contrast = model.t_test("x2 - x1, intercept + x1")
    assert_allclose(contrast.effect, reference.params[[2, 0]], rtol=1e-4)
    assert_allclose(contrast.sd, reference.bse[[2, 0]], rtol=allowed(model))
    assert model.wald_test("x1 = x2 = x3").pvalue < 1e-6
    with pytest.warns(BootstrapWarning, match="NaN for 1 of 2"):
        assert np.isnan(model.t_test(["x0", "x1"]).sd).tolist() == [False, True]
    with pytest.raises(ValueError, match="'x1'"):
        model.wald_test(["x1"])


@PATHS
@pytest.mark.parametrize(
    ("extra", "lost"),
    [
        (lambda X: X[:, 0] * 3, [1, 3]),
        (lambda X: X[:, 0] * 0, [3]),
        (lambda X: X[:, 0] * 0 + 0.1, [0, 3]),
    ],
    ids=["copy", "zero", "constant"],
)
def test_redundant_columns(n_rows, settings, extra, lost):
    X, y = regression(n_rows, 2)
    model, _ = fit_warned("not_identified", None, np.column_stack([X, extra(X)]), y, **settings)
    assert np.flatnonzero(np.isnan(errors(model))).tolist() == lost
    assert_allclose(model.coef_se_[1], support.ols_hc0(X, y)[2], rtol=allowed(model))


def test_a_penalty_settles_collinear_columns_but_the_user_is_told():
    X, y = regression(500, 2)
    X = X[:, [0, 0, 1]]
    model, message = fit_warned("not_identified", Ridge(), X, y)
    assert "penalty" in message
    ridge = partial(least_squares, alpha=1)
    support.assert_matches(model, *support.ordinary_bootstrap(Ridge(), X, y, 1000, shortcut=ridge))


@PATHS
@pytest.mark.usefixtures("quick_refits")
def test_levels_with_one_row_and_with_three(n_rows, settings):
    X, y = regression(n_rows, 2)
    row = np.arange(n_rows)
    y[:4] += 100  # a replicate that drops such a level must not read its coefficient as zero
    model, message = fit_warned(
        "single_unit", None, np.column_stack([X, row == 0, (row > 0) & (row < 4)]), y, **settings
    )
    assert "'x2'" in message
    assert "'x3'" in model.diagnostics_.warnings[model.diagnostics_.flags.index("few_units")]
    assert np.isnan(model.coef_se_).tolist() == [False, False, True, False]
    assert model.coef_se_[3] < 3
    assert_allclose(errors(model)[:3], support.ols_hc0(X[4:], y[4:]), rtol=allowed(model))


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@PATHS
def test_a_level_that_predicts_perfectly(n_rows, settings):
    X, y = classification(n_rows, 2)
    y[:40] = 0
    model, message = fit_warned(
        "separation", exact_logistic(), np.column_stack([X, np.arange(n_rows) < 40]), y, **settings
    )
    assert "sends 'x2' to" in message
    assert np.isnan(model.coef_se_[0, 2])
    assert_allclose(errors(model)[:3], support.logit_hc0(X[40:], y[40:]), rtol=allowed(model))


def test_complete_separation():
    X, _ = classification(200, 2)
    model, _ = fit_warned("separation", LogisticRegression(C=np.inf), X, X[:, 0] > 0)
    assert np.isnan(model.coef_se_).all()
    assert "only the penalty" in fit_warned("separation", LogisticRegression(), X, X[:, 0] > 0)[1]


def test_separation_in_some_replicates():
    X, y = classification(500, 1)
    y[:12] = np.arange(12) < 2
    model, message = fit_warned(
        "replicate_trouble", exact_logistic(), np.column_stack([X, np.arange(500) < 12]), y
    )
    assert "no value for 'x1', so" in message
    assert "separation" in message
    run = model.diagnostics_
    assert run.n_failed / run.n_replicates == pytest.approx(
        np.exp(-2), abs=4.5 * 0.35 / run.n_replicates**0.5
    )


@pytest.mark.parametrize("engine", ["batched", "refit"])
def test_a_class_that_some_replicates_lack(engine):
    X, y = classification(300)
    y[:2] = 2
    model, message = fit_warned(
        "replicate_trouble", LogisticRegression(), X, y, engine=engine, n_resamples=150
    )
    assert "class was missing" in message
    assert model.diagnostics_.n_failed == pytest.approx(150 * np.exp(-2), abs=4.5 * 4.2)
    assert "relative to the mean over all classes" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("engine", ["batched", "refit"])
@pytest.mark.parametrize(("width", "flag"), [(30, "not_identified"), (19, "single_unit")])
def test_as_many_parameters_as_rows(engine, width, flag):
    model, _ = fit_warned(flag, None, *regression(20, width), engine=engine)
    assert np.isnan(errors(model)).all()


@PATHS
def test_a_perfect_fit(n_rows, settings):
    X, _ = regression(n_rows)
    model, _ = fit_warned("perfect_fit", None, X, X @ [1, 0, 2], **settings)
    assert np.isnan(errors(model)).all()


def test_heavy_tails():
    X, y = regression(60, 1)
    _, message = fit_warned(
        "heavy_tails",
        None,
        X,
        y - y.mean() + 0.2,
        statistic=lambda m: 1 / m.intercept_,
        n_resamples=400,
    )
    assert "percentile" in message


@pytest.mark.parametrize("method", ["blb", "sdb", "sb"])
def test_uniform_subsamples_of_rare_levels_are_loud(flights, method):
    X, y = air_time_model(flights)
    plan = {"method": method, "sampling": "uniform", "subsample_size": 7000, "n_subsamples": 20}
    _, message = fit_warned(
        "small_subsample", None, X, y, n_resamples=5 if method == "blb" else "auto", **plan
    )
    assert "'carrier_OO'" in message


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("n_rows", [100, 1000, 30_000])
def test_clean_data_bring_no_warning(n_rows, seed):
    X, y = regression(n_rows, 4, seed)
    assert fit(None, pd.DataFrame(X), y).diagnostics_.flags == ()
    assert fit(LogisticRegression(), *classification(n_rows, 4, seed)).diagnostics_.flags == ()


@pytest.mark.parametrize("n_rows", [1000, 30_000])
def test_an_outlier_that_carries_the_variance(n_rows):
    X, y = regression(n_rows)
    y[0] = 1e4
    fit_warned("outliers", None, X, y)


@pytest.mark.parametrize("width", [39, 100])
def test_many_columns_for_the_rows_are_right_or_loud(width):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, width)), rng.normal(size=200)
    classical = sm.OLS(y, sm.add_constant(X)).fit().bse
    if width < 40:
        assert np.median(errors(fit(None, X, y, rtol=0.05)) / classical) < 1.15
    else:
        model, message = fit_warned("few_units", None, X, y, rtol=0.05)
        assert "200 rows for 101 coefficients" in message
        assert np.median(errors(model) / classical) > 1.15


@pytest.mark.parametrize("kind", ["clusters", "subpopulation", "unread", "logit"])
def test_too_many_coefficients_are_reported_on_every_route(kind):
    (X, y), arguments = regression(400, 100), {"rtol": 0.2}
    if kind == "clusters":
        arguments |= {"clusters": np.arange(400) // 2, "correction": None}
    elif kind == "subpopulation":
        X = X[:, :30]
        arguments |= {"sample_weight": np.arange(400) < 100, "strata": np.arange(400) % 2}
    elif kind == "unread":
        X, y = sparse.random_array((3000, 1010), density=0.02, rng=0).tocsr(), regression(3000)[1]
        arguments = {"statistic": lambda model: model.coef_[:2], "n_resamples": 2}
    elif kind == "logit":
        X, y = classification(400, 50)
    estimator = exact_logistic() if kind == "logit" else None
    with warnings.catch_warnings(action="ignore"):
        found = str(fit(estimator, X, y, **arguments).diagnostics_.warnings)
    assert "A resample lacks a third" in found


def test_the_jackknife_bears_many_coefficients():
    X = regression(200, 60)[0]
    y = np.random.default_rng(1).normal(size=200)
    assert "correction='jackknife'" in fit_warned("few_units", None, X, y, rtol=0.2)[1]
    ratios = (
        errors(fit(None, X, y, correction="jackknife")) / sm.OLS(y, sm.add_constant(X)).fit().bse
    )
    assert abs(ratios.mean() - 1) < 4.5 / np.sqrt(2 * 200)

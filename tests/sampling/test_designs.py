"""Subpopulations of a survey, and estimators that group rows by their cluster."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

from skboot import BootstrapSE
from tests.support import assert_matches, fit, fit_warned, with_constant


def survey(n_strata=30, n_clusters=16, n_rows=5):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(n_strata * n_clusters), n_rows)
    stratum, x = cluster // n_clusters, rng.normal(size=cluster.size)
    effects = rng.normal(size=n_strata)[stratum] + 0.5 * rng.normal(size=cluster[-1] + 1)[cluster]
    y = x + effects + rng.normal(size=cluster.size)
    return x[:, None], y, cluster, stratum, 1.0 * (rng.random(cluster[-1] + 1) < 0.5)[cluster]


def linearised_errors(X, y, cluster, stratum, weights):
    """Taylor linearisation over all sampled units, as R's `survey::svyglm` has it."""
    design = with_constant(X)
    result = sm.WLS(y, design, weights).fit()
    influence = design * (weights * result.resid)[:, None] @ result.normalized_cov_params
    totals = pd.DataFrame(influence).groupby([stratum, cluster]).sum().groupby(level=0)
    return np.sqrt((totals.var() * totals.count()).sum()).to_numpy()


@pytest.mark.parametrize("engine", ["batched", "refit"])
@pytest.mark.parametrize("has_clusters", [True, False])
@pytest.mark.usefixtures("quick_refits")
def test_units_of_weight_zero_stay_in_their_strata(engine, has_clusters):
    X, y, cluster, stratum, weights = survey()
    design = {
        "sample_weight": weights,
        "strata": stratum,
        "clusters": cluster if has_clusters else None,
    }
    model = fit(LinearRegression(), X, y, engine=engine, rtol=0.02, **design)
    units = cluster if has_clusters else np.arange(y.size)
    assert_matches(model, linearised_errors(X, y, units, stratum, weights), bias=0.01)


def test_a_small_subpopulation_has_few_clusters():
    X, y, cluster, stratum, _ = survey(2, 200)
    weights = 1.0 * (cluster % 20 == 0)
    model, _ = fit_warned(
        "few_clusters", None, X, y, sample_weight=weights, clusters=cluster, strata=stratum
    )
    assert model.diagnostics_.degrees_of_freedom == 20 - 2


class Between:
    """A regression on the firms' means."""

    def fit(self, X, y, sample_weight=None, firm=None):
        codes = pd.factorize(np.asarray(X["firm"] if firm is None else firm))[0]
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        x = np.asarray(X)[:, 0].astype(float)
        means = [np.bincount(codes, weights * v) / np.bincount(codes, weights) for v in (x, y)]
        self.coef_ = np.polyfit(*means, 1)[:1]
        return self


def panel():
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    x = rng.normal(size=200)[firm] + 0.4 * rng.normal(size=1000)
    return x, x + 2 * rng.normal(size=200)[firm] + rng.normal(size=1000), firm


@pytest.mark.parametrize("given_as", ["parameter", "column", "text"])
def test_a_cluster_drawn_twice_is_two_clusters(given_as):
    x, y, firm = panel()
    frame = pd.DataFrame(
        {"x": x, "firm": np.char.add("f", firm.astype(str)) if given_as == "text" else firm}
    )
    model = BootstrapSE(Between(), time_budget=None, rtol=0.025, random_state=0, correction=None)
    if given_as == "parameter":
        model.fit(frame[["x"]], y, clusters=firm, firm=firm)
    else:
        model.fit(frame, y, clusters=firm)
    means = sm.OLS(y.reshape(200, 5).mean(axis=1), with_constant(x.reshape(200, 5).mean(axis=1)))
    assert_matches(model, means.fit(cov_type="HC0").bse[1:], bias=0.01)


class Own(LinearRegression):
    pass


@pytest.mark.usefixtures("quick_refits")
def test_an_id_that_is_a_regressor_keeps_its_values():
    x, y, firm = panel()
    X = np.column_stack([x, firm])
    reference = sm.OLS(y, with_constant(X)).fit(cov_type="cluster", cov_kwds={"groups": firm})
    model = fit(Own(), X, y, clusters=firm, rtol=0.03, correction=None)
    assert_matches(model, reference.bse, bias=0.01)

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model as lm

from examples.studies.few_clusters import Panel, response, shocks
from skboot import BootstrapSE
from skboot._data.sources import Source
from tests.support import errors, exact_logistic, fit, with_constant

OLS = lm.LinearRegression()


def small_panel():
    X, noise, clusters = Panel().draw(np.random.default_rng(0))
    return X, X[:, 0] + noise, pd.DataFrame(clusters, columns=["firm", "year"])


@pytest.mark.parametrize(
    ("name", "engine", "seed"),
    [("linear", "auto", 0), ("linear", "auto", 1), ("logistic", "auto", 2), ("linear", "refit", 3)],
)
@pytest.mark.usefixtures("quick_refits")
def test_matches_statsmodels(name, engine, seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers([300, 200], size=(8000, 2))
    X = np.column_stack([shocks(rng, *codes.T), rng.normal(size=8000)])
    y = 1.0 * response(name, X[:, 0], shocks(rng, *codes.T))
    estimator, family = (
        (OLS, None) if name == "linear" else (exact_logistic(), sm.families.Binomial())
    )
    peer = sm.GLM(y, with_constant(X), family).fit(cov_type="cluster", cov_kwds={"groups": codes})
    rtol = 0.01 if engine == "auto" else 0.025
    model = fit(estimator, X, y, clusters=codes, correction=None, engine=engine, rtol=rtol)
    assert_allclose(errors(model), peer.bse, rtol=5 * rtol)
    assert np.linalg.eigvalsh(model.params_cov_).min() > 0


def test_every_container_gives_the_same():
    X, y, labels = small_panel()
    expected = errors(fit(OLS, X, y, clusters=labels))
    for clusters in (
        labels.to_numpy(),
        pd.MultiIndex.from_frame(labels),
        pl.DataFrame(labels.to_dict("list")),
        list(labels.itertuples(index=False, name=None)),
        labels[["year", "firm"]].astype(str).map(lambda text: text.zfill(2)),
    ):
        assert_allclose(errors(fit(OLS, X, y, clusters=clusters)), expected)


def test_no_contrast_is_surer_than_by_either_way_alone():
    X, y, labels = small_panel()
    contrasts = np.random.default_rng(0).normal(size=(50, 3))
    both, *each = (
        fit(OLS, X, y, clusters=clusters).t_test(contrasts).sd
        for clusters in (labels, labels["firm"], labels["year"])
    )
    assert (both >= np.max(each, axis=0) * (1 - 1e-9)).all()
    assert (both > 1.05 * np.max(each, axis=0)).any()


@pytest.mark.usefixtures("streams")
@pytest.mark.parametrize("engine", ["auto", "refit"])
def test_on_disk_in_as_many_passes_as_one_way(engine, monkeypatch):
    rng, passes, confirm = np.random.default_rng(0), [], Source.confirm
    monkeypatch.setattr(Source, "confirm", lambda *both: passes.append(confirm(*both)))
    labels = rng.integers(600, size=(2, 6000))
    x, noise = rng.normal(size=(2, 600))[:, labels].sum(axis=1) + rng.normal(size=(2, 6000))
    table = pd.DataFrame({"x": x, "y": x + noise, "firm": labels[0], "day": labels[1]})
    lazy, settings = (
        dd.from_pandas(table, npartitions=3),
        {"engine": engine, "rtol": 0.1 if engine == "refit" else 0.02},
    )
    fit(OLS, lazy.drop(columns="day"), "y", clusters="firm", **settings)
    one_way = len(passes)
    far, near = (fit(OLS, t, "y", clusters=["firm", "day"], **settings) for t in (lazy, table))
    assert len(passes) == 2 * one_way > 0
    noise = np.hypot(far.mc_error_, near.mc_error_)
    assert (np.abs(far.coef_se_ / near.coef_se_ - 1) < 4.5 * noise).all()


def test_the_plan_replays():
    X, y, labels = small_panel()
    first = BootstrapSE().fit(X, y, clusters=labels)
    again = BootstrapSE(**first.plan_.params).fit(X, y, clusters=labels)
    assert_allclose(errors(again), errors(first))
    assert "two-way" in str(first.summary()).lower()


def test_three_ways_are_refused():
    X, y, labels = small_panel()
    for clusters in (labels.assign(third=0), pd.MultiIndex.from_frame(labels.assign(third=0))):
        with pytest.raises(ValueError, match="3 columns"):
            fit(OLS, X, y, clusters=clusters)


def test_a_term_of_few_replicates_never_looks_precise():
    """A low draw of V_AB inflates the SE, and must not shrink its stated error as well."""
    rng = np.random.default_rng(3)
    X, clusters = rng.normal(size=(6000, 1)), rng.integers([300, 200], size=(6000, 2))
    y = X[:, 0] + rng.normal(size=6000)
    reference = fit(None, X, y, clusters=clusters, rtol=0.03).coef_se_
    plan = {"method": "tb", "n_resamples": 300}
    plan["engine"] = "batched; then tb auto auto 300 auto; then blb 1000 1 3 leverage"
    for seed in range(30):
        model = fit(None, X, y, clusters=clusters, random_state=seed, **plan)
        assert model.mc_error_ > 0.1
        assert abs(np.log(model.coef_se_ / reference)) < 4 * model.mc_error_

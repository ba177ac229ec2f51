"""Any function as an estimator, against theory and SciPy's bootstrap."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from skboot import MomentEstimator, StatisticEstimator
from tests.support import (
    SIGMAS,
    assert_matches,
    errors,
    fit,
    fit_warned,
    regression,
    spread,
    with_constant,
)

REVENUE = np.random.default_rng(0).lognormal(size=4000)
SHOP = pd.DataFrame({"rev": REVENUE, "arm": np.tile(["a", "b"], 2000)})


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_median_and_a_gini_match_scipy(container):
    def both(revenue):
        ordered, ranks = np.sort(revenue), np.arange(len(revenue)) + 0.5
        gini = 2 * (ranks @ ordered) / (len(ordered) * ordered.sum()) - 1
        return {"median": np.median(ordered), "gini": gini}

    table = container(SHOP.to_dict("list"))
    model = fit(StatisticEstimator(lambda X, y: both(X["rev"].to_numpy())), table, rtol=0.03)
    peer = stats.bootstrap(
        (REVENUE,), lambda r: [*both(r).values()], n_resamples=2000, method="basic", rng=0
    )
    assert_matches(model, *spread(peer.bootstrap_distribution.T))
    assert list(model.param_names_) == ["median", "gini"]


def test_a_function_that_fits_its_own_model_with_clusters():
    X, y = regression(3000, 1)
    codes = np.arange(3000) // 5
    y = y + np.random.default_rng(1).normal(size=600)[codes]
    line = StatisticEstimator(lambda X, y: np.polyfit(X[:, 0], y, 1)[::-1])
    peer = sm.OLS(y, with_constant(X)).fit(cov_type="cluster", cov_kwds={"groups": codes})
    assert_matches(fit(line, X, y, clusters=codes, rtol=0.03), peer.bse)


def test_values_are_matched_by_name_in_whatever_order_they_come():
    by_first_row = StatisticEstimator(lambda X, y: X.groupby("arm", sort=False)["rev"].mean())
    table = SHOP.assign(rev=REVENUE + 10 * (SHOP["arm"] == "b")).sample(frac=1, random_state=0)
    model = fit(by_first_row, table, rtol=0.03)
    assert_matches(model, table.groupby("arm", sort=False)["rev"].sem().to_numpy())


def test_values_are_not_taken_for_the_columns_coefficients():
    X = np.column_stack([REVENUE, REVENUE])
    model = fit(StatisticEstimator(lambda X, y: X.mean(axis=0)), X, rtol=0.03)
    assert_matches(model, stats.sem(X))


def test_the_function_cannot_change_the_callers_data():
    def careless(X, y):
        X["rev"] *= 2
        return X["rev"].mean()

    table = SHOP.copy()
    assert_allclose(
        fit(StatisticEstimator(careless), table, n_resamples=40).coef_, 2 * REVENUE.mean()
    )
    pd.testing.assert_frame_equal(table, SHOP)


def test_weights_need_a_function_that_takes_them():
    with pytest.raises(ValueError, match="sample_weight was given"):
        fit(StatisticEstimator(lambda X, y: 1.0), SHOP, sample_weight=REVENUE)


@pytest.mark.parametrize("wrap", [dict, pd.Series])
def test_names_reach_the_table_from_moments_and_statistics(wrap):
    X, y = regression(500, 1)
    named = fit(MomentEstimator(lambda X, y: X, lambda m: wrap({"mean": m[0]})), X)
    assert list(named.param_names_) == ["mean"]
    assert list(named.summary_frame(feature_names=["average"]).index) == ["average"]
    assert_allclose(errors(named), errors(fit(MomentEstimator(lambda X, y: X), X)))
    tracked = fit(None, X, y, statistic=lambda f: wrap({"slope": f.coef_[0]}), n_resamples=40)
    assert list(tracked.summary_frame().index) == ["slope"]


def test_combined_moments_are_matched_by_name():
    X, _ = regression(500, 2)
    X = (X - X.mean(axis=0)) * [1, 10]

    def largest_first(means):
        return pd.Series(means, index=["a", "b"]).sort_values()

    model = fit(MomentEstimator(lambda X, y: X, largest_first), X)
    assert_matches(model, pd.Series(stats.sem(X), ["a", "b"])[model.param_names_], bias=1 / 500)


ARMS = pd.DataFrame(
    {"arm": np.resize(list("abc"), 300), "code": np.resize([7, 8, 9], 300), "x": np.arange(300) % 3}
)
ARMS["x"] += np.random.default_rng(0).normal(size=300) / 2


def shuffled_means(X):
    return X.groupby(["arm", "code"])["x"].mean().sample(frac=1, random_state=int(X["x"].sum()))


LABELLED = {
    "frame": (lambda means: means.droplevel(1).to_frame(), "a"),
    "two columns": (lambda means: means.droplevel(1).to_frame().eval("z = x"), "a:z"),
    "labels in a column": (lambda means: means.droplevel(1).reset_index(), "a"),
    "integers in a column": (lambda means: means.droplevel(0).reset_index(), "7"),
    "polars": (lambda means: pl.DataFrame(means.droplevel(1).reset_index().to_dict("list")), "a"),
    "a pair of Series": (lambda means: (means.droplevel(1), means.droplevel(0)), "1:7"),
}


@pytest.mark.parametrize("kind", LABELLED)
def test_any_labelled_result_is_matched_by_label(kind):
    convert, name = LABELLED[kind]
    sizes = {"n_resamples": 10, "correction": None}
    plain = fit(StatisticEstimator(lambda X, y: X["x"][X["arm"] == "a"].mean()), ARMS, **sizes)
    model = fit(StatisticEstimator(lambda X, y: convert(shuffled_means(X))), ARMS, **sizes)
    assert_allclose(model.summary_frame().loc[name, "std_err"], plain.coef_se_[0])


@pytest.mark.parametrize(
    "func",
    [
        lambda X, y: np.unique(X["x"]),
        lambda X, y: pd.DataFrame({"x": np.unique(X["x"]), "z": 1.0}),
        lambda X, y: {X["x"].mean(): 1.0},
    ],
)
def test_a_statistic_whose_entries_vary_is_refused(func):
    with pytest.raises(ValueError, match=r"length or labels vary.*fixed grid"):
        fit(StatisticEstimator(func), ARMS[:60])


def test_a_length_that_varies_now_and_then_gets_that_cause():
    rows = np.r_[np.arange(98) % 2, 2, 2][:, None]
    shares = StatisticEstimator(lambda X, y: np.bincount(X[:, 0]) / len(X))
    _, message = fit_warned("replicate_trouble", shares, rows, n_resamples=100)
    assert "its length changed" in message
    assert "by group as a Series" in message


def test_a_block_is_repeated_whole():
    noise = np.random.default_rng(0).normal(size=4001)
    series = (noise[1:] + 0.3 * noise[:-1])[:, None]
    lagged = StatisticEstimator(lambda X, y: np.corrcoef(X[1:, 0], X[:-1, 0])[0, 1])
    model = fit(lagged, series, block_size=20, method="tb", n_resamples=500)
    rho = 0.3 / 1.09
    bartlett = np.sqrt((1 - 3 * rho**2 + 4 * rho**4) / 4000)
    # The 200 blocks leave the SE an error of their own.
    assert_allclose(model.coef_se_, bartlett, rtol=SIGMAS * np.sqrt(1 / 1000 + 1 / 400))


KEYED = pd.DataFrame(np.random.default_rng(0).integers(2, size=(300, 2)), columns=["a", "b"])
KEYED = KEYED.assign(text=np.resize(["f", "m"], 300), v=np.random.default_rng(1).normal(size=300))


@pytest.mark.parametrize("keys", [["a", "b"], ["text", "a"], ["a", "text"], ["text"]])
def test_several_keys_label_a_frame_in_any_order(keys):
    def shuffled(X, y):
        table = X.groupby(keys, as_index=False)["v"].mean().sort_values("v")
        return table if "text" in keys else table.reset_index(drop=True)

    found, expected = (
        fit(StatisticEstimator(f), KEYED, method="tb", n_resamples=30).summary_frame()
        for f in (shuffled, lambda X, y: X.groupby(keys)["v"].mean())
    )
    assert_allclose(found["std_err"][expected.index], expected["std_err"])


@pytest.mark.filterwarnings("ignore:No replicate moved")
def test_keys_that_are_floats_still_match_the_rows():
    def by_dose(X, y):
        return X.groupby("a", as_index=False)["v"].mean().sort_values("v", ignore_index=True)

    table, settings = KEYED.assign(a=np.arange(300) % 5 / 2), {"method": "tb", "n_resamples": 30}
    settings["sampling"] = "uniform"  # so that neither fit has a control variate
    found = fit(StatisticEstimator(by_dose), table, **settings)
    expected = fit(StatisticEstimator(lambda X, y: X.groupby("a")["v"].mean()), table, **settings)
    assert_allclose(found.coef_se_[1::2], expected.coef_se_[expected.coef_.argsort()])


def test_a_leading_count_is_a_value():
    def sizes(X, y):
        return X.groupby("a")["v"].agg(["size", "mean"]).reset_index(drop=True)

    model = fit(StatisticEstimator(sizes), KEYED, method="tb", n_resamples=30)
    assert list(model.param_names_) == ["0:size", "0:mean", "1:size", "1:mean"]


def test_copies_of_a_cluster_are_told_apart_or_warned_of():
    rng, person = np.random.default_rng(0), np.arange(600) // 3
    table = pd.DataFrame({"id": person / 10, "village": person // 20, "house": person % 20})
    table["v"] = rng.normal(size=200)[person] + rng.normal(size=600)
    settings = {"clusters": person, "method": "tb", "n_resamples": 50}

    def by(keys):
        return StatisticEstimator(lambda X, y: X.groupby(keys)["v"].mean().mean())

    plain = fit(StatisticEstimator(lambda X, y: X["v"].mean()), table, **settings)
    assert_allclose(fit(by("id"), table, **settings).coef_se_, plain.coef_se_)
    fit_warned("counts_not_rows", by(["village", "house"]), table, **settings)
    heaped = StatisticEstimator(lambda X, y: X["house"].median() + X["v"].median())
    assert not fit(heaped, table, **settings).diagnostics_.flags
    with pytest.raises(ValueError, match="asks for the column 'id'"):
        fit(by("id"), table, clusters="id")

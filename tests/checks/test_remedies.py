"""For every flag: apply the remedy that its message gives, and the warning goes.

Each case yields a fit that warns, is sent the message, and yields the fit that follows its advice.
Where the remedy is another interval, the case asserts that this improves, and yields None.
"""

import re
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn import linear_model as lm
from sklearn.compose import make_column_transformer
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, TargetEncoder

from skboot import (
    BootstrapSE,
    MomentEstimator,
    ScoreEstimator,
    StatisticEstimator,
    StatsmodelsEstimator,
)
from skboot._checks.precision import check_precision
from tests.black_boxes import Curved, Deaf, Maximum, Meter, Plain, Unweighted
from tests.engines.test_probe import Cycling
from tests.support import classification, exact_logistic, regression
from tests.support import fit as precise_fit
from tests.wrapped.test_same_fit import TwoFaced

X, y = regression(400)
LABELS = classification(400)[1]
GROUPS = np.arange(400) // 4
MEAN = MomentEstimator(lambda X, y: X)
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def fit(*args, **settings):
    return precise_fit(*args, **{"rtol": 0.1, **settings})


def with_column(column):
    return np.column_stack([X, column])


def encoded(levels, encoder=None):
    encode = make_column_transformer(
        (encoder or OneHotEncoder(drop="first"), ["kind"]), remainder="passthrough"
    )
    return make_pipeline(encode, lm.LinearRegression()), pd.DataFrame(
        {"x": X[:, 0], "kind": levels}
    )


def number_after(words, message):
    return float(re.search(re.escape(words) + r"([\d.e+-]*\d)", message)[1])


class MeteredPlain(Meter, Plain):
    pass


@case
def not_identified():
    levels = np.resize(list("abc"), 400)
    assert "drop='first'" in (yield fit(*encoded(levels, OneHotEncoder()), y))
    yield fit(*encoded(levels), y)


@case
def single_unit():
    levels = np.r_[["A"], np.resize(list("bcd"), 399)]
    assert "merge that level" in (yield fit(*encoded(levels), y))
    yield fit(*encoded(np.r_[["b"], levels[1:]]), y)


@case
def few_units():
    levels = np.r_[["z"] * 3, np.resize(list("bcd"), 397)]
    assert "Merge rare levels" in (yield fit(*encoded(levels), y))
    yield fit(*encoded(np.r_[["d"] * 3, levels[3:]]), y)


@case
def outliers():
    values = np.exp(3 * X[:, :1])
    assert "take logs" in (yield fit(MEAN, values))
    yield fit(MEAN, np.log(values))


@case
def separation():
    assert "drop the levels or columns" in (
        yield fit(exact_logistic(), with_column(LABELS), LABELS)
    )
    yield fit(exact_logistic(), X, LABELS)


@case
def perfect_fit():
    assert "computed from the columns" in (yield fit(None, with_column(2 * y), y))
    yield fit(None, X, y)


@case
def index_order():
    table, target = pd.DataFrame(X), pd.Series(y)[::-1]
    assert "y.loc[X.index]" in (yield fit(None, table, target))
    yield fit(None, table, target.loc[table.index])


@case
def proportions():
    shares, trials = (1 + GROUPS % 9) / 10, {"sample_weight": np.full(400, 10)}
    assert "'sampling'" in (yield fit(None, X, shares, weight_type="frequency", **trials))
    yield fit(None, X, shares, weight_type="sampling", **trials)


@case
def groups_without_clusters():
    model = BootstrapSE(StatsmodelsEstimator(sm.GEE), n_resamples=3, random_state=0)
    assert "as clusters too" in (yield model.fit(X[:40], y[:40], groups=GROUPS[:40]))
    yield model.fit(X[:40], y[:40], groups=GROUPS[:40], clusters=GROUPS[:40])


@case
def similar_labels():
    typed = pd.Series([f"Firm {g}" if i % 2 else f"firm {g} " for i, g in enumerate(GROUPS)])
    typed[:4] = ["22.0", "22", "2\u00a0a", "2a"]
    remedy = ".map(lambda v: ''.join(str(v).lower().split()).removesuffix('.0'))"
    assert remedy in (yield fit(None, X, y, clusters=typed))
    tidy = typed.map(lambda v: "".join(str(v).lower().split()).removesuffix(".0"))
    yield fit(None, X, y, clusters=tidy)


@case
def suspect_column():
    ages = pd.Series(["n/a"] * 20 + [str(20 + i % 19) for i in range(380)])
    assert "pd.to_numeric(column, errors='coerce')" in (yield fit(*encoded(ages), y))
    yield fit(None, with_column(pd.to_numeric(ages, errors="coerce"))[20:], y[20:])


@case
def few_clusters():
    message = yield fit(None, X, y, clusters=GROUPS // 10, correction=None)
    assert "Leave correction and sampling at 'auto'" in message
    yield fit(None, X, y, clusters=GROUPS // 10)


@case
def lonely_stratum():
    assert "Merge" in (yield fit(None, X, y, strata=np.r_[2, np.arange(399) % 2]))
    yield fit(None, X, y, strata=np.r_[1, np.arange(399) % 2])


@case
def small_strata():
    assert "an estimator that takes weights" in (yield fit(Unweighted(), X, y, strata=GROUPS))
    yield fit(Plain(), X, y, strata=GROUPS, method="tb")


@case
def point_fit_short():
    scaled = (X + 2) * [1, 30, 0.01]
    message = yield fit(lm.LogisticRegression(C=np.inf, tol=0.03), scaled, LABELS)
    assert "Lower tol" in message
    yield fit(exact_logistic(), scaled, LABELS)


@case
def point_fit_unconverged():
    assert "Raise max_iter" in (yield fit(lm.LogisticRegression(max_iter=2), X, LABELS))
    yield fit(lm.LogisticRegression(max_iter=100), X, LABELS)


class IllConditioned(Cycling):
    """The tol that it can reach grows with the design's condition number."""

    def fit(self, X, y, sample_weight=None):
        self.finest_tol = 1e-6 * np.linalg.cond(X)
        return super().fit(X, y, sample_weight)


@case
def solver_stuck():
    assert "scale the columns" in (yield fit(IllConditioned(), X * [100, 1, 1], y))
    yield fit(IllConditioned(), stats.zscore(X * [100, 1, 1]), y)


@case
def lost_rank():
    assert "Standardise" in (yield fit(lm.LinearRegression(tol=1e-6), X * [1e7, 1, 1], y))
    yield fit(lm.LinearRegression(tol=1e-6), stats.zscore(X * [1e7, 1, 1]), y)


@case
def l1_penalty():
    lasso = fit(lm.Lasso(0.1), X[:200], y[:200])
    assert "without a penalty, on other rows" in (yield lasso)
    yield fit(None, X[200:, lasso.coef_ != 0], y[200:])


@case
def no_movement():
    assert "remove that" in (yield fit(lm.LinearRegression(positive=True), X * [1, 1, -1], y))
    yield fit(lm.LinearRegression(), X * [1, 1, -1], y)


@case
def weights_ignored():
    assert "honours weights" in (yield fit(Deaf(), X, y, sample_weight=1 + GROUPS))
    yield fit(Plain(), X, y, sample_weight=1 + GROUPS)


@case
def counts_not_rows():
    model, counts = lm.RidgeClassifier(class_weight="balanced"), 3 - 2 * LABELS
    message = yield fit(model, X, LABELS, sample_weight=counts, weight_type="frequency")
    assert "Repeat the rows yourself" in message
    yield fit(model, X.repeat(counts, axis=0), LABELS.repeat(counts))


@case
def refit_differs():
    pipeline = make_pipeline(TwoFaced(), lm.LinearRegression())
    assert "preprocessing='refit'" in (yield fit(pipeline, X, y))
    yield fit(pipeline, X, y, preprocessing="refit")


@case
def target_encoding():
    levels = np.resize(list("abc"), 400)
    assert "one-hot" in (yield fit(*encoded(levels, TargetEncoder()), y))
    yield fit(*encoded(levels), y)


class Biased:
    def fit(self, X, y=None, sample_weight=None):
        self.coef_ = np.average(X, axis=0, weights=sample_weight) + 300 / len(X)
        return self


@case
def averaging_bias():
    rows = regression(60_000)[0]
    assert "in memory" in (yield fit(Biased(), da.from_array(rows, chunks=20_000)))
    yield fit(Biased(), rows)


@case
def no_jackknife():
    settings = {"correction": "jackknife", "clusters": GROUPS}
    message = yield fit(MeteredPlain(), X, y, time_budget=0.3, **settings)
    yield fit(MeteredPlain(), X, y, time_budget=number_after("about ", message), **settings)


@case
def small_budget():
    message = yield fit(MeteredPlain(), X, y, time_budget=0.05, rtol=0.03)
    yield fit(MeteredPlain(), X, y, time_budget=number_after("about ", message), rtol=0.03)


class Spiky:
    def fit(self, X, y=None):
        t = np.sqrt(len(X)) * X.mean(axis=0)
        self.coef_ = t + 30 * np.sign(t) * (np.abs(t) > 2.7)
        return self


@case
def imprecise():
    """It is the last check, so the test switches off those that would name the cause."""
    rows = stats.zscore(X[:, :1])
    first = fit(Spiky(), rows, n_resamples=1000)
    count = int(number_after("plan_.params and n_resamples=", (yield first)))
    second = fit(Spiky(), rows, **first.plan_.params | {"n_resamples": count})
    assert second.mc_error_ < first.mc_error_
    yield None


@case
def slow_read():
    rows, target = (da.from_array(values, chunks=20_000) for values in regression(40_000))
    BootstrapSE._clock = staticmethod(iter(np.arange(0, 1e3, 1e-3)).__next__)  # undone by `meter`
    message = yield fit(None, rows, target, time_budget=5e-4)
    yield fit(None, rows, target, time_budget=number_after("at least ", message))


@case
def replicate_trouble():
    rare, labels = np.arange(400) < 12, np.r_[1, 1, np.zeros(10), LABELS[12:]]
    assert "Merge or drop" in (yield fit(exact_logistic(), with_column(rare), labels))
    yield fit(exact_logistic(), with_column(np.arange(400) < 100), labels)


@case
def heavy_tails():
    """The percentile interval of 1 / m is the inverse of m's own, which is exact."""
    rows = stats.zscore(X[:, :1]) + 0.15
    model = fit(MomentEstimator(lambda X, y: X, lambda m: 1 / m), rows, n_resamples=20_000)
    assert "method='percentile'" in (yield model)
    exact = 1 / (0.15 + np.array([1.96, -1.96]) / 20)
    plain, percentile = (model.conf_int(method=m)[0] - exact for m in ("normal", "percentile"))
    assert np.abs(percentile).max() < np.abs(plain).max() / 5
    yield None


@case
def two_modes():
    def axis(X, y):
        first = np.linalg.eigh(np.cov(X.T))[1][:, -1]
        return first * np.sign(first[np.abs(first).argmax()])

    rows = stats.zscore(np.outer(X[:, 0], [1, -1]) + 0.5 * X[:, 1:])
    assert "free of signs" in (yield fit(StatisticEstimator(axis), rows))
    yield fit(StatisticEstimator(lambda X, y: axis(X, y) ** 2), rows)


@case
def ties():
    """A median of whole numbers is 5 or 6, and only the percentile interval says so."""
    rows = np.repeat([4.0, 5, 6, 7], [100, 105, 95, 100])[:, None]
    model = fit(StatisticEstimator(lambda X, y: np.median(X)), rows, n_resamples=400)
    assert "method='percentile'" in (yield model)
    assert model.conf_int()[0, 0] < 4.5
    assert np.allclose(model.conf_int(method="percentile"), [5, 6], atol=0.01)
    yield None


@case
def off_centre():
    def predictions(X, y):
        folds = KFold(2, shuffle=True, random_state=0)
        return cross_val_predict(KNeighborsRegressor(1), X, y, cv=folds)

    leaky = StatisticEstimator(lambda X, y: np.mean((y - predictions(X, y)) ** 2))
    assert "ScoreEstimator(models, cv=5)" in (yield fit(leaky, X, y, n_resamples=100))
    yield fit(ScoreEstimator(KNeighborsRegressor(20), "neg_mean_squared_error", cv=5), X, y)


@case
def small_subsample():
    rows, target = regression(20_000, 20)
    message = yield fit(None, rows, target, subsample_size=100)
    yield fit(None, rows, target, subsample_size=int(number_after("subsample_size=", message)))


@case
def thinned_rows():
    (rows, target), clusters = regression(60_000, 2), np.arange(60_000) % 300
    thinned = {"method": "tb", "sampling": "leverage", "n_resamples": 50}
    assert "method='blb'" in (yield fit(Curved(), rows, target, clusters=clusters, **thinned))
    yield fit(Curved(), rows, target, clusters=clusters, method="blb", rtol=0.2)


@case
def invalid_scheme():
    assert "method='sb'" in (yield fit(Deaf(), *regression(2000), method="blb"))
    yield fit(Deaf(), *regression(2000), method="sb")


@case
def wrong_rate():
    rows = np.random.default_rng(0).random((100_000, 1))
    message = yield fit(Maximum(), rows, method="sb", subsample_size=2000, n_subsamples=400)
    assert "method='tb' without subsample_size and n_subsamples" in message
    yield fit(Maximum(), rows, method="tb", n_resamples=40)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("flag", CASES)
def test_the_remedy_works(flag, meter, monkeypatch):
    if flag == "imprecise":
        monkeypatch.setattr("skboot._checks.table.CHECKS", [check_precision])
    steps = CASES[flag]()
    before = next(steps).diagnostics_
    assert flag in before.flags, before.warnings
    after = steps.send(before.warnings[before.flags.index(flag)])
    assert after is None or flag not in after.diagnostics_.flags, after.diagnostics_.warnings


def test_every_flag_has_a_case():
    page = (Path(__file__).parents[2] / "docs/warnings.md").read_text("utf-8")
    assert set(re.findall(r"^### `(\w+)`$", page, re.M)) == set(CASES)


def test_advice_stays_within_what_can_be_run(meter):
    with pytest.warns(UserWarning, match="No practical budget"):
        fit(MeteredPlain(), X, y, time_budget=0.5, rtol=1e-6)
    model = fit(None, X, y)
    with pytest.warns(UserWarning, match=r"noisy\. Use a larger alpha"):
        model.conf_int(1e-6, "percentile")
    with pytest.warns(UserWarning, match="Fit with at least 2,000 replicates"):
        model.conf_int(0.01, "percentile")
    assert fit(None, X, y, n_resamples=2000).conf_int(0.01, "percentile").shape == (4, 2)

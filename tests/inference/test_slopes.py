"""Slopes and contrasts through pipelines, against derivatives that are known analytically."""

import datetime
from dataclasses import dataclass
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline

from skboot import BootstrapWarning
from tests.support import SIGMAS, SKLEARN, fit, regression

N_ROWS = 600
reads_polars = pytest.mark.skipif(SKLEARN < (1, 7), reason="it can't read today's polars")


def quick(estimator, X, y, **arguments):
    return fit(estimator, X, y, method="tb", n_resamples=40, correction=None, **arguments)


def function(f):
    return pre.FunctionTransformer(f)


@dataclass(frozen=True)
class Piece:
    """`slope(fitted step, x)` gives the derivative (rows, features) of what `make(x)` gives."""

    make: object
    slope: object
    is_for_positive: bool = False


def spline_slope(step, x):
    return step.bsplines_[0](x[:, 0], nu=1)


def between_values(x, share):
    """A threshold that no row lies on."""
    levels = np.unique(x)
    return levels[int(share * (levels.size - 1)) :][:2].mean()


def clipping(x):
    return pre.FunctionTransformer(
        np.clip, kw_args={"a_min": x.min(), "a_max": between_values(x, 0.7)}
    )


PIECES = {
    "itself": Piece(lambda x: function(None), lambda step, x: np.ones_like(x)),
    "log": Piece(lambda x: function(np.log), lambda step, x: 1 / x, True),
    "log1p": Piece(
        lambda x: function(lambda v: np.log1p(abs(v))),
        lambda step, x: np.where(x < 0, -1, 1) / (1 + abs(x)),
    ),
    "root": Piece(lambda x: function(np.sqrt), lambda step, x: 0.5 / np.sqrt(x), True),
    "reciprocal": Piece(lambda x: function(lambda v: 1 / v), lambda step, x: -1 / x**2, True),
    "arcsinh": Piece(lambda x: function(np.arcsinh), lambda step, x: 1 / np.hypot(1, x)),
    "cubic": Piece(
        lambda x: pre.PolynomialFeatures(3, include_bias=False),
        lambda step, x: np.hstack([np.ones_like(x), 2 * x, 3 * x**2]),
    ),
    "spline": Piece(lambda x: pre.SplineTransformer(4), spline_slope),
    "strict spline": Piece(lambda x: pre.SplineTransformer(3, extrapolation="error"), spline_slope),
    "clip": Piece(clipping, lambda step, x: 1.0 * (x < step.kw_args["a_max"])),
    "min-max": Piece(lambda x: pre.MinMaxScaler(clip=True), lambda step, x: step.scale_ + 0 * x),
}
JUMPS = {
    "bins": lambda x: pre.KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform"),
    "at a value": lambda x: function(lambda v: 1.0 * (v > np.sort(x)[x.size // 2])),
    "lowest": lambda x: function(lambda v: 1.0 * (v == x.min())),
}
COLUMNS = {
    "normal": lambda rng: rng.normal(size=N_ROWS),
    "skewed": lambda rng: np.exp(3 * rng.normal(size=N_ROWS)),
    "zeros": lambda rng: np.exp(2 * rng.normal(size=N_ROWS)) * (rng.random(N_ROWS) > 0.3),
    "heaped": lambda rng: np.ceil(rng.exponential(4, N_ROWS)) * 5,
    "counts": lambda rng: rng.poisson(6, N_ROWS),
    "years": lambda rng: rng.integers(1990, 2020, N_ROWS),
}


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    column=st.sampled_from(list(COLUMNS)),
    exponent=st.sampled_from([0, 0, -9, -3, 4, 10]),
    names=st.lists(st.sampled_from(list(PIECES)), min_size=1, max_size=3, unique=True),
    jumps=st.lists(st.sampled_from(list(JUMPS)), max_size=2, unique=True),
    has_gaps=st.booleans(),
    interacts=st.booleans(),
    is_logistic=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_slopes_match_the_analytic_ones(
    column, exponent, names, jumps, has_gaps, interacts, is_logistic, seed
):
    """Every row is its own group, so each row's slope is checked, and not only their mean."""
    rng = np.random.default_rng(seed)
    x = COLUMNS[column](rng) * 10**exponent
    names = [n for n in names if x.min() > 0 or not PIECES[n].is_for_positive] or ["itself"]
    raw = np.where((rng.random(N_ROWS) < 0.1) & (x > x.min()) & (x < x.max()), np.nan, x)
    X = pd.DataFrame({"x": raw if has_gaps else x, "code": 3 * rng.integers(3, size=N_ROWS)})
    branches = [(name, PIECES[name].make(x), [0]) for name in names]
    branches += [(name, JUMPS[name](x), [0]) for name in jumps]
    encoder = pre.OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False)
    features = ColumnTransformer([*branches, ("code", encoder, [1])])
    with_products = function(lambda F: np.hstack([F, F[:, :-2] * F[:, -1:]]) if interacts else F)
    last = LogisticRegression(C=0.05) if is_logistic else Ridge(30)
    steps = SimpleImputer(strategy="median"), features, with_products, pre.StandardScaler(), last
    y = pd.Series(x).rank(pct=True) + X["code"] / 9 + rng.normal(size=N_ROWS)
    model = quick(make_pipeline(*steps), X, y > 1 if is_logistic else y)
    frame = model.marginal_effects(X.assign(row=np.arange(N_ROWS)), by="row")

    fitted, values = model.estimator_, x[:, None].astype(float)
    encoded = fitted[:2].transform(X)
    moving = np.zeros_like(encoded)
    for name in names:
        slope = PIECES[name].slope(fitted[1].named_transformers_[name], values)
        moving[:, fitted[1].output_indices_[name]] = slope
    if interacts:
        moving = np.hstack([moving, moving[:, :-2] * encoded[:, -1:]])
    terms = moving / fitted[3].scale_ * np.ravel(model.coef_)
    if is_logistic:
        terms *= model.predict_proba(X).prod(axis=1, keepdims=True)
    is_known = X["x"].notna().to_numpy()
    found, expected = frame["coef"].xs("x", level=1).to_numpy()[is_known], terms[is_known]
    sizes = np.abs(expected).sum(axis=1)
    assert (np.abs(found - expected.sum(axis=1)) <= 1e-3 * sizes + 1e-6 * sizes.mean()).all()
    assert abs(found.mean() - expected.sum(axis=1).mean()) <= 1e-3 * sizes.mean()

    predict = (lambda rows: model.predict_proba(rows)[:, 1]) if is_logistic else model.predict
    contrast = predict(X.assign(code=6)) - predict(X.assign(code=0))
    assert_allclose(frame["coef"].xs("code[6]", level=1), contrast, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("elasticity", [False, True])
@pytest.mark.parametrize("kind", ["logistic", "log of y"])
def test_errors_are_those_of_the_analytic_effect(kind, elasticity):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.exp(rng.normal(size=2000)), "z": rng.normal(size=2000)})
    x, z, noise = X["x"], X["z"], rng.logistic(size=2000)
    logs = make_column_transformer((function(np.log), ["x"]), remainder="passthrough")
    last = TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp)
    y = np.exp(np.log(x) / 2 + z / 3 + noise / 4)
    if kind == "logistic":
        last, y = LogisticRegression(), np.log(x) + z > noise
    model = quick(make_pipeline(logs, last), X, y)

    def effect(params):
        a, b, c = params
        predictor = a + b * np.log(x) + c * z
        mean = expit(predictor) if kind == "logistic" else np.exp(predictor)
        slope = mean * (1 - mean * (kind == "logistic")) * b / x
        return np.mean(slope * x / mean if elasticity else slope)

    found = model.marginal_effects(X, elasticity=elasticity).loc["x"]
    assert_allclose(found.iloc[:2], model.derive(effect).iloc[0, :2], rtol=1e-4)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_shortcut_without_transformers_matches_the_steps(is_sparse):
    X, y = regression(900)
    labels = np.digitize(y, [0, 2])
    bare = quick(LogisticRegression(), X, labels)
    step = function(sparse.csr_array if is_sparse else None)
    wrapped = quick(make_pipeline(step, LogisticRegression()), X, labels)
    pd.testing.assert_frame_equal(bare.marginal_effects(X), wrapped.marginal_effects(X), rtol=1e-4)


def test_a_rare_code_and_bins_of_a_rare_group_are_found():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"flag": 0, "size": rng.integers(4, size=20_000), "x": rng.normal(size=20_000)}
    )
    X.loc[1:39, "flag"] = 1  # between the rows that are tried first
    encoder = pre.OneHotEncoder(drop="first", handle_unknown="ignore")
    both = function(lambda t: 1.0 * ((t[["size"]] > 1.5) & (t[["flag"]].to_numpy() > 0.5)))
    steps = make_column_transformer(
        (encoder, ["flag"]), (both, ["size", "flag"]), ("passthrough", ["x"])
    )
    model = quick(
        make_pipeline(steps, LinearRegression()), X, X.sum(axis=1) + rng.normal(size=20_000)
    )
    frame, (flag, large, x) = model.marginal_effects(X), model.coef_
    of_size = large * X["flag"].mean()
    expected = {"flag[1]": flag + large * (X["size"] > 1).mean(), "size[2]": of_size}
    expected |= {"size[3]": of_size, "x": x}
    assert frame["coef"].to_dict() == pytest.approx(expected)


def test_a_root_at_zero_has_no_slope_and_spares_the_rest():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"count": rng.poisson(2, 500), "x": rng.normal(size=500)})
    roots = make_column_transformer((function(np.sqrt), ["count"]), remainder="passthrough")
    model = quick(make_pipeline(roots, LinearRegression()), X, X.sum(axis=1) + rng.normal(size=500))
    with pytest.warns(
        BootstrapWarning, match="'count' is NaN, because it has no finite slope at 0"
    ):
        assert_allclose(model.marginal_effects(X)["coef"], [np.nan, model.coef_[1]])
    positive = X["count"][X["count"] > 0]
    frame = model.marginal_effects(X, X["count"] > 0)
    assert_allclose(frame["coef"].iloc[0], model.coef_[0] * np.mean(0.5 / np.sqrt(positive)), 1e-6)


START = pd.Timestamp("2020-01-01")
ROUNDED = {  # the features of a column x, and their slopes
    "float32": (lambda x: [np.log(x.astype("f4")), x.astype("f4") / 7], lambda x: [1 / x, 1 / 7]),
    "six digits": (lambda x: [np.log(x).round(6)], lambda x: [1 / x]),
    "integer and square": (lambda x: [x.astype(int), x**2], lambda x: [1, 2 * x]),
    "round and log": (lambda x: [x.round(), np.log(x), x // 20], lambda x: [1, 1 / x, 0]),
    "days and weekday": (
        lambda d: [(d - START).dt.days, d.dt.day_of_week, d.dt.day, d.dt.day_of_year],
        lambda x: [1, 0, 0, 0],
    ),
    "days twice": (
        lambda d: [(d - START) / pd.Timedelta("1D"), (d - START).dt.days ** 2],
        lambda x: [1, 2 * x],
    ),
    "days as seconds": (
        lambda d: [d.astype("M8[ns]").astype("int64") // 10**9 / 86400],
        lambda x: [1],
    ),
}


@pytest.mark.filterwarnings("ignore:The data don't identify")
@pytest.mark.parametrize("n_rows", [1, 400])
@pytest.mark.parametrize("name", ROUNDED)
def test_rounding_does_not_hide_a_slope(name, n_rows):
    rng, (features, slopes) = np.random.default_rng(0), ROUNDED[name]
    x = rng.integers(18, 1000 if "days" in name else 80, 400)
    X = pd.DataFrame({"x": START + pd.to_timedelta(x, "D") if "days" in name else x})
    step = function(lambda X: np.column_stack(features(X["x"])).astype(float))
    model = quick(make_pipeline(step, Ridge()), X, x / 10 + rng.normal(size=400))
    expected = model.coef_ @ [np.mean(slope) for slope in slopes(x[:n_rows])]
    assert_allclose(model.marginal_effects(X[:n_rows]).loc["x", "coef"], expected, rtol=1e-3)


def test_coarse_rounding_of_fractions_is_loud():
    X, y = regression(500, 1)
    model = quick(make_pipeline(function(lambda X: np.c_[X.round(1), np.tanh(X)]), Ridge()), X, y)
    with pytest.warns(BootstrapWarning, match="'x0' is NaN, because the pipeline rounds it"):
        assert model.marginal_effects(X)["coef"].isna().all()


def test_a_code_for_gaps_is_skipped():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(500) < 0.2, -1, rng.integers(30, size=500))
    steps = SimpleImputer(missing_values=-1), function(np.log1p), LinearRegression()
    model = quick(make_pipeline(*steps), x[:, None], x + rng.normal(size=500))
    expected = model.coef_ * np.mean(1 / (1 + x[x >= 0]))
    assert_allclose(model.marginal_effects(x[:, None])["coef"], expected, rtol=1e-5)


def test_a_cap_gives_the_same_slopes_whichever_rows_are_passed():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"years": rng.integers(19, size=500)})
    capped = function(lambda X: X.clip(upper=16))
    model = quick(make_pipeline(capped, LinearRegression()), X, X["years"] + rng.normal(size=500))
    for rows in (X, X.query("years <= 16"), X.query("years > 16")):
        frame = model.marginal_effects(rows, at={"years": [10, 16, 17]})
        assert_allclose(frame["coef"], model.coef_ * [1, 0.5, 0])
    assert model.marginal_effects(X.query("years > 16")).iloc[0, :2].tolist() == [0, 0]
    with pytest.warns(BootstrapWarning, match="fitted range of 'years'"):
        model.mean_predictions(X, at={"years": 100})


@pytest.mark.filterwarnings("ignore:.*quantile_method")
def test_a_single_row_keeps_every_column():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"k": rng.poisson(2, 500), "age": rng.integers(20, 60, 500)})
    X = X.assign(d=rng.integers(2, size=500), x=rng.normal(size=500), s=np.resize(["a", "b"], 500))
    steps = make_column_transformer(
        ("passthrough", ["k", "d"]),
        (pre.Binarizer(), ["k", "x"]),
        (pre.Binarizer(threshold=57), ["age"]),
        (function(lambda t: 1.0 * (t == "b")), ["s"]),
    )
    model = quick(make_pipeline(steps, LinearRegression()), X, rng.normal(size=500))
    with pytest.warns(BootstrapWarning, match="'x' is NaN, because .* only one of its values"):
        frame = model.marginal_effects(X.query("k == 0 and d == 1")[:1], discrete="d")
    k, d, _, _, old, b = model.coef_
    expected = {"k": k, "age[58]": old, "age[59]": old, "d[1]": d, "x": np.nan, "s[b]": b}
    assert frame["coef"].to_dict() == pytest.approx(expected, nan_ok=True)


def test_many_jumps_give_contrasts():
    age = np.random.default_rng(0).integers(20, 90, (3000, 1))
    model = quick(
        make_pipeline(pre.QuantileTransformer(n_quantiles=100), Ridge()),
        age,
        age[:, 0] % 97 + np.arange(3000) % 7,
    )
    expected = np.diff(model.predict([[20], [60]]))
    assert_allclose(model.marginal_effects(age).loc["x0[60]", "coef"], expected)


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
def test_a_bias_column_under_a_penalty_leaves_the_effects_their_errors():
    X, y = regression(1000, 2)
    X, y = np.exp(X / 2), np.rint(np.exp(y / 3))
    frames = [
        quick(
            make_pipeline(pre.PolynomialFeatures(3, include_bias=has), PoissonRegressor()), X, y
        ).marginal_effects(X)
        for has in (True, False)
    ]
    assert_allclose(frames[0]["std_err"], frames[1]["std_err"], rtol=SIGMAS * np.sqrt(1 / 40))


def test_an_unseen_level_is_no_base():
    X = pd.DataFrame({"side": np.resize(["east", "west"], 200)})
    encoder = pre.OneHotEncoder(handle_unknown="ignore")
    model = quick(make_pipeline(encoder, LinearRegression(fit_intercept=False)), X, np.arange(200))
    with pytest.warns(BootstrapWarning, match="didn't see: 'East'"):
        frame = model.marginal_effects(pd.DataFrame({"side": ["East", "east", "west"]}))
    assert frame["coef"].to_dict() == pytest.approx({"side[west]": 1})


def test_a_step_that_reads_other_rows_is_refused():
    X, y = regression(500, 1)
    model = quick(make_pipeline(function(lambda X: X / X.max()), LinearRegression()), X, y)
    with pytest.raises(ValueError, match="other rows"):
        model.marginal_effects(X)


def as_times(table):
    column = table["date"].to_pandas() if isinstance(table, pl.DataFrame) else table["date"]
    return pd.to_datetime(column.astype(object), utc=True).dt.tz_localize(None)


def trend(table):
    return ((as_times(table) - pd.Timestamp("2023-01-01")) / pd.Timedelta(days=1)).to_frame()


def whole_days(table):
    return np.floor(trend(table))


def seasons(table):
    times = as_times(table)
    return np.column_stack(
        [times.dt.day_of_week == 2, times.dt.day_of_week > 4, times.dt.month == 3]
    )


DATE_TYPES = {
    "seconds": lambda dates: dates.astype("datetime64[s]"),
    "zoned": lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "objects": lambda dates: dates.dt.date,
    "arrow": lambda dates: dates.astype("timestamp[us][pyarrow]"),
    "arrow days": lambda dates: dates.dt.date.astype("date32[pyarrow]"),
    "polars": lambda dates: pl.Series(dates).dt.replace_time_zone("UTC"),
    "polars days": lambda dates: pl.Series(dates).cast(pl.Date),
}


@pytest.mark.parametrize("days", [trend, whole_days])
@pytest.mark.parametrize("kind", DATE_TYPES)
def test_dates_get_a_slope_per_day(kind, days):
    rng = np.random.default_rng(0)
    day = rng.integers(700, size=300)
    dates = DATE_TYPES[kind](pd.Series(pd.Timestamp("2023-01-01") + pd.to_timedelta(day, "D")))
    X = (pl.DataFrame if "polars" in kind else pd.DataFrame)({"date": dates})
    features = function(lambda t: np.hstack([days(t), days(t) ** 2 / 1000, seasons(t)]))
    model = quick(make_pipeline(features, LinearRegression()), X, day / 100 + rng.normal(size=300))
    frame, (linear, square) = model.marginal_effects(X), model.coef_[:2]
    assert_allclose(frame.loc["date", "coef"], linear + square * day.mean() / 500, rtol=1e-3)
    later = model.mean_predictions(X, at={"date": [datetime.date(2023, 4, 1), "2023-04-08"]})
    if kind != "zoned":  # whose midnight of 1 April is still in March in UTC
        assert_allclose(np.diff(later["coef"]), 7 * linear + square * (97**2 - 90**2) / 1000)


NUMBER_TYPES = {
    "int8": lambda x: pd.DataFrame({"x": x.astype(np.int8)}),
    "nullable": lambda x: pd.DataFrame({"x": pd.array(x, "Int64")}),
    "arrow": lambda x: pd.DataFrame({"x": pd.array(x, "float32[pyarrow]")}),
    "decimal": lambda x: pd.DataFrame({"x": [Decimal(int(v)) for v in x]}),
    "repeated index": lambda x: pd.DataFrame({"x": x}, index=x % 2),
    "list": lambda x: x[:, None].tolist(),
    "objects": lambda x: x[:, None].astype(object),
    "polars": lambda x: pl.DataFrame({"x": x}).cast(pl.Float32),
    "polars decimal": lambda x: pl.DataFrame({"x": x}).cast(pl.Decimal(9, 2)),
}


@pytest.mark.parametrize("kind", NUMBER_TYPES)
def test_every_type_of_number_gets_its_slope(kind):
    rng = np.random.default_rng(0)
    x = rng.integers(1, 30, 300)
    X, steps = NUMBER_TYPES[kind](x), [pre.MaxAbsScaler(), function(np.log), LinearRegression()]
    model = quick(make_pipeline(*steps), X, np.log(x) + rng.normal(size=300))
    assert_allclose(model.marginal_effects(X)["coef"], model.coef_ * np.mean(1 / x), rtol=1e-5)
    assert_allclose(model.marginal_effects(X, at={0: 2.5})["coef"], model.coef_ / 2.5, rtol=1e-5)


DOSES = ["low", "mid", "high"]


@reads_polars
@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.parametrize("container", ["pandas", "dask", "polars", "lazy"])
def test_the_base_level_is_the_same_in_every_container(container, is_declared):
    rng = np.random.default_rng(0)
    k = np.r_[1, rng.integers(3, size=999)]
    table = pd.DataFrame({"dose": np.array(DOSES)[k], "y": k + rng.normal(size=1000)})
    means = table.groupby("dose")["y"].mean()
    if container in ("pandas", "dask"):
        table = table.astype({"dose": pd.CategoricalDtype(DOSES)}) if is_declared else table
        table = dd.from_pandas(table, 3) if container == "dask" else table
    else:
        table = pl.from_pandas(table).cast(
            {"dose": pl.Enum(DOSES) if is_declared else pl.Categorical}
        )
        table = table.lazy() if container == "lazy" else table
    encode = make_column_transformer((pre.OneHotEncoder(drop="first"), ["dose"]))
    model = fit(make_pipeline(encode, LinearRegression()), table, "y", rtol=0.1)
    base, *others = DOSES if is_declared else sorted(DOSES)
    for rows in (table, table.head(1)):
        frame = model.marginal_effects(rows)
        assert frame.attrs["base_levels"] == {"dose": base}
        assert list(frame.index) == [f"dose[{level}]" for level in others]
        assert_allclose(frame["coef"], means[others] - means[base])


@reads_polars
@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_odd_columns_that_the_pipeline_drops_do_no_harm(container):
    X, y = regression(300, 1)
    odd = {"tags": [[i, 2] for i in range(300)], "time": [datetime.time(3)] * 300}
    odd |= {"record": [{"a": i % 2} for i in range(300)], "empty": [None] * 300}
    table = container({"x": X[:, 0], **odd})
    model = quick(make_pipeline(make_column_transformer(("passthrough", ["x"])), Ridge()), table, y)
    assert model.marginal_effects(table)["coef"].to_dict() == pytest.approx({"x": model.coef_[0]})

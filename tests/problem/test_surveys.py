"""Replicate weights and finite populations, against R's survey and plain refits."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, Lasso, LinearRegression, PoissonRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from skboot import (
    BootstrapSE,
    MomentEstimator,
    ScoreEstimator,
    StatisticEstimator,
    StatsmodelsEstimator,
    TwoStageLeastSquares,
)
from skboot._problem.on_disk import gathering
from tests.problem.survey_data import replicate_weights, survey
from tests.support import assert_matches, errors, exact_logistic, params_of

TABLE = survey()
X = TABLE[["x", "z"]]
# From survey 4.1.1: the degrees of freedom, and the SEs of the mean of y, of the ratio of y to x,
# and of a linear and a logistic model. R's glm refuses the negative weights of "sdr".
IN_R = {
    "brr": (
        15,
        [
            0.0475954696,
            0.161309305,
            0.0468452265,
            0.0670451037,
            0.0687121507,
            0.300425702,
            0.349642718,
            0.472456125,
        ],
    ),
    "fay": (
        15,
        [
            0.0476936164,
            0.160443521,
            0.0463106402,
            0.0684507131,
            0.0677367397,
            0.30647736,
            0.352784147,
            0.472241908,
        ],
    ),
    "jk1": (
        29,
        [
            0.0476328173,
            0.145408763,
            0.0671264756,
            0.0798571266,
            0.0633646261,
            0.275112298,
            0.325684819,
            0.434519596,
        ],
    ),
    "jk2": (
        14,
        [
            0.0478971135,
            0.160022387,
            0.0454123276,
            0.0701269084,
            0.067002286,
            0.314784613,
            0.359022877,
            0.476418317,
        ],
    ),
    "sdr": (29, [0.0678519158, 0.250934811, 0.0875234859, 0.105055835, 0.119417193]),
    "bootstrap": (
        19,
        [
            0.0506946469,
            0.190071132,
            0.0724322686,
            0.0876526246,
            0.0801866263,
            0.307722982,
            0.297936723,
            0.486501942,
        ],
    ),
    "rows": (
        599,
        [
            0.0232762059,
            0.0833601473,
            0.0347504635,
            0.0501548731,
            0.0511848104,
            0.176142707,
            0.211778813,
            0.222018094,
        ],
    ),
    "strata": (
        597,
        [
            0.0217139651,
            0.0787743427,
            0.0333443246,
            0.0456383369,
            0.049806323,
            0.178061467,
            0.200474214,
            0.220212247,
        ],
    ),
    "clusters": (
        29,
        [
            0.0301488149,
            0.0920023679,
            0.0423390766,
            0.0502180399,
            0.0397483941,
            0.172372999,
            0.204109437,
            0.27243883,
        ],
    ),
    "both": (
        27,
        [
            0.0286302631,
            0.0953242216,
            0.039886115,
            0.0482175245,
            0.0459852746,
            0.181685842,
            0.215512124,
            0.30935371,
        ],
    ),
}
RATIO = MomentEstimator(
    lambda X, y: np.column_stack([y, np.asarray(X)[:, 0]]), lambda m: [m[0], m[0] / m[1]]
)
MODELS = [(RATIO, "y"), (LinearRegression(), "y"), (exact_logistic(), "event")]


def fit(estimator, X, y, scale=None, settings=(), **design):
    model = BootstrapSE(estimator, replicate_scale=scale, random_state=0, time_budget=None)
    return model.set_params(**dict(settings)).fit(X, y, **{"sample_weight": TABLE["w"], **design})


def with_weights(kind):
    weights = replicate_weights(TABLE, kind)
    names = [f"w{number}" for number in range(weights.shape[1])]
    return TABLE.assign(**dict(zip(names, weights.T, strict=True))), names


@pytest.mark.parametrize("kind", ["brr", "fay", "jk1", "jk2", "sdr", "bootstrap"])
def test_each_kind_of_weights_agrees_with_r(kind):
    weights, (freedom, expected) = replicate_weights(TABLE, kind), IN_R[kind]
    fits = [fit(m, X, TABLE[y], kind, replicate_weights=weights) for m, y in MODELS]
    assert_allclose(np.concatenate(list(map(errors, fits)))[: len(expected)], expected, rtol=1e-6)
    for model in fits:
        assert (model.params_df_ == freedom).all()
        assert not model.mc_error_.any()
        assert_allclose(
            np.sqrt(((model.replicates_ - model.params_) ** 2).mean(axis=0)), errors(model)
        )


@settings(max_examples=20)
@given(
    st.sampled_from(
        [
            (Ridge(500), "y"),
            (LinearRegression(fit_intercept=False), ["y", "event"]),
            (Lasso(0.02, tol=1e-12), "y"),
            (PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12), "y"),
            (exact_logistic(C=1e-3), "event"),
            (exact_logistic(C=1e-3, class_weight="balanced"), "event"),
            (exact_logistic(), "site"),
            (TwoStageLeastSquares([0], [1]), "y"),
            (StatsmodelsEstimator(sm.WLS), "y"),
        ]
    ),
    st.sampled_from(["auto", "refit"]),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
def test_replicates_are_plain_refits(case, engine, seed):
    (estimator, y), rng = case, np.random.default_rng(seed)
    # Before 1.7, "balanced" counts rows of weight zero too, so these refits are no reference.
    assume("balanced" not in repr(estimator) or not sklearn.__version__.startswith("1.6"))
    full = TABLE["w"].to_numpy() * (rng.random(600) < 0.9)
    weights, scales = full[:, None] * rng.poisson(size=(600, 4)), rng.random(4)
    design = {"sample_weight": full, "replicate_weights": weights}
    model = fit(estimator, X, TABLE[y], scales, {"engine": engine}, **design)
    first, *refits = (
        params_of(clone(estimator).fit(X, TABLE[y], sample_weight=w)) for w in (full, *weights.T)
    )
    expected = np.sqrt(scales @ (refits - first) ** 2)
    assert_allclose(errors(model), expected[expected > 0], rtol=1e-5)


def test_negative_weights_need_the_batched_engine():
    weights = replicate_weights(TABLE, "sdr")
    design, refits = sm.add_constant(X).to_numpy(), []
    for own in (TABLE["w"].to_numpy(), *weights.T):
        params = np.zeros(3)
        for _ in range(20):
            chances = 1 / (1 + np.exp(-design @ params))
            hessian = design.T * own * chances * (1 - chances) @ design
            params = params + np.linalg.solve(
                hessian, design.T @ (own * (TABLE["event"] - chances))
            )
        refits.append(params)
    model = fit(exact_logistic(), X, TABLE["event"], "sdr", replicate_weights=weights)
    assert_allclose(
        errors(model), np.linalg.norm(refits[1:] - refits[0], axis=0) / 8**0.5, rtol=1e-6
    )
    with pytest.raises(ValueError, match="negative"):
        fit(HuberRegressor(), X, TABLE["y"], "sdr", replicate_weights=weights)


@pytest.mark.parametrize(
    "reader",
    [
        pl.from_pandas,
        lambda table: pl.from_pandas(table).lazy(),
        lambda table: dd.from_pandas(table, 3),
    ],
)
def test_names_with_a_formula_in_memory_and_on_disk(reader, monkeypatch):
    monkeypatch.setattr(gathering, "MOST_ROWS_READ_WHOLE", 0)
    table, names = with_weights("fay")
    table.loc[600] = table.loc[0].replace({table["y"][0]: np.nan})
    design = {"sample_weight": "w", "replicate_weights": names}
    model = fit(None, reader(table), "y ~ x + z", "fay", **design)
    assert_allclose(errors(model), IN_R["fay"][1][2:5], rtol=1e-6)
    moments = fit(RATIO, reader(table[["x", "y", "w", *names]][:600]), "y", "fay", **design)
    assert_allclose(errors(moments), IN_R["fay"][1][:2], rtol=1e-6)


def test_tables_tests_effects_statistics_and_scores_follow():
    table, names = with_weights("brr")
    design = {"sample_weight": "w", "replicate_weights": names}
    model = pickle.loads(pickle.dumps(fit(None, table, "y ~ x + z", "brr", **design)))
    half_width = np.ptp(model.conf_int(), axis=1) / 2
    assert_allclose(half_width, stats.t.isf(0.025, IN_R["brr"][0]) * errors(model))
    assert (np.ptp(model.conf_int(method="simultaneous"), axis=1) / 2 > half_width).all()
    assert_allclose(model.marginal_effects(table, "w")["std_err"], model.coef_se_, rtol=1e-6)
    assert model.wald_test("x = z").df_denom == IN_R["brr"][0]
    assert "16 replicate weights" in model.summary().as_text()
    for method in ("percentile", "bca", "wild"):
        with pytest.raises(ValueError, match="survey"):
            model.conf_int(method=method)
    statistic = {"statistic": lambda fitted: fitted[-1].coef_.sum()}
    total = fit(None, table, "y ~ x + z", "brr", statistic, **design)
    assert_allclose(total.coef_se_, model.derive(lambda p: p["x"] + p["z"])["std_err"], rtol=1e-6)
    line, weights = LinearRegression().fit(X, TABLE["y"]), table[["w", *names]]
    scores = fit(ScoreEstimator(line), X, TABLE["y"], "brr", replicate_weights=table[names])
    first, *others = (line.score(X, TABLE["y"], weights[name]) for name in weights)
    assert_allclose(scores.coef_se_, np.sqrt(np.mean(np.square(np.subtract(others, first)))))


def warned(flag, *arguments, **design):
    with pytest.warns(UserWarning, match=".") as caught:
        model = fit(*arguments, **design)
    assert model.diagnostics_.flags == (flag,)
    return model, str(caught[0].message)


@pytest.mark.parametrize("engine", ["auto", "refit"])
@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (None, "y"),
        (PoissonRegressor(alpha=0, solver="newton-cholesky"), "y"),
        (exact_logistic(), "event"),
        (exact_logistic(class_weight="balanced"), "event"),
    ],
)
def test_a_replicate_that_fails_is_named(estimator, y, engine):
    table, names = with_weights("jk1")
    design = {"sample_weight": "w", "replicate_weights": names}
    arguments = (estimator, table, f"{y} ~ x + I(cluster == 7)", "jk1", {"engine": engine})
    model, message = warned("replicate_trouble", *arguments, **design)
    assert "replicates 'w7' gave" in message
    assert np.isnan(errors(model)).tolist() == [False, False, True]


def test_a_likelihood_whose_replicate_lacks_a_level():
    table, names = with_weights("jk1")
    table["count"] = np.random.default_rng(0).negative_binomial(2, 0.3, 600)
    model = StatsmodelsEstimator(sm.GLM, {"family": sm.families.NegativeBinomial(alpha=0.5)})
    arguments = (model, table, "count ~ x + I(cluster == 7)")
    model, _ = warned(
        "replicate_trouble", *arguments, "jk1", sample_weight="w", replicate_weights=names
    )
    assert np.isnan(errors(model)).tolist() == [False, False, True]


def test_a_replicate_that_decides_an_se_is_named():
    table, names = with_weights("jk1")
    table.loc[145, "y"] = 1000
    arguments = (None, table, "y ~ x", "jk1")
    assert "'w7'" in warned("outliers", *arguments, sample_weight="w", replicate_weights=names)[1]


@pytest.mark.parametrize(("kind", "scale"), [("jk1", "sdr"), ("fay", "brr"), ("brr", "jk1")])
def test_the_wrong_scale_is_noticed(kind, scale):
    weights = replicate_weights(TABLE, kind)
    message = warned("suspect_column", None, X, TABLE["y"], scale, replicate_weights=weights)[1]
    assert "replicate_scale" in message


@pytest.mark.parametrize("extra", ["w", "w3"])
def test_a_column_of_weights_that_is_named_twice(extra):
    table, names = with_weights("brr")
    with pytest.raises(ValueError, match=f"'{extra}' is named twice"):
        fit(None, table, "y ~ x", "brr", sample_weight="w", replicate_weights=[*names, extra])


def test_weights_that_look_wrong_and_a_jackknife_of_a_tree():
    weights, arguments = replicate_weights(TABLE, "jk1"), (None, X, TABLE["y"], "jk1")
    for design, words in [
        ({"replicate_weights": weights / TABLE[["w"]].to_numpy()}, "multipliers"),
        ({"replicate_weights": weights, "sample_weight": None}, "without sample_weight"),
        ({"replicate_weights": weights[::-1]}, "same order"),
    ]:
        assert words in warned("suspect_column", *arguments, **design)[1]
    tree = DecisionTreeRegressor(max_depth=4)
    statistic = {"statistic": lambda model: model.predict(X[:1])}
    warned("invalid_scheme", tree, *arguments[1:], statistic, replicate_weights=weights)


BRR = replicate_weights(TABLE, "brr")


@pytest.mark.parametrize(
    ("scale", "design", "cause"),
    [
        (None, {"replicate_weights": BRR}, "need BootstrapSE"),
        ("brr", {}, "no replicate_weights"),
        ([1, 2], {"replicate_weights": BRR}, "there are 16"),
        ("brr", {"replicate_weights": BRR.T}, "16 rows"),
        ("brr", {"replicate_weights": BRR[:, 0]}, "shape"),
        (
            "brr",
            {"replicate_weights": np.where(np.eye(600, 16, 15), np.nan, BRR)},
            "'column 15' have",
        ),
        ("brr", {"replicate_weights": BRR, "strata": TABLE["site"]}, "with strata"),
        ("brr", {"replicate_weights": BRR, "sample_weight": TABLE["event"]}, "subpopulation"),
        (None, {"sample_weight": BRR}, "as replicate_weights"),
        (None, {"population_size": 199, "strata": TABLE["site"]}, "199 in the stratum '0'"),
        (None, {"population_size": TABLE["rows"]}, "same in all rows"),
        (
            None,
            {"population_size": 9, "strata": TABLE["site"], "clusters": TABLE.index % 2},
            "restart",
        ),
        (None, {"population_size": 600}, "whole population"),
    ],
)
def test_bad_input(scale, design, cause):
    with pytest.raises(ValueError, match=cause):
        fit(None, X, TABLE["y"], scale, **design)


def test_an_estimator_without_weights_is_refused():
    with pytest.raises(ValueError, match="doesn't take"):
        fit(
            KNeighborsRegressor(),
            X,
            TABLE["y"],
            "brr",
            {"statistic": "n_features_in_"},
            replicate_weights=BRR,
            sample_weight=None,
        )


FINITE = {
    "rows": {"population_size": 1000},
    "strata": {"strata": TABLE["site"], "population_size": TABLE["rows"]},
    "clusters": {"clusters": TABLE["cluster"], "population_size": 50},
    "both": {
        "clusters": TABLE["cluster"],
        "strata": TABLE["site"],
        "population_size": TABLE["clusters"],
    },
}


@pytest.mark.filterwarnings("ignore:There are only 30 clusters")
@pytest.mark.parametrize("correction", [None, "jackknife"])
@pytest.mark.parametrize("design", FINITE)
def test_a_finite_population_agrees_with_r(design, correction):
    fits = [
        fit(m, X, TABLE[y], None, {"correction": correction}, **FINITE[design]) for m, y in MODELS
    ]
    # R linearises. Resampling differs from that by terms of the order of parameters over units.
    bias = 3 / (30 if "clusters" in FINITE[design] else 200)
    for model, expected in zip(fits, np.split(np.array(IN_R[design][1]), [2, 5]), strict=True):
        assert_matches(model, expected, bias=bias)


def mean_without_weights(X, y):
    return y.mean()


@pytest.mark.parametrize(
    ("n_strata", "settings"),
    [
        (4, {"method": "blb"}),
        (4, {"method": "sdb", "subsample_size": 2000}),
        (4, {"method": "sb", "subsample_size": 1000}),
        (4, {"method": "blb", "sampling": "uniform"}),
        (2000, {"method": "blb"}),
        (4, {"estimator": StatisticEstimator(mean_without_weights)}),
    ],
)
def test_every_scheme_corrects_each_stratum(n_strata, settings):
    """The stratum that was sampled whole has by far the largest values."""
    rng, strata = np.random.default_rng(0), np.arange(20_000) % n_strata
    unsampled, spread = np.array([[0, 0.3, 0.6, 0.9], [100, 2, 1, 1]])[:, strata % 4]
    y, size = spread * rng.normal(size=20_000), 20_000 / n_strata
    design = {"strata": strata, "population_size": size / (1 - unsampled), "sample_weight": None}
    model = fit(
        MomentEstimator(lambda X, y: y), y[:, None], y, None, {"rtol": 0.04, **settings}, **design
    )
    variances = [y[h::n_strata].var(ddof=1) * unsampled[h] * size for h in range(n_strata)]
    assert_matches(model, np.sqrt(sum(variances)) / 20_000)


def test_a_stratum_of_one_unit_that_was_sampled_whole_gives_no_warning():
    strata = np.minimum(np.arange(600), 1)
    design = {"strata": strata, "population_size": np.where(strata, 2000, 1)}
    model = fit(None, X, TABLE["y"], None, {"rtol": 0.05}, **design)
    assert "% to 100% of a stratum's" in " ".join(model.diagnostics_.notes)
    design["population_size"] = 2000
    assert warned("lonely_stratum", None, X, TABLE["y"], None, {"rtol": 0.05}, **design)


@pytest.mark.parametrize("clusters", [None, "pair"])
@pytest.mark.parametrize(
    "reader",
    [
        lambda table: table,
        lambda table: pl.from_pandas(table).lazy(),
        lambda table: dd.from_pandas(table, 3),
    ],
)
def test_rows_with_gaps_or_no_weight_count_as_sampled(reader, clusters, monkeypatch):
    monkeypatch.setattr(gathering, "MOST_ROWS_READ_WHOLE", 0)
    table = TABLE.assign(pair=TABLE.index // 2)
    table.loc[:99, "y"], table.loc[100:199, "w"] = np.nan, 0
    design = {"sample_weight": "w", "clusters": clusters}
    arguments = (None, reader(table), "y ~ x", None, {"rtol": 0.05})
    finite = fit(*arguments, population_size=400 if clusters else 800, **design)
    assert "being 75% of the population" in " ".join(finite.diagnostics_.notes)


@pytest.mark.parametrize("clusters", [None, "pair"])
@pytest.mark.parametrize("strata", [None, "site"])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_total_of_a_subpopulation(clusters, strata, has_gaps):
    """The reference is the textbook variance of a total, with zeros for the other rows."""
    table, is_in = TABLE.assign(pair=TABLE.index // 2), TABLE["x"] > 0.6
    groups = table["site"] if strata else 0 * table["site"]
    units = table[clusters] if clusters else table.index
    by_stratum = (table["w"] * table["y"] * is_in).groupby([groups, units]).sum().groupby(level=0)
    counts = by_stratum.size()
    expected = np.sqrt((by_stratum.var() * counts * (1 - counts / 2000)).sum())
    table.loc[~is_in, "y" if has_gaps else "w"] = np.nan if has_gaps else 0
    total = StatisticEstimator(lambda X, y, sample_weight: sample_weight @ y)
    design = {"sample_weight": "w", "clusters": clusters, "strata": strata, "population_size": 2000}
    assert_matches(fit(total, table, "y ~ x", None, {"rtol": 0.03}, **design), expected)


@pytest.mark.parametrize("clusters", [None, "pair"])
def test_within_strata_a_gap_is_a_weight_of_zero(clusters):
    table, is_in = TABLE.assign(pair=TABLE.index // 2), TABLE["x"] > 0.5
    table["y"] += 5 * table["site"]
    design = {"sample_weight": "w", "clusters": clusters, "strata": "site"}
    gaps, zeros = (
        fit(None, own, "y ~ z", None, {"correction": "jackknife"}, **design)
        for own in (table.assign(y=table["y"].where(is_in)), table.assign(w=table["w"] * is_in))
    )
    assert_allclose(errors(gaps), errors(zeros), rtol=1e-6)
    assert gaps.diagnostics_.n_units == zeros.diagnostics_.n_units


def test_scales_are_matched_by_name():
    table, names = with_weights("brr")
    scales = pd.Series(np.linspace(0.5, 1.5, 16) / 16, names)
    design = {"sample_weight": "w", "replicate_weights": names}
    first, second = (fit(None, table, "y ~ x", own, **design) for own in (scales, scales[::-1]))
    assert_allclose(errors(first), errors(second))


def test_a_subpopulation_of_few_clusters_is_warned_of():
    design = {"sample_weight": TABLE["w"] * (TABLE["cluster"] < 4), "clusters": TABLE["cluster"]}
    with pytest.warns(UserWarning, match="only 4 clusters"):
        fit(None, X, TABLE["y"], None, population_size=1000, **design)

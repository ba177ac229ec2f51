import pickle
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.svm import LinearSVC

from skboot import BootstrapSE, BootstrapWarning, MomentEstimator
from tests import support
from tests.support import errors, fit, regression, with_constant

NAMES = ["<b>a & b</b>", "cat__carrier_9E", "50% $x^$", "年齢", "[a] b", "\\input{x}"]
X, y = regression(4000, 6)
FRAME = pd.DataFrame(X, columns=NAMES)
CALLS = {
    "summary": lambda m: m.summary().as_text(),
    "summary_frame": lambda m: m.summary_frame().to_csv(),
    "conf_int": lambda m: m.conf_int(method="bca").tolist(),
    "t_test": lambda m: str(m.t_test(NAMES)),
    "wald_test": lambda m: m.wald_test(NAMES).statistic,
    "derive": lambda m: m.derive(np.exp, null=1).to_csv(),
    "mean_predictions": lambda m: m.mean_predictions(FRAME[:50]).to_csv(),
    "marginal_effects": lambda m: m.marginal_effects(FRAME[:50]).to_csv(),
    "predict_se": lambda m: m.predict_se(FRAME[:3]).tolist(),
    "plot_coefficients": lambda m: m.plot_coefficients().get_xlim(),
    "plot_diagnostics": lambda m: m.plot_diagnostics()[0].get_ylim(),
}


@pytest.fixture(scope="module")
def model():
    return fit(None, FRAME, y)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", CALLS)
def test_before_fit_and_after_a_pickle(model, name):
    with pytest.raises(NotFittedError):
        CALLS[name](BootstrapSE())
    assert CALLS[name](pickle.loads(pickle.dumps(model))) == CALLS[name](model)


def test_the_table_and_tests_against_statsmodels(model):
    reference = sm.OLS(y, with_constant(X)).fit(cov_type="HC0")
    reference._results.cov_params_default = model.params_cov_
    frame, each = model.summary_frame(alpha=0.1), reference.t_test(np.eye(7))
    assert list(frame) == ["coef", "std_err", "z", "p_value", "ci_lower", "ci_upper", "mc_error"]
    assert list(frame.index) == ["intercept", *NAMES]
    assert_allclose(frame["p_value"], each.pvalue)
    assert_allclose(frame[["ci_lower", "ci_upper"]], each.conf_int(0.1))
    assert_allclose(model.conf_int(0.1), each.conf_int(0.1))
    ours, theirs = "年齢 = 2 * [a] b, 50% $x^$ = 0.4", "x4 = 2 * x5, x3 = 0.4"
    assert_allclose(model.t_test(ours).summary_frame(), reference.t_test(theirs).summary_frame())
    assert_allclose(model.wald_test(ours).pvalue, reference.wald_test(theirs, scalar=True).pvalue)
    assert_allclose(
        model.wald_test(NAMES[:2]).statistic, reference.wald_test("x1, x2", scalar=True).statistic
    )
    pair = (np.eye(7)[1:3], [0.4, 0.5])
    assert_allclose(
        model.wald_test(pair).statistic, reference.wald_test(pair, scalar=True).statistic
    )
    assert_allclose(model.t_test(np.eye(7)[2]).tvalue, reference.t_test(np.eye(7)[2]).tvalue)


def test_bad_arguments(model):
    for call, cause in [
        (lambda: model.t_test("nowhere = 0"), "nowhere"),
        (lambda: model.wald_test(np.eye(2)), "7 columns"),
        (lambda: model.conf_int(95), "alpha"),
        (lambda: model.conf_int(method="other"), "method"),
        (lambda: model.summary(feature_names=["a"]), "6 columns"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_names_stay_text(model):
    texts = []
    parser = HTMLParser()
    parser.handle_data = texts.append
    parser.feed(model.summary()._repr_html_())
    assert set(NAMES) <= {text.strip() for text in texts}
    assert all(name in str(model.summary()) for name in NAMES)
    latex = model.summary().as_latex()
    assert latex.split(r"\bottomrule")[0].count("\\\\\n") == 2 + len(NAMES)  # header and intercept
    for escaped in (
        r"50\% \$x\textasciicircum{}\$",
        r"a \& b",
        r"cat\_\_carrier",
        r"\textbackslash{}input\{x\}",
    ):
        assert escaped in latex
    ax = model.plot_coefficients()
    ax.set_yticks(
        [2], ax.get_yticklabels()[2:3], parse_math=ax.get_yticklabels()[2].get_parse_math()
    )
    ax.figure.canvas.draw()  # "$x^$" is not valid mathematics
    assert ax.get_yticklabels()[0].get_text() == NAMES[2]


def test_the_summary_states_the_run():
    labels = np.array(["low", "mid", "top"])[np.digitize(y, [0, 2])]
    model = fit(LogisticRegression(), X[:, :2], labels, clusters=np.arange(4000) // 10)
    text = str(model.summary(feature_names=["age", "pay"]))
    for part in (
        "LogisticRegression()",
        "4,000 rows in 400 clusters",
        "resamples of all clusters (TB)",
        "MC error",
        "top:pay",
        "mid:intercept",
    ):
        assert part in text


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_on_skewed_data_match_scipy(method):
    sample = np.random.default_rng(0).lognormal(size=60)
    model = fit(MomentEstimator(lambda X, y: X), sample[:, None], n_resamples=20_000)
    runs = np.array(
        [
            stats.bootstrap(
                (sample,), np.mean, method=method, n_resamples=20_000, rng=seed
            ).confidence_interval
            for seed in range(20)
        ]
    )
    allowed = support.SIGMAS * runs.std(axis=0, ddof=1)
    assert (np.abs(model.conf_int(method=method)[0] - runs.mean(axis=0)) < allowed).all()
    assert (np.abs(model.conf_int()[0] - runs.mean(axis=0)) > allowed).any()


@pytest.mark.parametrize("scheme", ["blb", "sb"])
def test_intervals_from_subsamples_are_centred_on_the_full_fit(scheme):
    model = fit(None, *regression(50_000), method=scheme, rtol=0.015)
    noise = 2.7 / np.sqrt(model.diagnostics_.n_replicates)  # of a normal 2.5% quantile, in SEs
    for method in ("percentile", "basic", "bca"):
        gaps = (model.conf_int(method=method) - model.conf_int()) / errors(model)[:, None]
        assert np.abs(gaps).max() < support.SIGMAS * noise * (1.5 if method == "bca" else 1)


def test_simultaneous_intervals_of_independent_estimates_are_sidaks():
    data = np.random.default_rng(0).normal(size=(3000, 8))
    model = fit(MomentEstimator(lambda X, y: X), data, n_resamples=10_000)
    critical = np.ptp(model.conf_int(method="simultaneous"), axis=1) / 2 / model.coef_se_
    assert_allclose(critical, stats.norm.isf((1 - 0.95 ** (1 / 8)) / 2), atol=4.5 * 0.015)


def test_too_few_replicates_for_the_tail(model):
    with pytest.warns(BootstrapWarning, match="Too few replicates"):
        model.conf_int(0.001, "percentile")


def test_derive(model):
    a, b = NAMES[:2]
    frame = model.derive(lambda p: {"ratio": p[a] / p[b], "odds": np.exp(p[a])}, null=1)
    gradient = np.array([1 / model.coef_[1], -model.coef_[0] / model.coef_[1] ** 2])
    expected = [
        np.sqrt(gradient @ model.coef_cov_[:2, :2] @ gradient),
        np.exp(model.coef_[0]) * model.coef_se_[0],
    ]
    assert list(frame.index) == ["ratio", "odds"]
    assert_allclose(frame["std_err"], expected, rtol=1e-6)
    pd.testing.assert_frame_equal(model.derive(lambda p: p), model.summary_frame(), rtol=1e-6)
    with pytest.warns(BootstrapWarning, match="far from linear"):
        model.derive(lambda p: 1 / (p[a] - model.coef_[0] + model.coef_se_[0]), null=1)


@pytest.mark.parametrize(
    ("estimator", "family", "target"),
    [
        (None, sm.families.Gaussian(), y),
        (support.exact_logistic(), sm.families.Binomial(), (y > 1).astype(int)),
        (PoissonRegressor(alpha=0, tol=1e-10), sm.families.Poisson(), np.floor(np.abs(y))),
    ],
)
def test_predict_se_against_statsmodels(estimator, family, target):
    model = fit(estimator, X, target)
    reference = sm.GLM(target, with_constant(X), family).fit(cov_type="HC0")
    expected = reference.get_prediction(with_constant(X[:50])).se_mean
    assert_allclose(
        model.predict_se(X[:50]), expected, rtol=support.SIGMAS * model.mc_error_.max() + 0.005
    )


def test_predict_se_of_several_classes_against_tracked_predictions():
    labels, estimator = np.digitize(y, [0, 2]), support.exact_logistic(C=1)
    tracked = fit(
        estimator, X[:, :2], labels, statistic=lambda m: m.predict_proba(X[:2, :2]), n_resamples=200
    )
    found = fit(estimator, X[:, :2], labels).predict_se(X[:2, :2])
    assert_allclose(found, tracked.coef_se_, rtol=support.SIGMAS * tracked.mc_error_.max() + 0.005)
    with pytest.raises(ValueError, match="statistic="):
        tracked.predict_se(X[:2, :2])
    with pytest.raises(ValueError, match="LinearSVC"):
        fit(LinearSVC(), X, y > 1, n_resamples=10).predict_se(X)


def test_plots_draw_on_the_given_axes(model):
    _, axes = pyplot.subplots(1, 3)
    assert model.plot_coefficients(axes[0]) is axes[0]
    assert_allclose(
        [segment[:, 0] for segment in axes[0].collections[0].get_segments()], model.conf_int()[1:]
    )
    assert list(model.plot_diagnostics(axes[1:])) == list(axes[1:])
    assert axes[1].lines[1].get_ydata()[-1] == pytest.approx(1)


def test_the_diagnostic_plot_names_replicates_that_are_not_normal(model):
    def answer(fitted):
        legend = fitted.plot_diagnostics()[1].get_legend()
        return legend.get_title().get_text().split(":")[0], legend.get_texts()[0].get_text()

    assert answer(model)[0] == "Yes"
    values = np.random.default_rng(0).normal(size=(400, 1))
    moments = MomentEstimator(lambda X, y: X, lambda m: {"mean": m[0], "skewed": np.exp(10 * m[0])})
    with warnings.catch_warnings(action="ignore"):
        skewed = fit(moments, values, None, n_resamples=2000)
    assert answer(skewed) == ("No", "least normal: skewed")

"""The batched engine against tightly converged refits on the same weights."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import linear_model as lm

from skboot import MomentEstimator, StatsmodelsEstimator, TwoStageLeastSquares
from skboot._plan import route
from skboot._plan.facts import Facts
from tests.support import (
    SIGMAS,
    SKLEARN,
    assert_matches,
    errors,
    exact_logistic,
    fit,
    params_of,
    spread,
)

TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}
PROBIT = sm.families.Binomial(sm.families.links.Probit())
MODELS = {
    "ols": (lm.LinearRegression(), "real"),
    "through the origin": (lm.LinearRegression(fit_intercept=False), "real"),
    "ridge, two outputs": (lm.Ridge(alpha=np.array([30.0, 300.0])), "pair"),
    "logistic": (exact_logistic(), "binary"),
    "l2, class weights": (exact_logistic(C=0.05, class_weight={0: 3}), "binary"),
    "balanced": (exact_logistic(C=1, class_weight="balanced"), "binary"),
    "multinomial": (exact_logistic(C=0.1), "three"),
    "multinomial, balanced": (exact_logistic(C=0.1, class_weight="balanced"), "three"),
    "poisson": (lm.PoissonRegressor(alpha=0.5, **TIGHT), "count"),
    "gamma": (lm.GammaRegressor(alpha=0, **TIGHT), "positive"),
    "tweedie": (lm.TweedieRegressor(power=1.5, alpha=0.1, **TIGHT), "count"),
    "tweedie, normal": (lm.TweedieRegressor(power=0, **TIGHT), "real"),
    "tweedie, log normal": (lm.TweedieRegressor(power=0, link="log", tol=1e-12), "positive"),
    "probit": (StatsmodelsEstimator(sm.GLM, {"family": PROBIT}, {"tol": 1e-12}), "binary"),
    "two-stage": (TwoStageLeastSquares([0], [1]), "real"),
    "moments": (MomentEstimator(lambda X, y: X**2, lambda mean: mean[0] / mean[1:]), "real"),
}
PLANS = {
    "tb": (300, {"method": "tb", "n_resamples": 12}),
    "blb": (20_000, {"method": "blb", "subsample_size": 2500, "n_subsamples": 2, "n_resamples": 6}),
    "sb": (
        20_000,
        {"method": "sb", "subsample_size": 900, "n_subsamples": 8, "sampling": "uniform"},
    ),
}


def data(n_rows, kind, width=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, width))
    X[:, 0] += X[:, 1]
    signal = 0.3 * X[:, :3].sum(axis=1)
    real = signal + rng.logistic(size=n_rows)
    targets = {
        "real": real,
        "pair": np.column_stack([real, real**2]),
        "binary": (real > 0.8).astype(int),
        "three": np.digitize(real, [-0.5, 1]),
        "count": rng.poisson(np.exp(signal)),
        "positive": rng.gamma(4, np.exp(signal)),
    }
    return X, targets[kind], rng.uniform(0.5, 2, n_rows)


def both_engines(estimator, X, y, **settings):
    if SKLEARN < (1, 7) and getattr(estimator, "class_weight", None) == "balanced":
        pytest.skip("its weights don't count as repeated rows")
    with warnings.catch_warnings(action="ignore"):  # so few replicates may look heavy-tailed
        return [
            errors(fit(estimator, X, y, engine=name, **settings)) for name in ("batched", "refit")
        ]


@pytest.fixture
def about_own_fit(monkeypatch):
    """Refits can't be recentred on the full fit, which test_newton.py checks by itself."""
    monkeypatch.setattr(Facts, "optimum_known", False)


@pytest.mark.usefixtures("about_own_fit")
@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("model", MODELS)
def test_engines_agree(model, plan):
    (estimator, kind), (n_rows, settings) = MODELS[model], PLANS[plan]
    X, y, weights = data(n_rows, kind)
    assert_allclose(*both_engines(estimator, X, y, sample_weight=weights, **settings), rtol=1e-4)


@pytest.mark.parametrize("model", ["ols", "balanced", "multinomial", "poisson", "two-stage"])
def test_engines_agree_on_clusters(model):
    estimator, kind = MODELS[model]
    X, y, _ = data(900, kind)
    found = both_engines(
        estimator, X, y, clusters=np.arange(900) % 100, n_resamples=12, correction=None
    )
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("model", ["ols", "logistic"])
def test_engines_agree_on_wide_data(model):
    estimator, kind = MODELS[model]
    X, y, _ = data(2000, kind, width=50)
    assert_allclose(*both_engines(estimator, X, y, n_resamples=12), rtol=1e-3)


@pytest.mark.usefixtures("about_own_fit")
@pytest.mark.parametrize("model", ["ols", "balanced", "poisson"])
def test_one_newton_step_is_accurate_where_it_is_taken(model):
    estimator, kind = MODELS[model]
    X, y, _ = data(100_000, kind)
    X[:, 2] = np.arange(100_000) < 40  # a rare level, whose rows must be iterated on
    found = both_engines(estimator, X, y, subsample_size=3000, n_subsamples=2, n_resamples=120)
    assert_allclose(*found, rtol=5e-3)  # the bound that the choice of rows is made for


@pytest.mark.parametrize("share", [0.04, 0.012, 0.003])
def test_one_newton_step_is_accurate_for_a_probit(share, monkeypatch):
    """Its curvature changes fastest where events are rare."""
    X, y, _ = data(10_000, "real")
    X[:, 2], y = np.arange(10_000) < 4000, y > np.quantile(y, 1 - share)
    plan = {"subsample_size": 2000, "n_subsamples": 2, "n_resamples": 1000}
    linearised = fit(MODELS["probit"][0], X, y, **plan)
    monkeypatch.setattr(route, "_FEWEST_LINEARISED", np.inf)
    exact = fit(MODELS["probit"][0], X, y, **plan)
    noise = np.std(linearised.replicates_ - exact.replicates_, axis=0) / np.sqrt(2000)
    assert (abs(errors(linearised) - errors(exact)) < 5e-3 * errors(exact) + SIGMAS * noise).all()


class Subclass(lm.Ridge):
    pass


@pytest.mark.filterwarnings("ignore::skboot.BootstrapWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        Subclass(),
        lm.LinearRegression(positive=True),
        lm.LogisticRegression(
            solver="saga", **{"penalty": "l1"} if SKLEARN < (1, 8) else {"l1_ratio": 1}
        ),
        lm.LogisticRegression(solver="liblinear"),
    ],
)
def test_what_is_not_modelled_goes_to_refit(estimator):
    X, y, _ = data(200, "binary")
    assert fit(estimator, X, y, n_resamples=5).plan_.engine == "refit"


@pytest.mark.parametrize("is_weighted", [False, True])
def test_balanced_classes_in_every_version(is_weighted):
    """Before 1.7 they go by counts of rows, so that weighted fits must be refitted."""
    X, y, weights = data(400, "binary")
    weights, estimator = weights * (1 + 3 * y) if is_weighted else None, MODELS["balanced"][0]
    model = fit(estimator, X, y, sample_weight=weights, n_resamples=400)
    draws = np.random.default_rng(1).integers(400, size=(400, 400))
    refits = [
        params_of(estimator.fit(X[i], y[i], weights[i] if is_weighted else None)) for i in draws
    ]
    assert (model.plan_.engine == "refit") == (is_weighted and SKLEARN < (1, 7))
    assert_matches(model, *spread(refits))

"""Data, references that the package doesn't share, and tolerances from Monte Carlo error."""

import warnings

import numpy as np
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from skboot import BootstrapSE, BootstrapWarning

SKLEARN = tuple(map(int, sklearn.__version__.split(".")[:2]))
SIGMAS = 4.5  # two-sided 7e-6 for each comparison, so the suite rarely fails by chance


def regression(n_rows, n_columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    signal = X.sum(axis=1) / np.sqrt(n_columns)
    return X, 1 + signal + (0.5 + np.abs(X[:, 0])) * rng.normal(size=n_rows)


def classification(n_rows, n_columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    chance = expit(X.sum(axis=1) / np.sqrt(n_columns) - 0.5)
    return X, (rng.random(n_rows) < chance).astype(int)


def exact_logistic(**settings):
    return LogisticRegression(
        **{"C": np.inf, "solver": "newton-cholesky", "tol": 1e-10, **settings}
    )


def fit(estimator, X, y=None, *, sample_weight=None, clusters=None, strata=None, **settings):
    """Without a time budget, so that a slow machine changes no result."""
    model = BootstrapSE(estimator, **{"random_state": 0, "time_budget": None, **settings})
    return model.fit(X, y, sample_weight=sample_weight, clusters=clusters, strata=strata)


def fit_warned(flag, *args, **kwargs):
    """Fit, and return the model with the text of the warning that has this flag."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(*args, **kwargs)
    run = model.diagnostics_
    assert flag in run.flags, run.warnings
    message = run.warnings[run.flags.index(flag)]
    assert [str(w.message) for w in caught if w.category is BootstrapWarning].count(message) == 1
    return model, message


def errors(model):
    return np.sqrt(np.diag(model.params_cov_))


def with_constant(X):
    return np.column_stack([np.ones(len(X)), np.asarray(X, dtype=float)])


def ols_hc0(X, y):
    return sm.OLS(np.asarray(y), with_constant(X)).fit(cov_type="HC0").bse


def logit_hc0(X, y):
    return sm.Logit(np.asarray(y, dtype=float), with_constant(X)).fit(cov_type="HC0", disp=0).bse


def params_of(fitted):
    return np.r_[np.ravel(getattr(fitted, "intercept_", [])), np.ravel(fitted.coef_)]


def ordinary_bootstrap(estimator, X, y, n_resamples, read=params_of, shortcut=None):
    """SEs from real refits on rows drawn with replacement, and their relative errors."""
    rng = np.random.default_rng(12345)
    draws = (rng.integers(len(X), size=len(X)) for _ in range(n_resamples))
    return spread(refits(estimator, X, y, draws, read, shortcut))


def refits(estimator, X, y, draws, read=params_of, shortcut=None):
    """`shortcut(X, y)` is a quicker way to the same values, which the first draws must confirm."""

    def real(X, y):
        return read(clone(estimator).fit(X, y))

    values = []
    for rows in draws:
        drawn = X.take(rows, axis=0), y.take(rows, axis=0)
        values.append((shortcut or real)(*drawn))
        if shortcut and len(values) <= 3:
            assert_allclose(values[-1], real(*drawn), rtol=1e-5)
    return np.array(values)


def spread(values):
    squares = (values - np.mean(values, axis=0)) ** 2
    error = squares.std(axis=0) / squares.mean(axis=0) / np.sqrt(len(squares)) / 2
    return np.std(values, axis=0, ddof=1), error


def assert_matches(model, reference, reference_error=0.0, bias=0.0):
    """Within Monte Carlo error, plus `bias` where the two differ by a known order."""
    stated = model.summary_frame()["mc_error"].to_numpy()
    allowed = SIGMAS * np.hypot(stated, reference_error) + bias
    gaps = np.abs(errors(model) / reference - 1)
    assert (gaps <= allowed).all(), (gaps, allowed)
    assert allowed.max() < 0.3, "too imprecise to check anything"


def rms(model, reference):
    return np.sqrt(np.mean((errors(model) / reference - 1) ** 2))


def worst(model, reference):
    return np.abs(errors(model) / reference - 1).max()


def rare_level_errors(events, rows):
    """The bootstrap SE of a rare level's log-odds, from its counts of events and of other rows."""
    counts = np.random.default_rng(0).poisson([events, rows - events], (400_000, 2))
    return np.diff(np.log(counts[counts.all(axis=1)])).std()


def assert_matches_by_plane(model, sandwich, flights):
    """Where few planes carry a coefficient, the bootstrap lies above the sandwich, by up to the
    jackknife's factor G / (G - 1) and the rare level's curvature of about an eighth."""
    planes = flights.groupby("carrier")["tailnum"].nunique()
    counts = np.array(
        [planes.get(name.removeprefix("carrier_"), np.inf) for name in model.param_names_]
    )
    ratios, is_few = errors(model) / sandwich, counts < 30
    assert np.abs(ratios[~is_few] - 1).max() < 0.05
    assert np.sqrt(np.mean((ratios[~is_few] - 1) ** 2)) < 0.025
    assert ((ratios > 0.95) & (ratios < 1.05 * 1.13 / (1 - 1 / counts)))[is_few].all()

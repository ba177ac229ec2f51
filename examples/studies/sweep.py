"""Every scikit-learn estimator that has `coef_`, against an ordinary bootstrap of real refits."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.utils import all_estimators, get_tags

from examples.tables import is_quick, print_table
from skboot import BootstrapSE

# Defaults, except where they leave no `coef_`, zero every coefficient or take minutes.
SETTINGS = {
    **{name: {"kernel": "linear"} for name in ("SVC", "SVR", "NuSVC", "NuSVR", "OneClassSVM")},
    **{name: {"alpha": 0.05} for name in ("Lasso", "LassoLars", "MultiTaskLasso")},
    **{name: {"alpha": 0.05} for name in ("ElasticNet", "MultiTaskElasticNet")},
    "QuantileRegressor": {"alpha": 0, "solver": "highs-ipm"},
    "TheilSenRegressor": {"max_subpopulation": 300},
}
SLOW = {"SVC", "SVR", "NuSVC", "NuSVR", "OneClassSVM", "QuantileRegressor"}
LIMIT = 0.15


def data_for(estimator, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3)) @ [[1, 0.3, 0], [0, 1, 0.3], [0, 0, 1]]
    signal = X @ [0.8, -0.6, 0.4]
    y = 1 + signal + rng.normal(size=n_rows) * (0.7 + 0.3 * np.abs(X[:, 0]))
    tags = get_tags(estimator).target_tags
    if is_classifier(estimator):
        y = (y > 1.2).astype(int)
    elif tags.positive_only:
        y = np.exp(y / 2)
    elif not tags.single_output or type(estimator).__name__ in ("CCA", "PLSCanonical"):
        y = np.column_stack([y, X[:, 1] - X[:, 2] + rng.normal(size=n_rows)])
    return X, y


def estimators():
    for name, kind in all_estimators():
        try:
            estimator = kind(**SETTINGS.get(name, {}))
            if (is_regressor(estimator) or is_classifier(estimator) or "SVM" in name) and hasattr(
                clone(estimator).fit(*data_for(estimator, 200)), "coef_"
            ):
                yield estimator
        except (AttributeError, TypeError, ValueError):  # needs other arguments or other data
            continue


def at_chosen_setting(fitted):
    """An estimator that tunes itself is compared at the setting it chose, as skboot states."""
    name, kinds = type(fitted).__name__, dict(all_estimators())
    if not name.endswith(("CV", "IC")):
        return fitted
    plain = kinds[name[:-2]]()
    chosen = {
        k: getattr(fitted, f"{k}_", None)
        for k in plain.get_params()
        if k != "n_nonzero_coefs" or "Orth" in name
    }
    return plain.set_params(**{k: np.ravel(v)[0] for k, v in chosen.items() if v is not None})


def reference(estimator, X, y, n_resamples):
    rng, values = np.random.default_rng(1), []
    for seed in range(n_resamples):
        model, rows = clone(estimator), rng.integers(len(X), size=len(X))
        if "random_state" in model.get_params():
            model.set_params(random_state=seed)
        values.append(model.fit(X[rows], y[rows]).coef_.ravel())
    return np.std(values, axis=0, ddof=1)


def compare(estimator, n_rows, n_resamples, **settings):
    """The scheme, the worst gap and its Monte Carlo error, and the flags."""
    X, y = data_for(estimator, n_rows)
    with warnings.catch_warnings(action="ignore"):
        model = BootstrapSE(estimator, random_state=0, n_jobs=1, **settings).fit(X, y)
        expected = reference(at_chosen_setting(model.estimator_), X, y, n_resamples)
        gaps = np.abs(model.coef_se_.ravel() / expected - 1)
    noise = np.hypot(np.fmax.reduce(model.mc_error_.ravel()), np.sqrt(0.5 / n_resamples))
    return model.plan_.method, np.fmax.reduce(gaps), noise, model.diagnostics_.flags


def both_sizes(estimator, quick=False):
    if quick:
        return [
            compare(estimator, 500, 20, rtol=0.2),
            compare(estimator, 2000, 20, rtol=0.2, subsample_size=400),
        ]
    # Kernel and simplex solvers cost about N squared, so they get fewer rows and refits.
    is_slow = type(estimator).__name__ in SLOW
    small, large, n, B = (2000, 3000, 600, 250) if is_slow else (5000, 20_000, 2000, 300)
    settings = {"rtol": 0.03, "time_budget": 10}
    return [
        compare(estimator, small, B, **settings),
        compare(estimator, large, B, subsample_size=n, **settings),
    ]


def sweep(quick=False):
    with warnings.catch_warnings(action="ignore"):
        chosen = list(estimators())[:: 12 if quick else 1]
    results = Parallel(-1, return_as="generator")(delayed(both_sizes)(e, quick) for e in chosen)
    return zip((type(estimator).__name__ for estimator in chosen), results, strict=True)


def verdict(method, gap, noise, flags):
    word = "warned: " + ", ".join(flags) if flags else "right" if gap <= LIMIT else "**off**"
    return f"{method.upper()}, {gap:.0%} ± {noise:.0%}: {word}"


if __name__ == "__main__":
    rows = ([name, *(verdict(*r) for r in results)] for name, results in sweep(is_quick(__doc__)))
    print_table(["estimator", "automatic scheme", "subsampling forced"], rows)

"""Every scikit-learn estimator that has `coef_`, against an ordinary bootstrap of real refits."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone, is_classifier
from sklearn.utils import all_estimators, get_tags

from examples.studies.real_data_references import CACHE
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

LIBSVM = ("SVC", "SVR", "NuSVC", "NuSVR", "OneClassSVM")
# Defaults, except where they leave no `coef_`, zero the coefficients or take minutes.
SETTINGS = {
    **{name: {"kernel": "linear"} for name in LIBSVM},
    **{name: {"alpha": 0.05} for name in ("Lasso", "LassoLars", "MultiTaskLasso")},
    **{name: {"alpha": 0.05} for name in ("ElasticNet", "MultiTaskElasticNet")},
    "NuSVC": {"kernel": "linear", "nu": 0.7},
    "QuantileRegressor": {"alpha": 0, "solver": "highs-ipm"},
    "TheilSenRegressor": {"max_subpopulation": 300},
}
SLOW = {*LIBSVM, "QuantileRegressor"}  # a fit costs up to N squared
LIMIT = 0.15
HEADER = ["estimator", "automatic scheme", "subsampling forced"]


@dataclass(frozen=True)
class Comparison:
    method: str
    gap: float  # the largest among the parameters
    noise: float  # the Monte Carlo error of that gap
    flags: tuple[str, ...]

    @property
    def is_off_in_silence(self):
        """The L1 warning is about intervals near zero, so it excuses no wrong SE."""
        return not self.gap <= LIMIT and not set(self.flags) - {"l1_penalty"}

    def __str__(self):
        word = "warned: " + ", ".join(self.flags) if self.flags else "right"
        word = "**off**" if self.is_off_in_silence else word
        return f"{self.method.upper()}, {self.gap:.0%} ± {self.noise:.0%}: {word}"


def estimators():
    """scikit-learn's own tests make each class document every attribute that its `fit` sets."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return [
            kind(**SETTINGS.get(name, {}))
            for name, kind in all_estimators()
            if re.search(r"^\s*coef_ ?:", kind.__doc__, re.MULTILINE)
        ]


def data_for(estimator, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3)) @ [[1, 0.3, 0], [0, 1, 0.3], [0, 0, 1]]
    signal = X @ [0.8, -0.6, 0.4]
    y = 1 + signal + rng.normal(size=n_rows) * (0.7 + 0.3 * np.abs(X[:, 0]))
    name, tags = type(estimator).__name__, get_tags(estimator).target_tags
    if "OneClass" in name:  # these separate the data from the origin
        return X + 2, None
    if is_classifier(estimator):
        y = (y > 1.2).astype(int)
    elif tags.positive_only:
        y = np.exp(y / 2)
    elif not tags.single_output or name in ("CCA", "PLSCanonical"):
        y = np.column_stack([y, X[:, 1] - X[:, 2] + rng.normal(size=n_rows)])
    return X, y


def at_chosen_setting(fitted):
    """An estimator that tunes itself is compared at the setting it chose, as skboot states."""
    name = type(fitted).__name__
    if not name.endswith(("CV", "IC")):
        return clone(fitted)
    plain = dict(all_estimators())[name[:-2]]()
    chosen = {key: getattr(fitted, f"{key}_", None) for key in plain.get_params()}
    return plain.set_params(**{k: np.ravel(v)[0] for k, v in chosen.items() if v is not None})


@CACHE.cache
def reference(estimator, n_rows, n_refits):
    """The intercepts and coefficients of refits on rows drawn with replacement.

    A slow estimator gets each distinct row once, with its count as its weight, which takes 40% of
    the time. The first few refits confirm that this gives the same values.
    """
    X, y = data_for(estimator, n_rows)

    def refit(seed, rows, **weights):
        model = clone(estimator)
        if "random_state" in model.get_params():
            model.set_params(random_state=seed)
        model.fit(X[rows], None if y is None else y[rows], **weights)
        return np.append(getattr(model, "intercept_", []), model.coef_)

    def quick_refit(seed, rows):
        distinct, counts = np.unique(rows, return_counts=True)
        return refit(seed, distinct, sample_weight=counts.astype(float))

    def refits(function, count):
        rng = np.random.default_rng(1)
        return np.array([function(i, rng.integers(n_rows, size=n_rows)) for i in range(count)])

    if type(estimator).__name__ not in SLOW:
        return refits(refit, n_refits)
    values = refits(quick_refit, n_refits)
    assert (np.abs(refits(refit, 3) - values[:3]) < 0.1 * values.std(axis=0)).all()
    return values


def compare(estimator, n_rows, n_refits, **settings):
    with warnings.catch_warnings(action="ignore"):
        model = BootstrapSE(estimator, random_state=0, n_jobs=1, **settings)
        model.fit(*data_for(estimator, n_rows))
        values = reference(at_chosen_setting(model.estimator_), n_rows, n_refits)
    table = model.summary_frame()
    squares = (values - values.mean(axis=0)) ** 2
    moves = squares.any(axis=0)  # a coefficient that a penalty holds at zero has no SE to match
    squares, table = squares[:, moves], table[moves]
    gaps = np.abs(np.sqrt(np.diag(model.params_cov_)[moves] / squares.mean(axis=0)) - 1)
    reference_error = squares.std(axis=0) / squares.mean(axis=0) / np.sqrt(n_refits) / 2
    noise = np.hypot(table["mc_error"].to_numpy(), reference_error)
    worst = gaps.argmax()  # a NaN counts as the worst
    return Comparison(model.plan_.method, gaps[worst], noise[worst], model.diagnostics_.flags)


def sizes_for(estimator):
    """The rows of the larger data set, its subsample size, and the refits for each reference."""
    is_slow = type(estimator).__name__ in SLOW
    return (10_000, 1000, (1000, 400)) if is_slow else (20_000, 2000, (2000, 2000))


def both_sizes(estimator, quick=False):
    large, n, n_refits = (1000, 400, (20, 20)) if quick else sizes_for(estimator)
    settings = {"rtol": 0.2} if quick else {}
    return [
        compare(estimator, 500 if quick else 5000, n_refits[0], **settings),
        compare(estimator, large, n_refits[1], subsample_size=n, **settings),
    ]


def sweep(quick=False):
    chosen = estimators()[:: 16 if quick else 1]
    results = Parallel(-1, return_as="generator")(delayed(both_sizes)(e, quick) for e in chosen)
    return zip((type(estimator).__name__ for estimator in chosen), results, strict=True)


if __name__ == "__main__":
    print_table(HEADER, ([name, *results] for name, results in sweep(is_quick(__doc__))))

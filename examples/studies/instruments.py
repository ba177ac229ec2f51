"""Instrumental variables on both engines over 20 seeds, against the ordinary bootstrap."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from examples.studies.real_data_references import CACHE
from examples.studies.real_data_sets import DATA_SETS
from examples.tables import is_quick, print_table
from skboot import BootstrapSE, TwoStageLeastSquares

HEADER = ["data", "engine", "schemes", "largest gap", "fits that warned"]
STRENGTHS = (100, 1000, 10_000)


class OwnIV:
    """As a user might write it: the first column is endogenous, and the last is its instrument."""

    def fit(self, X, y, sample_weight=None):
        constant = np.ones((len(X), 1))
        instruments = np.hstack([X[:, 1:], constant]).T * (
            1 if sample_weight is None else sample_weight
        )
        self.coef_ = np.linalg.solve(
            instruments @ np.hstack([X[:, :-1], constant]), instruments @ y
        )[:-1]
        return self


def simulated(strength, n_rows=100_000):
    """The instrument's first-stage F is about `strength`."""
    instrument, control, shared, own = np.random.default_rng(0).normal(size=(4, n_rows))
    unrelated = shared - instrument * (instrument @ shared) / (instrument @ instrument)
    x = np.sqrt(strength / n_rows) * instrument + unrelated
    return np.column_stack([x, control, instrument]), x + control + shared + own


def mothers():
    X, y, instrument = DATA_SETS[-1].load()
    return np.column_stack([X, instrument]), y


@CACHE.cache
def ordinary_bootstrap(X, y, n_refits):
    """Each distinct row is fitted once, with the number of times that it was drawn."""
    rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    rng, refits = np.random.default_rng(1), []
    for _ in range(n_refits):
        if len(rows) < len(y):
            drawn = rng.multinomial(len(y), counts / len(y))
        else:
            drawn = np.bincount(rng.integers(len(y), size=len(y)), minlength=len(y))
        refits.append(OwnIV().fit(rows[:, :-1], rows[:, -1], drawn).coef_)
    return np.std(refits, axis=0, ddof=1)


def fit(estimator, X, y, seed, settings):
    with warnings.catch_warnings(action="ignore"):
        return BootstrapSE(estimator, random_state=seed, n_jobs=1, **settings).fit(X, y)


def compare(estimator, X, y, quick=False):
    """The schemes used, the largest relative gap among all SEs, and how many fits warned."""
    reference = ordinary_bootstrap(X, y, 50 if quick else 10_000)
    settings = {"rtol": 0.1} if quick else {}
    tasks = (delayed(fit)(estimator, X, y, seed, settings) for seed in range(1 if quick else 20))
    models = Parallel(1 if quick else -1)(tasks)
    gap = max(np.abs(model.coef_se_ / reference - 1).max() for model in models)
    schemes = sorted({model.plan_.method.upper() for model in models})
    return ", ".join(schemes), gap, sum(bool(model.diagnostics_.flags) for model in models)


def study(quick=False):
    problems = {"Angrist and Evans' mothers": mothers()}
    problems |= {f"simulated, F = {F:,}": simulated(F) for F in STRENGTHS[: 0 if quick else None]}
    for name, (X, y) in problems.items():
        engines = {"batched": TwoStageLeastSquares([0], [-1]), "refit": OwnIV()}
        for engine, estimator in engines.items():
            yield name, engine, *compare(estimator, X, y, quick)


if __name__ == "__main__":
    rows = study(is_quick(__doc__))
    print_table(HEADER, ([*row[:3], f"{row[3]:.1%}", row[4]] for row in rows))

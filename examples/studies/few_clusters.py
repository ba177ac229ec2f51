"""How often 95% intervals cover where few units carry a coefficient, beside statsmodels'.

statsmodels runs with its default robust covariance for the design: HC1 for rows, and "cluster"
for clusters. Name some models (linear, logistic, Poisson, Huber) to run only those.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import special, stats
from sklearn.linear_model import (
    HuberRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
)

from examples.tables import print_table
from skboot import BootstrapSE

N_SETS, N_HUBER_SETS = 2000, 500
RTOL = 0.03  # as in `coverage`
CORRELATION, ROWS_PER_CLUSTER = 0.2, 40
EFFECT = 0.5  # of the first column, in every design
MODELS = {
    "linear": (LinearRegression(), None),
    "logistic": (LogisticRegression(C=np.inf, solver="newton-cholesky"), sm.families.Binomial()),
    "Poisson": (PoissonRegressor(alpha=0, solver="newton-cholesky"), sm.families.Poisson()),
    "Huber": (HuberRegressor(alpha=0), None),
}


# A design draws X, errors and clusters. With clusters, each error is standard normal.
@dataclass(frozen=True)
class Rows:
    count: int
    kind: str

    def __str__(self):
        return f"{self.count:,} rows, {self.kind}"

    def draw(self, rng):
        X, errors = rng.normal(size=(self.count, 3)), rng.normal(size=self.count)
        if self.kind == "log-normal":
            return np.exp(X), errors * np.exp(X[:, 0]), None
        if self.kind == "a dummy of 8":
            X[:, 0] = np.arange(self.count) < 8
            errors *= 1 + X[:, 0]
        return X, errors, None


@dataclass(frozen=True)
class Clusters:
    count: int
    treated: int
    inequality: int = 2

    def __str__(self):
        return f"{self.count} clusters, {self.treated} treated"

    def draw(self, rng):
        shares = special.softmax(self.inequality * np.arange(self.count) / self.count)
        sizes = np.maximum(np.round(shares * self.count * ROWS_PER_CLUSTER), 1).astype(int)
        codes = np.repeat(np.arange(self.count), sizes)
        is_treated = rng.permutation(self.count)[codes] < self.treated
        return np.column_stack([is_treated, shocks(rng, codes)]), shocks(rng, codes), codes


@dataclass(frozen=True)
class Panel:
    def __str__(self):
        return "30 by 20 panel, two-way"

    def draw(self, rng):
        codes = np.indices((30, 20)).reshape(2, -1)
        x, other, errors = (shocks(rng, *codes) for _ in range(3))
        return np.column_stack([x, other]), errors, codes.T


def shocks(rng, *ways):
    shared = sum(rng.normal(size=codes.max() + 1)[codes] for codes in ways)
    own = rng.normal(size=ways[0].size)
    return np.sqrt(CORRELATION) * shared + np.sqrt(1 - len(ways) * CORRELATION) * own


ROWS = [
    *(Rows(count, "log-normal") for count in (100, 500, 2000)),
    *(Rows(count, "normal") for count in (30, 100, 500)),
    Rows(300, "a dummy of 8"),
]
CLUSTERS = [
    Clusters(10, 5),
    Clusters(20, 4),
    Clusters(20, 2),
    Clusters(60, 4, inequality=3),
    Clusters(100, 50, inequality=6),
]
DESIGNS = [*ROWS, *CLUSTERS, Panel()]
CASES = [("linear", design) for design in DESIGNS] + [
    (model, design) for model in list(MODELS)[1:] for design in CLUSTERS
]


def response(model, predictor, errors):
    """The errors enter through their ranks, so that each row keeps the model's own mean."""
    if model == "logistic":
        return special.ndtr(errors) < special.expit(predictor)
    if model == "Poisson":
        return stats.poisson.ppf(special.ndtr(errors), np.exp(predictor))
    return predictor + errors


def statsmodels_interval(model, X, y, clusters):
    if model == "Huber":  # its robust regression has no clustered covariance
        return np.nan, np.nan
    family, design = MODELS[model][1], sm.add_constant(X)
    peer = sm.OLS(y, design) if family is None else sm.GLM(y, design, family)
    if clusters is None:
        return peer.fit(cov_type="HC1").conf_int()[1]
    return peer.fit(cov_type="cluster", cov_kwds={"groups": clusters}).conf_int()[1]


def trial(model, design, seed):
    X, errors, clusters = design.draw(np.random.default_rng([DESIGNS.index(design), seed]))
    y = response(model, EFFECT * X[:, 0] + 0.2 * X[:, 1], errors)
    boot = BootstrapSE(MODELS[model][0], rtol=RTOL, random_state=seed, n_jobs=1)
    # The jackknife's interval doesn't depend on the replicates, so that few will do.
    is_jackknifed = False
    with warnings.catch_warnings(action="ignore"):
        if design in CLUSTERS:
            boot.set_params(n_resamples=2).fit(X, y, clusters=clusters)
            is_jackknifed = not boot.mc_error_.any()
        if not is_jackknifed:
            boot.set_params(n_resamples="auto").fit(X, y, clusters=clusters)
        return boot.conf_int()[1], statsmodels_interval(model, X, y, clusters)


def simulate(model, design, n_sets):
    """Both coverages, and the median ratio of our length to statsmodels'."""
    ends = np.array(Parallel(-1)(delayed(trial)(model, design, seed) for seed in range(n_sets)))
    covered = ((ends[..., 0] <= EFFECT) & (ends[..., 1] >= EFFECT)).mean(axis=0)
    lengths = ends[..., 1] - ends[..., 0]
    ratios = lengths[:, 0] / lengths[:, 1]
    return *covered, np.nan if np.isnan(ratios).all() else np.nanmedian(ratios)


def table_row(model, design, ours, theirs, ratio):
    peer = ("", "") if np.isnan(ratio) else (f"{theirs:.1%}", f"{ratio:.2f}")
    return model, str(design), f"{ours:.1%}", *peer


if __name__ == "__main__":
    is_quick, chosen = "--quick" in sys.argv, MODELS.keys() & sys.argv or MODELS
    counts = dict.fromkeys(MODELS, N_SETS) | {"Huber": N_HUBER_SETS}
    rows = (
        table_row(model, design, *simulate(model, design, 2 if is_quick else counts[model]))
        for model, design in CASES
        if model in chosen
    )
    print_table(["model", "design", "skboot", "statsmodels", "ratio of lengths"], rows)

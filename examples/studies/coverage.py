"""How often 95% intervals cover the truth, over simulated data sets."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression

from examples.tables import is_quick, print_table
from skboot import BootstrapSE, TwoStageLeastSquares

N = 20_000
N_SETS = 2000
RTOL = 0.03  # noise of this size in an SE lowers coverage by 0.02 points, at a ninth of the cost
# Each design returns the model, X, y and arguments of `fit`. The first coefficient is always 1.


def unequal_variance(rng):
    X = rng.normal(size=(N, 3))
    return BootstrapSE(), X, X[:, 0] + rng.normal(size=N) * np.exp(0.7 * X[:, 0]), {}


def rare_levels(rng):
    X = np.column_stack([np.arange(N) < 40, rng.normal(size=(N, 2))])
    return BootstrapSE(), X, X[:, 0] + rng.normal(size=N) * (1 + X[:, 0]), {}


def rare_events(rng):
    X = rng.normal(size=(N, 3))
    estimator = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
    return BootstrapSE(estimator), X, rng.random(N) < special.expit(X[:, 0] - 5.8), {}


def heavy_tailed_x(rng):
    X = rng.standard_t(3, size=(N, 3))
    return BootstrapSE(), X, X[:, 0] + rng.normal(size=N), {}


def clusters(rng):
    codes = np.repeat(np.arange(500), rng.geometric(1 / 20, 500))
    values = rng.normal(size=(codes.size, 4)) + rng.normal(size=(500, 4))[codes]
    return BootstrapSE(), values[:, :3], values[:, 0] + values[:, 3], {"clusters": codes}


def blocks(rng):
    values = lfilter([1], [1, -0.7], rng.normal(size=(N, 3)), axis=0)
    return BootstrapSE(block_size="auto"), values[:, :2], values[:, 0] + values[:, 2], {}


def instrumental_variables(rng):
    z, shared, own = rng.normal(size=(3, N))
    x = 0.3 * z + shared
    model = BootstrapSE(TwoStageLeastSquares([0], [1]))
    return model, np.column_stack([x, z]), x + shared + own * np.abs(z), {}


def weights(rng):
    X = rng.normal(size=(N, 3))
    return BootstrapSE(), X, X[:, 0] + rng.normal(size=N), {"sample_weight": rng.lognormal(size=N)}


DESIGNS = {
    unequal_variance: "error SD exp(0.7 x)",
    rare_levels: "a level of 40 rows, with twice the error SD",
    rare_events: "logistic, about 100 events",
    heavy_tailed_x: "t with 3 degrees of freedom",
    clusters: "500 of geometric size, mean 20 rows",
    blocks: "AR(1) regressors and errors, 0.7; automatic size",
    instrumental_variables: "2SLS, unequal variance",
    weights: "log-normal sampling weights",
}


def trial(design, seed):
    model, X, y, arguments = design(np.random.default_rng([list(DESIGNS).index(design), seed]))
    with warnings.catch_warnings(action="ignore"):
        model.set_params(rtol=RTOL, random_state=seed, n_jobs=1).fit(X, y, **arguments)
    lower, upper = model.conf_int()[1]
    return lower <= 1 <= upper, bool(model.diagnostics_.flags)


def simulate(design, n_sets):
    """The share of intervals that cover, and the share of fits that warned."""
    return np.mean(Parallel(-1)(delayed(trial)(design, seed) for seed in range(n_sets)), axis=0)


def table_row(design, covered, warned):
    return design.__name__.replace("_", " "), DESIGNS[design], f"{covered:.1%}", f"{warned:.1%}"


if __name__ == "__main__":
    n_sets = 4 if is_quick(__doc__) else N_SETS
    rows = (table_row(design, *simulate(design, n_sets)) for design in DESIGNS)
    print_table(["case", "design", "coverage", "fits that warned"], rows)

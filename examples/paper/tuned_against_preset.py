"""The paper's comparison of tuned (*) and preset sizes at equal time, calibration included."""

import warnings

import numpy as np
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import special
from sklearn.linear_model import LinearRegression

from examples.flights import air_time_model, load_flights
from examples.tables import is_quick, print_table
from skboot import BootstrapSE, OneStepLogisticRegression

N = 100_000
# The paper's two kinds of preset (R, B), with fewer subsamples so that a run takes a second.
PRESETS = {
    "linear": [(2, 2000), (50, 65)],
    "logistic": [(2, 2000), (50, 65)],
    "airline": [(1, 2000), (25, 65)],
}
RATIOS = [("BLB*", "BLB"), ("SDB*", "SDB"), ("SB*", "SB"), ("BLB*", "SDB*"), ("defaults", "BLB*")]


def airline():
    X, y = air_time_model(load_flights())
    return X[["log_distance", "log_delay"]].to_numpy(), y.to_numpy()


def problem(name, seed, flights):
    """The estimator, the data, and the covariance that the bootstrap tends to on those data."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 2))
    if name == "logistic":
        y = (rng.random(N) < special.expit(X @ [0.5, 0.5])).astype(int)
        estimator, reference = (
            OneStepLogisticRegression(False),
            sm.Logit(y, X).fit(cov_type="HC0", disp=0),
        )
    elif name == "linear":
        y = X @ [0.1, 0.1] + rng.normal(size=N)
        estimator, reference = (
            LinearRegression(fit_intercept=False),
            sm.OLS(y, X).fit(cov_type="HC0"),
        )
    else:
        X, y = flights
        estimator, reference = LinearRegression(), sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC0")
    return estimator, X, y, reference.cov_params()


def trial(name, R, B, seed, flights):
    """The Frobenius error and the time of each contender."""
    estimator, X, y, covariance = problem(name, seed, flights)
    n = int(len(X) ** 0.7)

    def run(**settings):
        with warnings.catch_warnings(action="ignore"):
            model = BootstrapSE(estimator, rtol=None, n_jobs=1, random_state=seed, **settings).fit(
                X, y
            )
        return np.linalg.norm(model.params_cov_ - covariance), model.calibration_.spent_time

    results = {
        "BLB": run(
            method="blb", sampling="uniform", subsample_size=n, n_subsamples=R, n_resamples=B
        )
    }
    paper = {"sampling": "uniform", "time_budget": results["BLB"][1]}
    for method in ("blb", "sdb", "sb"):
        results[f"{method.upper()}*"] = run(method=method, **paper)
        if method != "blb":
            results[method.upper()] = run(method=method, subsample_size=n, **paper)
    return results | {"defaults": run(time_budget=results["BLB"][1])}


def ratio(trials, top, bottom):
    """The ratio of mean errors, with its standard error by the delta method."""
    above, below = (np.array([t[name][0] for t in trials]) for name in (top, bottom))
    value = above.mean() / below.mean()
    error = (above - value * below).std(ddof=1) / below.mean() / len(trials) ** 0.5
    return f"{value:.2f} ± {error:.2f}"


def table_rows(quick):
    flights = airline()
    for name, presets in PRESETS.items():
        for R, B in [(4, 20)] if quick else presets:
            trials = Parallel(-1)(
                delayed(trial)(name, R, B, seed, flights) for seed in range(2 if quick else 16)
            )
            times = [
                np.mean([t[key][1] / t["BLB"][1] for t in trials])
                for key in trials[0]
                if key != "BLB"
            ]
            errors = (ratio(trials, *pair) for pair in RATIOS)
            yield [name, f"{R}, {B}", *errors, f"{min(times):.2f} to {max(times):.2f}"]


if __name__ == "__main__":
    header = [
        "model",
        "preset R, B",
        *(" / ".join(pair).replace("*", r"\*") for pair in RATIOS),
        "time / BLB's",
    ]
    print_table(header, table_rows(is_quick(__doc__)))

"""Slow, wide and real models at the defaults: the time, and the error beside a reference."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from examples.benchmarks import cases, overruns, references
from examples.benchmarks.measure import errors_of, median_times, peak_megabytes
from examples.flights import air_time_model, load_flights
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

HEADER = ["case", "bare fit (s)", "beyond it (s)", "in fits", "replicates", "`mc_error_`", "error"]


@dataclass
class Case:
    estimator: object
    X: object
    y: object
    reference: object  # of the fitted estimator, X and y
    settings: dict = field(default_factory=dict)
    strata: object = None
    shows_memory: bool = False


def huber_on_flights(size):
    flights = load_flights("hour")[:: size(1, 40)]
    X = pd.get_dummies(flights[["carrier"]], drop_first=True, dtype=float)
    X = X.assign(log_distance=np.log(flights["distance"]), hour=flights["hour"])
    return Case(lm.HuberRegressor(max_iter=500), X, flights["arr_delay"], references.huber)


def scaled(X, y):
    steps = make_pipeline(StandardScaler(), lm.LinearRegression())
    return Case(steps, X, y, references.standardised, {"preprocessing": "refit"})


def lasso(size):
    X, y = cases.gaussian(size(10**6), 10)
    return Case(lm.Lasso(0.01), X, y - X[:, -1] / np.sqrt(10), references.lasso)


def predictions(size):
    X, y = cases.gaussian(size(10**6), 10)
    tracked = {"statistic": lambda fitted: fitted.predict(X[:5])}
    return Case(lm.LinearRegression(), X, y, references.first_five_predictions, tracked)


def glum_logistic(size):
    from glum import GeneralizedLinearRegressor

    X, y = cases.gaussian(size(10**6), 10, True)
    logistic = GeneralizedLinearRegressor(family="binomial", alpha=0)
    return Case(logistic, X, y, lambda _, X, y: cases.numpy_hc0(X, y, True))


def strata(size):
    X, y = cases.gaussian(size(10**6), 10)
    labels = np.arange(len(y)) // 200
    X[:, 1], noise = np.random.default_rng(1).normal(size=(2, labels[-1] + 1))[:, labels]
    reference = references.stratified(labels)
    return Case(lm.LinearRegression(), X, y + noise, reference, strata=labels)


def classes(n_rows, width, n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, width))
    utility = X @ rng.normal(size=(width, n_classes)) / np.sqrt(width)
    return X, (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)


CASES = {
    "`HuberRegressor(max_iter=500)`, flights' arrival delay": huber_on_flights,
    "`HuberRegressor`, N = 200,000, p = 100": lambda size: Case(
        lm.HuberRegressor(), *cases.gaussian(size(200_000), size(100, 3)), references.huber
    ),
    "`LinearSVC`, 3 classes": lambda size: Case(
        LinearSVC(), *classes(size(10**6), 10, 3), references.squared_hinge
    ),
    "`SGDRegressor`": lambda size: Case(
        lm.SGDRegressor(), *cases.gaussian(size(10**6), 10), references.sgd
    ),
    "`Ridge`, N = 20,000, p = 2,000": lambda size: Case(
        lm.Ridge(), *cases.gaussian(size(20_000), size(2000, 5)), references.wide
    ),
    "`LogisticRegression`, 10 classes, N = 50,000, p = 300": lambda size: Case(
        lm.LogisticRegression(),
        *classes(size(50_000), size(300, 2), 10),
        references.wide,
        shows_memory=True,
    ),
    "`Lasso(0.01)`, one coefficient at zero": lasso,
    "a scaler and OLS, refitted, flights' air time": lambda size: scaled(
        *air_time_model(load_flights()[:: size(1, 40)])
    ),
    "`statistic=` five predictions of OLS": predictions,
    "glum's logistic model": glum_logistic,
    "a scaler and OLS, refitted": lambda size: scaled(*cases.gaussian(size(10**6), 10)),
    "OLS, 5,000 strata of 200 rows": strata,
}


def measure(name, quick, seed=0):
    case = CASES[name](lambda full, small=3000: small if quick else full)
    model = BootstrapSE(case.estimator, time_budget=0.1 if quick else 10, random_state=seed)
    model.set_params(**case.settings)

    def run():
        return model.fit(case.X, case.y, strata=case.strata).calibration_

    runs = [run()]
    runs += [run() for _ in range(4 * (runs[0].spent_time < 2 and not quick))]
    spent = np.median([times.spent_time for times in runs])
    (bare,) = median_times([lambda: clone(case.estimator).fit(case.X, case.y)], len(runs))
    reference = case.reference(model.estimator_, np.asarray(case.X), np.asarray(case.y))
    error = np.sqrt(np.nanmean((errors_of(model) / reference - 1) ** 2))
    stated = np.sqrt(np.mean(model.summary_frame()["mc_error"] ** 2))
    if case.shows_memory:
        name += f" (peak {peak_megabytes(run):,.0f} MB)"
    count = model.diagnostics_.n_replicates
    times = [f"{bare:.2f}", f"{spent:.2f}", f"{spent / bare:.1f}"]
    return [name, *times, f"{count:,}", f"{stated:.1%}", f"{error:.1%}"], model


if __name__ == "__main__":
    quick = is_quick(__doc__)
    warnings.simplefilter("ignore")
    print_table(HEADER, (measure(name, quick)[0] for name in CASES))
    print_table(overruns.HEADER, (overruns.measure(name, quick) for name in overruns.CASES))

"""Cases without a closed-form peer, and how time and memory scale."""

import subprocess
import sys

import numpy as np
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, LinearRegression, LogisticRegression, Ridge
from sklearn.svm import LinearSVC

from examples.benchmarks import cases
from examples.benchmarks.measure import errors_of, median_times, peak_megabytes, rms, timed
from skboot import BootstrapSE

HEADER = ["case", "measured"]


def accuracy(name, estimator, X, y, reference, budget):
    model = BootstrapSE(estimator, time_budget=budget, random_state=0).fit(X, y)
    error, times = rms(errors_of(model), reference(model.estimator_, X, y)), model.calibration_
    return (
        name,
        f"RMS error {error:.1%} in {times.spent_time:.1f} s of {budget:.1f}; "
        f"the fit takes {times.point_fit_time:.1f} s",
    )


def accuracy_rows(n_rows, quick):
    for estimator, logistic in ((Ridge(), False), (LogisticRegression(), True)):
        X, y = cases.one_hot(n_rows, 4 if quick else 100, logistic)
        name = f"sparse one-hot, p = {X.shape[1]}, `{type(estimator).__name__}`"
        yield accuracy(name, estimator, X, y, cases.ridge_errors, 10)
    black_boxes = [
        (HuberRegressor(), cases.huber_errors),
        (LinearSVC(), cases.svc_errors),
        (cases.LogCosh(), cases.log_cosh_errors),
    ]
    for estimator, reference in black_boxes:
        X, y = cases.gaussian(n_rows, 10, isinstance(estimator, LinearSVC))
        budget = max(
            3 * timed(lambda e=estimator, X=X, y=y: clone(e).fit(X, y))[0], 0.3 if quick else 3
        )
        yield accuracy(
            f"refit engine, p = 10, `{type(estimator).__name__}`",
            estimator,
            X,
            y,
            reference,
            budget,
        )


def cluster_rows(n_rows, quick):
    X, y, clusters = cases.clustered(2 * n_rows, 500)
    peer = sm.OLS(y, cases.with_constant(X))
    peer_seconds, fitted = timed(
        lambda: peer.fit(cov_type="cluster", cov_kwds={"groups": clusters})
    )
    for estimator in (LinearRegression(), HuberRegressor()):
        model = BootstrapSE(estimator, time_budget=0.3 if quick else 10, random_state=0)
        seconds, _ = timed(lambda model=model: model.fit(X, y, clusters=clusters))
        if model.plan_.engine == "batched":
            reference, ratio = fitted.bse, f"{seconds / peer_seconds:.1f} times statsmodels"
        else:
            reference = cases.huber_errors(model.estimator_, X, y, clusters)
            ratio = f"{seconds / model.calibration_.point_fit_time:.1f} times the bare fit"
        yield (
            f"500 clusters, N = {len(y):,}, p = 5, `{type(estimator).__name__}`",
            f"RMS error {rms(errors_of(model), reference):.1%} in {seconds:.1f} s, {ratio}",
        )


def against_bare(estimator, X, y):
    return [lambda: clone(estimator).fit(X, y), lambda: BootstrapSE(estimator).fit(X, y)]


def size_rows(n_rows, quick):
    for estimator, logistic in ((LinearRegression(), False), (LogisticRegression(), True)):
        name = type(estimator).__name__
        functions = against_bare(estimator, *cases.gaussian(1000, 10, logistic))
        bare, whole = (median_times([function], 2 if quick else 40)[0] for function in functions)
        yield (
            f"N = 1,000, p = 10, `{name}`",
            f"{1000 * whole:.0f} ms, {whole / bare:.0f} times the bare fit",
        )
        small = median_times(against_bare(estimator, *cases.gaussian(n_rows, 10, logistic))[1:], 3)[
            0
        ]
        X, y = cases.gaussian(10 * n_rows, 10, logistic)
        functions = against_bare(estimator, X, y)
        growth = median_times(functions[1:], 3)[0] / small
        extra = peak_megabytes(functions[1]) - peak_megabytes(functions[0])
        yield (
            f"N from {n_rows:,} to ten times that, `{name}`",
            f"time grows {growth:.1f}-fold; {extra:.0f} MB above the bare fit's peak, "
            f"for an X of {X.nbytes / 1e6:.0f} MB",
        )


def budget_rows(n_rows, quick):
    X, y = cases.gaussian(n_rows, 10)
    budgets = (0.2,) if quick else (1, 3, 10)

    def spend(budget, **settings):
        return BootstrapSE(time_budget=budget, rtol=None, random_state=0, **settings).fit(X, y)

    for engine in ("batched", "refit"):
        runs = [spend(budget, engine=engine) for budget in budgets]
        shares = ", ".join(f"{m.calibration_.spent_time / m.time_budget:.2f}" for m in runs)
        pilots = max(m.calibration_.pilot_time / m.time_budget for m in runs)
        yield (
            f"`rtol=None`, {engine}, budgets of {budgets} s",
            f"spends {shares} of the budget; pilots take at most {pilots:.2f}",
        )
    cold = spend(budgets[-1], engine="refit", n_jobs=2).diagnostics_.n_replicates
    counts = [
        [spend(budgets[-1], engine="refit", n_jobs=n).diagnostics_.n_replicates for n in (1, 2)]
        for _ in range(3)
    ]
    one, two = np.median(counts, axis=0)
    yield (
        f"refit, `n_jobs=2` against 1, {budgets[-1]} s",
        f"{two / one:.2f} times the replicates; {cold / one:.2f} times if the workers must "
        "first start",
    )


def import_row(quick):
    commands = [
        [sys.executable, "-c", f"import {name}"] for name in ("skboot", "sklearn.linear_model")
    ]
    ours, theirs = median_times(
        [lambda c=c: subprocess.run(c, check=True) for c in commands], 1 if quick else 7
    )
    return "`import skboot`", f"{ours / theirs:.2f} times `import sklearn.linear_model`"


def wild_rows(n_rows, quick):
    from wildboottest.wildboottest import wildboottest

    X, y = cases.gaussian(n_rows, 20, False)
    clusters = np.random.default_rng(1).integers(50, size=n_rows)

    def ours():
        model = BootstrapSE(correction="jackknife", random_state=0).fit(X, y, clusters=clusters)
        return model.conf_int(method="wild")

    def theirs():
        peer = sm.OLS(y, cases.with_constant(X))
        return wildboottest(peer, 9999, clusters, "x1", bootstrap_type="31", show=False)

    functions = [ours, lambda: LinearRegression().fit(X, y), theirs]
    median_times(functions, 1)  # wildboottest compiles on its first call
    seconds, bare, peer = median_times(functions, 1 if quick else 5)
    yield (
        "50 clusters, p = 20: fit, jackknife and 21 wild intervals",
        f"{seconds / bare:.1f} bare fits; {seconds / peer:.2f} times one `wildboottest` p-value",
    )


def table_rows(quick):
    n_rows = 10_000 if quick else 10**6
    for rows in (accuracy_rows, cluster_rows, wild_rows, size_rows, budget_rows):
        yield from rows(n_rows, quick)
    yield import_row(quick)

"""skboot beside other ways to get the same SEs."""

import numpy as np
import statsmodels.api as sm
from arch.bootstrap import IIDBootstrap
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from examples.benchmarks import cases
from examples.benchmarks.measure import errors_of, median_times, peak_megabytes, rms, timed
from examples.flights import air_time_model, late_arrival_model, load_flights
from skboot import BootstrapSE

HEADER = ["case", "method", "seconds", "/ bare fit", "/ statsmodels", "peak MB", "RMS error"]
FOR_ONE_PERCENT = 5000  # replicates of the ordinary bootstrap
MEASURED = 2


def problems(n_rows):
    for width in (10, 50):
        yield f"OLS, p = {width}", LinearRegression(), *cases.gaussian(n_rows, width)
        yield f"logistic, p = {width}", LogisticRegression(), *cases.gaussian(n_rows, width, True)
    flights = load_flights()
    yield "flights, air time", LinearRegression(), *air_time_model(flights)
    newton = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)
    yield "flights, late", newton, *late_arrival_model(flights)


def ordinary_bootstraps(estimator, X, y, logistic):
    """Each draws `MEASURED` replicates."""
    design, rng = cases.with_constant(X), np.random.default_rng(0)
    start = cases.newton(design, y, np.ones(len(y)), logistic)[0]

    def refit(X, y):
        return clone(estimator).fit(X, y).coef_.ravel()

    def weighted_normal_equations():
        for _ in range(MEASURED):
            counts = np.bincount(rng.integers(len(y), size=len(y)), minlength=len(y))
            cases.newton(design, y, counts, logistic, start)

    settings = {
        "n_resamples": MEASURED,
        "batch": 1,
        "vectorized": False,
        "method": "percentile",
        "rng": 0,
    }
    return {
        "`scipy.stats.bootstrap`": lambda: stats.bootstrap(
            (np.arange(len(y)),), lambda rows: refit(X[rows], y[rows]), **settings
        ),
        "`arch.bootstrap`": lambda: IIDBootstrap(X, y, seed=0).apply(refit, MEASURED),
        "NumPy loop": weighted_normal_equations,
    }


def compare(name, estimator, features, target, quick, points):
    """Yields the table's rows, and adds each method's seconds and error to `points`."""
    X, y = np.asarray(features, dtype=float), np.asarray(target, dtype=float)
    logistic, design = isinstance(estimator, LogisticRegression), cases.with_constant(X)
    seeds = iter(range(100))

    def statsmodels_hc0():
        if logistic:
            return sm.Logit(y, design).fit(cov_type="HC0", disp=0).bse
        return sm.OLS(y, design).fit(cov_type="HC0").bse

    def skboot(**settings):
        return errors_of(
            BootstrapSE(estimator, random_state=next(seeds), **settings).fit(features, target)
        )

    def bare():
        return clone(estimator).fit(features, target)

    closed = {
        "statsmodels HC0": statsmodels_hc0,
        "NumPy HC0": lambda: cases.numpy_hc0(X, y, logistic),
    }
    bare_time, own_time = median_times([bare, skboot], 1 if quick else 7)
    closed_times = median_times(list(closed.values()), 1 if quick else 3)
    reference = closed["NumPy HC0"]()

    def row(method, seconds, function, error, mark=""):
        points[method] = (seconds, error)
        ratios = (
            f"{value:,.{0 if value >= 100 else 2}f}{mark}"
            for value in seconds / np.array([1, bare_time, closed_times[0]])
        )
        memory = f"{peak_megabytes(function):,.0f}"
        return [name if method == "bare fit" else "", method, *ratios, memory, error]

    yield row("bare fit", bare_time, bare, "")
    own_error = np.sqrt(np.mean([rms(skboot(), reference) ** 2 for _ in range(1 if quick else 3)]))
    yield row("**skboot**", own_time, skboot, f"{own_error:.1%}")
    recipe = {"method": "blb", "sampling": "uniform", "engine": "refit"}
    seconds, errors = timed(lambda: skboot(time_budget=0.2 if quick else 5, **recipe))
    brief = {"n_subsamples": 1, "n_resamples": 2, **recipe}
    error = f"{rms(np.nan_to_num(errors), reference):.1%}"
    yield row("the paper's recipe", seconds, lambda: skboot(**brief), error)
    for (method, function), seconds in zip(closed.items(), closed_times, strict=True):
        yield row(method, seconds, function, "reference")
    for method, function in ordinary_bootstraps(estimator, X, y, logistic).items():
        fits = MEASURED + (method != "NumPy loop")  # the libraries also fit the original data
        yield row(method, timed(function)[0] / fits * FOR_ONE_PERCENT, function, "1%†", "†")


def table_rows(quick, points):
    """`points` gets those of the first case."""
    for problem in list(problems(20_000))[:2] if quick else problems(10**6):
        yield from compare(*problem, quick, {} if points else points)


def plot(path, points):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7.5, 3.6), layout="constrained")
    ordered = sorted(points.items(), key=lambda point: -point[1][0])
    for place, (method, (seconds, error)) in enumerate(ordered):
        ax.barh(place, seconds, color="C0" if "skboot" in method else "0.7")
        remark = {"": "no SEs", "reference": "closed form"}.get(error, f"error {error}")
        text = f"{seconds:,.{0 if seconds >= 100 else 2}f} s, {remark}".replace(
            "†", ", extrapolated"
        )
        ax.annotate(text, (seconds, place), (4, 0), textcoords="offset points", va="center")
    ax.set_yticks(range(len(ordered)), [method.strip("`*") for method, _ in ordered])
    ax.set(
        xscale="log",
        xlabel="Seconds, the fit included",
        title="OLS on a million simulated rows of 10 columns",
    )
    ax.set_xlim(ordered[-1][1][0] / 2, ordered[0][1][0] * 600)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)

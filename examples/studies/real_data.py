"""Nine models on real data sets, against the ordinary bootstrap and the jackknife.

The references take about half an hour of one core, and are cached in the temporary folder.
"""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from examples.studies.real_data_references import MODELS, QUANTILE_MODELS, make_case, references
from examples.studies.real_data_sets import DATA_SETS, HEAPED, HEAPED_FOR_REGRESSION
from examples.tables import is_quick, print_table
from skboot import BootstrapSE

N_SEEDS, N_SEEDS_FOR_QUANTILES = 3, 10
REFITS = {25_000: 1000, np.inf: 400}  # for the bootstrap, by the most rows
MARGIN = 0.15
VERDICTS = ("right", "warned", "falsely warned", "silently wrong")
HEADER = ["model", "fits", *VERDICTS]


@dataclass(frozen=True)
class Reference:
    """Arrays have an entry for each parameter."""

    bootstrap: np.ndarray
    jackknife: np.ndarray
    is_in_doubt: np.ndarray  # whether the references themselves show a reason to warn

    @classmethod
    def of(cls, data_set, model, n_refits):
        estimate, replicates, shifts = references(data_set, model, n_refits)
        bootstrap = np.nanstd(replicates, axis=0, ddof=1)
        squares = np.nan_to_num(shifts) ** 2
        jackknife = np.sqrt(squares.sum(axis=0))
        robust = np.ptp(np.nanquantile(replicates, [0.1, 0.9], axis=0), axis=0)
        doubts = [
            squares.sum(axis=0) ** 2 < 6 * (squares**2).sum(axis=0),  # under 6 rows carry it
            bootstrap > 1.25 * robust / (2 * stats.norm.ppf(0.9)),  # heavy tails
            (replicates == estimate).mean(axis=0) > 0.5,  # ties
        ]
        if model in QUANTILE_MODELS:  # whose jackknife is inconsistent, and often zero
            cells = (np.unique(v.round(5), return_counts=True)[1] for v in replicates.T)
            on_two_values = np.array([np.sort(counts)[-2:].sum() for counts in cells])
            return cls(bootstrap, bootstrap, doubts[1] | (on_two_values > n_refits / 2))
        if model != "tree":  # for a fit that jumps, the jackknife is inconsistent anyway
            doubts = [*doubts, np.abs(np.log(bootstrap / jackknife)) > np.log(1.25)]
        return cls(bootstrap, jackknife, np.any(doubts[model == "tree" :], axis=0))

    def holds(self, errors):
        low = (1 - MARGIN) * np.minimum(self.bootstrap, self.jackknife)
        return (low <= errors) & (
            errors <= (1 + MARGIN) * np.maximum(self.bootstrap, self.jackknife)
        )


@dataclass(frozen=True)
class Result:
    name: str
    model: str
    verdict: str
    method: str
    ratios: np.ndarray  # to the ordinary bootstrap's SEs
    flags: tuple[str, ...]


def judge(fitted, messages, reference):
    is_right = reference.holds(np.sqrt(np.diag(fitted.params_cov_)))
    is_named = np.array([any(f"'{name}'" in m for m in messages) for name in fitted.param_names_])
    if not (is_right | is_named).all():
        return "silently wrong"
    if not messages:
        return "right"
    is_troubled = ~is_right | reference.is_in_doubt
    return "warned" if (is_troubled & (is_named | ~is_named.any())).any() else "falsely warned"


def run(data_set, model, quick=False):
    case, results = make_case(data_set, model), []
    n_refits = 100 if quick else next(n for most, n in REFITS.items() if len(case.y) <= most)
    is_quantile = model in QUANTILE_MODELS
    n_refits = 2000 if is_quantile and not quick else n_refits
    reference = Reference.of(data_set, model, n_refits)
    settings = {"rtol": 0.03} if quick or model in ("Huber", "tree") else {}
    if is_quantile:
        settings = {"rtol": 0.03, "time_budget": None}
    if case.point is not None:
        settings["statistic"] = case.predict_at_point
    for seed in range(1 if quick else N_SEEDS_FOR_QUANTILES if is_quantile else N_SEEDS):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted = BootstrapSE(case.estimator, random_state=seed, n_jobs=1, **settings)
            fitted.fit(case.X, case.y)
        messages = [str(w.message) for w in caught if w.category.__name__ == "BootstrapWarning"]
        ratios = np.sqrt(np.diag(fitted.params_cov_)) / reference.bootstrap
        verdict, flags = judge(fitted, messages, reference), fitted.diagnostics_.flags
        results.append(Result(data_set.name, model, verdict, fitted.plan_.method, ratios, flags))
    return results


def study(quick=False):
    cases = [
        (data_set, model)
        for data_set in (DATA_SETS[12:13] if quick else DATA_SETS)
        for model in MODELS
        if model != "2SLS" or data_set.instrument
    ]
    cases += [(data_set, "quantile") for data_set in list(HEAPED)[-1 if quick else 0 :]]
    cases += [(data_set, "quantile regression") for data_set in HEAPED_FOR_REGRESSION if not quick]
    runs = Parallel(1 if quick else -1)(delayed(run)(*case, quick) for case in cases)
    return [result for results in runs for result in results]


def table_rows(results):
    for model in (*MODELS, *QUANTILE_MODELS, "all"):
        counts = Counter(result.verdict for result in results if model in (result.model, "all"))
        total = counts.total()
        cells = [counts[verdict] for verdict in VERDICTS]
        yield [model, total, *(f"{n} ({n / total:.1%})" if model == "all" else n for n in cells)]


def exceptions(results):
    for result in results:
        if result.verdict != "right":
            ratios = f"{np.fmin.reduce(result.ratios):.2f} to {np.fmax.reduce(result.ratios):.2f}"
            flags = ", ".join(result.flags)
            yield [result.name, result.model, result.method.upper(), result.verdict, flags, ratios]


if __name__ == "__main__":
    found = study(is_quick(__doc__))
    print_table(
        ["data", "model", "scheme", "verdict", "flags", "SE / bootstrap"], exceptions(found)
    )
    print_table(HEADER, table_rows(found))

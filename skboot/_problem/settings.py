"""Check `BootstrapSE`'s parameters, alone and together, before any work is done."""

import inspect
import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from skboot._budget import Stage
from skboot._data.rows import Rows
from skboot._problem.request import Request, read_replay_text
from skboot._wrapped.unwrap import Unwrapped

_CHOICES = {
    "method": ("auto", "blb", "sdb", "sb", "tb"),
    "sampling": ("auto", "leverage", "uniform"),
    "engine": ("auto", "batched", "refit"),
    "weight_type": ("sampling", "frequency"),
    "preprocessing": ("frozen", "refit"),
}
_SIZES = {"subsample_size": 2, "n_subsamples": 1, "n_resamples": 1}


@dataclass(frozen=True)
class Settings:
    """`BootstrapSE`'s parameters, checked, with None for "auto"."""

    time_budget: float | None
    requests: tuple[Request, ...]  # the user's, and any that a saved plan has for further terms
    engine: str | None
    statistic: Any
    weight_type: str
    block_size: int | str | None
    preprocessing: str
    n_jobs: int | None
    correction: str | None
    seed: int
    replicate_scale: Any = None

    @property
    def request(self) -> Request:
        return self.requests[0]

    @property
    def pins_plan(self) -> bool:
        """Whether the engine, the scheme and the count are all named, as in `plan_.params`."""
        return self.request.has_fixed_count and None not in (self.request.method, self.engine)

    def required_stages(self, request: Request) -> set[Stage]:
        """The stages that run whatever they take, because the settings can't be met without."""
        if self.request.has_fixed_count:  # then the digits mustn't depend on the clock
            is_forced = self.pins_plan or self.correction == "jackknife"
            return set(Stage) - (set() if is_forced else {Stage.JACKKNIFE})
        if request.asks_for_thinning:
            return {Stage.SURVEY, Stage.TESTS, Stage.CONTROL}
        return {Stage.SURVEY, Stage.TESTS} if self.engine == "batched" else set()

    def is_weighted(self, rows: Rows) -> bool:
        """Whether the user gave weights; frequencies leave the rows to become multiplicities."""
        return rows.weight is not None or self.weight_type == "frequency"

    def refits_transformers_of(self, parts: Unwrapped) -> bool:
        has_steps = bool(parts.transformers or parts.y_transformers)
        return bool(parts.samplers) or (self.preprocessing == "refit" and has_steps)


def read_settings(params: dict[str, Any]) -> Settings:
    engine, *clauses = (
        params["engine"].split(";") if isinstance(params["engine"], str) else [params["engine"]]
    )
    params = params | {"engine": engine}
    _check_each(params)
    given: dict[str, Any] = {
        name: None if isinstance(params[name], str) and params[name] == "auto" else params[name]
        for name in ("method", "sampling", "engine", *_SIZES)
    }
    given |= {name: int(given[name]) for name in _SIZES if given[name] is not None}
    is_unlimited = params["time_budget"] is None and params["rtol"] is None
    if is_unlimited and {name for name in given if given[name]} - {"engine", "sampling"} == {
        "n_resamples"
    }:
        given["method"] = "tb"  # the only scheme that B alone brings to an end
    others = (
        "time_budget",
        "statistic",
        "weight_type",
        "block_size",
        "preprocessing",
        "n_jobs",
        "correction",
        "replicate_scale",
    )
    settings = Settings(
        engine=given.pop("engine"),
        requests=read_replay_text(Request(params["rtol"], **given), clauses),
        seed=_seed(params["random_state"]),
        **{name: params[name] for name in others},
    )
    _check_together(settings)
    return settings


def is_integer(value: Any, least: float = -math.inf) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _require(holds: object, name: str, wanted: str, value: Any) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def _check_each(params: dict[str, Any]) -> None:
    for name, choices in _CHOICES.items():
        value = params[name]
        _require(isinstance(value, str) and value in choices, name, f"one of {choices}", value)
    for name, least in {**_SIZES, "block_size": 1}.items():
        value = params[name]
        is_word = (isinstance(value, str) and value == "auto") or (
            name == "block_size" and value is None
        )
        _require(
            is_word or is_integer(value, least), name, f"'auto' or an integer >= {least}", value
        )
    for name, limit, wanted in (
        ("time_budget", math.inf, "None or a finite, positive number of seconds"),
        ("rtol", 1, "None or a number between 0 and 1"),
    ):
        value = params[name]
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        _require(value is None or (is_number and 0 < value < limit), name, wanted, value)
    value = params["correction"]
    is_valid = value is None or (isinstance(value, str) and value in ("auto", "jackknife"))
    _require(is_valid, "correction", "'auto', 'jackknife' or None", value)
    value = params["statistic"]
    is_valid = value is None or isinstance(value, str) or callable(value)
    _require(is_valid, "statistic", "None, an attribute name or a function", value)
    if callable(value) and _count_required_arguments(value) > 1:
        raise ValueError(
            "statistic gets one argument, the fitted estimator, as in lambda model: model.coef_. "
            "For a function of the rows, use BootstrapSE(StatisticEstimator(func))."
        )
    value = params["n_jobs"]
    _require(
        value is None or (is_integer(value) and value),
        "n_jobs",
        "None or a non-zero integer",
        value,
    )
    value = params["verbose"]
    _require(isinstance(value, bool) or is_integer(value, 0), "verbose", "an integer >= 0", value)
    value = params["estimator"]
    _refuse_statsmodels(value)
    is_valid = value is None or (hasattr(value, "fit") and not isinstance(value, type))
    _require(is_valid, "estimator", "an instance with a fit method", value)


def _count_required_arguments(function: Any) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # some built-in functions have no signature
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def _refuse_statsmodels(estimator: Any) -> None:
    """A statsmodels model holds its own rows, and its `fit` takes none."""
    own = estimator if isinstance(estimator, type) else type(estimator)
    if own.__module__.startswith("statsmodels."):
        model = own if own is estimator else type(getattr(estimator, "model", estimator))
        raise ValueError(
            "A statsmodels model holds its own data, so it can't be refitted on other rows. Pass "
            f"its class, as in BootstrapSE(StatsmodelsEstimator({model.__name__})).fit(X, y). "
            "For a formula, get y and X from patsy.dmatrices, and set fit_intercept=False."
        )


def _check_together(settings: Settings) -> None:
    request = settings.request
    method, n = request.method, request.subsample_size
    R, B = request.n_subsamples, request.n_resamples
    if method == "tb" and (n is not None or R not in (None, 1)):
        raise ValueError(
            "method='tb' resamples all rows, so subsample_size and n_subsamples don't apply. "
            "Set n_resamples instead."
        )
    if method in ("sb", "sdb") and B not in (None, 1):
        raise ValueError(
            f"method={method!r} takes one replicate from each subsample, so n_resamples doesn't "
            "apply. Set n_subsamples instead, or use method='blb'."
        )
    if method == "sb" and request.sampling == "leverage":
        raise ValueError(
            "method='sb' gives every row the same chance, so sampling='leverage' doesn't apply. "
            "Use method='blb' or sampling='auto'."
        )
    count = B if method == "tb" else R if method in ("sb", "sdb") else R and B and R * B
    if count == 1:
        raise ValueError(
            "One replicate gives no standard error; raise n_subsamples or n_resamples."
        )
    if settings.time_budget is None and request.rtol is None and not count:
        raise ValueError(
            "With time_budget=None and rtol=None nothing ends the run. Set one of them, or give "
            "the number of replicates through n_subsamples and n_resamples."
        )
    if settings.correction == "jackknife" and request.sampling == "uniform":
        raise ValueError(
            "sampling='uniform' gives the paper's estimators, which have no jackknife."
        )


def _seed(random_state: Any) -> int:
    if random_state is None:  # fresh entropy: NumPy's global generator is left alone
        return int(np.random.default_rng().integers(2**32))
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4))
    wanted = "None, an integer >= 0 or a NumPy random generator"
    _require(is_integer(random_state, 0), "random_state", wanted, random_state)
    return int(random_state)

"""Check `BootstrapSE`'s parameters, alone and together, before any work is done."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from skboot._data.rows import Rows
from skboot._wrapped.unwrap import Unwrapped

_CHOICES = {
    "method": ("auto", "blb", "sdb", "sb", "tb"),
    "sampling": ("auto", "leverage", "uniform"),
    "engine": ("auto", "batched", "refit"),
    "weight_type": ("sampling", "frequency"),
    "preprocessing": ("frozen", "refit"),
}
_SIZES = {"subsample_size": 2, "n_subsamples": 1, "n_resamples": 1}
_SHARE_FOR_TESTS = 0.5  # of the budget


@dataclass(frozen=True)
class Settings:
    """`BootstrapSE`'s parameters, checked, with None for "auto"."""

    time_budget: float | None
    rtol: float | None
    method: str | None
    subsample_size: int | None
    n_subsamples: int | None
    n_resamples: int | None
    sampling: str | None
    engine: str | None
    statistic: Any
    weight_type: str
    block_size: int | str | None
    preprocessing: str
    n_jobs: int | None
    correction: str | None
    seed: int
    budget_share: float = 1.0  # each of the runs for two-way clusters has a part

    @property
    def paper_exact(self) -> bool:
        return self.sampling == "uniform"

    @property
    def budget(self) -> float:
        return (self.time_budget or math.inf) * self.budget_share

    @property
    def seconds_for_tests(self) -> float:
        """The most that little fits may take to show how an estimator behaves."""
        return math.inf if self.has_fixed_count else _SHARE_FOR_TESTS * self.budget

    @property
    def has_fixed_count(self) -> bool:
        """Whether the user has said how many replicates to run, whatever the budget."""
        return bool(self.n_subsamples or (self.n_resamples and self.method in (None, "tb")))

    @property
    def pins_plan(self) -> bool:
        """As `plan_.params` does, which names the jackknife if the run had time for it."""
        is_pinned = self.has_fixed_count and None not in (self.method, self.engine)
        return is_pinned and self.budget_share == 1

    @property
    def is_corrected(self) -> bool:
        return self.correction is not None and not self.paper_exact

    @property
    def asks_for_thinning(self) -> bool:
        return self.method == "tb" and self.sampling == "leverage"

    @property
    def leaves_plan_open(self) -> bool:
        sizes = (self.subsample_size, self.n_subsamples, self.n_resamples)
        return not any((self.method, self.sampling, *sizes))

    def is_weighted(self, rows: Rows) -> bool:
        """Whether the user gave weights; frequencies leave the rows to become multiplicities."""
        return rows.weight is not None or self.weight_type == "frequency"

    def refits_transformers_of(self, parts: Unwrapped) -> bool:
        has_steps = bool(parts.transformers or parts.y_transformers)
        return bool(parts.samplers) or (self.preprocessing == "refit" and has_steps)


def read_settings(params: dict[str, Any]) -> Settings:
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
        "rtol",
        "statistic",
        "weight_type",
        "block_size",
        "preprocessing",
        "n_jobs",
        "correction",
    )
    settings = Settings(
        **given, **{name: params[name] for name in others}, seed=_seed(params["random_state"])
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
    is_valid = value is None or (hasattr(value, "fit") and not isinstance(value, type))
    _require(is_valid, "estimator", "an instance with a fit method", value)


def _check_together(settings: Settings) -> None:
    method, n, R, B = (
        settings.method,
        settings.subsample_size,
        settings.n_subsamples,
        settings.n_resamples,
    )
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
    if method == "sb" and settings.sampling == "leverage":
        raise ValueError(
            "method='sb' gives every row the same chance, so sampling='leverage' doesn't apply. "
            "Use method='blb' or sampling='auto'."
        )
    count = B if method == "tb" else R if method in ("sb", "sdb") else R and B and R * B
    if count == 1:
        raise ValueError(
            "One replicate gives no standard error; raise n_subsamples or n_resamples."
        )
    if settings.time_budget is None and settings.rtol is None and not count:
        raise ValueError(
            "With time_budget=None and rtol=None nothing ends the run. Set one of them, or give "
            "the number of replicates through n_subsamples and n_resamples."
        )
    if settings.correction == "jackknife" and settings.paper_exact:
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

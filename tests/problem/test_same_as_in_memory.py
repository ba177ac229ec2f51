"""A table on disk against the same table in memory, over drawn pipelines, types and files."""

import itertools
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline

from skboot import BootstrapSE, ScoreEstimator
from tests.problem.drawn_tables import draw_steps, draw_table, pick, write_files
from tests.support import params_of

READERS = {"dask": dd.read_parquet, "polars": lambda folder: pl.scan_parquet(f"{folder}/*")}
ROUNDING = 1e-3  # of an SE; transformers of float32 columns round to about 1e-5 of an SD


def in_memory(lazy):
    """Dask's pd.NA in text becomes NaN, as in `pandas.read_parquet`, since encoders refuse it."""
    if isinstance(lazy, pl.LazyFrame):
        return lazy.collect()
    table = lazy.compute().reset_index(drop=True)
    texts = [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.StringDtype)]
    return table.assign(**{n: pd.Series(table[n].to_numpy(object, na_value=np.nan)) for n in texts})


def outcome(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except Exception as error:
        return error


def compare(seed, folder):
    """Return a word for how far the comparison could go."""
    rng = np.random.default_rng(seed)
    n_classes = pick(rng, 0, 0, 0, 2, 3)
    table = draw_table(rng, n_classes)
    write_files(rng, table, folder)
    arguments = (
        pick(rng, {}, {}, {"clusters": "g"}, {"clusters": ["g", "h"]}) if n_classes < 3 else {}
    )
    arguments = arguments | pick(rng, {}, {"sample_weight": "w"})
    spare = [name for name in "ghw" if name not in np.hstack([[], *arguments.values()])]
    kept = [name for name in table.arrow.column_names if name not in spare]
    lazy, other = (READERS[pick(rng, *READERS)](folder) for _ in range(2))
    lazy, other = (
        t.select(kept) if isinstance(t, pl.LazyFrame) else t[kept] for t in (lazy, other)
    )
    if isinstance(whole := outcome(in_memory, lazy), Exception):
        return "the reader refuses"
    features = [name for name in kept if name not in "yghw"]
    last = Ridge(tol=1e-12)
    if n_classes:
        last = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    estimator = make_pipeline(*draw_steps(rng, table, whole[features]), last)
    template = BootstrapSE(estimator, rtol=0.04, time_budget=None, random_state=seed)
    if isinstance(near := outcome(clone(template).fit, whole, "y", **arguments), Exception):
        return "refused in memory"
    if len(set(near.param_names_)) < len(near.param_names_):
        return "scikit-learn makes a level of each missing duration"
    far = clone(template).fit(lazy, "y", **arguments)

    assert far.calibration_.read_time > 0
    assert list(far.param_names_) == list(near.param_names_)
    assert (far.diagnostics_.n_units, far.diagnostics_.n_rows) == (
        near.diagnostics_.n_units,
        near.diagnostics_.n_rows,
    )
    # scikit-learn would fit float32 columns in that type, which is too rough for a reference.
    X = near.estimator_[:-1].transform(in_memory(lazy)[features])
    X = X.astype(float) if sparse.issparse(X) else np.asarray(X, dtype=float)
    y, weights = np.asarray(whole["y"]), np.asarray(whole["w"], float) if "w" in kept else None
    exact = clone(last).fit(X, y if n_classes else y.astype(float), weights)
    assert_same_numbers(far, near, params_of(exact))
    method = "predict_proba" if n_classes else "predict"
    expected = getattr(exact, method)(X)
    allowed = {"rtol": 1e-5, "atol": ROUNDING * expected.std()}
    assert_allclose(getattr(far, method)(lazy), expected, **allowed)
    assert_allclose(*(getattr(near, method)(rows) for rows in (lazy, in_memory(lazy))), **allowed)
    # Steps with copy=False overwrite a table in memory, so each call gets a fresh one.
    scores = ScoreEstimator(near.estimator_, "neg_log_loss" if n_classes else "r2")
    scorer = BootstrapSE(scores, n_resamples=20, random_state=0)
    scored = [
        outcome(clone(scorer).fit, rows, "y", **arguments) for rows in (lazy, in_memory(lazy))
    ]
    if not isinstance(scored[1], Exception):
        assert_allclose(scored[0].coef_, scored[1].coef_, atol=1e-5)
        assert scored[0].diagnostics_.n_units == scored[1].diagnostics_.n_units
    if rng.random() < 0.25:
        assert_same_effects(near, lazy, in_memory(lazy))
    if not isinstance(outcome(in_memory, other), Exception):
        assert_allclose(getattr(far, method)(other), expected, **allowed)
    return "compared"


def assert_same_numbers(far, near, params):
    tables = far.summary_frame(), near.summary_frame()
    errors, noise = (
        [table[name].to_numpy() for table in tables] for name in ("std_err", "mc_error")
    )
    # What only the penalty settles has no SE, and is the most sensitive to rounding.
    scale = np.where(np.isnan(errors[1]), 1, errors[1])
    assert (np.abs(far.params_ - params) <= ROUNDING * scale + 1e-6).all()
    flagged = far.diagnostics_.flagged | near.diagnostics_.flagged
    is_clear = np.array([not flagged.get(name) for name in far.param_names_]) & (errors[1] > 1e-9)
    assert not np.isnan(errors[0][is_clear]).any()
    # An hour compares about 30,000 SEs, of which a normal error passes 5 of its own in 2% of runs.
    gaps = np.abs(np.log(errors[0] / errors[1]))
    assert (gaps <= 5 * np.hypot(*noise) + ROUNDING)[is_clear].all()


def assert_same_effects(model, lazy, whole):
    if not isinstance(expected := outcome(model.marginal_effects, whole), Exception):
        found = model.marginal_effects(lazy)
        assert list(found.index) == list(expected.index)
        assert_allclose(found[["coef", "std_err"]], expected[["coef", "std_err"]], 1e-3, 1e-7)


def run(seed):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return compare(seed, Path(folder))


@pytest.mark.usefixtures("streams")
def test_some_drawn_cases():
    outcomes = Counter()

    @settings(max_examples=30)
    @given(st.integers(0, 10**6))
    def check(seed):
        outcomes[run(seed)] += 1

    check()
    assert outcomes["compared"] >= outcomes.total() / 2


@pytest.mark.usefixtures("streams")
@pytest.mark.parametrize("seed", [272, 291, 346, 374, 380, 423, 488, 807, 1018])
def test_drawn_cases_with_rare_conversions(seed):
    assert run(seed) == "compared"


@pytest.mark.slow
@pytest.mark.usefixtures("streams")
def test_an_hour_of_drawn_cases():
    outcomes, end = Counter(), time.monotonic() + 3600
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
        try:
            outcomes[run(seed)] += 1
        except Exception as error:
            print(f"seed {seed}: {error!r:.200}", flush=True)
            outcomes["failed"] += 1
    print(outcomes)
    assert not outcomes["failed"]
    assert outcomes["compared"] >= outcomes.total() / 2

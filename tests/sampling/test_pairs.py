"""Many small strata, against the stratified variance of the influence values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from examples.benchmarks import references
from skboot._sampling.pairs import PairedSampler
from skboot._sampling.units import Units
from tests.support import assert_matches, fit, regression


@pytest.mark.parametrize(("size", "engine"), [(2, "auto"), (7, "auto"), (10, "auto"), (7, "refit")])
@pytest.mark.usefixtures("quick_refits")
def test_against_the_stratified_formula(size, engine):
    X, y = regression(70_000, seed=size)
    strata = np.random.default_rng(0).permutation(70_000) // size
    shocks = np.random.default_rng(1).normal(size=(2, strata.max() + 1))[:, strata]
    X[:, 1], X[:, 2], y = (
        shocks[0],
        np.arange(70_000) < 60,
        y + 2 * shocks[1] - X[:, 1:].sum(axis=1) / 2,
    )
    model = fit(None, X, y, strata=strata, engine=engine, rtol=0.01 if engine == "auto" else 0.04)
    assert model.plan_.method == "blb"
    assert_matches(model, references.stratified(strata)(model.estimator_, X, y), bias=1 / 60)


@given(st.integers(0, 99), st.integers(10, 400))
def test_counts_keep_each_stratums_total_and_are_never_negative(seed, size):
    rng = np.random.default_rng(seed)
    strata, scores = (
        np.unique(rng.integers(700, size=2000), return_inverse=True)[1],
        rng.dirichlet(np.ones(2000)),
    )
    sampler = PairedSampler(Units(2000, strata=strata), scores, size)
    draw = sampler.draw(rng)
    noise = sampler.noise(rng, draw, 3).of()
    assert (draw.base[:, None] + noise > -1e-6).all()
    assert_allclose(np.bincount(strata[draw.ids], noise[:, 0]), 0, atol=1e-4)

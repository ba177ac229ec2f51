import numpy as np
import pytest
from arch.bootstrap import optimal_block_length
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import hadamard
from scipy.signal import lfilter

from skboot._sampling.blocks import optimal_block_size
from skboot._sampling.counts import signed_noise
from skboot._sampling.samplers import FullSampler, LeverageSampler, UniformSampler
from skboot._sampling.units import Units
from tests.support import SIGMAS


@pytest.mark.parametrize("size", [500, 3000], ids=["own signs", "shared signs"])
def test_leverage_noise_gives_a_sum_its_full_data_variance(size):
    rng = np.random.default_rng(0)
    values = rng.standard_t(3, size=50_000)
    scores = 1 + values**2 / np.mean(values**2)
    sampler = LeverageSampler(Units(values.size), scores / scores.sum(), size)
    variances, sizes = [], []
    for _ in range(300):
        draw = sampler.draw(rng)
        variances.append(np.mean(sampler.noise(rng, draw, 64).sums(values[draw.ids]) ** 2))
        sizes.append(draw.ids.size)
        assert_allclose(draw.base.sum(), values.size)
    assert abs(np.mean(variances) - values @ values) < SIGMAS * np.std(variances) / np.sqrt(300)
    assert abs(np.mean(sizes) / size - 1) < 0.01


@given(st.integers(2, 300), st.integers(2, 50), st.integers(0, 99))
def test_the_papers_counts_are_whole_and_add_up_to_the_data(n_units, size, seed):
    rng = np.random.default_rng(seed)
    for sampler in (UniformSampler(Units(n_units), size), FullSampler(Units(n_units))):
        draw = sampler.draw(rng)
        counts = draw.base[:, None] + sampler.noise(rng, draw, 5).of()
        assert_allclose(counts, np.abs(np.rint(counts)), atol=1e-9)
        assert_allclose(counts.sum(axis=0), n_units)


@given(st.lists(st.integers(1, 900), min_size=1, max_size=6), st.integers(0, 99))
def test_strata_keep_their_sizes(sizes, seed):
    rng = np.random.default_rng(seed)
    strata = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    units, scores = Units(strata.size, strata=strata), np.full(strata.size, 1 / strata.size)
    for sampler in (
        FullSampler(units),
        UniformSampler(units, 40),
        LeverageSampler(units, scores, 40),
    ):
        draw = sampler.draw(rng)
        noise = sampler.noise(rng, draw, 1).of()[:, 0]
        assert_allclose(np.bincount(strata[draw.ids], noise), 0, atol=1e-3)
        assert (draw.base + noise > -1e-6).all()


@pytest.mark.parametrize("rho", [0.3, 0.7, 0.9])
def test_block_rule_against_arch_and_theory(rho):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=100_000))
    size = optimal_block_size(series, series.size)
    assert size == pytest.approx(optimal_block_length(series)["stationary"].item(), rel=0.01)
    assert size == pytest.approx((2 * rho / (1 - rho**2)) ** (2 / 3) * 1e5 ** (1 / 3), rel=0.25)


def test_heavy_units_get_a_poisson_counts_three_moments():
    base = np.array([1, 2, 3.5, 20, 20])
    is_influential = np.arange(5) < 4
    noise = signed_noise(np.random.default_rng(0), np.arange(5), base, 4096, is_influential)
    values = noise.of()
    assert (base[:, None] + values).min() == 0
    for power, expected in enumerate([0 * base, base, base * is_influential], start=1):
        error = (values**power).std(axis=1) / np.sqrt(4096)
        assert (np.abs((values**power).mean(axis=1) - expected) <= SIGMAS * error + 1e-4).all()


@given(st.integers(0, 999), st.integers(1, 300), st.integers(0, 299), st.booleans())
def test_sums_of_shared_signs_are_those_of_the_plain_matrix(seed, size, first, is_sparse):
    rng = np.random.default_rng(seed)
    base, values = rng.uniform(2, 9, 50), rng.normal(size=(50, 3))
    noise = signed_noise(rng, np.arange(50), base, size, rng.random(50) < rng.choice([0, 0.2]))
    sequences = np.vstack([hadamard(noise.order)[:, :size], noise.values])
    columns = slice(first % size, first % size + 40)
    plain = (noise.loading[:, None] * sequences[noise.source])[:, columns]
    noise = noise.resamples(columns)
    assert_allclose(noise.of(), plain, rtol=1e-6)
    found = noise.sums(sparse.csr_array(values) if is_sparse else values)
    assert_allclose(found, values.T @ plain, atol=1e-9)


def test_a_variance_from_shared_signs_is_as_precise_as_from_independent_ones():
    rng, size, n_trials = np.random.default_rng(0), 100, 1000
    values, none = rng.normal(size=2000), np.zeros(2000, dtype=bool)
    draws = (signed_noise(rng, np.arange(2000), np.ones(2000), size, none) for _ in range(n_trials))
    ratios = np.array([np.mean(noise.sums(values) ** 2) for noise in draws]) / (values @ values)
    assert abs(ratios.mean() - 1) < SIGMAS * np.sqrt(2 / size / n_trials)
    assert abs(ratios.var() / (2 / size) - 1) < SIGMAS * np.sqrt(2 / n_trials)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skboot import tuning
from tests.support import SIGMAS


@given(st.floats(1e7, 1e10), st.floats(0.5, 20), st.floats(0.5, 20), st.sampled_from([1, 1.5, 2]))
def test_sb_and_sdb_against_a_search(operations, c1, c3, gamma):
    sizes = np.arange(1.0, 20_000)
    best = sizes[np.argmin(c1 * sizes**gamma / operations + c3 / sizes**2)]
    n, R = tuning.optimal_sb_sdb(operations * 1e-8, c1, c3, alpha=1e-8, gamma=gamma)
    assert abs(n - best) <= 1
    assert pytest.approx(operations / n**gamma, abs=1.01) == R


@given(st.floats(0.5, 20), st.floats(0.5, 20), st.floats(1, 100), st.sampled_from([1, 1.2]))
def test_blb_against_a_search(c1, c2, ratio, gamma):
    n, R, B = tuning.optimal_blb(1e9, c1, c2, n_rows=10**5, alpha1=1, alpha2=ratio, gamma=gamma)
    resamples = np.arange(1.0, 20_000)
    subsamples = 1e9 / (n**gamma * resamples + ratio * n)
    best = np.argmin(c1 / (subsamples * resamples) + c2 / (n * subsamples))
    assert n == 3162
    assert abs(B - resamples[best]) <= 1
    assert int(1e9 / (n**gamma * B + ratio * n)) == R


def test_constants_of_a_normal_pair():
    """By Isserlis' theorem; the paper's sign would give c2 = 9.84."""
    values = np.random.default_rng(0).multivariate_normal(
        [0, 0], [[1, 0.8], [0.8, 1]], (40, 20_000)
    )
    found = np.array([tuning.error_constants(sample) for sample in values])
    gap = np.abs(found.mean(axis=0) - [7.28, 7.28, 3.28])
    assert (gap < SIGMAS * found.std(axis=0) / np.sqrt(40)).all()


@pytest.mark.parametrize("method", ["sb", "sdb"])
def test_only_sdb_has_a_bias_term(method):
    rng, n, R = np.random.default_rng(0), 4, 200_000
    subsamples = rng.choice([-1.0, 1.0], size=(R, n))
    each = n * subsamples.mean(axis=1) ** 2 if method == "sb" else subsamples.var(axis=1)
    formula = tuning.mean_squared_error(
        method, 2, 0, 1, n_rows=1, subsample_size=n, n_subsamples=10**12
    )
    assert abs(1 - each.mean()) == pytest.approx(np.sqrt(formula), abs=SIGMAS * each.std() / R**0.5)


def test_bad_input():
    with pytest.raises(ValueError, match="n_resamples"):
        tuning.mean_squared_error("tb", 2, 2, 1, n_rows=10)
    with pytest.raises(ValueError, match="alpha"):
        tuning.optimal_sb_sdb(1, 2, 1, alpha=0)

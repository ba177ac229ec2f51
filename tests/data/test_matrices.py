import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from skboot._data.matrices import weighted_gram


@given(
    st.sampled_from([0.02, 0.1, 0.3, 1]),
    st.sampled_from([np.asarray, sparse.csr_array]),
    st.sampled_from([(1, 1), (0, 2), (-1, 1)]),
    st.integers(0, 99),
)
def test_the_gram_matrix_at_any_density(density, container, weight_range, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(7000, 40)) * (rng.random((7000, 40)) < density)
    weights = rng.uniform(*weight_range, size=7000)
    assert_allclose(weighted_gram(container(X), weights), X.T * weights @ X, atol=1e-9)

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge

from tests.support import classification, errors, exact_logistic, fit, fit_warned, regression


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def frame(X):
    return pd.DataFrame(X, columns=["real", "whole", "flag"])


CONTAINERS = {
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "list": np.ndarray.tolist,
    "duplicate index": lambda X: frame(X).set_axis(np.zeros(len(X), int)),
    "reversed index": lambda X: frame(X).set_axis(np.arange(len(X))[::-1]),
    "mixed": lambda X: frame(X).astype({"whole": int, "flag": bool}),
    "nullable": lambda X: frame(X).astype({"real": "Float64", "whole": "Int64", "flag": "boolean"}),
    "arrow": lambda X: frame(X).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda X: pl.from_pandas(frame(X).astype({"whole": int, "flag": bool})),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": sparse.coo_array,
}


def mixed_data(n_rows):
    X, y = classification(n_rows)
    return np.column_stack([X[:, 0], np.rint(3 * X[:, 1]), X[:, 2] > 0]), y


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("n_rows", "settings"),
    [(400, {}), (40_000, {}), (400, {"engine": "refit", "n_resamples": 20})],
    ids=["tb", "blb", "refit"],
)
def test_same_seed_same_errors(container, n_rows, settings):
    X, y = mixed_data(n_rows)
    expected = errors(fit(exact_logistic(), X, y, **settings))
    found = errors(fit(exact_logistic(), CONTAINERS[container](X), y, **settings))
    assert_allclose(found, expected, rtol=1e-6)  # sparse columns aren't centred before rounding


@pytest.mark.parametrize("n_rows", [400, 40_000])
def test_single_precision(n_rows):
    X, y = regression(n_rows)
    single = fit(None, X.astype(np.float32), y.astype(np.float32))
    assert_allclose(errors(single), errors(fit(None, X, y)), rtol=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize(
    "relabel",
    [
        lambda y: np.array(["no", "yes"])[y],
        lambda y: y == 1,
        lambda y: y[:, None],
        lambda y: pd.Series(["no", "yes"], dtype="category").iloc[y],
        lambda y: pd.Series(y, dtype="Int64"),
        pl.Series,
    ],
)
def test_labels(relabel):
    X, y = mixed_data(400)
    assert_allclose(
        errors(fit(exact_logistic(), X, relabel(y))), errors(fit(exact_logistic(), X, y))
    )


@pytest.mark.parametrize("n_rows", [2000, 40_000])
def test_sparse_data_are_never_made_dense(n_rows, monkeypatch):
    X, y = regression(n_rows, 20)
    original = sparse.csr_array.toarray

    def guarded(self, *args, **kwargs):
        assert self.shape[0] < n_rows
        return original(self, *args, **kwargs)

    monkeypatch.setattr(sparse.csr_array, "toarray", guarded)
    assert np.isfinite(fit(Ridge(), sparse.csr_array(X * (X > 1)), y).coef_se_).all()


@given(
    st.sampled_from([300, 30_000]), st.integers(0, 2), st.integers(-6, 6), st.sampled_from([0, 1e9])
)
def test_units_change_errors_only_by_algebra(n_rows, column, power, shift):
    X, y = regression(n_rows)
    scales = np.where(np.arange(3) == column, 10.0**power, 1)
    moved = (X + shift * (np.arange(3) == (column + 1) % 3)) * scales
    estimator = LinearRegression(tol=1e-12)
    expected = fit(estimator, X, y).coef_se_ / scales
    assert_allclose(fit(estimator, moved, y).coef_se_, expected, rtol=1e-3)


def test_an_estimator_that_loses_rank_is_reported():
    X, y = regression(500)
    _, message = fit_warned("lost_rank", LinearRegression(), X * [1e7, 1, 1], y)
    assert "Standardise" in message

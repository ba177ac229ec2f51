"""Scores, leverages and shifts against statsmodels and real refits, and their shortcuts."""

from unittest import mock

import numpy as np
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression

from skboot._data import geometry
from skboot._data.rows import Rows, Sample
from skboot._engines.importance import ImportanceMeter
from skboot._engines.influence import Influence, deletion_steps, inverses_without
from skboot._engines.linearisation import Fitted
from skboot._engines.registry import linearise
from tests.support import classification, exact_logistic, regression, with_constant

seeds = st.integers(0, 10**6)


def influence_of(estimator, X, y, weights=None):
    rows = Rows(X, y, weights)
    model = linearise(Fitted(estimator.fit(X, y, weights), rows, is_weighted=weights is not None))
    shape = geometry.Geometry.of(X, rows.weight_or_ones, True)
    sample = Sample(rows, np.ones(len(rows)))
    return Influence.of_design(model, shape).of_loss(sample), sample


@given(seeds, st.integers(1, 6), st.sampled_from([np.asarray, sparse.csr_array]))
def test_least_squares_shifts_are_those_of_refits(seed, width, container):
    X, y = regression(30, width, seed)
    X, weights = np.exp(X) + 5, np.random.default_rng(seed).gamma(2, size=30)
    influence, sample = influence_of(LinearRegression(tol=1e-14), container(X), y, weights)
    found = influence.of_rows(sample.rows)
    peers = [sm.WLS(y, with_constant(X), weights * (np.arange(30) != i)) for i in range(-1, 30)]
    full, *without = (peer.fit().params for peer in peers)
    assert_allclose(found.shifts()[:, 0], full - np.array(without), rtol=1e-4, atol=1e-6)
    assert_allclose(influence.norms(container(X)), found.norms, rtol=1e-7)


@given(seeds, st.integers(1, 4))
def test_a_glms_leverage_and_shifts_are_statsmodels(seed, width):
    X, y = classification(200, width, seed)
    influence, sample = influence_of(exact_logistic(), X, y)
    found = influence.of_rows(sample.rows)
    peer = sm.GLM(y, with_constant(X), sm.families.Binomial()).fit(tol=1e-12).get_influence()
    assert_allclose(found.leverage, peer.hat_matrix_diag, rtol=1e-5)
    assert_allclose(found.shifts()[:, 0], peer.d_params, rtol=1e-4, atol=1e-9)


@given(seeds, st.sampled_from([3, 60]))
def test_the_samplers_quick_leverage(seed, width):
    X, y = regression(400, width, seed)
    influence, sample = influence_of(LinearRegression(), X, y)
    quick = ImportanceMeter.build(influence.model, sample, seed, is_rough=False)(sample.rows)[0]
    ratios = quick / influence.of_rows(sample.rows).leverage
    if width == 3:
        assert_allclose(ratios, 1, rtol=1e-6)
    else:  # a chi-squared over its 16 degrees of freedom, whose log has an SD of 0.365
        assert abs(ratios.mean() - 1) < 0.1
        assert np.log(ratios).std() < 0.365 * 1.3


@given(seeds, st.integers(2, 12))
def test_a_clusters_deletion_is_a_refit_without_it(seed, n_clusters):
    X, y = regression(120, 2, seed)
    clusters = np.minimum(np.arange(120) // 6, n_clusters - 1)  # the last one is large
    design = np.linalg.qr(with_constant(np.column_stack([X, clusters == 0])))[0]
    own = [clusters == number for number in range(n_clusters)]
    full = design.T @ y
    hessians = np.array([design[rows].T @ design[rows] for rows in own])
    scores = np.array([design[rows].T @ (y - design @ full)[rows] for rows in own])
    refits = [np.linalg.lstsq(design[~rows], (y - design @ full)[~rows], 1e-5)[0] for rows in own]
    assert_allclose(deletion_steps(inverses_without(hessians), scores), refits, atol=1e-7)


@given(seeds, st.integers(1, 40), st.integers(0, 3))
def test_a_wide_matrix_is_whitened_as_a_narrow_one(seed, n_rows, n_factors):
    rng = np.random.default_rng(seed)
    dummies = [np.eye(4)[rng.integers(4, size=n_rows)] for _ in range(n_factors)]
    X = np.column_stack([np.ones(n_rows), rng.normal(size=(n_rows, 3)) * [1e-4, 1, 1e5], *dummies])
    gram = X.T @ X
    expected = geometry.whiten(gram)
    with mock.patch.object(geometry, "WIDE", 0):
        found = geometry.whiten(gram)
    scales = geometry.column_scales(gram)[:, None]
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = ((v * scales) @ (v * scales).T for v in (ours, theirs))
        assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max(initial=0))

"""The loadings form, against the conditional moments of the whole covariance matrix."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrank._data.entries import Observations
from skrank._gaussian.loadings import FactorModel
from skrank._gaussian.row_regression import RowRegression

problems = given(st.integers(0, 10**6), st.integers(1, 9), st.integers(0, 4))


def problem(seed, width, rank, height=12):
    rng = np.random.default_rng(seed)
    loadings, level = rng.normal(size=(width, rank)), rng.normal(size=rank)
    model = FactorModel(loadings, level, rng.uniform(0.01, 2, width))
    table = rng.normal(size=(height, width))
    table[rng.random(table.shape) < 0.4] = np.nan
    return model, table


def conditional(model, row):
    """The mean and covariance of a second measurement of the whole row."""
    signal, seen = model.design @ model.design.T, row == row
    gain = signal[:, seen] @ np.linalg.inv((signal + np.diag(model.noise))[np.ix_(seen, seen)])
    return gain @ row[seen], signal - gain @ signal[seen] + np.diag(model.noise)


@problems
def test_moments_and_posterior(seed, width, rank):
    model, table = problem(seed, width, rank)
    means, variances = model.moments(table)
    factors, covariances = model.posterior(table)
    for i, row in enumerate(table):
        mean, covariance = conditional(model, row)
        assert_allclose([means[i], model.design @ factors[i]], [mean, mean], atol=1e-9)
        assert_allclose(variances[i], covariance.diagonal())
        spread = model.design @ covariances[i % len(covariances)] @ model.design.T
        assert_allclose(spread + np.diag(model.noise), covariance, atol=1e-9)
    assert_allclose(model.z_scores(table, model.quantiles(table, 1.5)), 1.5)
    assert_allclose(model.scaled(3).moments(table), [means, 9 * variances], atol=1e-9)


@problems
def test_left_out_entries(seed, width, rank):
    model, table = problem(seed, width, rank)
    errors, variances = model.left_out(Observations.from_table(table))
    for k, (i, j) in enumerate(np.argwhere(table == table)):
        mean, covariance = conditional(model, np.where(np.arange(width) == j, np.nan, table[i]))
        assert_allclose(errors[k], table[i, j] - mean[j], atol=1e-9)
        assert_allclose(variances[k], covariance[j, j])


def test_draws_have_the_conditional_moments():
    model, row = problem(0, 4, 2)[0], np.array([1.0, np.nan, -2.0, np.nan])
    draws = model.draw(np.tile(row, (40_000, 1)), np.random.default_rng(0)).reshape(-1, 2)
    mean, covariance = conditional(model, row)
    assert_allclose(draws.mean(axis=0), mean[1::2], atol=0.03)
    assert_allclose(np.cov(draws.T), covariance[1::2, 1::2], atol=0.05)


@problems
def test_weighted_ridge_regression(seed, width, rank):
    model, table = problem(seed, width, rank)
    found = RowRegression(model.design, np.ones(rank)).coordinates(table, 1 / model.noise)
    for row, factors in zip(table, found, strict=True):
        assert_allclose(model.design @ factors, conditional(model, row)[0], atol=1e-9)

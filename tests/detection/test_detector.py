"""LowRankOutlierDetector: rows, cells and awkward input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from skrank import LowRankOutlierDetector
from skrank._detection.gaussian_rows import GaussianRows


def gaussian(height, width, rank=2, seed=0):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(height, rank)) @ rng.normal(size=(rank, width))
    return signal + rng.normal(size=signal.shape) * rng.uniform(0.1, 0.6, width)


@parametrize_with_checks([LowRankOutlierDetector(contamination=0.1)])  # some need outliers in blobs
def test_scikit_learn(estimator, check):
    check(estimator)


@given(seed=st.integers(0, 1000), width=st.integers(3, 8), factors=st.integers(0, 3))
def test_scores_against_the_dense_covariance(seed, width, factors):
    rng = np.random.default_rng(seed)
    loadings, noise = rng.normal(size=(width, factors)), rng.uniform(0.2, 1, width)
    model = GaussianRows(np.zeros(width), loadings, noise, np.zeros(width), rank=min(factors, 1))
    row, covariance = rng.uniform(-0.3, 0.3, width), loadings @ loadings.T + np.diag(noise)
    row[0] = np.nan
    precision = np.linalg.inv(covariance[1:, 1:])
    assert model.distances(row[None]).squares.sum() == pytest.approx(row[1:] @ precision @ row[1:])
    expected = precision @ row[1:] / np.sqrt(precision.diagonal())
    assert_allclose(model.judge(row[None]).cells[0], [np.nan, *expected], atol=1e-9)


@pytest.mark.parametrize("width, holes", [(2, 0), (12, 0), (12, 0.2), (80, 0)])
def test_clean_gaussian_rows_and_cells_are_flagged_about_once_in_a_hundred(width, holes):
    X = gaussian(5000, width)
    X[np.random.default_rng(1).random(X.shape) < holes] = np.nan
    detector, new = LowRankOutlierDetector().fit(X[:2000]), X[2000:]
    assert 0.004 < np.mean(detector.predict(new) < 0) < 0.02
    scores = detector.cell_scores(new)
    assert np.array_equal(np.isnan(scores), np.isnan(new))
    assert 0.005 < np.mean(np.abs(scores[new == new]) > 2.576) < 0.015


@pytest.mark.parametrize("height, width, rank", [(50, 300, 3), (100, 200, 12), (500, 100, 40)])
def test_new_rows_of_wide_tables_are_seldom_flagged(height, width, rank):
    X = gaussian(height + 500, width, rank)
    assert np.mean(LowRankOutlierDetector().fit(X[:height]).predict(X[height:]) < 0) < 0.05


@pytest.mark.parametrize("related", [False, True])
@pytest.mark.parametrize("observed", [30, 100])
def test_a_column_that_is_mostly_holes_keeps_its_noise(observed, related):
    X = gaussian(300, 9)
    X[:, -1] = X[:, -1] if related else np.random.default_rng(1).normal(size=300)
    X[observed:, -1] = np.nan
    detector = LowRankOutlierDetector().fit(X)
    assert np.mean(detector.predict(X[:observed]) < 0) < 0.07
    assert 0.6 < np.nanstd(detector.cell_scores(X)[:, -1]) < 1.4


@pytest.mark.parametrize("level", [10, 1000])
def test_counts_whose_noise_follows_the_signal(level):
    rng, peaks = np.random.default_rng(0), np.arange(60) - np.array([[15], [30], [45]])
    X = rng.poisson(level * (rng.gamma(2, 0.5, (800, 3)) @ np.exp(-((peaks / 4) ** 2)) + 0.05))
    assert np.mean(np.abs(LowRankOutlierDetector().fit(X).cell_scores(X)) > 3) < 0.01


@pytest.mark.parametrize("shape", [(200, 6), (60, 300)])
@pytest.mark.parametrize("inside", [False, True])
def test_a_cluster_of_bad_rows_does_not_hide(shape, inside):
    X, bad = gaussian(*shape), np.arange(shape[0]) < 0.2 * shape[0]
    shift = 8 * np.linalg.svd(X)[2][0] * X.std() * np.sqrt(shape[1])
    X[bad] = 0.3 * X[bad] + (
        shift if inside else 3 * np.random.default_rng(1).normal(size=shape[1])
    )
    detector = LowRankOutlierDetector().fit(X)
    assert roc_auc_score(bad, -detector.score_samples(X)) > 0.99
    assert (detector.distances(X)[bad, 1 - inside] > 2).all()


def test_swapped_cells_of_a_real_table():
    rng, table = np.random.default_rng(0), load_breast_cancer().data
    others = rng.permuted(table, axis=0)
    wrong = (np.abs(others - table) > table.std(axis=0)) & (rng.random(table.shape) < 0.1)
    X = np.where(wrong, others, table)
    scores = LowRankOutlierDetector().fit(X).cell_scores(X)
    assert average_precision_score(wrong.ravel(), np.abs(scores).ravel()) > 0.7
    assert np.mean(np.sign(scores[wrong]) == np.sign(X - table)[wrong]) > 0.95


@pytest.mark.parametrize("value", [30, -1e300])
def test_a_bad_cell_does_not_blame_its_neighbours(value):
    X = gaussian(300, 15)
    detector, spoilt, holed = LowRankOutlierDetector().fit(X), X[:20].copy(), X[:20].copy()
    spoilt[:, 4], holed[:, 4] = value, np.nan
    scores = detector.cell_scores(spoilt)
    assert (scores[:, 4] * np.sign(value) > 20).all() and (detector.predict(spoilt) < 0).all()
    assert_allclose(
        np.delete(scores, 4, 1), np.delete(detector.cell_scores(holed), 4, 1), atol=1e-6
    )


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_units_do_not_matter(seed):
    X, units = gaussian(150, 6, seed=seed), 10.0 ** np.random.default_rng(seed).uniform(-50, 50, 6)
    first, second = (LowRankOutlierDetector().fit(t).cell_scores(t) for t in (X, X * units))
    assert_allclose(first, second, atol=1e-4)


def test_contamination_empty_rows_and_empty_columns():
    frame = pd.DataFrame(gaussian(201, 6)).add_prefix("x").assign(x2=np.nan, fixed=3.0)
    frame.iloc[0] = np.nan
    with pytest.warns(UserWarning, match="'x2'"):
        detector = pickle.loads(pickle.dumps(LowRankOutlierDetector(contamination=0.1).fit(frame)))
    labels = detector.set_params(contamination=0.3).predict(frame)
    assert (labels < 0).sum() == 20 and labels[0] == 1
    assert np.array_equal(np.isnan(detector.score_samples(frame)), np.arange(201) == 0)
    assert detector.predict(frame.assign(fixed=4.0))[1] == -1


@pytest.mark.parametrize(
    "X",
    [np.zeros((5, 3)), np.eye(2), np.eye(4, 30), gaussian(30, 1), np.outer(range(9), [1, 2, 3])],
)
def test_tiny_and_degenerate_tables(X):
    detector = LowRankOutlierDetector().fit(X)
    assert np.isfinite(detector.score_samples(X)).all()
    assert detector.predict(np.full((1, X.shape[1]), 1e4)) == -1


@pytest.mark.parametrize(
    "options, X, message",
    [
        ({"contamination": 0.7}, np.eye(3), "at most 0.5"),
        ({}, scipy.sparse.eye(4), "LowRankOutlierDetector needs dense"),
        ({}, np.full((3, 3), np.nan), "no observed"),
        ({}, [[1, 2], [np.nan, np.nan]], "two rows"),
    ],
)
def test_bad_input_is_named(options, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LowRankOutlierDetector(**options).fit(X)

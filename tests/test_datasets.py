"""The generators' data agree with the ground truth that they return."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skrank.datasets._completion import make_low_rank_completion, make_ratings
from skrank.datasets._measurements import (
    make_bilinear_rank_one,
    make_matrix_sensing,
    make_phase_retrieval,
)

MAKERS = [
    make_bilinear_rank_one,
    make_phase_retrieval,
    make_matrix_sensing,
    make_low_rank_completion,
    make_ratings,
]


def test_bilinear_rank_one():
    data = make_bilinear_rank_one(50, 20_000, noise_variance=1.5)
    A, B = np.hsplit(data.X, 2)
    assert_allclose(np.linalg.norm([A, B], axis=2), 1)
    assert_allclose(data.signal @ data.signal, 50)
    assert_allclose((A @ data.signal) * (B @ data.signal), data.clean, atol=1e-12)
    assert np.var(data.y - data.clean) == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize("complex_valued", [False, True])
def test_phase_retrieval(complex_valued):
    data = make_phase_retrieval(30, complex_valued=complex_valued, outlier_fraction=0.1)
    assert np.iscomplexobj(data.signal) == np.iscomplexobj(data.X) == complex_valued
    assert np.var(data.X) == pytest.approx(1, rel=0.05)
    assert_allclose(abs(data.X @ data.signal) ** 2, data.clean)
    assert_allclose(abs(data.y - data.clean), 4.2 * np.mean(data.clean**2) ** 0.5 * data.outliers)


@pytest.mark.parametrize("measurement", ["quadratic", "bilinear", "linear"])
def test_matrix_sensing(measurement):
    shape = (7, 7) if measurement == "quadratic" else (7, 5)
    data = make_matrix_sensing(shape, 2, measurement=measurement, noise=0.5)
    X = data.X
    forms = X if measurement == "linear" else X[:, :7, None] * X[:, None, -shape[1] :]
    assert_allclose((forms * data.matrix).sum(axis=(1, 2)), data.clean, atol=1e-12)
    assert np.linalg.matrix_rank(data.matrix) == 2
    assert_allclose(np.linalg.norm(data.matrix, "nuc"), 1)
    assert_allclose(np.linalg.norm(data.y - data.clean), np.linalg.norm(data.clean) / 2)


def test_low_rank_completion():
    data = make_low_rank_completion(rank=4)
    assert np.linalg.matrix_rank(data.matrix) == 4
    assert_array_equal(data.X, np.where(data.observed, data.matrix, np.nan))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.integers(1, 400), st.floats(0, 1))
def test_ratings_are_distinct_and_true_at_any_density(n_users, n_items, density):
    count = max(round(density * n_users * n_items), n_users)
    data = make_ratings(n_users, n_items, count, rank=1, noise=0)
    entries = data.X.tocoo()
    users, items = entries.row, entries.col
    assert len(users) == count
    assert (np.diff(users * n_items + items) > 0).all()
    truth = data.user_factors @ data.item_factors.T + data.user_offsets[:, None] + data.item_offsets
    assert_allclose(data.X.data, data.mean + truth[users, items], atol=1e-12)


def test_ratings_are_heavy_tailed():
    X = make_ratings(4000, 2000, 100_000, stars=True, dtype=np.float32).X
    assert X.dtype == np.float32
    assert set(X.data) == {1, 2, 3, 4, 5}
    for counts in np.diff(X.indptr), np.bincount(X.indices):
        assert counts.max() > 20 * np.median(counts)


@pytest.mark.parametrize("make", MAKERS)
def test_a_seed_fixes_the_data(make):
    first, same, other = (make(random_state=seed).X.data for seed in (1, 1, 2))
    assert bytes(first) == bytes(same) != bytes(other)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (make_bilinear_rank_one, "noise_variance", -1),
        (make_phase_retrieval, "outlier_fraction", 10),
        (make_phase_retrieval, "noise", np.nan),
        (make_matrix_sensing, "shape", (4, 5)),
        (make_matrix_sensing, "measurement", "cubic"),
        (make_low_rank_completion, "rank", 51),
        (make_ratings, "n_ratings", 10**6),
    ],
)
def test_bad_arguments_are_named(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})

"""RobustPCA in PCA's place: n_components, the explained variances and scale."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from sklearn.datasets import (
    load_breast_cancer,
    load_digits,
    load_iris,
    load_sample_image,
    load_wine,
)
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse
from tests.fitted import SAVED

X = make_low_rank_plus_sparse(120, 25, rank=3, noise=0.3).X


@pytest.mark.parametrize("table", [X, X.T], ids=["tall", "wide"])
@pytest.mark.parametrize(
    "options",
    [{"center": False}, {"center": True, "scale": True}, {"center": False, "refit": False}],
)
@pytest.mark.parametrize("count", [2, 7])
def test_components_and_variances_against_the_cleaned_table(table, options, count):
    plain, model = (RobustPCA(n_components=n, **options).fit(table) for n in (None, count))
    assert_allclose(model.decompose(table), plain.decompose(table))
    assert_allclose(model.components_ @ model.components_.T, np.eye(count), atol=1e-12)
    assert model.transform(table).shape[1] == len(model.get_feature_names_out()) == count

    cleaned = (table - model.sparse_) / model.scale_
    variances = (cleaned @ model.components_.T).var(axis=0, ddof=1)
    assert_allclose(model.explained_variance_, variances)
    assert_allclose(model.explained_variance_ratio_, variances / cleaned.var(axis=0, ddof=1).sum())
    centred = cleaned - model.center * cleaned.mean(axis=0)
    expected = np.linalg.svd(centred)[2][:count]
    assert_allclose(np.abs(model.components_ @ expected.T), np.eye(count), atol=1e-8)
    anew = (table - model.decompose(table)[1] - model.mean_) / model.scale_
    assert_allclose(model.transform(table), anew @ model.components_.T, atol=1e-10)


def test_a_large_skewed_table_gives_the_pca_of_its_cleaned_rows():
    rng = np.random.default_rng(0)
    table = rng.exponential(size=(520, 3)) @ rng.normal(size=(3, 510)) + rng.normal(size=(520, 510))
    model = RobustPCA(n_components=2, center=True).fit(table)
    expected = PCA(2, random_state=0).fit(table - model.sparse_)
    assert_allclose(model.components_, expected.components_, atol=1e-6)
    assert_allclose(model.explained_variance_, expected.explained_variance_)
    assert_allclose(model.mean_, expected.mean_)


@pytest.mark.parametrize("share", [0.3, 0.9, 0.995])
def test_a_share_of_the_variance(share):
    model = RobustPCA(n_components=share, center=True).fit(X)
    ratios = model.explained_variance_ratio_
    assert ratios[:-1].sum() < share <= ratios.sum() and model.n_components_ == len(ratios)


def test_all_components_give_back_the_cleaned_rows():
    model = RobustPCA(n_components=25, center=True, scale=True).fit(X)
    restored = model.inverse_transform(model.transform(X))
    assert_allclose(restored, X - model.decompose(X)[1], atol=1e-10)
    assert model.explained_variance_ratio_.sum() == pytest.approx(1)


@pytest.mark.parametrize("table", [np.zeros((6, 4)), np.ones((4, 6)), np.eye(5), X[:, :2]])
def test_there_are_always_as_many_columns_as_asked_for(table):
    model = RobustPCA(n_components=2, center=True, scale=True).fit(table)
    assert_allclose(model.components_ @ model.components_.T, np.eye(2), atol=1e-12)
    assert np.isfinite(model.transform(table)).all() and model.transform(table).shape[1] == 2


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_a_columns_unit_changes_nothing_else(seed):
    rng, table = np.random.default_rng(seed), load_wine().data
    table[rng.random(table.shape) < 0.05] = np.nan
    units = 10.0 ** rng.uniform(-8, 8, table.shape[1])
    first, second = (RobustPCA(center=True, scale=True).fit(t) for t in (table, table * units))
    assert_allclose(second.scale_, first.scale_ * units)
    assert_allclose(second.low_rank_, first.low_rank_ * units, rtol=1e-4)
    assert_allclose(second.sparse_, first.sparse_ * units, rtol=1e-4)
    assert_allclose(second.transform(table * units), first.transform(table), atol=1e-4)


@pytest.mark.parametrize("load", [load_breast_cancer, load_iris])
def test_real_tables_keep_their_components_and_their_sound_cells(load):
    rng, table = np.random.default_rng(0), load().data
    model = RobustPCA(n_components=2, center=True, scale=True)
    assert np.mean(model.fit(table).sparse_ != 0) < 0.05
    model.fit(table + 10 * table.std(axis=0) * (rng.random(table.shape) < 0.03))
    clean = PCA(2).fit(scale(table)).components_
    assert np.degrees(subspace_angles(model.components_.T, clean.T)[0]) < 15
    assert_allclose(model.scale_, table.std(axis=0), rtol=0.45)


def test_a_skewed_column_keeps_its_tail():
    skewed = np.exp(2.2 * np.random.default_rng(0).standard_normal(120))
    assert np.mean(RobustPCA().fit(np.column_stack([X, skewed])).sparse_[:, -1] != 0) < 0.1


def test_the_spread_of_binary_and_constant_columns():
    table = np.column_stack([X[:, 0], np.arange(120) < 12, np.full(120, 7.0), np.zeros(120)])
    assert_allclose(RobustPCA(scale=True).fit(table).scale_[1:], [0.3, 7, 1])


@pytest.mark.parametrize("share", [0.02, 0.12, 0.3])
@pytest.mark.parametrize("levels", [(0, 1), (-0.14, 7.0), (0, 100)])
@pytest.mark.parametrize("options", [{}, {"center": True, "scale": True}])
def test_the_rarer_level_of_a_binary_column_is_no_gross_error(share, levels, options):
    table = np.column_stack([X / 10, X[:, :2] > 0, np.take(levels, np.arange(120) < share * 120)])
    assert not RobustPCA(**options).fit(table).sparse_[:, -1].any()


def test_a_count_of_components_centres_as_pca_does():
    table = load_iris().data
    model, expected = RobustPCA(n_components=2).fit(table), PCA(2).fit(table)
    assert_allclose(model.explained_variance_ratio_, expected.explained_variance_ratio_, atol=0.005)
    assert_allclose(model.transform(table), expected.transform(table), atol=0.05)
    assert model.convex_params_["center"] is True


@pytest.mark.parametrize("standardise", [np.asarray, scale])
def test_counts_that_are_mostly_zero_keep_their_variance(standardise):
    rng = np.random.default_rng(0)
    topics = rng.gamma(0.3, size=(2, 150))
    topic = np.arange(400) % 2
    table = standardise(rng.poisson(0.2 * topics[topic]))
    model, expected = RobustPCA(n_components=2).fit(table), PCA(2, random_state=0).fit(table)
    assert_allclose(model.explained_variance_, expected.explained_variance_, rtol=0.15)
    assert abs(np.corrcoef(model.transform(table)[:, 0], topic)[0, 1]) > 0.85


def test_heavy_tails_are_fitted_and_gross_errors_are_not():
    image = load_sample_image("flower.jpg")[::3, ::4].mean(axis=2) / 255
    wrong = np.random.default_rng(0).random(image.shape) < 0.05
    model = RobustPCA().fit(image + 20 * wrong)
    assert (model.sparse_[wrong] > 15).all()
    best = np.linalg.norm(np.linalg.svd(image, compute_uv=False)[model.rank_ :])
    assert np.linalg.norm(model.low_rank_ - image) < 1.5 * best


def test_gross_errors_are_not_fitted_as_a_heavy_tail():
    rng, table = np.random.default_rng(5), load_digits().data[:600]
    errors = 60 * rng.normal(size=table.shape) * (rng.random(table.shape) < 0.05)
    found = RobustPCA().fit(table + errors).low_rank_
    assert np.linalg.norm(found - table) < 0.5 * np.linalg.norm(table - table.mean(axis=0))


def test_dask_gives_the_same_components():
    da = pytest.importorskip("dask.array")
    for table in (X, X.T):
        model = RobustPCA(n_components=6, center=True, scale=True)
        rows, expected = da.from_array(table, (len(table) // 2, -1)), model.fit_transform(table)
        variances = model.explained_variance_
        assert_allclose(model.fit(rows).transform(rows).compute(), expected, atol=1e-2)
        assert_allclose(model.explained_variance_, variances, rtol=1e-3)


def test_a_released_model_gets_the_attributes_that_can_be_derived():
    model = pickle.loads((SAVED / "0.1.0.pickle").read_bytes())["robust pca"][0]
    assert model.n_components_ == model.rank_ and (model.scale_ == 1).all()
    assert np.array_equal(model.mean_, model.center_)
    assert (model.center, model.scale, model.refit_) == (False, False, "inliers")
    assert set(model.convex_params_) == {"trace_bound", "sparse_bound"}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n_components": 26}, "at most 25"),
        ({"n_components": 1.0}, "share between 0 and 1"),
        ({"n_components": 0}, "at least 1"),
        ({"scale": [1, 2]}, "2 divisors, and X has 25 columns"),
        ({"scale": np.zeros(25)}, "positive divisor"),
        ({"rank": 26}, "at most 25"),
        ({"scale": True, "psd": True}, "scale=True would break"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        RobustPCA(**options).fit(X[:25])

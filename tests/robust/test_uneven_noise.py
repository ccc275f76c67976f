"""RobustPCA where one noise level, or independent errors, do not describe the data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.robust import sweep
from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse


def rms(values):
    return np.sqrt(np.mean(values**2))


@settings(max_examples=6, derandomize=True)
@given(seed=st.integers(0, 1000), center=st.booleans(), wide=st.booleans())
def test_columns_in_any_units(seed, center, wide):
    shape, rng = (40, 150) if wide else (200, 24), np.random.default_rng(seed)
    X, low_rank, sparse = make_low_rank_plus_sparse(
        *shape, rank=2, noise=0.1, random_state=seed
    ).values()
    offsets, units = rng.normal(0, 5, shape[1]), 10 ** rng.uniform(-3, 3, shape[1])
    model = RobustPCA(center=center).fit((X + offsets) * units)
    assert model.rank_ == 3 - center
    assert rms(model.low_rank_ / units - offsets - low_rank) < 0.05
    assert model.sparse_[np.abs(sparse) > 1].all()
    assert np.mean(model.sparse_[sparse == 0] != 0) < 0.01
    # The components are in the units of X.
    values = np.linalg.svd(model.low_rank_ - model.center_, compute_uv=False)
    assert_allclose(model.singular_values_, values[: model.rank_], rtol=1e-6)
    rows = (X[:20] + offsets) * units
    restored = model.inverse_transform(model.transform(rows))
    assert_allclose(restored / units, model.decompose(rows)[0] / units, atol=1e-6)


def test_mixed_units_without_noise_are_recovered_exactly():
    X, low_rank, _ = make_low_rank_plus_sparse(200, 30, rank=3).values()
    units = np.geomspace(1e-3, 1e3, 30)
    model = RobustPCA().fit(X * units)
    assert model.rank_ == 3
    assert_allclose(model.low_rank_ / units, low_rank, atol=1e-6)


def test_a_noisy_column_is_no_component_and_the_proven_problem_says_so():
    X, low_rank, _ = make_low_rank_plus_sparse(300, 20, rank=2, noise=0.05).values()
    X[:, 0] += np.random.default_rng(1).standard_normal(300)
    model = RobustPCA().fit(X)
    assert model.rank_ == 2 and rms(model.low_rank_ - low_rank) < 0.04
    scale = model.convex_params_["scale"]
    assert scale[0] == pytest.approx(1, rel=0.2)
    assert np.median(scale) == pytest.approx(0.05, rel=0.25)
    repeat = RobustPCA(**model.convex_params_).fit(X)
    by_hand = RobustPCA(**model.convex_params_ | {"scale": False}).fit(X / scale)
    assert [repeat.objective_, by_hand.objective_] == pytest.approx(
        [model.objective_] * 2, rel=2e-4
    )
    assert_allclose(repeat.low_rank_, by_hand.low_rank_ * scale, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "scale": True}])
def test_a_code_for_no_value_in_a_third_of_a_column_and_most_of_a_row(options):
    X, low_rank, _ = make_low_rank_plus_sparse(600, 12, rank=2, density=0, noise=0.1).values()
    coded = np.random.default_rng(0).random(X.shape) < [0.33, *[0.1] * 11]
    coded[0, :8] = True
    model = RobustPCA(**options).fit(np.where(coded, -999, X))
    assert model.rank_ == 2 and model.sparse_[coded].all()
    assert rms(model.low_rank_ - low_rank) < 0.08


@pytest.mark.parametrize("level", [1, 30, 1000])
@pytest.mark.parametrize("spikes", [0, 0.01])
def test_counts_keep_their_peaks_and_lose_their_spikes(level, spikes):
    rng, distances = np.random.default_rng(0), np.arange(90) - np.array([[15], [30], [45]])
    mean = level * rng.gamma(2, 0.5, (300, 3)) @ np.exp(-((distances / 6) ** 2))
    counts, spiked = rng.poisson(mean), rng.random(mean.shape) < spikes
    model = RobustPCA().fit(counts + spiked * 60 * level)
    assert model.rank_ == 3 and model.sparse_[spiked].all()
    assert np.mean(model.sparse_[(mean > level) & ~spiked] != 0) < 0.01
    left, values, right = np.linalg.svd(counts, full_matrices=False)
    told = (left[:, :3] * values[:3]) @ right[:3]
    assert rms(model.low_rank_ - mean) < 1.1 * rms(told - mean)


@pytest.mark.parametrize("length", [30, 90])
@pytest.mark.parametrize("shadow", [0, 0.3])
def test_people_who_linger_stay_out_of_the_background_and_a_shadow_stays_in(length, shadow):
    rng, time = np.random.default_rng(0), np.linspace(0, 1, length)[:, None, None]
    light = 1 - shadow * np.exp(-((np.linspace(0, 1, 40) - time) ** 2) / 0.1)
    background = rng.uniform(100, 200, (24, 40)) * light
    frames = background + rng.normal(0, 0.7, background.shape)
    for top, speed in zip(range(0, 24, 4), rng.uniform(10, 30, 6), strict=True):
        for frame, left in zip(frames, (speed * time.ravel()).astype(int), strict=True):
            frame[top : top + 4, left : left + 3] = 10 * top / 4
    walkers = (np.abs(frames - background) > 10).reshape(length, -1)
    model = RobustPCA().fit(frames.round().reshape(length, -1))
    errors = np.abs(model.low_rank_ - background.reshape(length, -1))
    assert errors[~walkers].mean() < 0.6 and np.median(errors[walkers]) < 2
    assert model.low_rank_.min() > -10 and model.low_rank_.max() < frames.max() + 10


@pytest.mark.parametrize("center", [False, True])
def test_outages_are_no_components(center):
    X, low_rank, _ = make_low_rank_plus_sparse(300, 50, rank=3, density=0, noise=0.1).values()
    out = np.zeros(X.shape, bool)
    out[20:90, :4] = out[150:200, 10:20] = out[250:, 30:33] = True
    model = RobustPCA(center=center).fit(np.where(out, -999, X + 50))
    assert model.rank_ == 4 - center and rms(model.low_rank_ - 50 - low_rank) < 0.04


def test_an_elastic_net_on_scaled_columns_is_stated_in_full():
    X = make_low_rank_plus_sparse(80, 14, rank=2, noise=0.1).X * np.geomspace(0.01, 100, 14)
    model = RobustPCA(sparse_norm="elastic_net", refit=False, tol=1e-8).fit(X)
    repeat = RobustPCA(sparse_norm="elastic_net", tol=1e-8, **model.convex_params_).fit(X)
    assert rms((repeat.low_rank_ - model.low_rank_) / model.convex_params_["scale"]) < 1e-2


def test_a_grid_of_thin_lines_is_signal():
    rng, lines = np.random.default_rng(0), np.arange(128)
    wall = np.maximum.outer(lines % 9 == 0, lines % 8 == 0) * rng.uniform(60, 100, 128)
    wall += 100 + rng.normal(0, 3, wall.shape)
    assert np.mean(RobustPCA().fit(wall).sparse_ != 0) < 0.02


def test_overlapping_clusters_of_cells_are_components():
    rng = np.random.default_rng(0)
    low_rank = (rng.random((300, 6)) < 0.15) * rng.uniform(1, 4, 6) @ (rng.random((6, 150)) < 0.15)
    model = RobustPCA().fit(low_rank + rng.normal(0, 0.1, low_rank.shape))
    assert model.rank_ == 6 and rms(model.low_rank_ - low_rank) < 0.03


@pytest.mark.parametrize("seed", [*range(6), 27, 57])
def test_a_slice_of_the_sweep(seed):
    result = sweep.compare(seed)
    assert result["proven"] and result["ratio"] < 1.25

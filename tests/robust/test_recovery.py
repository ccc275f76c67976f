"""What RobustPCA recovers with its default settings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_iris
from sklearn.preprocessing import robust_scale

from skrank import RobustPCA
from skrank.datasets import make_low_rank_plus_sparse, make_rank_one_plus_sparse


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def assert_recovers(X, low_rank, rank, **options):
    model = RobustPCA(**options).fit(X)
    assert model.rank_ == rank
    assert error(model.low_rank_, low_rank) < 1e-5
    return model


SHAPES = [
    ((1000, 1000), 25, 0.05),
    ((400, 400), 10, 0.2),
    ((50_000, 10), 2, 0.05),
    ((10, 5000), 2, 0.05),
    ((100, 20), 2, 0.05),
    ((100, 20), 2, 0.2),
    ((120, 120), 24, 0.05),
]


@pytest.mark.parametrize("shape, rank, density", SHAPES)
def test_exact_recovery(shape, rank, density):
    X, low_rank, sparse = make_low_rank_plus_sparse(*shape, rank=rank, density=density).values()
    model = assert_recovers(X, low_rank, rank)
    assert not model.sparse_[sparse == 0].any()
    np.testing.assert_allclose(model.sparse_, sparse, atol=1e-4)


@pytest.mark.parametrize("shape, rank, density", SHAPES)
def test_noisy_recovery_rivals_the_svd_of_clean_data(shape, rank, density):
    X, low_rank, sparse = make_low_rank_plus_sparse(
        *shape, rank=rank, density=density, noise=0.1
    ).values()
    left, values, right = np.linalg.svd(X - sparse, full_matrices=False)
    oracle = (left[:, :rank] * values[:rank]) @ right[:rank]
    model = RobustPCA().fit(X)
    assert model.rank_ == rank
    assert error(model.low_rank_, low_rank) < 1.5 * error(oracle, low_rank)


@given(seed=st.integers(0, 10_000), rank=st.integers(1, 4), power=st.integers(-100, 100))
def test_any_seed_and_scale(seed, rank, power):
    X, low_rank, _ = make_low_rank_plus_sparse(40, 70, rank=rank, random_state=seed).values()
    assert_recovers(X * 10.0**power, low_rank * 10.0**power, rank)


def test_errors_of_one_sign_add_no_component():
    _, low_rank, sparse = make_low_rank_plus_sparse(200, 150, rank=4, density=0.15).values()
    assert_recovers(low_rank + np.abs(sparse), low_rank, 4)


def test_components_of_very_different_strengths():
    _, low_rank, sparse = make_low_rank_plus_sparse(200, 150, rank=6).values()
    left, values, right = np.linalg.svd(low_rank, full_matrices=False)
    low_rank = (left * values * 0.15 ** np.arange(150)) @ right
    assert_recovers(low_rank + sparse, low_rank, 6)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_blocks_that_are_mostly_zero(noise):
    low_rank, rng = np.kron(np.eye(8), np.ones((20, 20))), np.random.default_rng(0)
    X = low_rank + rng.normal(0, noise, low_rank.shape) + 5 * (rng.random(low_rank.shape) < 0.02)
    model = RobustPCA().fit(X)
    assert model.rank_ == 8
    assert error(model.low_rank_, low_rank) < 1.2 * noise + 1e-5
    assert error(model.decompose(X)[0], low_rank) < 1.2 * noise + 1e-5


def test_noise_alone_and_gross_errors_alone_have_rank_zero():
    sparse = make_low_rank_plus_sparse(80, 50).sparse
    assert np.array_equal(RobustPCA().fit(sparse).sparse_, sparse)
    assert RobustPCA().fit(np.random.default_rng(0).standard_normal((80, 50))).rank_ == 0


def test_missing_entries():
    X, low_rank, _ = make_low_rank_plus_sparse(150, 200, rank=3).values()
    missing = np.random.default_rng(1).random(X.shape) < 0.4
    model = assert_recovers(np.where(missing, np.nan, X), low_rank, 3)
    assert not model.sparse_[missing].any()


@pytest.mark.parametrize("value", [1e9, -1e30])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "absolute"},
        {"sparse_alpha": 0.3, "refit": True},
        {"alpha": 3, "refit": True},
    ],
)
def test_one_huge_cell(options, value):
    X, low_rank, _ = make_low_rank_plus_sparse(100, 60, rank=3).values()
    X[5, 7] = value
    assert assert_recovers(X, low_rank, 3, **options).sparse_[5, 7] == pytest.approx(value)


@pytest.mark.parametrize("norm", ["lp", "elastic_net"])
@pytest.mark.parametrize("scale, huge", [(1, 30), (1e3, 30), (1, 1e9)])
def test_errors_that_leak_through_the_norm_do_not_reach_the_refit(norm, scale, huge):
    X, low_rank, _ = make_low_rank_plus_sparse(
        150, 30, rank=3, noise=0.01, error_scale=100
    ).values()
    X[5, 7] = huge
    model = RobustPCA(sparse_norm=norm).fit(scale * X)
    assert model.rank_ == 3
    assert error(model.low_rank_, scale * low_rank) < 0.01


def test_one_huge_cell_does_not_end_a_penalised_fit():
    X = make_low_rank_plus_sparse(100, 60, rank=3, noise=0.1).X
    fits = []
    for X[5, 7] in (100, 1e9):
        fits.append(RobustPCA(alpha=3, sparse_alpha=0.3, solver="fista").fit(X).low_rank_)
    assert error(*fits) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"sparse_norm": "lp"},
        {"sparse_norm": "elastic_net"},
        {"loss": "absolute"},
        {"solver": "cgcg"},
        {"sparse_bound": 6000.0, "refit": True},
        {"trace_bound": 150.0, "refit": True},
        {"refit": False},
        {"tol": 1e-8},
        {"n_jobs": 2},
    ],
)
def test_other_settings(options):
    X, low_rank, _ = make_low_rank_plus_sparse(200, 80, rank=3).values()
    assert_recovers(X, low_rank, 3, **options)


def test_threads_share_the_work_without_changing_it():
    X = make_low_rank_plus_sparse(600, 300, noise=0.1).X
    assert error(*(RobustPCA(n_jobs=count).fit(X).low_rank_ for count in (1, 3))) < 1e-5


@pytest.mark.parametrize("norm", ["rows", "columns"])
@pytest.mark.parametrize("shape", [(200, 30), (40, 150)])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_corrupt_rows_and_columns(norm, shape, noise):
    X, low_rank, _ = make_low_rank_plus_sparse(*shape, rank=2, density=0, noise=noise).values()
    corrupt = np.arange(len(X)) % 10 == 0
    X[corrupt] = np.random.default_rng(1).normal(3, 5, X[corrupt].shape)
    turn = np.transpose if norm == "columns" else np.asarray
    model = RobustPCA(sparse_norm=norm).fit(turn(X))
    assert model.rank_ == 2
    for fitted, sparse in ((model.low_rank_, model.sparse_), model.decompose(turn(X))):
        assert np.array_equal(turn(sparse).any(axis=1), corrupt)
        assert error(turn(fitted)[~corrupt], low_rank[~corrupt]) < noise / 3 + 1e-6


@pytest.mark.parametrize("norm, turn", [("rows", np.asarray), ("columns", np.transpose)])
@pytest.mark.parametrize("value", [1e9, 1e36])
def test_a_huge_row_or_column_stays_out_of_the_spectrum(norm, turn, value):
    X, low_rank, _ = make_low_rank_plus_sparse(150, 30, rank=3, density=0, noise=0.01).values()
    X[0, 5] = value
    model = RobustPCA(sparse_norm=norm).fit(turn(X))
    assert error(turn(model.low_rank_)[1:], low_rank[1:]) < 0.01
    expected = np.linalg.svd(low_rank, compute_uv=False)[:3]
    np.testing.assert_allclose(model.singular_values_, expected, rtol=0.1)


def test_psd():
    X, signal, _ = make_rank_one_plus_sparse(100, density=0.03).values()
    assert_recovers(X, np.outer(signal, signal), 1, psd=True)


def test_entry_alpha_makes_the_component_sparse():
    signal = np.repeat([1.0, 0.0], [6, 24])
    noise = np.random.default_rng(0).normal(0, 0.1, (30, 30))
    X, options = np.outer(signal, signal) + noise, {"psd": True, "alpha": 1, "sparse_alpha": 1}
    plain, sparse = (RobustPCA(entry_alpha=a, tol=1e-6, **options).fit(X) for a in (0, 0.25))
    assert np.abs(sparse.components_[0, 6:]).max() < 1e-3 < np.abs(plain.components_[0, 6:]).max()


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_entry_alpha_with_automatic_bounds(loss):
    rng, low_rank = np.random.default_rng(0), np.outer(np.arange(60) < 30, np.arange(40) < 20) * 2.0
    X = low_rank + rng.normal(0, 0.1, low_rank.shape) + 9 * (rng.random(low_rank.shape) < 0.02)
    plain = RobustPCA(loss=loss, refit=False).fit(X)
    sparse = RobustPCA(loss=loss, entry_alpha=0.1).fit(X)
    assert sparse.rank_ == 1 and error(sparse.low_rank_, low_rank) < 0.2
    assert np.abs(sparse.low_rank_[30:]).sum() < 0.8 * np.abs(plain.low_rank_[30:]).sum()


@pytest.mark.parametrize(
    "options",
    [{}, {"alpha": 3}, {"sparse_alpha": 0.3}, {"loss": "absolute"}]
    + [{"sparse_norm": norm} for norm in ("lp", "elastic_net", "rows")],
)
def test_a_repeat_from_convex_params(options):
    X = make_low_rank_plus_sparse(100, 60, rank=3, noise=0.1).X
    first = RobustPCA(refit=True, **options).fit(X)
    second = clone(first).set_params(**first.convex_params_).fit(X)
    assert second.objective_ == pytest.approx(first.objective_, rel=2e-4)
    if "sparse_norm" not in options:  # under the wrong norm, each start has its own local minimum
        assert error(second.low_rank_, first.low_rank_) < 3e-3


@pytest.mark.parametrize("solver", ["factored", "fista", "alt_cgpg"])
def test_the_automatic_problem_does_not_depend_on_the_solver(solver):
    X = make_low_rank_plus_sparse(60, 40, rank=2, noise=0.1).X
    fastest, named = RobustPCA().fit(X), RobustPCA(solver=solver).fit(X)
    assert named.convex_params_ == pytest.approx(fastest.convex_params_, rel=1e-4)


def test_moderate_factors_are_kept():
    rng = np.random.default_rng(0)
    traits = np.repeat(rng.standard_normal((2000, 5)), 5, axis=1)
    answers = (3.5 + 0.8 * traits + 1.1 * rng.standard_normal(traits.shape)).round().clip(1, 6)
    assert RobustPCA(center=True).fit(answers).rank_ == 5
    assert RobustPCA(center=True).fit(load_diabetes().data).rank_ > 1


@pytest.mark.parametrize("shape, density", [((10, 5000), 0.2), ((2000, 50), 0.45)])
def test_many_independent_errors_do_not_hide_a_direction(shape, density):
    X, low_rank, _ = make_low_rank_plus_sparse(*shape, rank=2, density=density).values()
    model = RobustPCA().fit(X)
    assert model.rank_ == 2 and np.median(np.abs(model.low_rank_ - low_rank)) < 1e-6


def test_eigengap_bound_against_the_gradient_at_the_optimum():
    X, _, sparse = make_rank_one_plus_sparse(60, density=0.02).values()
    model = RobustPCA(psd=True, trace_bound=0.7, sparse_bound=0.97 * np.abs(sparse).sum())
    bound = model.fit(X).eigengap_bound_
    model.set_params(tol=1e-10).fit(X)
    values = np.linalg.eigvalsh(model.low_rank_ + model.sparse_ - X)
    assert 0.9 * (values[1] - values[0]) < bound <= values[1] - values[0]


def test_the_chosen_trace_bound_alone_brings_back_the_same_problem():
    rng = np.random.default_rng(0)
    X = rng.gamma(2, size=(150, 3)) @ rng.standard_normal((3, 30))
    X += 0.01 * rng.standard_normal(X.shape) + 30 * (rng.random(X.shape) < 0.05)
    first = RobustPCA().fit(X)
    second = RobustPCA(trace_bound=first.trace_bound_).fit(X)
    assert second.rank_ == 3
    assert second.sparse_alpha_ == pytest.approx(first.sparse_alpha_, rel=0.02)


def test_the_main_component_of_four_real_columns():
    X = robust_scale(load_iris().data)
    model = RobustPCA().fit(X)
    assert model.rank_ in (1, 2)
    assert abs(model.components_[0] @ np.linalg.svd(X)[2][0]) > 0.9


@pytest.mark.parametrize("shape", [(200, 3), (3, 200)])
@pytest.mark.parametrize("seed", range(5))
def test_three_columns_have_a_component_only_if_they_share_one(shape, seed):
    rng = np.random.default_rng(seed)
    noise, signs = 0.3 * rng.standard_normal(shape), [rng.choice([-1, 1], side) for side in shape]
    assert RobustPCA().fit(noise).rank_ == 0
    assert RobustPCA().fit(noise + np.outer(*signs)).rank_ == 1


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_a_weak_component_in_few_columns_is_not_a_gross_error(share):
    X, low_rank, _ = make_low_rank_plus_sparse(300, 200, rank=1, noise=0.01).values()
    rng = np.random.default_rng(1)
    local = 0.5 * np.outer(rng.standard_normal(300), np.arange(200) < share * 200)
    model = RobustPCA().fit(X + local)
    assert model.rank_ == 2 and error(model.low_rank_, low_rank + local) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_video_whose_background_is_exactly_still(seed):
    """Here the residual's median is no guide to the noise: the path must stop by itself."""
    rng = np.random.default_rng(seed)
    background = rng.uniform(80, 200, (36, 48)).round()
    frames = np.tile(background, (120, 1, 1))
    for _ in range(6):
        place = np.cumsum(rng.choice([0, 0, 0, 1], 120)) + rng.integers(15)
        top, start = rng.integers(26), rng.integers(60)
        for time in range(start, start + 60):
            frames[time, top : top + 9, place[time] : place[time] + 3] = 10
    model = RobustPCA().fit(frames.reshape(120, -1))
    covered = (frames != background).reshape(120, -1)
    assert model.rank_ <= 3
    assert np.abs(model.low_rank_ - background.ravel())[covered].mean() < 3


def test_path_describes_the_choice():
    X = make_low_rank_plus_sparse(100, 60, rank=3, noise=0.1).X * 1e6
    model = RobustPCA(refit=False).fit(X)
    path, chosen = model.path_, model.path_["chosen"]
    assert len({len(values) for values in path.values()}) == 1 and chosen.sum() == 1
    assert (np.diff(path["alpha"]) < 0).all() and path["error"][0] > path["error"][-1]
    for name in ("alpha", "sparse_alpha", "trace_bound", "rank"):
        assert path[name][chosen] == pytest.approx(getattr(model, f"{name}_"), rel=0.02)
    assert path["error"][chosen] == pytest.approx(0.6745 * 0.1e6, rel=0.25)  # the noise's median
    assert list(path["rank"]) == [0, 1, 2, 3, 4, 5]
    assert RobustPCA(sparse_alpha=2e5).fit(X).path_["sparse_alpha"][-1] == 2e5
    assert not hasattr(model.set_params(alpha=3e6).fit(X), "path_")


@pytest.mark.parametrize(
    ("value", "more_rows", "more_columns", "rank"), [(1, 0, 50, 4), (7, 400, 0, 4), (0, 1000, 0, 3)]
)
def test_constant_rows_and_columns_do_not_spoil_the_rest(value, more_rows, more_columns, rank):
    rng = np.random.default_rng(15)
    low_rank = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 40))
    X = low_rank + 0.1 * rng.normal(size=(200, 40)) + 10 * (rng.random((200, 40)) < 0.05)
    X = np.pad(X, [(0, more_rows), (0, more_columns)], constant_values=value)
    X[-1, -1] = np.nan
    model = RobustPCA().fit(X)
    assert model.rank_ == rank
    assert error(model.low_rank_[:200, :40], low_rank) < 0.03
    assert np.mean(model.sparse_[:200, :40] != 0) < 0.07

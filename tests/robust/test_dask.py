"""RobustPCA on Dask arrays, against the same fits in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skrank import RobustPCA, trace_norm_path
from skrank._backend.blocks import DaskBlocks
from skrank.datasets import make_low_rank_plus_sparse

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

X = make_low_rank_plus_sparse(240, 70, rank=3, noise=0.1).X
X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
X.flags.writeable = False


@pytest.fixture
def in_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def split(table):
    return da.from_array(table, ((1, 0, len(table) // 3, len(table) - len(table) // 3 - 1), 25))


def assert_alike(remote, local):
    assert remote.rank_ == local.rank_ > 0 and remote.converged_
    for name in ("objective_", "trace_bound_", "sparse_bound_", "alpha_", "sparse_alpha_"):
        assert getattr(remote, name) == pytest.approx(getattr(local, name), rel=1e-4)
    for name in ("low_rank_", "sparse_"):
        found, expected = getattr(remote, name).compute(), getattr(local, name)
        assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected - expected.mean())


def test_a_block_of_gross_errors_does_not_end_the_fit(in_process):
    table, penalties = X.copy(), {"alpha": 4.0, "sparse_alpha": 0.3}
    table[0] = 1e12  # the first block has this row alone
    assert_alike(RobustPCA(**penalties).fit(split(table)), RobustPCA(**penalties).fit(table))


@pytest.mark.parametrize(
    "table, options",
    [
        (X.T, {}),
        (X * 1e20, {"refit": False}),
        (X + 100, {"center": True}),
        (X.T + 100, {"center": True}),
        (np.ma.array(np.nan_to_num(X, nan=1e9).astype("float32"), mask=np.isnan(X)), {}),
        (X + np.random.default_rng(2).normal(size=X.shape) * (np.arange(70) < 9), {}),
        (X * np.geomspace(0.01, 100, 70), {}),
        (X.T * np.geomspace(0.5, 3, 240), {"center": True}),
        (X, {"alpha": 4.0}),
        (X, {"sparse_alpha": 0.3}),
        (X, {"trace_bound": 300.0}),
        (X, {"trace_bound": 300.0, "sparse_alpha": 0.3}),
        (X, {"alpha": 4.0, "sparse_alpha": 0.3, "solver": "factored"}),
        (X, {"sparse_norm": "elastic_net"}),
        (np.nan_to_num(X), {"sparse_norm": "rows"}),
        (X.T, {"sparse_norm": "columns"}),
    ],
)
def test_blocks_match_memory(in_process, table, options):
    assert_alike(RobustPCA(**options).fit(split(table)), RobustPCA(**options).fit(table))


@pytest.mark.parametrize("shape", [(3000, 10), (100, 400)])
def test_exact_recovery(in_process, shape):
    data = make_low_rank_plus_sparse(*shape, rank=2)
    model = RobustPCA().fit(split(data.X))
    assert model.rank_ == 2
    np.testing.assert_allclose(model.low_rank_.compute(), data.low_rank, atol=1e-5)


def test_blocks_that_are_mostly_zero(in_process):
    low_rank = np.kron(np.eye(8), np.ones((20, 20)))
    table = low_rank + 5 * (np.random.default_rng(0).random(low_rank.shape) < 0.02)
    np.testing.assert_allclose(RobustPCA().fit(split(table)).low_rank_, low_rank, atol=1e-5)


def test_little_comes_back_and_seldom(in_process, monkeypatch):
    sizes = []

    def watched(method):
        def call(*arguments, **options):
            result = method(*arguments, **options)
            sizes.append(len(pickle.dumps(result)))
            return result

        return call

    for name in ("gather", "sum"):
        monkeypatch.setattr(DaskBlocks, name, watched(getattr(DaskBlocks, name)))
    table = make_low_rank_plus_sparse(6000, 450, rank=3, noise=0.1).X
    assert RobustPCA().fit(split(table)).rank_ == 3
    assert len(sizes) < 60 and max(sizes) < table.nbytes / 10


@pytest.mark.parametrize("options", [{"center": True}, {"alpha": 1e5}])
def test_new_rows_stay_lazy(in_process, options):
    model, rows = RobustPCA(**options).fit(X), split(X)
    coordinates = model.transform(rows)
    lazy = coordinates, model.inverse_transform(coordinates), model.score_samples(rows)
    eager = model.transform(X), model.decompose(X)[0], model.score_samples(X)
    pairs = zip((*lazy, *model.decompose(rows)), (*eager, *model.decompose(X)), strict=True)
    for found, expected in pairs:
        assert found.shape == expected.shape
        np.testing.assert_allclose(found.compute(), expected, atol=1e-8)
    assert model.score(rows) == pytest.approx(model.score(X))


def test_a_path_keeps_its_lazy_parts(in_process):
    last = trace_norm_path(RobustPCA(sparse_alpha=0.3), split(X), alphas=[8, 4])[-1]
    assert_alike(last, RobustPCA(alpha=4, sparse_alpha=0.3).fit(X))


def test_a_frame_keeps_its_names(in_process):
    frame = pd.DataFrame(X).add_prefix("x").assign(x3=np.nan)
    remote = pytest.importorskip("dask.dataframe", exc_type=ImportError).from_pandas(
        frame, npartitions=3
    )
    with pytest.warns(UserWarning, match="'x3'") as caught:
        model = RobustPCA().fit(remote)
    assert caught[0].filename == __file__ and model.rank_ == 3
    assert list(model.feature_names_in_) == list(frame)
    np.testing.assert_allclose(model.transform(remote).compute(), model.transform(frame))


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "absolute"},
        {"entry_alpha": 0.1},
        {"psd": True},
        {"sparse_norm": "lp"},
        {"sparse_norm": "columns"},
        {"sparse_bound": 1},
        {"solver": "cgcg"},
    ],
)
def test_what_needs_the_data_in_memory(options):
    with pytest.raises(ValueError, match=rf"{next(iter(options))}.*X.compute\(\)"):
        RobustPCA(**options).fit(split(X[:70]))


@pytest.mark.parametrize(
    "table, message",
    [
        (da.where(da.arange(4) == 2, np.inf, da.ones((9, 4), chunks=3)), "Column 2 .* infinity"),
        (da.full((9, 4), np.nan), "no observed"),
        (da.ones(9), "2D"),
        (da.ones((9, 4), dtype=complex), "Complex"),
    ],
)
def test_bad_input_is_named(in_process, table, message):
    with pytest.raises(ValueError, match=message):
        RobustPCA().fit(table)


def test_default_fit_on_workers(client):
    remote = RobustPCA().fit(split(X).persist())
    assert_alike(remote, RobustPCA().fit(X))
    saved = pickle.dumps(remote)
    assert b"dask" not in saved and len(saved) < X.nbytes / 4
    np.testing.assert_allclose(pickle.loads(saved).transform(X), remote.transform(X))
    with pytest.raises(AttributeError, match="Dask.*decompose"):
        _ = pickle.loads(saved).low_rank_

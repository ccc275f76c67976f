"""TraceNormRecommender on Dask frames, against the same fits in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skrank import TraceNormRecommender
from skrank._data import dask_ratings
from skrank._solvers.methods.factored import Descent
from skrank.datasets import make_ratings

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
IDS = ["user", "item"]


def ratings_frame(count=2400):
    entries, rng = make_ratings(80, 60, count, rank=2).X.tocoo(), np.random.default_rng(0)
    columns = {"user": [f"u{u}" for u in entries.row], "item": entries.col, "rating": entries.data}
    frame = pd.DataFrame(columns).assign(weight=rng.integers(3, size=count) * 1e6)
    return frame.sample(frac=1, random_state=0, ignore_index=True)


FRAME = ratings_frame()
TRAIN, TEST = FRAME[:2000], FRAME[2000:]


def columns(frame, weighted=False):
    return frame[IDS], frame["rating"], frame["weight"] if weighted else None


@pytest.fixture
def in_process(monkeypatch):
    """Three blocks or so, without the cost of a cluster."""
    monkeypatch.setattr(dask_ratings, "BLOCK_ENTRIES", 700)
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_same_fit(remote, local, frame=TEST):
    assert remote.converged_
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-4)
    assert (remote.refit_, remote.rank_) == (local.refit_, local.rank_)
    assert_allclose(remote.predict(frame[IDS]), local.predict(frame[IDS]), atol=0.01)


@pytest.mark.parametrize("weighted", [False, True])
def test_defaults_give_the_local_model(in_process, weighted):
    repeats = TRAIN[TRAIN["user"] == "u1"].assign(rating=1.0)  # they fall in one block only
    train = pd.concat([TRAIN, repeats], ignore_index=True)
    remote = TraceNormRecommender().fit(*columns(dd.from_pandas(train, npartitions=5), weighted))
    local = TraceNormRecommender().fit(*columns(train, weighted))
    assert_same_fit(remote, local)
    assert remote.refit_ == ("unweighted" if weighted else "variational")  # they are no precisions
    assert_allclose(remote.path_["error"], local.path_["error"], rtol=1e-3)
    assert b"dask" not in pickle.dumps(remote)


@pytest.mark.parametrize("center", ["columns", "global", None])
def test_other_offsets_on_empty_and_shuffled_partitions(in_process, center):
    frame = dd.from_pandas(FRAME.assign(place=FRAME.index), npartitions=12)
    frame = frame.shuffle("item", shuffle_method="tasks").query("item < 9")
    assert (frame.map_partitions(len).compute() == 0).any()
    model, local = TraceNormRecommender(alpha=3.0, center=center), FRAME.query("item < 9")
    assert_same_fit(clone(model).fit(*columns(frame)), model.fit(*columns(local)), local)


def test_too_few_ratings_to_hold_any_out(in_process):
    few = FRAME[FRAME["user"].isin(["u1", "u2", "u3"])][:30]
    remote = TraceNormRecommender().fit(*columns(dd.from_pandas(few, npartitions=2)))
    assert_same_fit(remote, TraceNormRecommender().fit(*columns(few)), few)


def test_same_answer_when_a_worker_is_shut_down_midway(client, monkeypatch):
    model = TraceNormRecommender(alpha=6.0)
    local, advance, rounds = clone(model).fit(*columns(TRAIN)), Descent.advance, []

    def lose_a_worker(*arguments, **options):
        rounds.append(None)
        if len(rounds) == 2:
            holders = [worker for worker, keys in client.has_what().items() if keys]
            client.restart_workers(holders[:1])
        return advance(*arguments, **options)

    monkeypatch.setattr(Descent, "advance", lose_a_worker)
    frame = dd.from_pandas(TRAIN, npartitions=4)
    assert_same_fit(model.fit(*columns(frame)), local)
    assert len(rounds) >= 2 and model.rank_ > 0
    assert_allclose(model.predict(frame[IDS]).compute(), model.predict(TRAIN[IDS]))


def test_predict_is_lazy_and_score_is_r2(in_process):
    model, reads = TraceNormRecommender(alpha=6.0).fit(*columns(TRAIN)), []

    def read(start):
        reads.append(start)
        return TEST[start : start + 150]

    frame = dd.from_map(read, [0, 150, 300, 450], meta=TEST[:0])  # the last is empty
    predicted = model.predict(frame[IDS])
    assert not reads
    pd.testing.assert_series_equal(
        predicted.compute(), pd.Series(model.predict(TEST[IDS]), TEST.index)
    )
    for weighted in (False, True):
        score = model.score(*columns(TEST, weighted))
        assert model.score(*columns(frame, weighted)) == pytest.approx(score)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[IDS[::-1]])


def test_dask_arrays(in_process):
    da = pytest.importorskip("dask.array")
    pairs = np.column_stack([TRAIN["user"].str[1:].astype(int), TRAIN["item"]])
    X, y = da.from_array(pairs, (700, 1)), da.from_array(TRAIN["rating"].to_numpy(), 700)
    remote = TraceNormRecommender(alpha=6.0).fit(X, y)
    local = TraceNormRecommender(alpha=6.0).fit(pairs, TRAIN["rating"])
    assert_allclose(remote.predict(X).compute(), local.predict(pairs), atol=0.01)


def test_recommend_must_be_told_what_was_seen(in_process):
    local = TraceNormRecommender(alpha=6.0).fit(*columns(TRAIN))
    frame = dd.from_pandas(TRAIN, npartitions=2)
    remote = pickle.loads(pickle.dumps(local)).fit(*columns(frame))
    with pytest.raises(ValueError, match="seen="):
        remote.recommend("u1")
    seen = frame["item"][frame["user"] == "u1"]
    assert_array_equal(remote.recommend("u1", seen=seen.compute())[0], local.recommend("u1")[0])
    assert len(remote.recommend("u1", n=100, seen=[])[0]) == 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda f: (f, f["rating"]), "exactly 2 columns"),
        (lambda f: (f[IDS], TRAIN["rating"]), "y must be a Dask series"),
        (lambda f: (f[IDS], f["rating"].repartition(npartitions=2)), "the same ones"),
        (lambda f: (f[IDS], f["rating"], TRAIN["weight"]), "sample_weight must be a Dask"),
        (lambda f: (f[IDS], f["rating"].where(f["item"] > 0)), "rating y is missing"),
        (lambda f: (f[IDS].assign(item=np.nan), f["rating"]), "'item' has a missing id"),
        (lambda f: (f[IDS], f["rating"], 0), "all zero"),
        (lambda f: columns(f[f["item"] < 0]), "no rows"),
    ],
)
def test_bad_input_names_the_cause(in_process, arguments, message):
    with pytest.raises(ValueError, match=message):
        TraceNormRecommender().fit(*arguments(dd.from_pandas(TRAIN, npartitions=4)))


def test_solver_that_needs_the_ratings_in_memory():
    with pytest.raises(ValueError, match=r"X.compute\(\)"):
        TraceNormRecommender(solver="fw").fit(*columns(dd.from_pandas(TRAIN, npartitions=2)))

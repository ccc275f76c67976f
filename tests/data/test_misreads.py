"""Inputs that could be misread in silence."""

import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import r2_score

from skrank import (
    HuberMatrixSensing,
    LowRankOutlierDetector,
    RankOnePhaseRecovery,
    RobustPCA,
    TraceNormMatrixCompletion,
    TraceNormRanker,
    TraceNormRecommender,
)
from skrank._data.tables import read_columns

REGRESSORS = [
    TraceNormRecommender(alpha=1.0),
    RankOnePhaseRecovery(trace_bound=2.0),
    HuberMatrixSensing(trace_bound=2.0, huber_threshold=1.0),
]
rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"a": rng.integers(8, size=120), "b": rng.integers(6, size=120)})
ROWS = ROWS.assign(y=(ROWS.a - ROWS.b) ** 2 + rng.random(120), w=rng.integers(1, 4, size=120))
FEATURES = ["a", "b"]
each_regressor = pytest.mark.parametrize("model", REGRESSORS, ids=lambda m: type(m).__name__)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def reshuffling():
    """A function that orders rows differently at each call, as Dask's shuffles may."""
    rng = np.random.default_rng(0)
    return lambda rows: rows.take(rng.permutation(len(rows)), axis=0)


def merged():
    keyed = ROWS.assign(key=ROWS.index)
    left, right = keyed[["key", *FEATURES]], keyed[["key", "y", "w"]][::-1].reset_index(drop=True)
    frame = dd.from_pandas(left, 3).merge(dd.from_pandas(right, 4), on="key", broadcast=False)
    return frame[FEATURES], frame.y, frame.w


def reshuffled_frame():
    frame = dd.from_pandas(ROWS, 3).map_partitions(reshuffling(), meta=ROWS[:0]).clear_divisions()
    return frame[FEATURES], 2 * frame.y / 2, frame.w


def reshuffled_array():
    array = da.from_array(ROWS.to_numpy(), (40, 4)).map_blocks(reshuffling(), dtype=float)
    return array[:, :2], array[:, 2], array[:, 3]


@each_regressor
@pytest.mark.parametrize("source", [merged, reshuffled_frame, reshuffled_array])
@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
def test_rows_stay_paired_on_dask(model, source):
    in_memory = ROWS[FEATURES], ROWS.y, ROWS.w
    local, remote = clone(model).fit(*in_memory), clone(model).fit(*source())
    assert remote.objective_ == pytest.approx(local.objective_, rel=1e-3)
    assert local.score(*source()) == pytest.approx(local.score(*in_memory), abs=0.01)


def test_the_parts_of_a_reshuffled_frame_belong_together():
    frame = reshuffled_frame()[0].assign(c=lambda rows: rows.a + rows.b)
    model = RobustPCA(alpha=0.01, sparse_alpha=1.0).fit(frame)
    assert np.abs(model.sparse_.compute()).max() < 0.1


@each_regressor
def test_unrelated_partitions_must_have_equal_lengths(model):
    X = dd.from_map(lambda rows: ROWS[FEATURES][rows], [slice(50), slice(50, 120)])
    y = dd.from_map(lambda rows: ROWS.y[rows], [slice(70), slice(70, 120)])
    with pytest.raises(ValueError, match="partition of X has [57]0 rows.*one Dask frame"):
        clone(model).fit(X, y)
    with pytest.raises(ValueError, match="partitions.*one Dask frame"):
        clone(model).fit(X, y.repartition(npartitions=1))


def test_masked_chunks_are_holes():
    X = ROWS.to_numpy()
    X = np.ma.masked_equal(np.where(np.arange(X.size).reshape(X.shape) % 7, X, -999), -999)
    imputer = TraceNormMatrixCompletion(alpha=1.0)
    wanted = imputer.fit_transform(X.filled(np.nan))
    assert_allclose(imputer.fit_transform(da.from_array(X, (50, 2))), wanted)


def test_an_index_beyond_32_bits_is_refused():
    X = scipy.sparse.csr_array(([1.0, 2.0], [0, 2**32 + 5], [0, 1, 2]), (2, 2**33))
    fitted = TraceNormMatrixCompletion().fit(np.eye(6))
    for call in (fitted.transform, TraceNormMatrixCompletion(max_rank=1).fit):
        with pytest.raises(ValueError, match="limit is 2,147,483,647"):
            call(X)
    with pytest.raises(ValueError, match="limit is 2,147,483,647"):
        HuberMatrixSensing().fit(X, [1.0, 2.0])


@each_regressor
@pytest.mark.parametrize("library", [pd.Series, pl.Series])
@pytest.mark.parametrize("dtype", ["M8[ns]", "m8[ns]", "M8[ms]"])
def test_times_are_not_targets(model, library, dtype):
    times = np.arange(120).astype(dtype)
    with pytest.raises(ValueError, match="'when'.* y holds dates or durations"):
        clone(model).fit(ROWS[FEATURES], library(times).rename("when"))
    with pytest.raises(ValueError, match="sample_weight holds dates or durations"):
        clone(model).fit(ROWS[FEATURES], ROWS.y, list(times))


@pytest.mark.parametrize("model", [*REGRESSORS, TraceNormMatrixCompletion(), RobustPCA()], ids=str)
@pytest.mark.parametrize("cell", [{"x": 1, "z": 2}, [1, 2]])
@pytest.mark.parametrize("library", [pl.DataFrame, pa.table])
def test_a_nested_column_is_named(model, cell, library):
    with pytest.raises(ValueError, match="Column 'b' holds several values"):
        clone(model).fit(library({"a": [1, 2], "b": [cell, cell]}), [1.0, 2.0])


EVERY_KIND = [
    *REGRESSORS,
    TraceNormRanker(alpha=1.0),
    TraceNormMatrixCompletion(alpha=1.0),
    RobustPCA(alpha=1.0, sparse_alpha=1.0),
    LowRankOutlierDetector(),
]


def answer(model, X):
    return np.asarray((model.transform if hasattr(model, "transform") else model.predict)(X))


@pytest.mark.filterwarnings("error:X .* feature names")
@pytest.mark.parametrize("model", EVERY_KIND, ids=lambda m: type(m).__name__)
@pytest.mark.parametrize("names", [[2019, 2020], [0, 1], ["a", 5], ["a", "b"]], ids=str)
def test_columns_in_another_order_are_refused(model, names):
    X = ROWS[FEATURES].set_axis(names, axis=1)
    model, others = clone(model).fit(X, ROWS.y), [X]
    if names != [0, 1]:  # a file gives the names as text
        text = X.rename(columns=str)
        others += [text, pl.DataFrame(text.to_dict("list")), pa.table(text), pa.record_batch(text)]
    for frame in others:
        assert_allclose(answer(model, frame), answer(model, X))
        swapped = (
            frame.iloc[:, ::-1]
            if hasattr(frame, "iloc")
            else frame.select(text.columns[::-1].tolist())
        )
        with pytest.raises(ValueError, match="same order"):
            answer(model, swapped)


def test_positions_are_no_names():
    X = ROWS.set_axis([2019, 2020, 2021, 2022], axis=1)
    imputer = TraceNormMatrixCompletion(alpha=1.0).fit(X)
    assert_allclose(imputer.transform(pd.DataFrame(X.to_numpy())), imputer.transform(X.to_numpy()))
    with pytest.raises(ValueError, match="unseen at fit time:\n- 2023\n.*missing:\n- 2019\n"):
        imputer.transform(X.rename(columns=lambda year: year + 1))


@pytest.mark.parametrize("model", EVERY_KIND[-3:], ids=lambda m: type(m).__name__)
def test_messages_name_the_column_or_the_remedy_for_an_image(model):
    for cell in ([1.0, np.inf], ["1.5", "x"]):
        with pytest.raises(ValueError, match="^Column 7 "):
            clone(model).fit(pd.DataFrame({5: [1, 2], 7: cell}))
    with pytest.raises(ValueError, match=r"X.reshape\(len\(X\), -1\).*colour image"):
        clone(model).fit(np.ones((4, 5, 3)))


def test_text_in_a_list_is_blamed_on_its_own_column():
    with pytest.raises(ValueError, match="Column 1 holds text"):
        TraceNormMatrixCompletion().fit([[1, "x"], [2, "y"]])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"c": pd.Categorical(["lo", None, "hi"], ["lo", "hi"], ordered=True)}),
        pl.DataFrame({"c": pl.Series(["lo", None, "hi"], dtype=pl.Enum(["lo", "hi"]))}),
        pa.table({"c": pa.DictionaryArray.from_arrays([0, None, 1], ["lo", "hi"], ordered=True)}),
    ],
)
def test_categories_keep_their_holes_and_their_order(frame):
    (column,) = read_columns(frame)
    assert (column.label, column.order, column.is_category) == ("'c'", ["lo", "hi"], True)
    assert column.values[~column.missing].tolist() == ["lo", "hi"]


@pytest.mark.parametrize("library", [pa.table, pa.record_batch, pl.DataFrame, pd.DataFrame])
def test_large_ids_beside_floats_stay_apart(library):
    X = library({"user": [2**60, 2**60 + 1], "item": [0.5, 0.5]})
    model = TraceNormRecommender().fit(X, [1, 5])
    assert model.users_.tolist() == [2**60, 2**60 + 1]
    assert_allclose(model.predict(X), [1, 5], atol=0.02)


@pytest.mark.filterwarnings("error")
def test_uuids_on_dask():
    users = [uuid.UUID(int=k) for k in range(4)]
    frame = pd.DataFrame({"user": users, "item": 0, "y": [1.0, 2.0, 3.0, 4.0]})
    model, X = TraceNormRecommender(), frame[["user", "item"]]
    wanted = model.fit(X, frame.y).predict(X)
    assert model.fit(da.from_array(X.to_numpy(), 2), frame.y).users_.tolist() == users
    on_arrow = pa.array([user.bytes for user in users], pa.uuid())
    with dask.config.set({"dataframe.convert-string": False}):
        kept = dd.from_pandas(frame, 2)
    for remote in (
        kept,
        dd.from_pandas(frame.assign(user=pd.arrays.ArrowExtensionArray(on_arrow)), 2),
    ):
        assert model.fit(remote[["user", "item"]], remote.y).users_.tolist() == users
    as_text = dd.from_pandas(frame, 2)  # Dask's own doing
    assert_allclose(model.fit(as_text[["user", "item"]], as_text.y).predict(X), wanted)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dtype", "digits"), [("f4", 24), ("f8", 53), (object, 53)])
def test_ids_that_a_float_may_have_merged(dtype, digits):
    pairs = np.array([[2.0**digits - 2, 0], [2.0**digits - 1, 1]])
    model = TraceNormRecommender().fit(pairs.astype(dtype), [1, 2])
    assert_array_equal(model.users_, pairs[:, 0])
    for call in (
        model.predict,
        lambda X: model.fit(X, [1, 2]),
        lambda X: model.add_users(X, [1, 2]),
    ):
        with pytest.raises(ValueError, match=rf"Column 0 holds float.*2\*\*{digits}.*merged"):
            call((pairs + 2).astype(dtype))


@pytest.mark.parametrize("kind", [TraceNormRecommender, TraceNormRanker])
@pytest.mark.parametrize(("trained", "asked"), [(int, str), (str, int), (str, float)])
@pytest.mark.parametrize("name", FEATURES)
def test_ids_of_another_type_are_refused(kind, trained, asked, name):
    model = kind(alpha=1.0).fit(ROWS[FEATURES].astype({name: trained}), ROWS.w)
    other = ROWS[FEATURES].astype({name: asked})
    message = f"type {asked.__name__}, such as .* of type {trained.__name__}"
    for method in (model.score, model.add_users):
        with pytest.raises(ValueError, match=f"column '{name}' are of {message}"):
            method(other, ROWS.w)
    with pytest.raises(ValueError, match=message):
        model.recommend(other.a.tolist()[0], seen=other.b[:2])


def test_a_new_id_of_another_type_is_only_unknown():
    model = TraceNormRecommender(alpha=1.0).fit(ROWS[FEATURES].to_numpy(), ROWS.y)
    with pytest.warns(UserWarning, match="No id"):
        assert model.predict([["guest", 1]]) == model.predict([[99, 1]])


@each_regressor
def test_a_weighted_fit_under_metadata_routing(model):
    plain = clone(model).fit(ROWS[FEATURES], ROWS.y, sample_weight=ROWS.w)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = clone(model).fit(ROWS[FEATURES], ROWS.y, sample_weight=ROWS.w)
    assert routed.objective_ == plain.objective_


@each_regressor
def test_a_monitor_scores_with_the_weights_of_the_fit(model):
    callback = pytest.importorskip("sklearn.callback")
    X, y, weights = ROWS[FEATURES], ROWS.y.where(ROWS.w > 1, 999.0), 1.0 * (ROWS.w > 1)
    old = sklearn.__version__.startswith("1.9.")  # 1.10 renamed the argument and the log
    monitor = callback.ScoringMonitor(**{"scoring" if old else "scoring_train": "r2"})
    predicted = clone(model).set_callbacks(monitor).fit(X, y, sample_weight=weights).predict(X)
    log = monitor.get_logs()
    scores = [entry["r2"] for entry in (log.data if old else log.train_scores) if "r2" in entry]
    assert scores == [r2_score(y, predicted, sample_weight=weights)] != [r2_score(y, predicted)]

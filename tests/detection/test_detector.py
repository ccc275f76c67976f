"""LowRankOutlierDetector: rows, cells and awkward input."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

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

from benchmarks.detection import sweep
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
    shifts = rng.uniform(-0.3, 0.3, (3, width))
    moved = (row - shifts)[:, 1:]
    assert_allclose(model.costs(row[None], shifts)[0], np.sum(moved @ precision * moved, axis=1))
    assert_allclose(model.judge(row[None]).scores[0], [np.nan, *expected], atol=1e-9)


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
        ({"categorical_features": "all"}, np.eye(3), "list of names"),
        ({}, np.full((3, 3), np.nan), "no observed"),
        ({}, [[1, 2], [np.nan, np.nan]], "two rows"),
    ],
)
def test_bad_input_is_named(options, X, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LowRankOutlierDetector(**options).fit(X)


@pytest.mark.parametrize("kind", sweep.KINDS)
def test_a_slice_of_the_sweep(kind):
    """Several modes, a far cluster, many bad cells or rows, rare values, categories and ids."""
    area, false_flags, found = sweep.measure(kind, seed=0)[:3]
    assert area > 0.97 and false_flags < 0.04 and found > 0.8


def test_rank_and_distances():
    assert LowRankOutlierDetector().fit(gaussian(1000, 12, rank=3)).rank_ == 3
    X = gaussian(500, 2, rank=0)
    detector = LowRankOutlierDetector().fit(X)
    assert detector.rank_ == 0
    expected = np.sqrt(np.mean((X / X.std(axis=0)) ** 2, axis=1))
    assert_allclose(detector.distances(X), np.column_stack([0 * expected, expected]), atol=0.3)


def test_a_group_no_larger_than_contamination_is_no_mode():
    X, group = gaussian(1000, 8), np.arange(1000) < 200
    X[group] += 10
    assert np.mean(LowRankOutlierDetector().fit_predict(X)[group] < 0) < 0.05
    assert np.array_equal(LowRankOutlierDetector(contamination=0.2).fit_predict(X) < 0, group)


def test_flagged_cells_and_repair_of_an_array():
    clean = gaussian(400, 10)
    X, cells = clean.copy(), ([7, 30, 30], [1, 2, 8])
    X[cells] += [40, -30, 20]
    X[9, 3] = np.nan
    given, detector = X.copy(), LowRankOutlierDetector().fit(X)
    flagged, repaired = detector.flagged_cells(X), detector.repair(X)
    at = flagged["row"], flagged["column"]
    assert set(zip(*cells, strict=True)) == set(list(zip(*at, strict=True))[:3])
    assert len(at[0]) < 15 and (np.diff(np.abs(flagged["score"])) <= 0).all()
    assert_allclose(flagged["score"], detector.cell_scores(X)[at])
    assert_allclose([flagged["value"], flagged["expected"]], [X[at], repaired[at]])
    assert_allclose(repaired[cells], clean[cells], atol=1.5)
    repaired[at] = X[at]
    assert np.array_equal([X, repaired], [given, given], equal_nan=True)
    assert pd.DataFrame(detector.flagged_cells(np.zeros((1, 10)))).shape == (0, 5)


def test_repairs_are_possible_values_and_spare_rare_ones():
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.gamma(1, 5, (600, 1)) * np.ones(6)).astype(float)
    X = np.column_stack([X, rng.random(600) < 0.02])
    X[:20, 0] += 200
    repaired = LowRankOutlierDetector().fit(X).repair(X)
    assert (repaired[:20, 0] < 50).all() and (repaired >= 0).all() and not (repaired % 1).any()
    assert np.array_equal(repaired[:, -1], X[:, -1])


def test_a_bad_cell_of_an_idle_row_is_repaired_to_rest():
    X = np.where(np.arange(600)[:, None] % 3, 0.0, 10 + gaussian(600, 6))
    row = np.array([[0, 0, 9.0, 0, 12.0, 0]])
    assert_allclose(LowRankOutlierDetector().fit(X).repair(row), 0, atol=1e-9)


def shops(height=600):
    rng = np.random.default_rng(0)
    kind, city = rng.choice(3, height, p=[0.6, 0.37, 0.03]), rng.integers(12, size=height)
    numbers = gaussian(height, 5) + 3 * rng.normal(size=(3, 5))[kind]
    frame = pd.DataFrame(numbers, [f"r{i}" for i in range(height)], list("abcde"))
    return frame.assign(
        kind=pd.Categorical(np.array(["small", "large", "rare"])[kind]),
        city=[f"city {c}" for c in city],
        coastal=city < 5,
        day=pd.date_range("2020", periods=height),
    )


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_categories_that_contradict_their_rows_are_repaired(library):
    clean = shops()
    X, wrong = clean.copy(), clean.index[clean.kind == "small"][:8]
    X.loc[wrong[:4], "kind"] = "large"
    X.loc[wrong[4:], "coastal"] = ~X.coastal
    given = X if library == "pandas" else pytest.importorskip("polars").from_pandas(X)
    detector = pickle.loads(pickle.dumps(LowRankOutlierDetector().fit(given)))
    flagged, labels = pd.DataFrame(detector.flagged_cells(given)), detector.predict(given)
    kinds = flagged[flagged.column == "kind"]
    rows = wrong[:4] if library == "pandas" else X.index.get_indexer(wrong[:4])
    assert set(kinds.row) == set(rows)
    assert set(zip(kinds.value, kinds.expected, strict=True)) == {("large", "small")}
    assert (labels[X.index.isin(wrong)] < 0).all() and np.mean(labels[X.kind == "rare"] < 0) < 0.2
    assert np.isnan(detector.cell_scores(given)[:, -1]).all()
    repaired = detector.repair(given)
    assert type(repaired) is type(given) and list(repaired.dtypes) == list(given.dtypes)
    assert list(repaired["kind"]) == list(clean.kind) and list(repaired["day"]) == list(X.day)
    assert list(repaired["coastal"]) == [int(city[5:]) < 5 for city in repaired["city"]]


def test_holes_new_levels_and_tables_of_categories_alone():
    frame = shops(2000)
    for columns in (list(frame), ["city", "coastal"]):
        detector, new = LowRankOutlierDetector().fit(frame[columns]), frame[columns][:100]
        holes, unseen = (new.assign(city=[*new.city[:50], *[v] * 50]) for v in (None, "Atlantis"))
        assert np.mean(detector.predict(holes) < 0) < 0.05
        assert_allclose(detector.score_samples(unseen), detector.score_samples(holes))
        assert list(detector.repair(unseen).city) == list(unseen.city)
        assert (detector.predict(new.assign(coastal=~new.coastal)) < 0).all()


def test_an_id_informs_its_rows_and_a_new_one_informs_nothing():
    rng, ids = np.random.default_rng(0), np.arange(1500) % 150
    numbers = rng.normal(size=(150, 3))[ids] + 0.1 * rng.normal(size=(1500, 3))
    frame = pd.DataFrame(numbers, columns=list("abc")).assign(site=[f"s{i}" for i in ids])
    detector, new = LowRankOutlierDetector().fit(frame[:1200]), frame[1200:]
    assert np.mean(detector.predict(new) < 0) < 0.04
    assert np.mean(detector.predict(new.assign(site="unknown")) < 0) < 0.06
    assert_allclose(detector.repair(new.assign(a=new.a + 1)).a, new.a, atol=0.5)


def test_dask_collections_give_the_same_results_lazily():
    dd, frame = pytest.importorskip("dask.dataframe"), shops(200)
    numbers = frame[list("abcde")].reset_index(drop=True)
    lazy = dd.from_pandas(numbers, 3)
    near, far = (LowRankOutlierDetector(contamination=0.1).fit(X) for X in (numbers, lazy))
    assert_allclose(far.cell_scores(lazy).compute(), near.cell_scores(numbers))
    assert np.array_equal(far.predict(lazy).compute(), near.predict(numbers))
    mixed = frame.reset_index(drop=True)
    near, far = (LowRankOutlierDetector().fit(X) for X in (mixed, dd.from_pandas(mixed, 3)))
    assert_allclose(
        far.score_samples(dd.from_pandas(mixed, 2)).compute(), near.score_samples(mixed)
    )


def test_fits_on_threads_leave_the_warning_filters_alone():
    X, before = gaussian(200, 6), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: LowRankOutlierDetector().fit(X), range(12)))
    assert warnings.filters == before


def test_exhausted_memory_gets_a_remedy(monkeypatch):
    monkeypatch.setattr("skrank._outliers.fit_detector", lambda *_: np.empty(2**55))
    with pytest.raises(MemoryError, match="fewer rows"):
        LowRankOutlierDetector().fit(np.eye(3))


def test_levels_that_differ_in_spread_are_not_flagged():
    rng = np.random.default_rng(0)
    on = rng.random(400) < 0.45
    frame = pd.DataFrame({"on": on, "flow": on * rng.gamma(2, 1, 400), "n": rng.poisson(3, 400)})
    assert np.mean(LowRankOutlierDetector().fit_predict(frame) < 0) < 0.1


@pytest.mark.parametrize("cut", [0, 0.3, 0.6, 1])
def test_columns_that_are_often_zero(cut):
    rng = np.random.default_rng(0)
    X = np.maximum(rng.normal(size=(1000, 1)) + 0.5 * rng.normal(size=(1000, 6)) - cut, 0)
    assert np.mean(LowRankOutlierDetector().fit(X[:500]).predict(X[500:]) < 0) < 0.1


def test_repairs_leave_the_training_range_only_with_their_rows():
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 2, (300, 1)) * [1, 2, 3, 4] + 0.01 * rng.normal(size=(300, 4))
    X[:, 0] = X[:, 0].clip(max=1.99)
    detector = LowRankOutlierDetector().fit(X)
    within, beyond = detector.repair([[1.2, *X[:, 1:].max(axis=0)], [1.2, 6, 9, 12]])[:, 0]
    assert within == 1.99 and beyond == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("seed", range(100, 110))
def test_a_wide_scatter_of_junk_is_no_mode(seed):
    assert sweep.measure("many_bad_rows", seed)[2] > 0.9


def test_columns_that_span_orders_of_magnitude():
    X = np.exp(gaussian(400, 6))
    detector = LowRankOutlierDetector().fit(X[:300])
    assert np.mean(detector.predict(X[300:]) < 0) < 0.05
    assert_allclose(detector.center_, np.median(X[:300], axis=0))
    typos = X[300:] * [1000, 1, 1, 1, 1, 1]
    assert np.mean(detector.predict(typos) < 0) > 0.9
    assert np.median(np.abs(np.log(detector.repair(typos) / X[300:]))[:, 0]) < 0.5

"""Lists, similar items and new users, for the recommender and the ranker alike."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from copy import copy, deepcopy

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone
from sklearn.metrics.pairwise import cosine_similarity

from skrank import TraceNormRanker, TraceNormRecommender
from skrank._ranking import top_items
from tests.fitted import SAVED

pytestmark = pytest.mark.filterwarnings("ignore:No id in")

rng = np.random.default_rng(0)
TASTE = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 70))
PAIRS = np.argwhere(rng.random(TASTE.shape) < 0.6 / (1 + np.exp(-TASTE)))
STARS = np.clip(3 + 0.6 * TASTE[tuple(PAIRS.T)] + 0.3 * rng.normal(size=len(PAIRS)), 1, 5)
MODELS = {
    "recommender": TraceNormRecommender(),
    "uncentred recommender": TraceNormRecommender(alpha=8.0, center=None, tol=1e-8),
    "ranker": TraceNormRanker(),
    "convex ranker": TraceNormRanker(alpha=25.0),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return clone(MODELS[request.param]).fit(PAIRS, STARS)


def assert_lists_equal(batch, singles):
    for ids, scores, (wanted_ids, wanted_scores) in zip(*batch, singles, strict=True):
        padding = len(ids) - len(wanted_ids)
        assert ids.tolist() == wanted_ids.tolist() + [None] * padding
        assert_array_equal(scores, np.append(wanted_scores, [np.nan] * padding))


@given(
    seed=st.integers(0, 1000),
    count=st.sampled_from([1, 31, 32, 33, 200]),
    n=st.sampled_from([1, 5, 300]),
    scale=st.sampled_from([1e-100, 1.0, 1e100]),
    spread=st.sampled_from([0, 2.0**-40, 1]),
)
def test_the_search_is_a_stable_sort(seed, count, n, scale, spread):
    """The scores are exact in float64. They tie, or differ by less than float32 can see."""
    rng, scale = np.random.default_rng(seed), 2.0 ** np.round(np.log2(scale))
    users = scale * rng.integers(-3, 4, (9, 3))
    items = rng.integers(-1, 2, (count, 3)) + spread * rng.integers(50, size=(count, 3))
    seen = [np.flatnonzero(rng.random(count) < rng.random()) for _ in users]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(top_items, "SCORES_AT_ONCE", 9 * 70)
        found, scores = top_items.ItemSearch(items * 1.0).best(
            users, top_items.ItemLists.of(seen), n
        )
    for k, row in enumerate(users @ items.T):
        wanted = [item for item in np.argsort(-row, kind="stable") if item not in seen[k]][:n]
        assert found[k].tolist() == wanted + [-1] * (n - len(wanted))
        assert_array_equal(scores[k, : len(wanted)], row[wanted])


@pytest.mark.parametrize("user", [4, "new"])
def test_a_list_holds_the_best_predictions(model, user):
    unseen = np.setdiff1d(model.items_, PAIRS[PAIRS[:, 0].astype(object) == user, 1])
    predicted = model.predict([[user, item] for item in unseen])
    items, scores = model.recommend(user, 8)
    assert_allclose(scores, np.sort(predicted)[:-9:-1])
    assert_allclose(scores, predicted[np.searchsorted(unseen, items)])


@pytest.mark.parametrize(("n", "n_jobs"), [(5, 1), (5, 2), (60, 1), (99, 2)])
def test_a_batch_equals_its_users_one_by_one(model, n, n_jobs):
    users = [*range(299, -1, -1), "new", 7, 7]
    batch = copy(model).set_params(n_jobs=n_jobs).recommend_many(users, n)
    assert batch[0].shape == batch[1].shape == (len(users), n)
    assert batch[0].dtype == (int if n == 5 else object)
    assert_lists_equal(batch, [model.recommend(user, n) for user in users])


def test_candidates(model):
    candidates, users = [30, 3, 3, 68, 11, "new", 40], pl.Series(range(20))
    singles = [model.recommend(user, 70) for user in users]
    kept = [
        (ids[np.isin(ids, [3, 11, 30, 40, 68])][:4], scores[np.isin(ids, [3, 11, 30, 40, 68])][:4])
        for ids, scores in singles
    ]
    assert_lists_equal(model.recommend_many(users, 4, candidates), kept)
    assert model.recommend_many([1], 2, items=[])[0].tolist() == [[None, None]]
    assert model.recommend_many([], 2)[1].shape == (0, 2)


@pytest.mark.parametrize(
    ("seen", "lists"),
    [
        ([[1, 2, None], (), np.array([5, 99])], [[1, 2], [], [5]]),
        (pl.Series([[1, 2], [], [5]]), [[1, 2], [], [5]]),
        ({8: {5}, 3: [2, 1], 77: [0]}, [[1, 2], [], [5]]),
        (pd.DataFrame({"user": [8, 3, 3, 77], "item": [5, 2, 1, 0]}), [[1, 2], [], [5]]),
        (np.array([[1, 2], [3, 4], [5, 5]]), [[1, 2], [3, 4], [5]]),
        (pd.Series([[5], [2, 1], [0]], [8, 3, 77]), [[1, 2], [], [5]]),
        (pd.Series([[9]] * 3 + [[1, 2]]).rename_axis("user"), [[1, 2], [], []]),
        (pd.Series([[1, 2], np.nan, [5]]), [[1, 2], [], [5]]),
        ([4, 9, 2], [[2, 4, 9]] * 3),
        (pd.Series([4, 9, 2], [7, 7, 0]), [[2, 4, 9]] * 3),
        (pl.DataFrame({"item": [4, 9]}), [[4, 9]] * 3),
        ([], [[]] * 3),
        ({}, [[]] * 3),
    ],
)
def test_forms_of_seen(model, seen, lists):
    users = [3, 5, 8]
    singles = [model.recommend(user, 70, seen=own) for user, own in zip(users, lists, strict=True)]
    assert_lists_equal(model.recommend_many(users, 70, seen=seen), singles)


def test_seen_goes_by_labels_and_names():
    frame = pd.DataFrame(PAIRS, columns=["user", "item"])
    fit = TraceNormRanker(alpha=25.0).fit(frame, STARS)
    users, by_user = fit.users_[::-1], frame.groupby("user")["item"].apply(list)
    wanted, table = fit.recommend_many(users), by_user[::-1].reset_index().set_axis(users + 7)
    for seen in (by_user, by_user.to_dict(), frame[["item", "user"]].assign(stars=STARS)):
        assert_equal(fit.recommend_many(users, seen=seen), wanted)
        assert_equal(fit.recommend_many(pd.Series(users, name="user"), seen=seen), wanted)
        assert_equal(fit.recommend(5, seen=seen), fit.recommend(5))
    assert_equal(fit.recommend_many(table["user"], seen=table["item"]), wanted)
    with pytest.raises(ValueError, match="the users of seen are of type str.*'5'"):
        fit.recommend(5, seen={"5": [1]})
    fit.set_params(handle_unknown="error").recommend(5, seen={5: [1], 6: ["unknown"]})


@pytest.mark.parametrize(
    "seen",
    [
        pl.Series([2**60 + 1, None]),
        pa.array([2**60 + 1, None]),
        pd.Series([2**60 + 1, None], dtype="Int64"),
        np.ma.masked_equal([2**60 + 1, 2**60], 2**60),
    ],
)
def test_a_hole_beside_large_ids_does_not_round_them(seen):
    fit = TraceNormRanker().fit([[0, 2**60], [0, 2**60 + 1]])
    assert fit.recommend(0, seen=seen)[0].tolist() == [2**60]


def test_similar_items_are_the_nearest_columns(model):
    cosines = cosine_similarity((model.user_factors_ @ model.components_).T)[12]
    items, scores = model.similar_items(12, 100)
    assert sorted(items) == [item for item in range(70) if item != 12]
    assert_allclose(scores, cosines[items], atol=1e-9)
    assert (np.diff(scores) <= 0).all()
    assert clone(model).set_params(trace_bound=0, alpha=None).fit(PAIRS, STARS).similar_items(
        12, 2
    )[1].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.similar_items("12"), "Unknown item '12'"),
        (lambda model: model.recommend_many("ann"), "list of user ids"),
        (lambda model: model.recommend_many(PAIRS), "list of user ids"),
        (lambda model: model.recommend_many([1, None]), "missing id"),
        (lambda model: model.recommend_many([1], n=0), "n=0"),
        (lambda model: model.recommend_many([1, 2], seen=[[1]]), "1 lists for 2 users"),
        (lambda model: model.recommend(1, seen=scipy.sparse.eye(1, 70)), "seen is a sparse"),
        (lambda model: model.recommend_many([1], items=model.items_ > 5), r"items_\[mask\]"),
        (lambda model: model.recommend(1, seen=[True, False]), r"items_\[mask\]"),
        (lambda model: model.add_users([[1, 2]], [1, 2]), "1 rows, but y has 2"),
        (lambda model: model.set_params(handle_unknown="error").recommend_many([1, -1]), "id -1"),
        (lambda model: model.set_params(handle_unknown="error").add_users([[1, -1]], [1]), "id -1"),
    ],
)
def test_bad_requests_name_the_cause(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(copy(model))


@pytest.mark.parametrize("rename", [lambda u: u + 1000, lambda u: -1 - u, "new {}".format])
def test_a_user_with_the_same_pairs_gets_the_same_answers(model, rename, tmp_path):
    joblib.dump(model, tmp_path / "model")
    grown, everything = joblib.load(tmp_path / "model", mmap_mode="r"), model.predict(PAIRS)
    for users in ([5], [40, 2, 9], *([user] for user in range(100, 150))):
        own = np.isin(PAIRS[:, 0], users)
        pairs = [[rename(user), item] for user, item in PAIRS[own].tolist()]
        assert grown.add_users(pairs, STARS[own]) is grown
    assert len(grown.users_) == len(grown.user_factors_) == 354
    users = [5, 40, 2, 9, *range(100, 150)]
    wanted = model.recommend_many(users, 70)
    for fit in (grown, pickle.loads(pickle.dumps(grown))):
        assert_array_equal(fit.predict(PAIRS), everything)
        ids, scores = fit.recommend_many(list(map(rename, users)), 70)
        assert_allclose(scores, wanted[1], atol=0.03 * np.nanmax(scores))
        assert list(map(set, ids)) == list(map(set, wanted[0]))


def test_a_known_users_pairs_are_replaced(model):
    own, before = PAIRS[:, 0] == 9, deepcopy(model)
    fit = copy(model).add_users(PAIRS[own] - [6, 0], STARS[own]).add_users(PAIRS[own], STARS[own])
    assert_array_equal(fit.users_, model.users_)
    assert_equal(fit.recommend(3, 70), fit.recommend(9, 70))
    assert_equal(model.recommend(3, 70), before.recommend(3, 70))  # the copy shared its arrays
    assert_equal(fit.fit(PAIRS, STARS).recommend(3, 70), model.recommend(3, 70))


def test_pairs_with_unknown_items_are_left_out_with_a_warning(model):
    with pytest.warns(UserWarning, match="2 of the 3 pairs.*such as 500"):
        fit = copy(model).add_users([[-1, 500], [-1, 7], [2, 600]], [5, 4, 3])
    assert_equal(fit.recommend(-1), copy(model).add_users([[-1, 7]], [4]).recommend(-1))
    assert_equal(fit.recommend(2), model.recommend(2))


@pytest.mark.parametrize("model", [TraceNormRecommender(), TraceNormRanker()], ids=str)
def test_new_users_are_served_about_as_well_as_by_a_new_fit(model):
    test = (PAIRS[:, 0] < 60) & (np.arange(len(PAIRS)) % 4 == 0)
    new, old = (PAIRS[:, 0] < 60) & ~test, PAIRS[:, 0] >= 60
    added = clone(model).fit(PAIRS[old], STARS[old]).add_users(PAIRS[new], STARS[new])
    refitted = clone(model).fit(PAIRS[~test], STARS[~test])
    wanted = refitted.score(PAIRS[test], STARS[test])
    assert added.score(PAIRS[test], STARS[test]) > wanted - 0.1 * abs(wanted)


def test_threads_may_add_users_while_others_are_served(model):
    fit, wanted = copy(model), model.recommend(0)

    def request(user):
        fit.add_users([[1000 + user, user % 70]], [4.0])
        assert_equal(fit.recommend(0), wanted)
        return set(range(70)) - set(fit.recommend(1000 + user, 70)[0])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(request, range(100))) == [{user % 70} for user in range(100)]
    assert len(set(fit.users_)) == len(fit.user_factors_) == 400


def test_users_who_come_while_the_model_is_saved_do_not_disturb_it(model):
    fit = copy(model).add_users([[-1, 3], [-2, 4]], [5, 5])
    wanted, state = fit.recommend(-1), fit.__getstate__()
    fit.add_users([[-1, 9], [-3, 4]], [1, 1])
    saved = object.__new__(type(fit))
    saved.__setstate__(state)
    assert len(saved.users_) == 302
    assert_equal(saved.recommend(-1), wanted)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["uncentred recommender", "convex ranker"])
def test_requests_in_dask_frames(name):
    frame = pd.DataFrame(PAIRS, columns=["user", "item"])
    fit, remote = clone(MODELS[name]).fit(frame, STARS), dd.from_pandas(frame, 3)
    scored = remote.assign(score=fit.predict(remote)).compute()
    assert_allclose(scored["score"], fit.predict(frame))
    assert_equal(fit.recommend_many([4, 2], seen=remote), fit.recommend_many([4, 2]))
    with pytest.raises(ValueError, match="feature names"):
        fit.predict(remote[["item", "user"]])


@pytest.mark.parametrize("kind", [TraceNormRecommender, TraceNormRanker])
def test_adding_a_user_does_not_copy_the_others(kind):
    users = np.arange(100_000)
    fit = kind(trace_bound=0).fit(np.column_stack([users, users % 5]), users % 3 + 1)
    fit.add_users([[-1, 0]], [1])
    tracemalloc.start()
    fit.add_users([[-2, 0], [5, 1]], [1, 2]).recommend(-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(users)


def test_an_old_recommender_serves_lists_but_cannot_add_users():
    old, (pairs, stars), _ = pickle.loads((SAVED / "0.1.0.pickle").read_bytes())["recommender"]
    assert_lists_equal(old.recommend_many(old.users_), map(old.recommend, old.users_))
    assert len(old.similar_items(old.items_[0], 3)[0]) == 3
    with pytest.raises(ValueError, match="Fit it again"):
        old.add_users(pairs, stars)


def test_the_recommender_sends_clicks_to_the_ranker():
    with pytest.warns(UserWarning, match="Every rating.*TraceNormRanker"):
        TraceNormRecommender().fit(PAIRS, np.ones(len(PAIRS)))
    with pytest.raises(ValueError, match="y is None.*TraceNormRanker"):
        TraceNormRecommender().fit(PAIRS, None)

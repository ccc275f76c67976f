"""TraceNormRecommender."""

from datetime import UTC, date, datetime, timedelta
from threading import Thread

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from skrank import TraceNormRecommender
from skrank._backend.blocks import Blocks
from skrank._data.entries import EntryData, Observations

rng = np.random.default_rng(0)
TRUTH = 3 + 0.6 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))
TRUTH += 0.5 * rng.normal(size=(60, 1)) + 0.5 * rng.normal(size=40)
SEEN = rng.random(TRUTH.shape) < 0.4
PAIRS, UNSEEN = np.argwhere(SEEN), np.argwhere(~SEEN)
RATINGS = TRUTH[SEEN] + 0.3 * rng.normal(size=len(PAIRS))


def named(pairs):
    users, items = pairs.T
    return pd.DataFrame({"user": [f"u{u:02}" for u in users], "item": [f"i{i:02}" for i in items]})


@pytest.fixture(scope="module")
def model():
    return TraceNormRecommender().fit(PAIRS, RATINGS)


def test_weighted_repeats_agree_with_cvxpy():
    rng = np.random.default_rng(1)
    pairs, ratings, weights = rng.integers(5, size=(40, 2)), rng.normal(size=40), rng.random(40)
    W = cp.Variable((5, 5))
    loss = weights @ cp.square(W[pairs[:, 0], pairs[:, 1]] - ratings) / 2
    optimum = cp.Problem(cp.Minimize(loss + 0.5 * cp.normNuc(W))).solve(solver="CLARABEL")
    fit = TraceNormRecommender(alpha=0.5, center=None, clip=False, tol=1e-8)
    fit.fit(pairs, ratings, weights)
    assert fit.objective_ == pytest.approx(optimum, rel=1e-6)
    assert_allclose(fit.predict(pairs), W.value[pairs[:, 0], pairs[:, 1]], atol=1e-3)


def test_refit_recovers_the_planted_model(model):
    convex = TraceNormRecommender(refit=False).fit(PAIRS, RATINGS)
    errors = [np.std(fit.predict(UNSEEN) - TRUTH[~SEEN]) for fit in (model, convex)]
    assert errors[0] < min(0.8 * errors[1], 0.25)
    assert (model.refit_, model.rank_) == ("variational", 2)
    matrix = model.user_factors_ @ model.components_
    assert_allclose(np.linalg.svd(matrix)[1][:2], model.singular_values_)
    matrix += model.global_offset_ + model.user_offsets_[:, None] + model.item_offsets_
    assert_allclose(model.predict(UNSEEN), np.clip(matrix[~SEEN], RATINGS.min(), RATINGS.max()))


FORMS = {
    "strings": named,
    "categories": lambda pairs: named(pairs).astype("category"),
    "polars": lambda pairs: pl.DataFrame(named(pairs).to_dict("list")),
    "string array": lambda pairs: named(pairs).to_numpy(str),
    "floats": lambda pairs: pairs - 0.5,
    "tuples": lambda pairs: [((u, "x"), (i, "y")) for u, i in pairs.tolist()],
    "dates": lambda pairs: pd.DataFrame(
        {"day": pd.to_datetime(pairs[:, 0], unit="D"), "i": pairs[:, 1]}
    ),
    "beyond float64": lambda pairs: pd.DataFrame(
        {"u": pairs[:, 0] + 2**60, "i": pairs[:, 1] * 1.0}
    ),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_ids_of_any_type_in_any_order(model, form):
    order = np.random.default_rng(0).permutation(len(PAIRS))
    fit = TraceNormRecommender().fit(form(PAIRS[order]), RATINGS[order])
    assert_allclose(fit.predict(form(UNSEEN)), model.predict(UNSEEN))
    assert_allclose(fit.recommend(fit.users_[3])[1], model.recommend(3)[1])


STEPS = np.arange(3)
DAYS = pd.to_datetime(STEPS, unit="D")


@pytest.mark.parametrize(
    ("users", "second"),
    [
        (DAYS, pd.Timestamp("1970-01-02")),
        (DAYS, date(1970, 1, 2)),
        (DAYS, datetime(1970, 1, 2, tzinfo=UTC)),
        (DAYS.date, np.datetime64("1970-01-02")),
        (STEPS.astype("M8[D]"), date(1970, 1, 2)),
        (STEPS.astype("M8[ns]"), pd.Timestamp(1)),
        (STEPS.astype("m8[ns]"), pd.Timedelta(1)),
        (STEPS.astype("m8[D]").astype("m8[ns]"), timedelta(days=1)),
    ],
)
def test_times_are_found_whatever_their_type(users, second):
    X = pd.DataFrame({"user": users, "item": "x"})
    fit = TraceNormRecommender(handle_unknown="error").fit(X, [1, 5, 2])
    column = pd.DataFrame({"user": [second], "item": "x"})
    if not isinstance(second, np.datetime64):
        assert_allclose(fit.recommend(second, seen=[])[1], fit.predict(X)[1])
    assert_allclose(fit.predict(column), fit.predict(X)[1])
    with pytest.raises(ValueError, match="Unknown id 1 "):
        fit.recommend(1)


def test_one_user_is_found_without_a_pass_over_all():
    hashed = []

    class Name(str):
        def __hash__(self):
            hashed.append(self)
            return super().__hash__()

    fit = TraceNormRecommender(trace_bound=0)
    fit.fit([[Name(user), user % 3] for user in range(500)], np.arange(500.0))
    everyone = fit.predict([[user, 0] for user in fit.users_])
    hashed.clear()
    for row in (0, 123, 499):
        assert fit.predict([[str(fit.users_[row]), 0]]) == everyone[row]
    for stranger in ("12a", "zzz", 700):
        with pytest.warns(UserWarning, match="No id"):
            assert fit.predict([[stranger, 0]]) == fit.global_offset_ + fit.item_offsets_[0]
    assert not hashed


def test_ids_of_mixed_types_stay_apart():
    fit = TraceNormRecommender().fit([[1, "a"], ["1", "a"]], [1, 5])
    assert fit.users_.tolist() == [1, "1"]
    assert_allclose(fit.predict([["1", "a"], [1, "a"]]), [5, 1], atol=0.02)


def test_weights_are_repeats():
    weights = np.random.default_rng(0).integers(3, size=len(PAIRS))
    weighted = TraceNormRecommender().fit(PAIRS, RATINGS, weights)
    repeated = TraceNormRecommender().fit(PAIRS.repeat(weights, axis=0), RATINGS.repeat(weights))
    assert_allclose(weighted.predict(UNSEEN), repeated.predict(UNSEEN))


@pytest.mark.parametrize("weight", [1e-30, 7.0, 1e30])
def test_common_weight_changes_nothing(model, weight):
    fit = TraceNormRecommender().fit(PAIRS, RATINGS, weight)
    assert_allclose(fit.predict(UNSEEN), model.predict(UNSEEN), atol=0.01)
    assert fit.alpha_ == pytest.approx(weight * model.alpha_, rel=0.01)


def test_one_heavy_rating_does_not_choose_the_bound():
    for heavy in range(0, 200, 5):  # some of them would be held out
        weights = np.where(np.arange(len(PAIRS)) == heavy, 1e4, 1)
        fit = TraceNormRecommender(refit=False).fit(PAIRS, RATINGS, weights)
        assert fit.rank_ >= 2, "the planted rank"


def test_summaries_of_two_data_sets_do_not_wait_for_each_other():
    """The client computes its summary while Dask workers in the same process compute theirs."""
    block = Observations.from_table(np.ones((2, 3)))

    class OnWorkers(Blocks):
        def gather(self, function):
            worker = Thread(target=lambda: EntryData.of(block).row_counts, daemon=True)
            worker.start()
            worker.join(timeout=20)
            assert not worker.is_alive()
            return super().gather(function)

    assert EntryData(OnWorkers([block])).count == 6


def test_score_reads_ratings_as_fit_does(model):
    weights = np.arange(len(PAIRS)) % 3
    errors, spread = model.predict(PAIRS) - RATINGS, RATINGS - np.average(RATINGS, weights=weights)
    expected = 1 - (weights @ errors**2) / (weights @ spread**2)
    assert model.score(PAIRS, RATINGS, weights) == pytest.approx(expected)
    with pytest.raises(ValueError, match="rating y is missing"):
        model.score(PAIRS, np.ma.masked_greater(RATINGS, 4))


def test_pair_rated_twice_gets_its_mean():
    fit = TraceNormRecommender().fit([["a", "x"], ["a", "x"], ["b", "y"]], [3, 5, 1])
    assert fit.predict([["a", "x"]])[0] == pytest.approx(4, abs=0.02)


def test_nothing_to_hold_out():
    pairs, ratings = np.arange(100).repeat(2).reshape(-1, 2), np.arange(100) % 5 + 1.0
    fit = TraceNormRecommender(clip=False).fit(pairs, ratings)
    assert_allclose(fit.predict(pairs), ratings, atol=0.02)
    assert_allclose(fit.predict([[0, 4], [2, 7]]), 3, atol=1)


def test_many_users_with_one_rating_each_get_the_offsets():
    items = np.arange(20_000) % 2000
    ratings = items % 5 + np.random.default_rng(0).normal(0, 0.3, len(items))
    fit = TraceNormRecommender().fit(np.column_stack([np.arange(len(items)), items]), ratings)
    assert fit.rank_ == 0 and fit.converged_
    assert_allclose(fit.predict([[0, 1], [1, 4]]), [1, 4], atol=0.5)


def test_unknown_ids_get_what_is_known(model):
    level = model.global_offset_
    expected = [level + model.user_offsets_[0], level + model.item_offsets_[1], level]
    assert_allclose(model.predict([[0, 99], [99, 1], [99, 99]]), expected)
    everyone = model.predict(np.column_stack([np.arange(60), np.ones(60, int)]))
    assert expected[1] == pytest.approx(everyone.mean(), abs=0.02)
    with pytest.raises(ValueError, match="column 0 are of type str.*'0'"):
        model.predict([["0", 1]])
    with pytest.raises(ValueError, match="Unknown id 99 in column 1"):
        clone(model).set_params(handle_unknown="error").fit(PAIRS, RATINGS).predict([[0, 99]])


def test_a_new_item_is_not_taken_for_an_obscure_one():
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, 301)
    items = rng.choice(300, 12_000, p=popularity / popularity.sum())
    users = rng.integers(400, size=len(items))
    stars = 5 - 0.4 * np.log1p(items) + rng.normal(0, 0.3, 400)[users] + rng.normal(0, 0.7, 12_000)
    fit = TraceNormRecommender(clip=False).fit(np.column_stack([users, items]), stars)
    asked = np.column_stack([np.append(users, 0), np.append(np.full(len(users), 999), 0)])
    assert fit.predict(asked)[:-1].mean() == pytest.approx(stars.mean())


def test_unknown_ids_without_centring_get_the_mean():
    fit = TraceNormRecommender(center=None, alpha=2.0).fit(PAIRS, RATINGS)
    assert_allclose(fit.predict([[0, 99], [99, 1]]), RATINGS.mean())


def test_predictions_are_clipped_unless_told_not_to():
    stars = np.clip(RATINGS, 2, 4)
    fit = TraceNormRecommender().fit(PAIRS, stars)
    clipped, free = fit.predict(UNSEEN), fit.set_params(clip=False).predict(UNSEEN)
    assert free.max() > 4
    assert_array_equal(clipped, np.clip(free, 2, 4))


def test_recommend_ranks_the_unseen_items(model):
    candidates = UNSEEN[UNSEEN[:, 0] == 5]
    predicted = model.predict(candidates)
    items, scores = model.recommend(5, n=4)
    assert_array_equal(items, candidates[np.argsort(-predicted)[:4], 1])
    assert_allclose(scores, np.sort(predicted)[::-1][:4])
    assert len(model.recommend(5, n=1000)[0]) == len(candidates)
    with pytest.warns(UserWarning, match="No id"):
        assert model.recommend("new", n=1)[0] == model.item_offsets_.argmax()
    with pytest.raises(ValueError, match="n=0"):
        model.recommend(5, n=0)
    for wrong in (None, np.nan, [5, 6]):
        with pytest.raises(ValueError, match="id of one user"):
            model.recommend(wrong)


def test_recommend_leaves_out_what_it_is_told_to(model):
    ranked = model.recommend(5, n=40, seen=[])[0]
    assert len(ranked) == 40
    assert_array_equal(model.recommend(5, n=3, seen={ranked[0], 99})[0], ranked[1:4])
    with pytest.raises(ValueError, match="list of item ids"):
        model.recommend(5, seen="Alien")


def test_searches_work_on_string_ids():
    X, folds = named(PAIRS), KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(TraceNormRecommender(), {"alpha": [0.01, 1.0, 30.0]}, cv=folds)
    assert search.fit(X, RATINGS).best_params_ == {"alpha": 1.0}
    assert cross_val_score(TraceNormRecommender(), X, RATINGS, cv=folds).mean() > search.best_score_


GOOD = [["a", "x"], ["b", "y"]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([["a", "x", 5], ["b", "y", 3]], [5, 3]), "exactly 2 columns"),
        ((np.array([1, 2]), [5, 3]), "exactly 2 columns"),
        (([["a", "x"], [None, "y"]], [5, 3]), "Column 0 has a missing id.*position 1"),
        ((pd.DataFrame({"u": [1, 2], "i": [1, np.nan]}), [5, 3]), "'i' has a missing id"),
        ((pd.DataFrame({"u": ["a", pd.NA], "i": [1, 2]}), [5, 3]), "'u' has a missing id"),
        ((np.ma.masked_equal([[1, 2], [3, 4]], 4), [5, 3]), "Column 1 has a missing id"),
        (([[["a"], "x"]], [5]), "unhashable"),
        ((scipy.sparse.eye(2), [5, 3]), "TraceNormMatrixCompletion"),
        ((GOOD, [5, np.nan]), "rating y is missing.*position 1"),
        ((GOOD, pd.Series([5, pd.NA])), "rating y is missing"),
        ((GOOD, np.ma.masked_equal([5, 3], 3)), "rating y is missing"),
        ((GOOD, ["good", "bad"]), "real numbers"),
        ((GOOD, [5]), "2 rows, but y has 1"),
        ((GOOD, [5, 3], [1, np.nan]), "sample_weight is missing.*Use 0"),
        ((list(np.ma.masked_equal([[1, 2], [3, 4]], 4)), [5, 3]), "Column 1 has a missing id"),
        ((pl.LazyFrame(GOOD), [5, 3]), "collect"),
        ((GOOD, [5, 3], [1, -1]), "negative"),
        ((GOOD, [5, 3], [0, 0]), "zero"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TraceNormRecommender().fit(*arguments)

"""TraceNormRanker, against a dense SVD and scikit-learn's NDCG."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import ndcg_score
from sklearn.model_selection import GridSearchCV, KFold

from skrank import TraceNormRanker, trace_norm_path


def click_log(users=300, items=120, seed=0):
    """Each user clicks mostly within one of six groups of items. The rows are shuffled."""
    rng = np.random.default_rng(seed)
    own = np.arange(users)[:, None] % 6 == np.arange(items) % 6
    chances = np.where(own, 0.6, 0.02) * rng.uniform(0.3, 1, items)
    return rng.permutation(np.argwhere(rng.random(own.shape) < chances))


LOG = click_log()
TRAIN, TEST = LOG[600:], LOG[:600]


@pytest.fixture(scope="module")
def model():
    return TraceNormRanker().fit(TRAIN)


def scaled_table(pairs, strengths):
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in pairs.T)
    table = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(table, (rows, columns), strengths)
    return table / np.maximum((table > 0).sum(axis=1, keepdims=True), 1) ** 0.25


def optimum(table, alpha=None, trace_bound=None):
    """The solution and its objective."""
    left, values, right = np.linalg.svd(table, full_matrices=False)
    level = alpha or 0.0
    if trace_bound is not None and values.sum() > trace_bound:
        level = scipy.optimize.brentq(
            lambda t: np.maximum(values - t, 0).sum() - trace_bound, 0, values[0], xtol=1e-300
        )
    kept = np.maximum(values - level, 0)
    return left * kept @ right, np.sum((values - kept) ** 2) / 2 + (alpha or 0) * kept.sum()


@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([(1, 1), (1, 9), (9, 1), (30, 8), (8, 30), (160, 130), (130, 160)]),
    form=st.sampled_from(["alpha", "trace_bound"]),
    share=st.sampled_from([0, 0.3, 0.7, 1.5]),
    solver=st.sampled_from(["auto", "factored"]),
    scale=st.sampled_from([1e-40, 1, 1e40]),
)
def test_agrees_with_a_dense_svd(seed, shape, form, share, solver, scale):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(shape, size=(4 * sum(shape), 2))  # with repeats
    strengths = scale * np.append(1, rng.integers(4, size=len(pairs) - 1))  # and zeros
    table = scaled_table(pairs, strengths)
    bound = {form: (share or 0.1 * (form == "alpha")) * np.linalg.norm(table, 2)}
    matrix, objective = optimum(table, **bound)
    fit = TraceNormRanker(**bound, solver=solver, tol=1e-7).fit(pairs, strengths)
    rounding = 1e-13 * np.sum(table**2)
    assert fit.objective_ - fit.dual_gap_ - rounding <= objective <= fit.objective_ + rounding
    assert fit.objective_ == pytest.approx(objective, rel=1e-6, abs=rounding)
    assert_allclose(fit.user_factors_ @ fit.components_, matrix, atol=2e-3 * table.max())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["auto", "factored"])
@pytest.mark.parametrize("bound", [{"alpha": 2.5}, {"trace_bound": 60.0}])
def test_the_lower_bound_holds_before_convergence(solver, bound):
    pairs = click_log(500, 450)
    objective = optimum(scaled_table(pairs, 1.0), **bound)[1]
    for limit in ({"max_iter": 1}, {"max_iter": 2}, {"max_rank": 3, "max_iter": 4}):
        fit = TraceNormRanker(**bound, **limit, solver=solver, tol=1e-9).fit(pairs)
        assert not fit.converged_
        assert 0 < fit.objective_ - fit.dual_gap_ <= objective < fit.objective_


def test_the_default_finds_the_groups(model):
    assert model.score(TEST) > 3 * TraceNormRanker(trace_bound=0).fit(TRAIN).score(TEST)
    assert (
        np.mean(model.recommend_many(np.arange(300), 3)[0] % 6 == np.arange(300)[:, None] % 6)
        > 0.95
    )
    assert (model.similar_items(7)[0] % 6 == 1).all()
    chosen = model.path_["chosen"]
    assert chosen.sum() == 1 and model.path_["kind"][chosen] == "convex"
    assert 5 <= model.convex_rank_ <= 16


def test_the_proven_problem_can_be_restated(model):
    again = clone(model).set_params(**model.convex_params_).fit(TRAIN)
    wanted = optimum(scaled_table(TRAIN, 1.0), **model.convex_params_)[1]
    assert again.refit_ is None and not hasattr(again, "path_")
    assert_allclose([model.objective_, again.objective_], wanted, rtol=1e-4)
    again.set_params(refit=True).fit(TRAIN)
    assert again.refit_ == model.refit_
    assert_allclose(again.predict(TEST), model.predict(TEST), atol=1e-3)


def test_a_heavy_tail_of_plays_does_not_spoil_the_lists(model):
    plays = np.ceil(np.random.default_rng(0).pareto(0.7, len(TRAIN)))
    fit = TraceNormRanker().fit(TRAIN, plays)
    assert fit.refit_ in ("balanced_sqrt", "balanced_binary")
    assert fit.score(TEST) > 0.9 * model.score(TEST)
    own = TRAIN[:, 0] < 20
    before = fit.user_factors_[:20].copy()
    assert_allclose(fit.add_users(TRAIN[own], plays[own]).user_factors_[:20], before, atol=1e-9)


@pytest.mark.parametrize("scale", [2.0**-300, 7.0, 2.0**300])
def test_the_unit_of_the_strengths_and_the_order_of_the_rows_do_not_matter(model, scale):
    fit = TraceNormRanker().fit(TRAIN[::-1], np.full(len(TRAIN), scale))
    assert_allclose(fit.predict(TEST) / scale, model.predict(TEST), atol=1e-6)
    assert fit.trace_bound_ == pytest.approx(scale * model.trace_bound_, rel=1e-4)


@pytest.mark.parametrize("graded", [False, True])
def test_score_is_ndcg_among_the_unseen_items(model, graded):
    strangers = [[999, 3], [999, 500], [0, 500], [0, 501]]
    pairs = np.vstack([TEST, TEST[:50], TRAIN[:50], strangers])
    strengths = np.arange(len(pairs)) % 4 + 1.0 if graded else None
    gains, seen = np.zeros((1000, 502)), tuple(TRAIN.T)
    np.add.at(gains, tuple(pairs.T), strengths if graded else 1)
    gains[seen] = 0
    scores = np.full(gains.shape, -1e9)
    scores[:, :120] = model.predict(np.argwhere(scores[:, :120])).reshape(-1, 120)
    scores[seen] = -1e9
    judged, gains = gains.any(axis=1), gains if graded else np.sign(gains)
    wanted = ndcg_score(gains[judged], scores[judged], k=10)
    assert model.score(pairs, strengths) == pytest.approx(wanted, abs=1e-4)  # it averages ties


def test_adding_repeated_pairs_keeps_the_score():
    repeated = np.vstack([TRAIN, TRAIN[:900]])
    fit = TraceNormRanker().fit(repeated)
    before = fit.score(np.vstack([TEST, TRAIN]))
    assert fit.add_users(repeated).score(np.vstack([TEST, TRAIN])) == pytest.approx(before)


@pytest.mark.parametrize("settings", [{}, {"alpha": 4.0}])
def test_pairs_that_are_cut_off_from_the_rest_get_no_noise(settings):
    islands = np.arange(1000, 1050).repeat(2).reshape(-1, 2)
    fit = TraceNormRanker(**settings).fit(np.vstack([click_log(400, 300), islands]))
    assert_array_equal(fit.popularity_[fit.recommend(1003)[0]], np.sort(fit.popularity_)[:-11:-1])
    assert not fit.similar_items(1003)[1].any()
    assert_allclose(fit.components_ @ fit.components_.T, np.eye(fit.rank_), atol=1e-12)


def test_the_training_pairs_earn_nothing(model):
    with pytest.warns(UserWarning, match="not in training"):
        assert model.score(TRAIN) == 0


@pytest.mark.filterwarnings("ignore:No id in")
def test_users_of_whom_nothing_is_known_get_the_popular_items():
    pairs, strengths = (
        np.vstack([TRAIN, [[777, 5], [777, 900]]]),
        np.append(np.ones(len(TRAIN)), [0, 0]),
    )
    counts = np.bincount(TRAIN[:, 1])
    for fit in (TraceNormRanker(), TraceNormRanker(alpha=4.0), TraceNormRanker(trace_bound=0)):
        fit.fit(pairs, strengths)
        assert_array_equal(counts[fit.recommend("new")[0]], np.sort(counts)[:-11:-1])
        items = fit.recommend(777, 200)[0]
        assert_array_equal(counts[items], np.sort(np.delete(counts, 5))[::-1])
        assert_allclose(fit.predict([["new", 3], [0, "new"]]), [counts[3] / 301, 0])


def test_users_with_one_pair_each_get_the_popular_items():
    fit = TraceNormRanker().fit(
        np.column_stack([np.arange(3000), np.sqrt(np.arange(3000) * 9).astype(int)])
    )
    assert fit.rank_ == 0 and fit.converged_
    assert fit.recommend(0, 1)[0] >= 150


def test_searches_and_paths():
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(TraceNormRanker(), {"alpha": [1e-3, 3.0, 100.0]}, cv=folds)
    assert search.fit(LOG.astype(str)).best_params_ == {"alpha": 3.0}
    table = scaled_table(LOG, 1.0)
    for fit in trace_norm_path(TraceNormRanker(), LOG, alphas=[3.0, 5.0, 20.0]):
        assert fit.objective_ == pytest.approx(optimum(table, fit.alpha)[1], rel=1e-4)


def test_max_rank_bounds_the_automatic_choice():
    fit = TraceNormRanker(max_rank=3).fit(TRAIN)
    assert fit.converged_ and max(fit.rank_, fit.convex_rank_) <= 3


def test_no_array_of_all_the_cells_is_made(model):
    rng = np.random.default_rng(0)
    users = rng.integers(20_000, size=100_000)
    pairs = np.column_stack(
        [users, 4 * (5000 * rng.random(len(users)) ** 4).astype(int) + users % 4]
    )
    tracemalloc.start()
    fit = TraceNormRanker(max_rank=4).fit(pairs)
    fit.recommend_many(fit.users_[:5000])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged_ and peak < len(fit.users_) * len(fit.items_) / 4


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({}, [1, -1], "negative in 1 rows.*TraceNormRecommender"),
        ({}, [0, 0], "Every strength"),
        ({}, [1, np.nan], "strength y is missing"),
        ({"solver": "fw"}, None, "'auto' or 'factored'"),
        ({"handle_unknown": "offsets"}, None, "'popular' or 'error'"),
    ],
)
def test_bad_input_names_the_cause(settings, y, message):
    with pytest.raises(ValueError, match=message):
        TraceNormRanker(**settings).fit([["a", "x"], ["b", "y"]], y)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_trace_ratio_is_a_bound_without_a_unit(scale):
    strengths = np.full(len(TRAIN), scale)
    half, whole = (TraceNormRanker(trace_ratio=r).fit(TRAIN, strengths) for r in (0.5, 1))
    plain = TraceNormRanker(trace_ratio=0.5).fit(TRAIN)
    assert_allclose(
        [2 * half.trace_bound_, 2 * scale * plain.trace_bound_], whole.trace_bound_, 0.02
    )
    objective = optimum(scaled_table(TRAIN, strengths), trace_bound=half.trace_bound_)[1]
    assert half.objective_ == pytest.approx(objective, rel=1e-4) and half.refit_ is None


def test_a_grid_of_trace_ratios_comes_near_the_default(model):
    grid, folds = {"trace_ratio": [0.25, 0.5, 1, 1.5]}, KFold(2)
    assert GridSearchCV(TraceNormRanker(), grid, cv=folds).fit(TRAIN).score(
        TEST
    ) > 0.9 * model.score(TEST)


@pytest.mark.parametrize("rank", [1, 6, 40])
@pytest.mark.parametrize("pairs", [150, len(TRAIN)])
def test_rank_is_exact(rank, pairs):
    fit = TraceNormRanker(rank=rank).fit(TRAIN[:pairs])
    assert fit.rank_ == np.linalg.matrix_rank(fit.user_factors_ @ fit.components_) == rank
    assert fit.refit_ == "balanced" and fit.converged_ and not hasattr(fit, "path_")

"""Offsets, the held-out split, and the refits of completion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from skrank import TraceNormMatrixCompletion, TraceNormRecommender
from skrank._data.entries import EntryData, Observations
from skrank._entries.holdout import hold_out
from skrank._entries.offsets import fit_offsets
from skrank._entries.shared_covariance import Regressors, regress_rows
from skrank._entries.task import Task
from skrank._entries.variational import _update
from skrank._gaussian.holes import Holes
from skrank._gaussian.loadings import FactorModel
from skrank._imputation.holdout import hold_out_cells
from skrank._solvers.datafits.masked import MaskedTable
from skrank.datasets import make_low_rank_completion, make_ratings


def planted(shape, rank, noise, hidden):
    """A low-rank matrix, and a noisy copy with holes."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return truth, np.where(
        rng.random(shape) < hidden, np.nan, truth + noise * rng.normal(size=shape)
    )


def error(imputer, holed, truth):
    return np.sqrt(np.mean((imputer.fit_transform(holed) - truth)[np.isnan(holed)] ** 2))


def test_shrunk_offsets_approach_the_estimates_under_the_true_variances():
    rng = np.random.default_rng(0)
    X = (
        3
        + 0.5 * rng.normal(size=(400, 1))
        + 0.3 * rng.normal(size=300)
        + rng.normal(size=(400, 300))
    )
    observed = Observations.from_table(np.where(rng.random(X.shape) < 0.04, X, np.nan))
    offsets = fit_offsets(EntryData.of(observed), "both")
    ones = np.ones(len(observed.values))
    design = np.column_stack([ones, np.eye(400)[observed.rows], np.eye(300)[observed.indices]])
    ridges = np.diag(np.r_[0, np.full(400, 1 / 0.5**2), np.full(300, 1 / 0.3**2)])
    best = design @ np.linalg.solve(design.T @ design + ridges, design.T @ observed.values)
    assert offsets.row_ridge == pytest.approx(4, rel=0.2)
    fitted = offsets.rows[observed.rows] + offsets.columns[observed.indices]
    assert np.mean((fitted - best) ** 2) < 0.01 * np.var(best)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(density=st.floats(0.005, 0.9), seed=st.integers(0, 1000), table=st.booleans())
def test_holding_out_never_empties_a_row_or_a_column(density, seed, table):
    rng = np.random.default_rng(seed)
    X = np.where(rng.random((90, 70)) < density, 1.0, np.nan)
    observed = Observations.from_table(X)
    split = (hold_out_cells if table else hold_out)(
        Task.read(EntryData.of(observed), None, False, table), rng
    )
    if split is None:
        assert len(observed.values) < 150
        return
    kept = split.train.blocks.whole
    assert 8 <= split.test.count == len(observed.values) - len(kept.values) <= split.train.count / 3
    assert set(kept.rows) == set(observed.rows) and set(kept.indices) == set(observed.indices)


def test_a_group_of_columns_is_held_out_together():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=300), np.eye(4)[rng.integers(4, size=300)]])
    task = Task.read(
        EntryData.of(Observations.from_table(X)),
        "columns",
        True,
        True,
        None,
        np.array([0, 1, 1, 1, 1]),
    )
    hidden = ~np.isnan(hold_out_cells(task, rng).test.blocks.whole.table())
    assert set(hidden[:, 1:].sum(axis=1)) == {0, 4}


def test_gaussian_refit_approaches_the_true_conditional_mean():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    X, covariance = 5 + rng.normal(size=(3000, 6)) @ root, root.T @ root
    imputer = TraceNormMatrixCompletion().fit(np.where(rng.random(X.shape) < 0.3, np.nan, X))
    best = 5 + (X[:, 2:] - 5) @ np.linalg.solve(covariance[2:, 2:], covariance[2:, :2])
    X[:, :2] = np.nan
    assert imputer.refit_ == "gaussian"
    assert np.mean((imputer.transform(X)[:, :2] - best) ** 2) < 0.01 * np.var(best)


@pytest.mark.parametrize(("shape", "rank", "hidden"), [((400, 12), 2, 0.2), ((150, 400), 4, 0.8)])
def test_refit_finds_the_rank_and_lowers_the_error(shape, rank, hidden):
    truth, holed = planted(shape, rank, 0.3, hidden)
    convex, refitted = TraceNormMatrixCompletion(refit=False), TraceNormMatrixCompletion()
    assert error(refitted, holed, truth) < 0.85 * error(convex, holed, truth)
    assert (refitted.refit_, refitted.rank_, convex.refit_) == ("variational", rank, None)
    assert convex.rank_ > refitted.convex_rank_ >= rank


def test_proven_optimum_holds_the_signal_and_has_a_gap():
    truth, holed = planted((200, 150), 6, 0.5, 0.3)
    automatic = TraceNormMatrixCompletion(scale=False).fit(holed)
    convex = clone(automatic).set_params(**automatic.convex_params_).fit(holed)
    assert convex.objective_ == pytest.approx(automatic.objective_, rel=2e-4)
    assert convex.rank_ == 6 and automatic.eigengap_ > 0.1 * automatic.alpha_
    signal = np.linalg.svd(truth)[2][:6]
    assert np.linalg.svd(signal @ convex.components_.T)[1].min() > 0.98
    path = automatic.path_
    assert path["kind"][path["chosen"]].tolist() == ["variational"]
    assert path["rank"][0] == 0 and path["error"][path["chosen"]] < 0.1 * path["error"][0]


def test_automatic_problem_does_not_depend_on_the_solver():
    holed = planted((60, 40), 3, 0.3, 0.3)[1]
    fast, other = (TraceNormMatrixCompletion(solver=s).fit(holed) for s in ("auto", "fista"))
    assert other.trace_bound_ == pytest.approx(fast.trace_bound_, rel=0.02)
    assert_allclose(other.transform(holed), fast.transform(holed), atol=0.02)


def test_search_reaches_the_last_factor():
    X = make_low_rank_completion(1000, 600, 25, observed_fraction=0.8, noise=0.3, random_state=1).X
    assert TraceNormMatrixCompletion().fit(X).rank_ == 25


def test_weak_factors_are_found_behind_strong_ones():
    rng = np.random.default_rng(0)
    truth = (rng.normal(size=(150, 8)) * np.geomspace(1, 1e-3, 8)) @ rng.normal(size=(8, 100))
    holed = np.where(
        rng.random(truth.shape) < 0.5, np.nan, truth + rng.normal(0, 1e-4, truth.shape)
    )
    assert error(TraceNormMatrixCompletion(), holed, truth) < 1e-4


def test_factors_survive_when_entries_are_few():
    truth, holed = planted((300, 200), 5, 0.5, 0.92)
    imputer = TraceNormMatrixCompletion()
    assert error(imputer, holed, truth) < 0.45 * truth.std() and imputer.rank_ == 5


@pytest.mark.parametrize(
    ("height", "terms", "hidden"),
    [(200, 1, 40), (200, 1, 150), (1000, 5, 200), (20_000, 2, 19_900)],
)
def test_one_exact_relation_among_unrelated_columns(height, terms, hidden):
    X = np.random.default_rng(0).normal(size=(height, 30))
    X[:, 0] = 2 * X[:, 1 : 1 + terms].sum(axis=1)
    holed = X.copy()
    holed[:hidden, 0] = np.nan
    assert error(TraceNormMatrixCompletion(), holed, X) < 0.1


def test_weak_factors_are_found_among_few_entries():
    rng = np.random.default_rng(2)
    truth = (rng.normal(size=(400, 6)) * np.geomspace(1, 0.01, 6)) @ rng.normal(size=(6, 300))
    holed = np.where(rng.random(truth.shape) < 0.85, np.nan, truth)
    assert error(TraceNormMatrixCompletion(), holed, truth) < 1e-4


def test_gap_after_many_factors_gives_their_number():
    assert TraceNormMatrixCompletion().fit(planted((600, 60), 20, 0.1, 0.2)[1]).rank_ == 20


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_error_is_no_signal(dtype, scale):
    rng = np.random.default_rng(0)
    t, blurred = (
        rng.normal(size=200),
        rng.choice([dtype(0.3), np.nextafter(dtype(0.3), dtype(1))], 200),
    )
    X = np.column_stack([t, t + rng.normal(0, 0.1, 200), blurred]).astype(dtype)
    filled = TraceNormMatrixCompletion(scale=scale).fit(X).transform([[np.nan, 1, 0.31]])
    assert filled[0, 0] == pytest.approx(1, abs=0.05)


def test_block_of_holes_in_a_panel_is_filled_either_way_round():
    rng, years = np.random.default_rng(0), np.linspace(0, 1, 30)
    shapes = np.array([np.ones(30), years, np.sin(4 * years)])
    truth = ([100, -40, 10] + [20, 10, 5] * rng.normal(size=(40, 3))) @ shapes
    holed = truth + rng.normal(size=truth.shape)
    holed[:8, -10:] = np.nan
    by_unit, by_year = (
        error(TraceNormMatrixCompletion(), *pair) for pair in [(holed, truth), (holed.T, truth.T)]
    )
    assert max(by_unit, by_year) < min(1.5 * min(by_unit, by_year), 3)


def test_tall_table_is_judged_on_a_sample_and_fitted_whole():
    truth, holed = planted((45_000, 12), 2, 0.3, 0.2)
    imputer = TraceNormMatrixCompletion()
    right = np.linalg.svd(truth, full_matrices=False)
    loadings = right[2][:2].T * right[1][:2] / np.sqrt(len(truth))
    oracle = FactorModel(loadings, np.zeros(2), np.full(12, 0.09)).fold_in(
        Observations.from_table(holed)
    )[1]
    least = np.std((oracle @ loadings.T - truth)[np.isnan(holed)])
    assert error(imputer, holed, truth) < 1.01 * least and imputer.rank_ == 2
    assert_allclose(imputer.transform(holed)[:50], imputer.transform(holed[:50]), atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "rank", "hidden"), [((200, 20), 3, 0.2), ((60, 150), 3, 0.7), ((70, 160), 15, 0.3)]
)
def test_noise_free_matrix_is_recovered(shape, rank, hidden):
    truth, holed = planted(shape, rank, 0, hidden)
    imputer = TraceNormMatrixCompletion()
    assert error(imputer, holed, truth) < 1e-3
    assert imputer.rank_ == rank


def test_table_too_small_to_hold_entries_out_is_refitted():
    X = np.outer(np.arange(1.0, 9.0), [1, 2, 3])
    X[2, 1] = np.nan
    assert TraceNormMatrixCompletion().fit_transform(X)[2, 1] == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize(("first", "free"), [(0, 5), (1, 5), (1, 4), (0, 0)])
def test_posterior_kernel_agrees_with_numpy(first, free):
    rng, count, size, noise = np.random.default_rng(0), 70, 6, 0.3
    design, values = rng.normal(size=(count, 9, size)), rng.normal(size=(count, 9))
    grams, targets = design.swapaxes(1, 2) @ design, np.einsum("nek,ne->nk", design, values)
    at, weights, prior = slice(first, first + free), rng.random(count) + 0.5, np.eye(free) + 0.3
    means = np.ones((count, size))
    means[:, at] = 0
    sides = (targets - np.einsum("nij,nj->ni", grams, means))[:, at] * weights[:, None] / noise
    means[:, at] = rng.normal(size=(count, free))
    covariances = np.linalg.inv(grams[:, at, at] * weights[:, None, None] / noise + prior)
    expected = means.copy()
    expected[:, at] = np.einsum("nij,nj->ni", covariances, sides + means[:, at] @ prior)
    squares = np.sum((values - np.einsum("nek,nk->ne", design, expected)) ** 2, axis=1)
    second = np.einsum("ni,nj->nij", expected, expected)
    second[:, at, at] += covariances

    packed, variances = (
        np.ascontiguousarray(grams[:, *np.tril_indices(size)]),
        np.zeros((count, size)),
    )
    errors = np.sum(values**2, axis=1)
    total = _update(first, prior, noise, packed, targets, weights, means, variances, errors)
    assert_allclose(means, expected)
    assert_allclose(variances[:, at], np.einsum("nii->ni", covariances))
    assert_allclose(packed, weights[:, None] * second[:, *np.tril_indices(size)])
    assert_allclose(total, second.sum(axis=0)[np.tril_indices(size)])
    assert_allclose(errors, squares + np.einsum("nij,nij->n", grams[:, at, at], covariances))


@given(seed=st.integers(0, 1000), share=st.floats(0, 1))
def test_conditional_holes_agree_with_the_covariance_form(seed, share):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(6, 9)), rng.normal(size=(50, 6))
    covariance, missing = root @ root.T, rng.random(rows.shape) < share
    holes = Holes(missing)
    found = holes.condition(rows, np.zeros(6), np.linalg.inv(covariance))
    means, variances, total = [], [], np.zeros((6, 6))
    for row, out, distance, logarithm in zip(rows, missing, *found[2:4], strict=True):
        inverse, cross = np.linalg.inv(covariance[~out][:, ~out]), covariance[out][:, ~out]
        left = covariance[out][:, out] - cross @ inverse @ cross.T
        means += list(cross @ inverse @ row[~out])
        variances += list(left.diagonal())
        total[np.ix_(out, out)] += left
        assert distance == pytest.approx(row[~out] @ inverse @ row[~out], abs=1e-9)
        assert logarithm == pytest.approx(-np.linalg.slogdet(left)[1], abs=1e-9)
    assert_allclose(rows[missing] - found.moves, means, atol=1e-9)
    assert_allclose(holes.variances(found.covariances), variances)
    assert_allclose(holes.total(found.covariances, np.ones(50)), total, atol=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), hidden=st.sampled_from([0.0, 0.2, 0.6]))
def test_shared_covariance_gives_each_row_its_own_regression(seed, hidden):
    rng, size, noise = np.random.default_rng(seed), 5, np.full(40, 1e-6)
    right, precisions = rng.normal(size=(200, size)), rng.random(200) + 0.5
    truth, seen = rng.normal(size=(40, size)), rng.random((40, 200)) >= hidden
    values = (truth @ right.T + rng.normal(0, 1e-3, seen.shape)) * seen
    prior, covariance = (np.zeros((40, size)), np.eye(size) + 0.5), np.zeros((size, size))
    means, basis, spreads, *_ = regress_rows(
        MaskedTable(seen, values),
        Regressors(right, precisions, covariance),
        0 * truth,
        slice(None),
        prior,
        noise,
    )
    grams = np.einsum("ij,ja,jb->iab", seen * precisions, right, right)
    covariances = np.linalg.inv(grams / 1e-6 + np.linalg.inv(prior[1]))
    expected = np.einsum("iab,ib->ia", covariances, values * precisions @ right / 1e-6)
    traces = np.einsum("iaa->i", covariances)
    assert np.sum((means - expected) ** 2) < 0.1 * traces.sum()
    assert_allclose(spreads @ np.sum(basis**2, axis=0), traces, rtol=0.15 if hidden else 1e-6)


@pytest.mark.parametrize("shape", [(900, 250), (90, 2500)])
def test_large_table_is_proved_at_its_start_on_the_data_as_given(shape):
    holed = planted(shape, 12, 1.0, 0.2)[1]
    fit = TraceNormMatrixCompletion(center=None, scale=False).fit(holed)
    assert (fit.rank_, fit.converged_, fit.history_["step"].tolist()) == (12, True, ["start"])
    left, values, right = fit._convex_factors
    errors = np.nan_to_num(left * values @ right.T - holed)
    gap = values.sum() * np.linalg.norm(errors, 2) + np.sum(left * values * (errors @ right))
    assert fit.objective_ == pytest.approx(np.sum(errors**2) / 2, rel=1e-10)
    assert 0 < gap < 1e-4 * fit.objective_ and fit.dual_gap_ >= 0.99 * gap


def test_table_with_no_gap_is_filled_nearly_as_by_svds_that_are_told_the_threshold():
    rng, values = np.random.default_rng(0), 1 / np.arange(1, 201)
    left, right = (np.linalg.qr(rng.normal(size=(side, 200)))[0] for side in (200, 400))
    full = 220 * left * values @ right.T + rng.normal(0, 0.1, (200, 400))
    holes = rng.random(full.shape) < 0.2
    filled = np.where(holes, 0, full)
    for level in np.maximum(12 * 0.85 ** np.arange(25), 3.5):
        u, s, vt = np.linalg.svd(filled, full_matrices=False)
        filled[holes] = (u * np.maximum(s - level**2 / s, 0) @ vt)[holes]
    found = error(TraceNormMatrixCompletion(), np.where(holes, np.nan, full), full)
    assert found < 1.05 * np.std((filled - full)[holes])


def test_path_keeps_to_its_rank_budget_when_memory_caps_the_rank_too(monkeypatch):
    monkeypatch.setattr("skrank._fitting.run.memory_limit", lambda: 1e7)  # room for rank 94
    monkeypatch.setattr("skrank._fitting.selection.FREE_FACTORS", 0)
    holed = planted((150, 400), 4, 1.0, 0.9)[1]
    ranks = TraceNormMatrixCompletion(refit=False).fit(holed).path_["rank"]
    assert 0 < ranks.max() < 2 * np.isfinite(holed).sum() / 550


def test_very_sparse_ratings_still_gain_on_the_offsets():
    entries = make_ratings(6000, 1500, 36_000, rank=10).X.tocoo()
    pairs, test = np.column_stack([entries.row, entries.col]), np.arange(36_000) % 5 == 0
    model, offsets = (
        TraceNormRecommender(trace_bound=bound).fit(pairs[~test], entries.data[~test])
        for bound in ("auto", 0)
    )
    errors = [np.std(fit.predict(pairs[test]) - entries.data[test]) for fit in (model, offsets)]
    assert model.refit_ == "fixed_rank" and errors[0] < 0.98 * errors[1]


def test_rare_items_do_not_top_the_lists():
    """Popular items are better, and users rate the kinds of item that they like."""
    rng = np.random.default_rng(0)
    popularity, taste = (
        rng.normal(size=900),
        0.5 * rng.normal(size=(700, 3)) @ rng.normal(size=(3, 900)),
    )
    truth = 3 + 0.4 * popularity + 0.5 * taste
    chances = 0.012 * np.exp(1.6 * popularity + taste)
    seen = rng.random(truth.shape) < chances
    model = TraceNormRecommender(clip=False).fit(
        np.argwhere(seen), truth[seen] + rng.normal(0, 0.7, seen.sum())
    )
    counts = seen.sum(axis=0)
    lists = model.recommend_many(model.users_)[0].astype(int)
    assert np.mean((counts[lists] <= 3).any(axis=1)) < 0.05


@pytest.mark.parametrize("parameters", [{}, {"alpha": 5.0, "tol": 1e-9}, {"center": None}])
def test_users_added_again_are_predicted_as_before(parameters):
    entries = make_ratings(300, 200, 12_000, rank=3).X.tocoo()
    pairs, ratings = np.column_stack([entries.row, entries.col]), 1e5 * entries.data
    parameters = {k: 1e5 * v if k == "alpha" else v for k, v in parameters.items()}
    model = TraceNormRecommender(clip=False, **parameters).fit(pairs, ratings)
    before = model.predict(pairs)
    assert np.std(model.add_users(pairs, ratings).predict(pairs) - before) < 0.03 * before.std()


def test_refit_undoes_a_bound_that_is_too_tight():
    truth, holed = planted((50, 120), 3, 0.1, 0.5)
    values = np.linalg.svd(truth)[1][:3]
    imputer = TraceNormMatrixCompletion(trace_bound=values.sum() / 2, center=None, scale=False)
    assert imputer.fit(holed).singular_values_.sum() == pytest.approx(values.sum() / 2)
    assert_allclose(imputer.set_params(refit=True).fit(holed).singular_values_, values, rtol=0.02)


@pytest.mark.parametrize("shape", [(200, 15), (40, 100)])
def test_chosen_bound_repeats_the_automatic_fit(shape):
    _, holed = planted(shape, 3, 0.3, 0.3)
    automatic = TraceNormMatrixCompletion().fit(holed)
    repeated = TraceNormMatrixCompletion(trace_bound=automatic.trace_bound_, refit=True).fit(holed)
    assert repeated.refit_ == automatic.refit_ is not None
    assert_allclose(repeated.transform(holed), automatic.transform(holed), atol=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_refit_respects_max_rank():
    _, holed = planted((200, 15), 4, 0.3, 0.3)
    imputer = TraceNormMatrixCompletion(max_rank=2).fit(holed)
    assert imputer.refit_ and imputer.rank_ == 2


@pytest.mark.filterwarnings("ignore:.*IterativeImputer")
def test_defaults_beat_iterative_imputer_on_diabetes():
    X = load_diabetes().data
    holed = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    assert error(TraceNormMatrixCompletion(), holed, X) < error(IterativeImputer(), holed, X)


def weighted_ratings(seed, spread, precisions):
    """Pairs, ratings, weights and the whole true matrix."""
    rng = np.random.default_rng(seed)
    truth = 0.5 * rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200))
    pairs = np.column_stack(np.divmod(rng.choice(truth.size, 15_000, replace=False), 200))
    weights = rng.lognormal(0, spread, len(pairs))
    noise = rng.normal(size=len(pairs)) * (0.1 / np.sqrt(weights) if precisions else 0.7)
    return pairs, truth[tuple(pairs.T)] + noise, weights, truth


def rating_error(model, truth):
    return np.sqrt(np.mean((model.predict(np.argwhere(truth == truth)) - truth.ravel()) ** 2))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_steep_precisions_are_put_to_use():
    *data, truth = weighted_ratings(0, 3, precisions=True)
    model = TraceNormRecommender(max_iter=5).fit(*data)
    assert model.refit_ == "variational"
    assert rating_error(model, truth) < 0.03


def test_weights_that_are_no_precisions_cost_no_accuracy():
    pairs, ratings, weights, truth = weighted_ratings(0, 1.5, precisions=False)
    model = TraceNormRecommender().fit(pairs, ratings, weights)
    plain = TraceNormRecommender().fit(pairs, ratings)
    assert model.refit_ == "unweighted"
    assert rating_error(model, truth) < 1.03 * rating_error(plain, truth)


@pytest.mark.parametrize("shape", [(60, 30), (7, 6)])
@pytest.mark.parametrize("rank", [1, 3, 5])
def test_given_rank_is_the_rank_of_the_model(shape, rank):
    truth, holed = planted(shape, 3, 0.1, 0.2)
    imputer, seen = TraceNormMatrixCompletion(rank=rank), ~np.isnan(holed)
    recommender = TraceNormRecommender(rank=rank).fit(np.argwhere(seen), holed[seen])
    missed = error(imputer, holed, truth)
    assert imputer.rank_ == recommender.rank_ == rank
    if shape == (60, 30):
        assert (missed < 0.1) == (rank >= 3)


def test_trace_ratio_is_a_share_of_the_signal():
    truth, holed = planted((80, 50), 3, 0.1, 0.2)
    seen, half = ~np.isnan(holed), np.linalg.norm(1e5 * truth, "nuc") / 2
    imputer = TraceNormMatrixCompletion(trace_ratio=0.5, center=None, scale=False)
    recommender = TraceNormRecommender(trace_ratio=0.5, center=None)
    for model in (imputer.fit(1e5 * holed), recommender.fit(np.argwhere(seen), 1e5 * holed[seen])):
        assert model.refit_ is None and model.trace_bound_ == pytest.approx(half, rel=0.02)

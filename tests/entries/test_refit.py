"""Offsets, the held-out split, and the refits of completion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from skrank import TraceNormMatrixCompletion, TraceNormRecommender
from skrank._backend.kernels.posterior import update_posteriors
from skrank._data.entries import EntryData, Observations
from skrank._entries.holdout import choose_held_out
from skrank._entries.offsets import fit_offsets
from skrank.datasets import make_ratings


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
@given(density=st.floats(0.005, 0.3), seed=st.integers(0, 1000))
def test_holding_out_never_empties_a_row_or_a_column(density, seed):
    rng = np.random.default_rng(seed)
    observed = Observations.from_table(np.where(rng.random((90, 70)) < density, 1.0, np.nan))
    held = choose_held_out(EntryData.of(observed), rng)
    if held is None:
        assert len(observed.values) < 150
        return
    kept = observed.without(held)
    assert 8 <= len(held) == len(observed.values) - len(kept.values) <= len(observed.values) / 5
    assert set(kept.rows) == set(observed.rows) and set(kept.indices) == set(observed.indices)


def test_gaussian_refit_approaches_the_true_conditional_mean():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    X, covariance = 5 + rng.normal(size=(3000, 6)) @ root, root.T @ root
    imputer = TraceNormMatrixCompletion().fit(np.where(rng.random(X.shape) < 0.3, np.nan, X))
    best = 5 + (X[:, 2:] - 5) @ np.linalg.solve(covariance[2:, 2:], covariance[2:, :2])
    X[:, :2] = np.nan
    assert imputer.refit_ == "gaussian"
    assert np.mean((imputer.transform(X)[:, :2] - best) ** 2) < 0.01 * np.var(best)


@pytest.mark.parametrize(
    ("shape", "rank", "hidden", "refit"),
    [((400, 12), 2, 0.2, "gaussian"), ((150, 400), 4, 0.85, "variational")],
)
def test_refit_finds_the_rank_and_lowers_the_error(shape, rank, hidden, refit):
    truth, holed = planted(shape, rank, 0.3, hidden)
    convex, refitted = TraceNormMatrixCompletion(refit=False), TraceNormMatrixCompletion()
    assert error(refitted, holed, truth) < 0.85 * error(convex, holed, truth)
    assert (refitted.refit_, refitted.rank_, convex.refit_) == (refit, rank, None)
    assert refitted.convex_rank_ == convex.rank_ > rank
    assert refitted.objective_ == convex.objective_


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


@pytest.mark.parametrize("first", [0, 1])
def test_posterior_kernel_agrees_with_numpy(first):
    rng, count, size = np.random.default_rng(0), 70, 6
    roots, noise = rng.normal(size=(count, size, 9)), rng.random(count) + 0.5
    grams, free = roots @ roots.swapaxes(1, 2), slice(first, size - 1)
    means, sides = rng.normal(size=(count, size)), rng.normal(size=(count, size - 1 - first))
    prior = np.eye(sides.shape[1]) + 0.3
    covariances = np.linalg.inv(grams[:, free, free] / noise[:, None, None] + prior)
    expected = means.copy()
    expected[:, free] = np.einsum("nij,nj->ni", covariances, sides)
    second = np.einsum("ni,nj->nij", expected, expected)
    second[:, free, free] += covariances
    moments, errors = np.zeros((count, 21)), np.ones(count)
    layout, flat = np.arange(size**2).reshape(size, size), grams.reshape(count, -1)
    update_posteriors(0, count, first, layout, flat, sides, prior, noise, means, moments, errors)
    assert_allclose(means, expected)
    assert_allclose(moments, second[:, *np.tril_indices(size)])
    assert_allclose(errors, 1 + np.einsum("nij,nij->n", grams, second))


def test_costly_path_ends_once_the_refit_has_every_factor(monkeypatch):
    truth, holed = planted((150, 400), 4, 0.3, 0.85)
    whole, short = TraceNormMatrixCompletion(), TraceNormMatrixCompletion()
    least = error(whole, holed, truth)
    monkeypatch.setattr("skrank._entries.split.COSTLY", 0)
    assert error(short, holed, truth) < 1.02 * least
    assert (short.refit_, short.rank_) == ("variational", 4)
    assert short.convex_rank_ < whole.convex_rank_ and short.path_["chosen"][-1]


def test_path_keeps_to_its_rank_budget_when_memory_caps_the_rank_too(monkeypatch):
    monkeypatch.setattr("skrank._fitting.run.memory_limit", lambda: 1e7)  # room for rank 94
    monkeypatch.setattr("skrank._entries.fit.FREE_FACTORS", 0)
    holed = planted((150, 400), 4, 1.0, 0.9)[1]
    ranks = TraceNormMatrixCompletion(refit=False).fit(holed).path_["rank"]
    assert 0 < ranks.max() < 2 * np.isfinite(holed).sum() / 550


@pytest.mark.filterwarnings("ignore:No values in column")
def test_refit_goes_on_at_a_fixed_rank_where_the_budget_ends_the_path(monkeypatch):
    data = make_ratings(3000, 1500, 30_000, rank=10)
    rows, columns = np.random.default_rng(0).permuted(data.X.nonzero(), axis=1)
    truth = data.mean + data.user_offsets[rows] + data.item_offsets[columns]
    truth += np.einsum("ek,ek->e", data.user_factors[rows], data.item_factors[columns])
    monkeypatch.setattr("skrank._entries.fit.FREE_FACTORS", 0)
    fits = [
        TraceNormMatrixCompletion(center="both", scale=False, refit=refit).fit(data.X)
        for refit in (False, True)
    ]
    convex, refitted = (np.mean((fit.predict_entries(rows, columns) - truth) ** 2) for fit in fits)
    assert refitted < 0.85 * convex
    assert fits[1].rank_ <= 13 and fits[1].objective_ == fits[0].objective_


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


def test_refit_that_does_not_help_is_dropped(monkeypatch):
    def forgetful(observed, start, *_):
        return start.convex(start.offsets, start.matrix.select(slice(1)), 1.0)

    monkeypatch.setattr("skrank._entries.fit.refit_gaussian", forgetful)
    _, holed = planted((200, 15), 3, 0.3, 0.3)
    imputer = TraceNormMatrixCompletion().fit(holed)
    assert imputer.refit_ is None
    assert_allclose(
        imputer.transform(holed), TraceNormMatrixCompletion(refit=False).fit_transform(holed)
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_refit_respects_max_rank():
    _, holed = planted((200, 15), 4, 0.3, 0.3)
    imputer = TraceNormMatrixCompletion(max_rank=2).fit(holed)
    assert imputer.refit_ == "gaussian" and imputer.rank_ == 2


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

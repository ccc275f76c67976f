"""The members of the average and their weights, possible values, wild cells, groups and lags."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.model_selection import GridSearchCV

from benchmarks.imputation import kinds
from skrank import TraceNormMatrixCompletion
from skrank._gaussian.em import fit_em
from skrank._gaussian.mixture import Gaussians
from skrank._imputation.averaging import _on_simplex
from skrank._imputation.groups import fit_effects

pytestmark = pytest.mark.filterwarnings("ignore:No values in")


def related(height, width, seed=0):
    return kinds.gaussian_rows(np.random.default_rng(seed), height, width)[:2]


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_a_slice_of_the_sweep_is_near_the_peer_that_knows_the_kind(kind):
    assert kind(np.random.default_rng(0)) < 1.15


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), count=st.integers(1, 6))
def test_weights_are_the_best_on_the_simplex(seed, count):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(count, 20)) * rng.uniform(0.2, 2, (count, 1)) + rng.normal(size=20)
    gram, total = errors @ errors.T / 20, {"type": "eq", "fun": lambda w: w.sum() - 1}
    start, bounds = np.ones(count) / count, [(0, 1)] * count
    best = minimize(lambda w: w @ gram @ w, start, bounds=bounds, constraints=total)
    weights = _on_simplex(gram)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert weights @ gram @ weights == pytest.approx(best.fun, rel=5e-3)  # tiny weights are dropped


def test_em_reaches_the_closed_form_estimate_of_a_monotone_pattern(monkeypatch):
    """Anderson (1957): the regression from the complete rows, and the margin from all."""
    monkeypatch.setattr("skrank._gaussian.em.SETTLED", 1e-14)
    X = related(200, 2)[0]
    X[X[:, 0] > 0.3, 1] = np.nan
    slope, intercept = np.polyfit(*X[X[:, 0] <= 0.3].T, 1)

    def m_step(moments):
        return Gaussians(*moments[:2], np.linalg.inv(moments.scatters / len(X)), False)

    fit = fit_em(X, Gaussians.of(np.zeros(2), np.zeros((2, 0)), np.ones(2)), m_step, 1000)
    assert fit.means[0, 1] == pytest.approx(intercept + slope * X[:, 0].mean(), abs=1e-3)
    assert -fit.precisions[0, 0, 1] / fit.precisions[0, 1, 1] == pytest.approx(slope, abs=1e-3)


def test_effects_approach_the_best_linear_predictions():
    rng = np.random.default_rng(0)
    between, codes = np.array([[2.0, 1.5], [1.5, 2.0]]), np.arange(6000) // 3
    table = rng.multivariate_normal([0, 0], between, 2000)[codes] + rng.normal(size=(6000, 2))
    means = table.reshape(2000, 3, 2).mean(axis=1) - table.mean(axis=0)
    best = means @ np.linalg.solve(between + np.eye(2) / 3, between)
    assert_allclose(fit_effects(table, {0: codes})[0], best, atol=0.1)


def test_an_unseen_id_informs_nothing_and_widens_the_interval():
    rng, codes = np.random.default_rng(0), np.arange(600) // 4
    own = 5 * rng.normal(size=150)
    frame = pd.DataFrame({"y": own[codes] + rng.normal(size=600), "x": rng.normal(size=600)})
    frame = frame.mask(rng.random((600, 2)) < 0.1).assign(id=[f"s{k}" for k in codes])
    imputer = pickle.loads(pickle.dumps(TraceNormMatrixCompletion().fit(frame)))
    new = pd.DataFrame({"y": np.nan, "x": 0.0, "id": [f"s{own.argmax()}", "new", None]})
    filled = imputer.transform(new)[:, 0].astype(float)
    assert_allclose(filled, [own.max(), own.mean(), own.mean()], atol=1.5)
    lower, upper = (end[:, 0] for end in imputer.predict_interval(new))
    assert_allclose(upper - lower, 3.29 * np.array([1.15, 5, 5]), rtol=0.3)
    draws = np.array([draw[:, 0] for draw in imputer.sample(new, 60)], float)
    assert_allclose(draws.std(axis=0), [1.15, 5, 5], rtol=0.35)


def test_lags_use_that_many_rows_on_each_side():
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.normal(size=(300, 2)), axis=0)
    X[rng.random(X.shape) < 0.1], X[100] = np.nan, np.nan
    imputer = TraceNormMatrixCompletion(lags=2, add_indicator=True)
    filled = imputer.fit_transform(X)
    assert filled.shape == (300, 4) and imputer.sample(X, 1)[0].shape == X.shape
    assert_allclose(imputer.transform(X[98:103])[2], filled[100])
    assert not np.allclose(imputer.transform(X[99:103])[1], filled[100])
    assert_allclose(imputer.predict_entries(100, [0, 1]), filled[100, :2])
    assert imputer.score(X) > 0.9 > TraceNormMatrixCompletion().fit(X).score(X)
    with pytest.raises(ValueError, match="two_way.*lags"):
        imputer.set_params(center="two_way").fit(X)


@pytest.mark.parametrize("options", [{}, {"refit": False}, {"center": "two_way"}])
def test_fills_and_draws_are_possible_values(options):
    table, hidden = related(300, 6)
    X = np.column_stack([np.rint(table[:, :2]).clip(0), table[:, 2:4] > 1, -np.exp(table[:, 4:])])
    imputer, holed = TraceNormMatrixCompletion(**options), np.where(hidden, np.nan, X)
    filled = imputer.fit_transform(holed)
    for result in (filled, *imputer.predict_interval(holed), draw := imputer.sample(holed, 1)[0]):
        assert result[:, :4].min() == 0 and result[:, 2:4].max() == 1 and result[:, 4:].max() <= 0
    assert_array_equal(draw[:, :4], np.rint(draw[:, :4]))
    assert_array_equal(filled, imputer.transform(holed))


def test_intervals_hold_the_cells_that_tie_at_an_extreme():
    table, hidden = related(800, 6)
    X = np.maximum(table, -0.1) + 1.7
    lower, upper = (
        TraceNormMatrixCompletion()
        .fit(holed := np.where(hidden, np.nan, X))
        .predict_interval(holed)
    )
    assert ((lower <= X) & (upper >= X))[hidden].mean() == pytest.approx(0.92, abs=0.04)


def test_a_wild_cell_is_a_hole_for_the_others_but_a_far_row_is_not():
    table = related(300, 6)[0]
    imputer, rows = TraceNormMatrixCompletion().fit(table), np.tile(table[0], (3, 1))
    rows[0, 1], rows[1, 1], rows[2], rows[:, 0] = 500, np.nan, 30 * table[0], np.nan
    filled = imputer.transform(rows)
    assert filled[0, 0] == pytest.approx(filled[1, 0]) and filled[0, 1] == 500
    assert abs(filled[2, 0]) > 10 * abs(imputer.transform(rows[2:] / 30)[0, 0])


def test_intervals_of_a_two_way_fit_cover_a_block():
    covered = []
    for seed in range(5, 11):
        rng = np.random.default_rng(seed)
        truth = np.cumsum(rng.normal(size=(45, 20)), axis=1)
        X = truth.copy()
        X[:12, -6:] = np.nan
        lower, upper = TraceNormMatrixCompletion(center="two_way").fit(X).predict_interval(X)
        covered.append(((lower <= truth) & (truth <= upper))[:12, -6:].mean())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.07)


@pytest.mark.parametrize("scale", [True, False])
def test_score_is_the_same_in_any_units(scale):
    table, hidden = related(200, 6)
    X, units = np.where(hidden, np.nan, table), np.geomspace(1, 1e4, 6)
    imputer = TraceNormMatrixCompletion(trace_bound=0, scale=scale, center="global")
    errors = (X * units - np.nanmean(X * units)) / np.nanstd(X * units, axis=0)
    wanted = 1 - np.nansum(errors**2) / np.sum(~hidden)
    assert imputer.fit(X * units).score(X * units) == pytest.approx(wanted)


def test_a_column_of_noise_in_large_units_does_not_decide_a_search():
    X = np.column_stack([related(150, 8)[0], 1e4 * np.random.default_rng(1).normal(size=150)])
    search = GridSearchCV(TraceNormMatrixCompletion(), {"alpha": [5.0, 1e3]}, cv=2, refit=False)
    assert search.fit(X).best_params_ == {"alpha": 5.0}


@pytest.mark.parametrize("lags", [0, 2])
def test_groups_do_not_reward_a_cell_for_predicting_itself(lags):
    """Half of the variance is the group's, and a group's one other row explains a quarter."""
    rng, codes = np.random.default_rng(0), np.arange(600) // 2
    frame = pd.DataFrame(rng.normal(size=(300, 3))[codes] + rng.normal(size=(600, 3)))
    frame = frame.rename(columns=str).assign(id=[f"s{k}" for k in codes])
    assert TraceNormMatrixCompletion(lags=lags).fit(frame).score(frame) < 0.3


def test_a_category_of_many_levels_is_drawn_under_lags():
    X = np.column_stack([np.arange(200) % 20, related(200, 2)[0]])
    X[::7, 0] = np.nan
    imputer = TraceNormMatrixCompletion(categorical_features=[0], lags=1).fit(X)
    assert set(np.array(imputer.sample(X, 4))[:, :, 0].ravel()) == set(range(20))


def test_a_row_far_beyond_the_training_range_is_extrapolated():
    rng = np.random.default_rng(0)
    X = np.outer(np.exp(np.arange(340) / 60), [1, 2, 3]) * rng.normal(1, 0.01, (340, 3))
    imputer, late = TraceNormMatrixCompletion().fit(X[:250]), X[330:] * [1, 1, np.nan]
    assert_allclose(imputer.transform(late), X[330:], rtol=0.04)

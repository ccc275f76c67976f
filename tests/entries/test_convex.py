"""The convex completion fit: its optimum, its certificate and its bookkeeping."""

import tracemalloc
import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skrank import TraceNormMatrixCompletion

PROXIMAL = ["auto", "factored", "pg", "fista", "nesterov"]
STEPPING = ["fw", "fwpg", "block_fw"]
SOLVERS = [*PROXIMAL, *STEPPING, "sgd"]
early_stops = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def plain(**parameters):
    return TraceNormMatrixCompletion(center=None, scale=False, **parameters)


def noisy(shape=(12, 9), rank=2, noise=0.3, missing=0.3):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    return np.where(rng.random(shape) < missing, np.nan, X + noise * rng.standard_normal(shape))


@cache
def optimum(trace_bound="auto", alpha=None):
    X = noisy()
    seen, W = np.nonzero(~np.isnan(X)), cp.Variable(X.shape)
    loss = cp.sum_squares(W[seen] - X[seen]) / 2
    if alpha:
        return cp.Problem(cp.Minimize(loss + alpha * cp.normNuc(W))).solve("CLARABEL")
    return cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= trace_bound]).solve("CLARABEL")


@early_stops
@pytest.mark.parametrize(
    ("solver", "form", "step"),
    [(solver, {"alpha": 1.5}, "line_search") for solver in PROXIMAL]
    + [(solver, {"trace_bound": 7}, "line_search") for solver in SOLVERS]
    + [(s, {"trace_bound": 7}, step) for s in STEPPING for step in ("quadratic_bound", "fixed")],
)
def test_agrees_with_cvxpy_and_never_claims_more(solver, form, step):
    X, best = noisy(), optimum(**form)
    for max_iter in (1, 2, 3, 7, 20, 2000):
        model = plain(solver=solver, step=step, max_iter=max_iter, **form).fit(X)
        fitted = model.predict_entries(*np.indices(X.shape))
        norm = np.linalg.norm(fitted, "nuc")
        objective = np.nansum((fitted - X) ** 2) / 2 + form.get("alpha", 0) * norm
        assert model.objective_ == pytest.approx(objective, rel=1e-10)
        assert norm <= form.get("trace_bound", np.inf) * (1 + 1e-12)
        assert model.objective_ - model.dual_gap_ <= best * (1 + 1e-8)
    assert model.rank_ > 0
    assert model.converged_ or solver == "fw"  # which is sublinear above rank one
    assert model.objective_ == pytest.approx(best, rel=1e-4 if model.converged_ else 1e-3)


@early_stops
@pytest.mark.parametrize("solver", SOLVERS)
def test_closed_forms(solver):
    for max_iter in (1, 2, 5, 1000):
        model = plain(trace_bound=3, solver=solver, max_iter=max_iter).fit(np.diag([3.0, 2, 1]))
        assert model.objective_ - model.dual_gap_ <= 1.5 + 1e-14
    assert model.objective_ == pytest.approx(1.5, rel=1e-4)
    assert_allclose(model.singular_values_, [2, 1], atol=0.02)
    model = plain(trace_bound=14, solver=solver).fit(np.diag([10, 8, 0.1, 0.1]))
    assert_allclose(model.singular_values_, [8, 6], atol=0.02)
    assert model.rank_ == 2
    assert model.alpha_ == pytest.approx(2, abs=0.02)
    assert model.eigengap_ == pytest.approx(1.9, abs=0.02)


@early_stops
@pytest.mark.parametrize("solver", SOLVERS[2:])
@pytest.mark.parametrize("bad", [{"beta": 1e-6}, {"beta": 1e4}, {"svd_rank": 1}])
def test_bad_tuning_never_gives_a_wrong_verdict(solver, bad):
    model = plain(trace_bound=7, solver=solver, max_iter=60, **bad).fit(noisy())
    assert model.objective_ - model.dual_gap_ <= optimum(7) * (1 + 1e-8)
    assert model.converged_ == (model.dual_gap_ <= 1e-4 * model.objective_)


def test_gap_on_a_matrix_too_large_for_lapack():
    X = noisy((500, 450), rank=4, noise=1, missing=0)
    values = np.linalg.svd(X, compute_uv=False)
    best = np.sum(np.where(values > 41, 41 * (values - 20.5), values**2 / 2))
    for max_iter in (1, 2, 1000):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = plain(alpha=41, max_iter=max_iter, tol=1e-7).fit(X)
        assert model.objective_ - model.dual_gap_ <= best * (1 + 1e-13)
    assert model.converged_
    assert model.rank_ == np.sum(values > 41) > 4


def test_warnings_say_what_to_change():
    with pytest.warns(ConvergenceWarning, match=r"gap of .* was asked for.*max_iter=1"):
        model = plain(trace_bound=7, solver="fw", max_iter=1).fit(noisy())
    assert not model.converged_
    assert model.history_["dual_gap"][-1] == model.dual_gap_
    with pytest.warns(ConvergenceWarning, match="max_rank=1"):
        model = plain(alpha=0.5, max_rank=1).fit(noisy())
    assert model.rank_ == 1
    assert model.n_iter_ < 100


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_solutions_end_at_once(solver):
    cases = [(np.zeros((5, 4)), {}), (np.zeros((5, 4)), {"trace_bound": 1})]
    cases.append((noisy(), {"alpha": 100} if solver in PROXIMAL else {"trace_bound": 0}))
    for X, form in cases:
        model = plain(solver=solver, **form).fit(X)
        assert (model.rank_, model.n_iter_, model.converged_) == (0, 1, True)
        assert_array_equal(model.transform(X), np.nan_to_num(X))
        assert model.embed(X).shape == (len(X), 0)
        assert np.isfinite(model.score(X))


@early_stops
@pytest.mark.parametrize("solver", SOLVERS)
def test_warm_starts(solver):
    model = plain(trace_bound=7, tol=1e-8, warm_start=True).fit(noisy())
    assert model.set_params(solver=solver, tol=1e-4).fit(noisy()).n_iter_ == 1
    model.set_params(trace_bound=3.5, max_iter=1).fit(noisy())
    assert model.singular_values_.sum() <= 3.5 * (1 + 1e-12)
    assert model.fit(noisy((8, 5))).components_.shape[1] == 5


@early_stops
@pytest.mark.parametrize("solver", SOLVERS)
def test_results_repeat_and_leave_the_global_state(solver):
    X, state = noisy((120, 110)), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (
        plain(trace_bound=50, solver=solver, max_iter=5, random_state=3).fit(X) for _ in range(2)
    )
    assert_array_equal(first.components_, second.components_)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_the_two_forms_meet():
    penalised = plain(alpha=1.5, tol=1e-10).fit(noisy())
    bounded = plain(trace_bound=penalised.trace_bound_, tol=1e-10).fit(noisy())
    assert bounded.alpha_ == pytest.approx(1.5)
    assert_allclose(bounded.components_, penalised.components_, atol=1e-6)


@early_stops
@pytest.mark.parametrize("solver", ["auto", "fista", "fw"])
def test_an_automatic_choice_is_certified_as_a_bound(solver):
    model = plain(solver=solver).fit(noisy())
    assert model.convex_rank_ > 0
    assert model.objective_ - model.dual_gap_ <= optimum(model.trace_bound_) + 1e-7
    assert model.objective_ == pytest.approx(optimum(model.trace_bound_), rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("factor", [1e-100, 1e-7, 1e9, 1e100])
def test_units(factor):
    usual, odd = (plain(alpha=1.5 * f, tol=1e-9).fit(f * noisy()) for f in (1, factor))
    assert odd.objective_ / factor**2 == pytest.approx(usual.objective_)
    assert_allclose(odd.transform(factor * noisy()) / factor, usual.transform(noisy()), atol=1e-5)


def test_history_and_progress(capsys):
    model = plain(trace_bound=7, solver="pg", verbose=1).fit(noisy())
    history = pd.DataFrame(model.history_)
    assert list(history) == ["objective", "dual_gap", "rank", "time", "step", "certified"]
    assert len(history) == model.n_iter_
    assert history.objective.is_monotonic_decreasing
    assert history.certified.all()
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"trace_bound": 1, "alpha": 1}, "Both trace_bound"),
        ({"trace_bound": -1}, "trace_bound=-1 is not valid"),
        ({"alpha": np.nan}, "finite"),
        ({"solver": "newton"}, "not a solver.*'fista'"),
        ({"solver": "fw", "alpha": 1}, "penalised.*'fista'"),
        ({"solver": "regfw", "trace_bound": 1}, "cannot solve.*'fwpg'"),
        ({"step": "long"}, "'line_search'"),
        ({"max_iter": 2.5}, "whole number"),
        ({"n_jobs": 0}, "other than 0"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        TraceNormMatrixCompletion(**parameters).fit(noisy())


@pytest.mark.filterwarnings("ignore:No values in 9")
def test_memory_follows_the_entries():
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(1_000_000, size=20_000), rng.integers(10, size=20_000)
    X = scipy.sparse.coo_array((1 + rng.random(20_000), (rows, columns)), (1_000_000, 500_000))
    with pytest.warns(UserWarning, match="No values in column"):
        model = plain(alpha=1e3).fit(X)
    tracemalloc.start()
    with pytest.raises(MemoryError, match="predict_entries"):
        model.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@parametrize_with_checks([TraceNormMatrixCompletion(), TraceNormMatrixCompletion(alpha=0.5)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_grid_search_picks_an_interior_bound(in_pipeline):
    X = noisy((90, 20), rank=3, noise=1.0)
    model, prefix = TraceNormMatrixCompletion(), ""
    if in_pipeline:
        model, prefix = make_pipeline(StandardScaler(), model), "tracenormmatrixcompletion__"
    grid = {"trace_bound": [3, 50, 400], "beta": ["auto", 1.0], "solver": ["auto", "fista"]}
    search = GridSearchCV(model, {prefix + k: v for k, v in grid.items()}, cv=3).fit(X)
    assert search.best_params_[prefix + "trace_bound"] == 50


def test_feeds_a_regressor():
    complete = noisy((200, 15), noise=0.05, missing=0)
    X = np.where(np.random.default_rng(1).random(complete.shape) < 0.3, np.nan, complete)
    pipeline = make_pipeline(TraceNormMatrixCompletion(), Ridge()).fit(X[:150], complete[:150, 0])
    assert pipeline.score(X[150:], complete[150:, 0]) > 0.95

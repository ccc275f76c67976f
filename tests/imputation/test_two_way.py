"""center="two_way", against CVXPY and against itself on the transpose."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skrank import TraceNormMatrixCompletion


def panel(shape, seed=0, noise=0.2):
    """A table, and a copy with a block of holes and some scattered ones."""
    rng = np.random.default_rng(seed)
    left, right = (rng.normal(size=(side, 2)) for side in shape)
    full = left @ right.T + 5 * rng.normal(size=(shape[0], 1)) + 5 * rng.normal(size=shape[1]) + 50
    full += noise * rng.normal(size=shape)
    holes = rng.random(shape) < 0.1
    holes[:2, -3:] = True
    return full, np.where(holes, np.nan, full)


def two_way(**options):
    return TraceNormMatrixCompletion(**{"center": "two_way", "scale": False, **options})


X = panel((8, 11))[1]


def by_cvxpy(rows, columns, values, shape, trace_bound=None, alpha=0.0):
    W, a, b = cp.Variable(shape), cp.Variable(shape[0]), cp.Variable(shape[1])
    loss = cp.sum_squares(W[rows, columns] + a[rows] + b[columns] - values) / 2
    bound = [] if trace_bound is None else [cp.normNuc(W) <= trace_bound]
    optimum = cp.Problem(cp.Minimize(loss + alpha * cp.normNuc(W)), bound).solve("CLARABEL")
    return optimum, W.value + a.value[:, None] + b.value


@cache
def solution(**form):
    rows, columns = np.nonzero(~np.isnan(X))
    return by_cvxpy(rows, columns, X[rows, columns], X.shape, **form)


PENALISED = ["auto", "factored", "pg", "fista", "nesterov"]
CASES = [(solver, {"alpha": 1.0}) for solver in PENALISED] + [
    (solver, {"trace_bound": 6.0}) for solver in [*PENALISED, "fw", "fwpg", "sgd", "block_fw"]
]


@pytest.mark.parametrize(("solver", "form"), CASES)
def test_every_solver_agrees_with_cvxpy_and_its_bound_holds(solver, form):
    optimum, expected = solution(**form)
    tol = 1e-2 if solver == "fw" else 1e-8  # fw is sublinear
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for max_iter in (1, 2, 5, 3000):
            model = two_way(solver=solver, tol=tol, max_iter=max_iter, **form).fit(X)
            assert model.objective_ - model.dual_gap_ <= optimum * (1 + 1e-7)
            assert model.objective_ >= optimum * (1 - 1e-7)
    assert model.converged_ and model.objective_ == pytest.approx(optimum, rel=tol + 1e-7)
    holes = np.isnan(X)
    assert_allclose(model.transform(X)[holes], expected[holes], atol=20 * tol**0.5)
    assert_allclose(model.predict_entries(*np.indices(X.shape)), expected, atol=20 * tol**0.5)


def test_repeats_and_unconnected_groups():
    rng = np.random.default_rng(1)
    rows, columns = rng.integers(4, size=(2, 60)) + 4 * (np.arange(60) % 2)
    values = rng.normal(size=60)
    model = two_way(alpha=0.5, tol=1e-9)
    with pytest.warns(UserWarning, match="No values in column 8"):
        model.fit(scipy.sparse.coo_array((values, (rows, columns)), (8, 9)))
    optimum, expected = by_cvxpy(rows, columns, values, (8, 9), alpha=0.5)
    assert model.objective_ == pytest.approx(optimum, rel=1e-7)
    assert_allclose(model.predict_entries(rows, columns), expected[rows, columns], atol=1e-3)


@pytest.mark.parametrize("shape", [(30, 18), (20, 20)])
@pytest.mark.parametrize("options", [{"scale": True}, {}, {"alpha": 2.0}])
def test_the_transpose_gets_the_same_answer(shape, options):
    full, table = panel(shape, seed=2)
    first, second = two_way(**options).fit(table), two_way(**options).fit(table.T)
    rows, columns = np.indices(shape)
    assert first.objective_ == pytest.approx(second.objective_, rel=1e-6)
    assert_allclose(first.predict_entries(rows, columns), second.predict_entries(columns, rows))
    assert_allclose(first.transform(table), second.transform(table.T).T, atol=0.01)
    assert np.sqrt(np.mean((first.transform(table) - full)[np.isnan(table)] ** 2)) < 0.6
    again = clone(first).set_params(**first.convex_params_).fit(table)
    assert again.objective_ == pytest.approx(first.objective_, rel=1e-3)


def test_effects_change_nothing_else():
    table, rng = panel((30, 18))[1], np.random.default_rng(0)
    effects = 100 * rng.normal(size=(30, 1)) + 100 * rng.normal(size=18)
    model = two_way(alpha=1.0, tol=1e-9).fit(table)
    assert_allclose(
        model.transform(table + effects[:, :1]) - effects[:, :1], model.transform(table), atol=1e-3
    )
    moved = clone(model).fit_transform(table + effects)
    assert_allclose(moved - effects, model.transform(table), atol=1e-3)


def test_scale_is_one_factor():
    spread = np.nanstd(X)
    scaled = two_way(scale=True, alpha=1 / spread, tol=1e-9).fit(X)
    assert_allclose(scaled.scales_, spread)
    assert scaled.objective_ * spread**2 == pytest.approx(solution(alpha=1.0)[0], rel=1e-6)


def test_an_additive_table_is_filled_exactly():
    full = np.add.outer(np.arange(12.0) ** 2, np.sin(np.arange(9)))
    model = two_way(scale=True).fit(np.where(np.eye(12, 9), np.nan, full))
    assert model.rank_ == 0
    assert_allclose(model.transform(np.where(np.eye(12, 9), np.nan, full)), full, atol=1e-4)


def test_categories_are_refused():
    with pytest.raises(ValueError, match="two_way.*categorical"):
        two_way().fit(pd.DataFrame({"unit": list("abab"), "y": [1.0, 2, 3, 4]}))

"""Every solver against CVXPY, on each kind of measurement, loss and domain."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from skrank._data.entries import Observations
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.designs import DenseDesign
from skrank._solvers.datafits.sensing import Bilinear, Linear, Quadratic
from skrank._solvers.driver import Settings, solve
from skrank._solvers.problem import Problem
from skrank._solvers.terms.losses import Absolute, Huber, Squared
from skrank._solvers.terms.regularizers import TraceBall, TracePenalty
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock, PenalizedBlock
from tests.reference import optimum_of

LOSSES = {
    "squared": (Squared(), lambda r: cp.sum_squares(r) / 2),
    "huber": (Huber(0.3), lambda r: cp.sum(cp.huber(r, 0.3)) / 2),
    "absolute": (Absolute(), cp.norm1),
}


def measurement_and_model(kind, rng):
    """The measurement, a variable, its measurements and trace norm in CVXPY, and clean data."""
    truth = rng.standard_normal((6, 2)) / 2
    if kind in ("quadratic", "complex"):
        X = rng.standard_normal((50, 6))
        if kind == "complex":
            X = X + 1j * rng.standard_normal(X.shape)
        W = cp.Variable((6, 6), **{"hermitian" if kind == "complex" else "symmetric": True})
        measured, norm = cp.sum(cp.multiply(X @ W, X.conj()), axis=1), cp.trace(W)
        if kind == "complex":
            measured, norm = cp.real(measured), cp.real(norm)
        clean = (abs(X @ truth) ** 2).sum(axis=1)
        return Quadratic(DenseDesign(X)), measured, norm, [W >> 0], clean
    truth = truth @ rng.standard_normal((2, 8))
    W = cp.Variable((6, 8))
    if kind == "entries":
        seen = rng.random((6, 8)) < 0.8
        pattern = Observations.from_table(np.where(seen, truth, np.nan)).pattern()
        return pattern, W[np.nonzero(seen)], cp.normNuc(W), [], truth[seen]
    A, B = rng.standard_normal((70, 6)), rng.standard_normal((70, 8))
    X = (A[:, :, None] * B[:, None, :]).reshape(70, -1)
    forms = {
        "bilinear": Bilinear(DenseDesign(A), DenseDesign(B)),
        "linear": Linear(DenseDesign(X), (6, 8)),
    }
    return forms[kind], X @ cp.vec(W, order="C"), cp.normNuc(W), [], X @ truth.ravel()


@cache
def case(kind, loss, form, block=None):
    """The problem's parts and its optimum by CVXPY."""
    rng = np.random.default_rng(0)
    measurement, measured, norm, constraints, clean = measurement_and_model(kind, rng)
    y = clean + 0.2 * rng.standard_normal(len(clean)) + 5 * (rng.random(len(clean)) < 0.1)
    regularizer = TraceBall(2.0) if form == "bound" else TracePenalty(1.0)
    penalty = norm if form == "penalty" else 0
    if form == "bound":
        constraints.append(norm <= 2)
    if block:
        S = cp.Variable(len(y))
        measured = measured + S
        if block == "bound":
            block, constraints = BoundedBlock(L1(), 10.0), [*constraints, cp.norm1(S) <= 10]
        else:
            block, penalty = PenalizedBlock(L1(), 0.5), penalty + 0.5 * cp.norm1(S)
    ours, theirs = LOSSES[loss]
    optimum = optimum_of(theirs(measured - y) + penalty, constraints)
    return ArrayDatafit(measurement, ours, y), regularizer, block, optimum


def check(solver, *description, tol=1e-4):
    datafit, regularizer, block, optimum = case(*description)
    for max_iter in (
        1,
        2,
        5,
        20,
        20_000,
    ):  # "fw" needs 14,000 where the bound is slack, as in NumPy
        problem = Problem(datafit, regularizer, np.random.default_rng(0), block)
        result = solve(problem, Settings(solver, tol=tol, max_iter=max_iter))
        assert result.objective - result.gap <= optimum * (1 + 1e-7)
        assert result.objective >= optimum * (1 - 1e-7)
    assert result.converged
    assert result.matrix.rank > 0
    assert result.objective == pytest.approx(optimum, rel=tol + 1e-7)


KINDS = ["entries", "quadratic", "complex", "bilinear", "linear"]


@pytest.mark.parametrize("solver", ["factored", "pg", "fista", "nesterov"])
@pytest.mark.parametrize("form", ["bound", "penalty"])
@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("kind", KINDS)
def test_smooth_problems(kind, loss, form, solver):
    check(solver, kind, loss, form, tol=1e-7)


@pytest.mark.parametrize("solver", ["fw", "fwpg", "sgd", "block_fw"])
@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("kind", KINDS)
def test_solvers_that_need_a_bound(kind, loss, solver):
    check(solver, kind, loss, "bound", tol=1e-2 if solver == "fw" else 1e-6)  # fw is sublinear


@pytest.mark.parametrize("solver", ["factored", "fista"])
@pytest.mark.parametrize("form", ["bound", "penalty"])
@pytest.mark.parametrize("kind", KINDS[:4])
def test_absolute_loss(kind, form, solver):
    check(solver, kind, "absolute", form)


@pytest.mark.parametrize(
    ("solver", "loss"), [("auto", "squared"), ("auto", "huber"), ("fw", "squared")]
)
@pytest.mark.parametrize("block", ["bound", "penalty"])
@pytest.mark.parametrize("kind", KINDS[:2])
def test_sparse_block(kind, block, solver, loss):
    check(solver, kind, loss, "bound", block, tol=1e-2 if solver == "fw" else 1e-6)

"""The Frank-Wolfe family on PSD problems: against CVXPY, and at the rates the papers claim."""

from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skrank._backend.arrays import gaussian
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.designs import DenseDesign
from skrank._solvers.datafits.sensing import Bilinear, Quadratic
from skrank._solvers.driver import Settings, solve
from skrank._solvers.methods.randomized import Variant, randomized_frank_wolfe
from skrank._solvers.methods.steps import Options
from skrank._solvers.problem import Problem
from skrank._solvers.registry import Method, spectrahedron
from skrank._solvers.terms.losses import Absolute, Huber, Squared
from skrank._solvers.terms.regularizers import TraceBall, TracePenalty
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock, PenalizedBlock
from skrank.datasets import make_bilinear_rank_one, make_matrix_sensing, make_phase_retrieval

FAMILY = ["fw", "fwpg", "regfw", "regfw_pg", "randomized_fw", "away_fw"]
SUBLINEAR = ["fw", "away_fw"]  # above rank one


def fit(datafit, radius, solver, tol, max_iter, *, start=None, max_rank=None, **options):
    problem = Problem(datafit, TraceBall(radius), np.random.default_rng(0), max_rank=max_rank)
    return solve(problem, Settings(solver, Options(**options), tol, max_iter), start)


def quadratic(X, y, loss=None):
    return ArrayDatafit(Quadratic(DenseDesign(X)), loss or Squared(), y)


def rank_one(n=20):
    data = make_bilinear_rank_one(n)
    designs = map(DenseDesign, np.hsplit(data.X, 2))
    return ArrayDatafit(Bilinear(*designs, hermitian=True), Squared(), data.y), data.trace_bound


def sensing(setting, n=20):
    errors = {"squared": {"noise": 0.5}, "huber": {"outlier_fraction": 0.15}, "clean": {}}
    data = make_matrix_sensing(n, 3, **errors[setting])
    loss = Huber(data.huber_threshold) if setting == "huber" else Squared()
    return quadratic(data.X, data.y, loss), 1.0 if setting == "clean" else 0.5


@cache
def case(kind, loss, block=None):
    """A problem whose optimum has rank two or more, and its value by CVXPY."""
    rng, dtype = np.random.default_rng(0), complex if kind == "complex" else float
    X = gaussian(rng, (60, 4), dtype)
    y = (
        (abs(X[:, :2]) ** 2).sum(axis=1)
        + 0.3 * rng.standard_normal(60)
        + 9 * (rng.random(60) < 0.1)
    )
    W, S = cp.Variable((4, 4), hermitian=True), cp.Variable(60)
    residual = cp.real(cp.sum(cp.multiply(X @ W, X.conj()), axis=1)) - y + (S if block else 0)
    ours, objective = {
        "squared": (Squared(), cp.sum_squares(residual) / 2),
        "huber": (Huber(1.0), cp.sum(cp.huber(residual, 1.0)) / 2),
        "absolute": (Absolute(), cp.norm1(residual)),
    }[loss]
    constraints = [W >> 0, cp.real(cp.trace(W)) <= 1.5]
    if block == "bound":
        block, constraints = BoundedBlock(L1(), 10.0), [*constraints, cp.norm1(S) <= 10]
    elif block == "penalty":
        block, objective = PenalizedBlock(L1(), 2.0), objective + 2 * cp.norm1(S)
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve("SCS", eps=1e-9)
    return quadratic(X, y, ours), TraceBall(1.5), block, optimum


def check(solver, description, tol, must_converge=True, **options):
    datafit, regularizer, block, optimum = case(*description)
    for max_iter in (1, 2, 7, 5000 if must_converge else 60):
        problem = Problem(datafit, regularizer, np.random.default_rng(0), block)
        result = solve(problem, Settings(solver, Options(**options), tol, max_iter))
        assert result.objective - result.gap <= optimum * (1 + 1e-7)
        assert result.objective >= optimum * (1 - 1e-7)
        assert result.matrix.values.sum() <= regularizer.radius * (1 + 1e-12)
    assert result.converged or not must_converge
    assert not result.converged or result.objective == pytest.approx(optimum, rel=tol + 1e-7)


@pytest.mark.parametrize("solver", FAMILY[2:])
@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize(
    ("loss", "block"),
    [
        ("squared", None),
        ("huber", None),
        ("absolute", None),
        ("squared", "bound"),
        ("squared", "penalty"),
    ],
)
def test_agrees_with_cvxpy(loss, block, kind, solver):
    tol = 1e-2 if solver in SUBLINEAR else 1e-4 if loss == "absolute" else 1e-7
    check(solver, (kind, loss, block), tol)


@pytest.mark.parametrize("solver", FAMILY)
@pytest.mark.parametrize("step", ["quadratic_bound", "fixed"])
@pytest.mark.parametrize(("kind", "loss"), [("real", "huber"), ("complex", "squared")])
def test_step_rules(kind, loss, step, solver):
    check(solver, (kind, loss), 1e-2 if solver in SUBLINEAR else 1e-5, step=step)


@pytest.mark.parametrize("solver", FAMILY)
@pytest.mark.parametrize("step", ["line_search", "quadratic_bound", "fixed"])
@pytest.mark.parametrize("beta", [1e-9, 1e9])
def test_a_bad_beta_can_only_slow_a_fit(beta, step, solver):
    description = "real", "squared"
    check(solver, description, 1e-2, must_converge=beta < 1, beta=beta, step=step)


@pytest.mark.parametrize("solver", ["regfw", "regfw_pg"])
@pytest.mark.parametrize("gap_estimate", [1e-30, 1e-3, 1e9])
def test_a_bad_gap_estimate_is_overcome(gap_estimate, solver):
    assert fit(*rank_one(), solver, 1e-8, 200, gap_estimate=gap_estimate, svd_rank=1).converged


def test_a_stalled_regularized_step_gives_way_to_a_plain_one():
    result = fit(*sensing("squared"), "regfw", 1e-2, 1000, gap_estimate=1e4, svd_rank=1)
    assert result.converged
    assert set(result.history["step"]) == {"regfw", "fw"}


@pytest.mark.parametrize("solver", FAMILY)
@pytest.mark.parametrize("n", [20, 110])  # with LAPACK, and with Krylov iterations
def test_linear_at_rank_one(n, solver):
    result = fit(*rank_one(n), solver, 1e-10, 49)
    assert result.converged
    assert result.matrix.rank == 1


@pytest.mark.parametrize("setting", ["squared", "huber", "clean"])
def test_randomized_is_linear_where_frank_wolfe_is_not(setting):
    tol = 1e-7 if setting == "clean" else 1e-10  # with an optimum of 0, the gap asked for is tol²
    result = fit(*sensing(setting), "randomized_fw", tol, 300)
    assert result.converged
    assert result.matrix.rank == 3
    assert {"fw", "drop", "pairwise"} <= set(result.history["step"])
    assert (np.diff(result.history["objective"]) <= 1e-12 * result.history["objective"][0]).all()
    assert fit(*sensing(setting), "fw", tol, 300).gap > 1e4 * result.gap_asked


@pytest.mark.parametrize("switch", ["drop", "away", "pairwise"])
def test_ablations_leave_out_their_step(switch):
    solver = partial(randomized_frank_wolfe, variant=Variant(**{switch: False}))
    kinds = fit(*sensing("huber"), Method(solver, spectrahedron), 0, 60).history["step"]
    assert set(kinds) == {"fw", "drop", "away", "pairwise"} - {switch}


@pytest.mark.parametrize("solver", ["fwpg", "regfw", "regfw_pg", "randomized_fw", "away_fw"])
def test_a_slack_bound_gives_least_squares(solver):
    X = np.random.default_rng(0).standard_normal((60, 3))
    y = X**2 @ [3, 2, 1] + np.random.default_rng(1).standard_normal(60)
    lifted = (X[:, :, None] * X[:, None]).reshape(60, 9)
    best = np.linalg.lstsq(lifted, y, rcond=None)[0].reshape(3, 3)
    result = fit(quadratic(X, y), 20.0, solver, 1e-9, 1000)
    assert result.converged
    np.testing.assert_allclose(result.matrix.dense(), best, atol=1e-6)


@pytest.mark.parametrize("solver", FAMILY)
def test_warm_starts_and_a_cap_on_the_rank(solver):
    datafit, radius = sensing("squared")
    optimum = fit(datafit, radius, "factored", 1e-9, 100)
    assert len(fit(datafit, radius, solver, 1e-6, 9, start=optimum.matrix).history["step"]) == 1
    for other in radius / 2, 1.2 * radius:
        assert fit(datafit, other, solver, 2e-2, 500, start=optimum.matrix).converged
    capped = fit(datafit, radius, solver, 1e-6, 70, max_rank=2)
    assert capped.history["rank"].max() == capped.matrix.rank == 2
    assert capped.objective - capped.gap <= optimum.objective < capped.objective


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(FAMILY),
    st.sampled_from(["line_search", "quadratic_bound", "fixed"]),
    st.sampled_from([Squared(), Huber(0.5), Absolute()]),
    st.integers(1, 4),
    st.integers(1, 9),
    st.sampled_from([1, 1j]),
    st.sampled_from([1e-6, 0.3, 3, 1e6]),
    st.integers(0, 999),
)
def test_reports_are_true_on_degenerate_problems(solver, step, loss, n, m, unit, radius, seed):
    """Small whole numbers bring zero rows, ties and exact fits."""
    rng = np.random.default_rng(seed)
    X = rng.integers(-1, 2, (m, n)) + unit * rng.integers(0, 2, (m, n))
    y = rng.integers(-1, 3, m).astype(float)
    result = fit(quadratic(X, y, loss), radius, solver, 1e-12, 60, step=step)
    measured = np.einsum("ij,jk,ik->i", X, result.matrix.dense(), X.conj()).real
    assert loss.value_and_slope(measured, y)[0] == pytest.approx(result.objective, 1e-6, 1e-8)
    assert (result.matrix.values > 0).all()
    assert result.matrix.values.sum() <= radius * (1 + 1e-12)
    other = fit(quadratic(X, y, loss), radius, "fista", 1e-6, 30)
    assert result.objective - result.gap <= other.objective + 1e-8


@pytest.mark.parametrize(
    ("solver", "regularizer"),
    [
        ("factored", TracePenalty(30.0)),
        ("factored", TraceBall(2.0)),
        ("fista", TracePenalty(30.0)),
        ("regfw", TraceBall(2.0)),
    ],
)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_smoothing_sees_past_a_huge_error(noise, solver, regularizer):
    data = make_phase_retrieval(30, noise=noise, outlier_fraction=0.1)
    data.y[0] = 1e9
    problem = Problem(quadratic(data.X, data.y, Absolute()), regularizer, np.random.default_rng(0))
    result = solve(problem, Settings(solver))
    assert result.converged
    matrix = result.matrix.dense()
    assert np.linalg.norm(matrix - np.outer(data.signal, data.signal)) < 1e-3 + 5 * noise
    residual = np.einsum("ij,jk,ik->i", data.X, matrix, data.X) - data.y
    unsmoothed = np.abs(residual).sum() + regularizer.alpha * np.trace(matrix)
    assert result.objective == pytest.approx(unsmoothed, abs=1e-4)

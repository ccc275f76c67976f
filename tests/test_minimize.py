"""`minimize` against CVXPY and closed forms."""

import tracemalloc
from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from skrank import minimize
from skrank._backend.arrays import gaussian
from tests.reference import optimum_of

SETS = {"ball": {}, "psd": {"psd": True}, "spectrahedron": {"psd": True, "fixed_trace": True}}
ANY_SET = ["auto", "factored", "fw", "fwpg", "pg", "fista", "nesterov", "sgd", "block_fw"]
PSD_ONLY = ["regfw", "regfw_pg", "randomized_fw", "away_fw"]


@cache
def logistic(domain, dtype):
    """A logistic loss on repeated cells, less 100, and its optimum by CVXPY."""
    rng, shape = np.random.default_rng(0), (5, 4) if domain == "ball" else (4, 4)
    rows, cols = rng.integers(shape[0], size=30), rng.integers(shape[1], size=30)
    signs = gaussian(rng, (30,), dtype)

    def of_cells(x):
        margins = (signs.conj() * x).real
        return np.logaddexp(0, margins).sum() - 100, signs * expit(margins)

    def of_matrix(W):
        value, slopes = of_cells(W[rows, cols])
        gradient = np.zeros(shape, dtype)
        np.add.at(gradient, (rows, cols), slopes)
        return value, gradient

    kind = {"complex": True} if domain == "ball" else {"hermitian": True}
    W = cp.Variable(shape, **(kind if dtype is complex else {"symmetric": domain != "ball"}))
    if domain == "ball":
        constraints = [cp.normNuc(W) <= 3]
    else:
        trace = cp.trace(W) if dtype is float else cp.real(cp.trace(W))
        constraints = [W >> 0, trace <= 3 if domain == "psd" else trace == 3]
    margins = cp.multiply(signs.conj(), W[rows, cols])
    loss = cp.sum(cp.logistic(margins if dtype is float else cp.real(margins)))
    optimum = optimum_of(loss, constraints) - 100
    return of_matrix, of_cells, (rows, cols), shape, optimum


CASES = [(domain, solver) for domain in SETS for solver in ANY_SET]
CASES += product(["psd", "spectrahedron"], PSD_ONLY)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("domain", "solver"), CASES)
def test_every_solver_agrees_with_cvxpy(domain, solver, dtype):
    of_matrix, of_cells, entries, shape, optimum = logistic(domain, dtype)
    tol = 1e-2 if solver == "fw" else 1e-3  # sublinear above rank one
    options = dict(trace_bound=3, dtype=dtype, solver=solver, tol=tol, **SETS[domain])
    whole, listed = minimize(of_matrix, shape, **options), None
    if solver in ("auto", "fwpg", "randomized_fw"):
        listed = minimize(of_cells, shape, entries=entries, **options)
    for result in filter(None, [whole, listed]):
        U, s, V = result.factors
        W = (U * s) @ V.conj().T
        assert result.success and result.dual_gap <= tol * 10
        assert result.fun - result.dual_gap <= optimum + 1e-6 and optimum <= result.fun + 1e-6
        assert result.fun == pytest.approx(of_matrix(W)[0], abs=1e-10)
        assert_allclose(result.x, W if result is whole else W[entries], atol=1e-12)
        assert s.sum() <= 3 + 1e-9 and (domain == "ball" or U is V)
        assert domain != "spectrahedron" or s.sum() == pytest.approx(3)


def projection(target, radius, domain):
    if domain == "ball":
        left, values, right = np.linalg.svd(target, full_matrices=False)
    else:
        values, left = np.linalg.eigh((target + target.conj().T) / 2)
        right = left.conj().T
    shift = ((np.cumsum(np.sort(values)[::-1]) - radius) / np.arange(1, len(values) + 1)).max()
    shift = shift if domain == "spectrahedron" else max(shift, 0)
    return (left * np.maximum(values - shift, 0)) @ right


@given(
    seed=st.integers(0, 10**6),
    case=st.sampled_from(CASES),
    dtype=st.sampled_from([float, complex]),
    max_iter=st.integers(1, 8),
    radius=st.sampled_from([0.1, 2.0, 50.0]),
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
    constant=st.sampled_from([-1e3, 0.0, 1e3]),
)
def test_the_bound_holds_however_early_it_stops(
    seed, case, dtype, max_iter, radius, unit, constant
):
    (domain, solver), target = case, gaussian(np.random.default_rng(seed), (5, 5), dtype)

    def fun(W):
        residual = W / unit - target
        return np.vdot(residual, residual).real / 2 + constant, residual / unit

    optimum = fun(unit * projection(target, radius, domain))[0]
    options = dict(dtype=dtype, solver=solver, max_iter=max_iter, **SETS[domain])
    result = minimize(fun, (5, 5), trace_bound=unit * radius, **options)
    assert result.fun - result.dual_gap - 1e-9 <= optimum <= result.fun + 1e-9
    assert result.nit <= max_iter and result.history["dual_gap"][-1] == result.dual_gap


TARGET = np.random.default_rng(1).normal(size=(6, 6))


def squares(W):
    return np.sum((W - TARGET) ** 2) / 2, W - TARGET


@pytest.mark.parametrize("constant", [-1e6, 0, 1e6])
@pytest.mark.parametrize("radius", [1, 1e4])
def test_a_constant_does_not_end_the_solve_early(constant, radius):
    result = minimize(lambda W: (squares(W)[0] + constant, W - TARGET), (6, 6), trace_bound=radius)
    assert result.success
    assert_allclose(result.x, projection(TARGET, radius, "ball"), atol=2e-3)


@pytest.mark.parametrize("solver", ["auto", "fw", "fwpg", "fista"])
def test_linear_and_constant_functions(solver):
    cost = TARGET @ TARGET.T + np.eye(6)
    options = {"trace_bound": 2, "psd": True, "solver": solver}
    for fixed_trace, optimum in [(False, 0), (True, 2 * np.linalg.eigvalsh(cost)[0])]:
        result = minimize(
            lambda W: (np.sum(cost * W), cost), (6, 6), fixed_trace=fixed_trace, **options
        )
        assert result.success and result.fun == pytest.approx(optimum, rel=1e-4)
    flat = minimize(lambda W: (-5, 0 * W), (6, 6), **options)
    assert (flat.success, flat.fun, flat.dual_gap) == (True, -5, 0)


@pytest.mark.parametrize("solver", ["auto", "pg", "fista"])
def test_a_function_that_overflows_within_the_ball(solver):
    counts = np.exp(TARGET)
    result = minimize(
        lambda W: (np.sum(np.exp(W) - counts * W), np.exp(W) - counts),
        (6, 6),
        trace_bound=1e5,
        solver=solver,
    )
    assert result.success
    assert_allclose(result.x, TARGET, atol=1e-3)


def test_a_function_that_is_infinite_at_the_boundary():
    cost = TARGET @ TARGET.T + np.eye(6)

    def fun(W):  # least at the inverse of the cost
        values, vectors = np.linalg.eigh(W)
        return np.sum(cost * W) - np.log(values).sum(), cost - vectors / values @ vectors.T

    wanted = np.linalg.inv(cost)
    with pytest.raises(ValueError, match="not finite at W = 0"):
        minimize(lambda W: (-np.log(np.trace(W)), W), (6, 6), trace_bound=1, psd=True)
    result = minimize(fun, (6, 6), trace_bound=np.trace(wanted), **SETS["spectrahedron"])
    assert result.success
    assert_allclose(result.x, wanted, atol=1e-3)


def test_single_precision_and_a_function_that_changes_its_argument():
    def fun(W):
        W -= TARGET
        residual = W.astype(np.float32)
        return np.sum(residual**2) / 2, residual

    result = minimize(fun, (6, 6), trace_bound=4)
    assert result.success
    assert_allclose(result.x, projection(TARGET, 4, "ball"), atol=2e-3)


@pytest.mark.parametrize(
    ("fun", "radius"),
    [
        (lambda W: (float(np.float32(squares(W)[0])), W - TARGET), 4),
        (lambda W: (squares(W)[0] - squares(0)[0], W - TARGET), 1e-3),
        (lambda W: (1e-200 * squares(W)[0], 1e-200 * (W - TARGET)), 4),
        (lambda W: (1e200 * squares(W)[0], 1e200 * (W - TARGET)), 4),
        (squares, 1e12),
    ],
)
@pytest.mark.parametrize("init", ["auto", "spectral"])
def test_rounding_and_scale_raise_no_false_alarm(fun, radius, init):
    result = minimize(fun, (6, 6), trace_bound=radius, init=init, max_iter=30)
    assert result.success
    assert_allclose(result.x, projection(TARGET, radius, "ball"), atol=1e-3 * min(radius, 4))


@pytest.mark.parametrize("solver", ["fista", "nesterov"])
@pytest.mark.parametrize("seed", range(3))
def test_momentum_turns_back_at_the_edge_of_the_domain(solver, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(40, 4))
    counts = rng.poisson(rows[:, 0] ** 2)

    def fun(W):
        rates = np.einsum("ij,jk,ik->i", rows, W, rows) + 0.01
        return np.sum(rates - counts * np.log(rates)), rows.T * (1 - counts / rates) @ rows

    options = {"trace_bound": 1, "psd": True, "tol": 1e-3}
    result = minimize(fun, (4, 4), solver=solver, **options)
    assert result.fun == pytest.approx(minimize(fun, (4, 4), **options).fun, rel=2e-3)


@pytest.mark.parametrize("domain", SETS)
def test_memory_follows_the_entries(domain):
    rng, side = np.random.default_rng(0), 20_000
    entries, y = rng.integers(side, size=(2, 5000)), rng.normal(size=5000)

    def solve():
        return minimize(
            lambda x: (np.sum((x - y) ** 2) / 2, x - y),
            (side, side),
            trace_bound=0.1,
            entries=entries,
            max_iter=1,
            **SETS[domain],
        )

    solve()  # compiles
    tracemalloc.start()
    result, peak = solve(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x.shape == (5000,) and peak < side**2 * 8 / 50


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda W: (squares(W)[0], 2 * squares(W)[1]), "gradient of fun disagrees"),
        (lambda W: (squares(W)[0], 0.99 * squares(W)[1]), "gradient of fun disagrees"),
        (lambda W: (squares(W)[0], -squares(W)[1]), "gradient of fun disagrees"),
        (lambda W: (squares(W)[0], squares(W)[1].T), "gradient of fun disagrees"),
        (lambda W: (squares(W)[0], 0 * W), "gradient of fun disagrees"),
        (lambda W: (squares(W)[0] + 1e8, np.triu(W - TARGET)), "gradient of fun disagrees"),
        (lambda W: (None, W), "one number"),
        (lambda W: (-squares(W)[0], -squares(W)[1]), "not convex"),
        (lambda W: (np.cos(9 * W + 1).sum(), -9 * np.sin(9 * W + 1)), "not convex"),
        (lambda W: squares(W)[0], r"pair \(value, gradient\)"),
        (lambda W: (0.0, W.ravel()), r"gradient of shape \(6, 6\)"),
        (lambda W: (0.0, 1j * W), "dtype=complex"),
        (lambda W: (1j, W), "must be real"),
    ],
)
def test_a_bad_function_is_named(fun, message):
    with pytest.raises(ValueError, match=message):
        minimize(fun, (6, 6), trace_bound=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": 6}, "pair of whole numbers"),
        ({"shape": (6, 5), "psd": True}, "square"),
        ({"trace_bound": "auto"}, "finite number"),
        ({"fixed_trace": True}, "psd=True"),
        ({"solver": "regfw"}, "Use one of 'auto', 'factored', 'fw'"),
        ({"entries": TARGET > 0}, "np.nonzero"),
        ({"entries": ([0, 6], [0, 0])}, "row 6"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(squares, **{"shape": (6, 6), "trace_bound": 1} | options)

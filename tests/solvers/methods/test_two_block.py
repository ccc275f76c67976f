"""The two-block paper's Algorithm 1 and its theorems, against dense NumPy and CVXPY."""

import warnings
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skrank import RobustPCA
from skrank._data.entries import Observations
from skrank._solvers.methods.steps import Options
from skrank._solvers.problem import Problem
from skrank._solvers.registry import METHODS
from skrank._solvers.terms.regularizers import TraceBall
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock
from skrank._solvers.terms.sparse_norms import ElasticNet, Lp
from tests.reference import optimum_of

RNG = np.random.default_rng(0)
M = np.outer(RNG.normal(size=9), RNG.normal(size=7)) + RNG.standard_t(2, (9, 7))
TAU, START = 5.0, np.sum(M**2) / 2
RADIUS = 1.5
CONSTANT_STEPS = np.ceil(2 * np.log(2 * START / (2 * RADIUS) ** 2))
THEOREMS = {
    4: (
        BoundedBlock(L1(), RADIUS),
        lambda t: 0.5 if t <= CONSTANT_STEPS else 2 / (t - CONSTANT_STEPS + 4),
    ),
    5: (BoundedBlock(Lp(1.5), RADIUS), lambda t: 3 / (t + 5)),
    6: (ElasticNet(0.5, 0.4), lambda t: 0.2),
}


def iterates(solver, block, steps, **options):
    problem = Problem(Observations.from_table(M).datafit(), TraceBall(TAU), RNG, block)
    taken = METHODS[solver].steps(problem.start(), Options(**options))
    return [step.point for step in islice(taken, steps)]


def projected(matrix):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    threshold = max(((np.cumsum(values) - TAU) / np.arange(1, len(values) + 1)).max(), 0)
    return left * np.maximum(values - threshold, 0) @ right


@pytest.mark.parametrize("theorem", THEOREMS)
def test_algorithm_1_under_each_proven_schedule(theorem):
    block, schedule = THEOREMS[theorem]
    L = S = np.zeros(M.shape)
    assert 0 < CONSTANT_STEPS < 12
    for t, point in enumerate(iterates("alt_cgpg", block, 15, step="theorem"), start=1):
        eta, gradient = schedule(t), L + S - M
        vertex = block.vertex(gradient)
        target = projected(L + S - vertex - gradient / eta)
        L, S = L + eta * (target - L), S + eta * (vertex - S)
        np.testing.assert_allclose(point.matrix.dense(), L, atol=1e-9)
        np.testing.assert_allclose(point.sparse, S.ravel(), atol=1e-9)


def test_the_elastic_net_converges_at_the_proven_linear_rate():
    L, S = cp.Variable(M.shape), cp.Variable(M.shape)
    objective = cp.sum_squares(L + S - M) / 2 + 0.5 * cp.sum(cp.abs(S)) + 0.2 * cp.sum_squares(S)
    optimum = optimum_of(objective, [cp.normNuc(L) <= TAU])
    for t, point in enumerate(iterates("alt_cgpg", THEOREMS[6][0], 60, step="theorem"), start=1):
        assert point.loss + point.penalty - optimum <= (START - optimum) * np.exp(-0.2 * t)


@pytest.mark.parametrize("solver", ["alt_cgpg", "alt_pgcg", "cgcg"])
def test_a_restart_goes_on_with_the_schedule(solver):
    """From zero, the first step's length is the share of the bound that a vertex block takes."""
    (point,) = iterates(solver, THEOREMS[4][0], 1, step="fixed", elapsed=8)
    taken = point.matrix.trace_norm / TAU
    assert (abs(point.sparse).sum() / RADIUS if solver == "alt_cgpg" else taken) == pytest.approx(
        0.2
    )


def test_other_solvers_read_theorem_as_fixed():
    model = RobustPCA(trace_bound=TAU, sparse_bound=RADIUS, solver="cgcg", max_iter=5)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = [model.set_params(step=step).fit(M).objective_ for step in ("theorem", "fixed")]
    assert found[0] == found[1]


@pytest.mark.parametrize("solver", ["alt_cgpg", "cgcg", "cgcg_p"])
def test_the_warning_says_that_line_search_can_stall(solver):
    model = RobustPCA(trace_bound=TAU, sparse_bound=20.0, solver=solver, max_iter=2)
    with pytest.warns(ConvergenceWarning, match="step='fixed'"):
        model.fit(M)

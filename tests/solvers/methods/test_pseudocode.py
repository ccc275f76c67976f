"""The solvers' iterates against the rank-one paper's algorithms, written out in dense NumPy."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.designs import DenseDesign
from skrank._solvers.datafits.sensing import Bilinear
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.steps import Options
from skrank._solvers.problem import Problem
from skrank._solvers.registry import METHODS
from skrank._solvers.terms.losses import Squared
from skrank._solvers.terms.regularizers import TraceBall
from skrank._solvers.terms.sparse_blocks import L1, BoundedBlock
from skrank.datasets import make_bilinear_rank_one

DATA = make_bilinear_rank_one(30)
A, B = np.hsplit(DATA.X, 2)
TAU, BETA, GAP, OUTLIER_BOUND = DATA.trace_bound, 1.5, 3.0, 20.0
FIRST = np.eye(30)[:, :1]
START = LowRank(FIRST, np.array([TAU]), FIRST, True)
STEPS = 6


def measure(W):
    return np.einsum("ij,jk,ik->i", A, W, B)


def gradient(W, S=0):
    product = A.T @ ((measure(W) + S - DATA.y)[:, None] * B)
    return (product + product.T) / 2


def vertex(matrix):
    top = np.linalg.eigh(matrix)[1][:, -1]
    return TAU * np.outer(top, top)


def toward(W, V, rule, schedule, S=0):
    gain = np.vdot(gradient(W, S), W - V)
    step = {
        "line_search": gain / np.sum(measure(V - W) ** 2),
        "quadratic_bound": gain / (BETA * np.sum((V - W) ** 2)),
        "fixed": schedule,
    }[rule]
    return W + np.clip(step, 0, 1) * (V - W)


def iterates(solver, block=None, radius=TAU, steps=STEPS, **options):
    datafit = ArrayDatafit(Bilinear(DenseDesign(A), DenseDesign(B), True), Squared(), DATA.y)
    start = Problem(datafit, TraceBall(radius), np.random.default_rng(0), block).start(START)
    taken = METHODS[solver].steps(start, Options(beta=BETA, **options))
    return enumerate(step.point for step in islice(taken, steps))


@pytest.mark.parametrize("rule", ["line_search", "quadratic_bound", "fixed"])
def test_algorithm_1(rule):
    W = START.dense()
    for t, point in iterates("fw", step=rule):
        W = toward(W, vertex(-gradient(W)), rule, 2 / (t + 2))
        assert_allclose(point.matrix.dense(), W, atol=1e-9)


def test_algorithm_1_under_a_slack_bound():
    """Zero is a vertex too, and is the best one when the gradient is positive definite."""
    W, scale, to_zero = START.dense(), 20, 0
    for _, point in iterates("fw", radius=scale * TAU, steps=60):
        positive = np.linalg.eigvalsh(gradient(W))[0] > 0
        W = toward(W, 0 * W if positive else scale * vertex(-gradient(W)), "line_search", None)
        assert_allclose(point.matrix.dense(), W, atol=1e-6)
        to_zero += positive
    assert to_zero


def test_algorithm_2():
    W, kinds = START.dense(), set()
    for _, point in iterates("fwpg", svd_rank=1):
        ahead = W - gradient(W) / BETA
        second, first = np.linalg.eigvalsh(ahead)[-2:]
        projects = first >= TAU + second
        W = vertex(ahead) if projects else toward(W, vertex(-gradient(W)), "line_search", None)
        assert_allclose(point.matrix.dense(), W, atol=1e-9)
        kinds.add(projects)
    assert kinds == {True, False}


@pytest.mark.parametrize("rule", ["line_search", "fixed"])
def test_algorithm_3(rule):
    W, eta = START.dense(), GAP / (2 * BETA * TAU)
    for _, point in iterates("regfw", gap_estimate=GAP, step=rule):
        W = toward(W, vertex(eta * BETA * W - gradient(W)), rule, eta)
        assert_allclose(point.matrix.dense(), W, atol=1e-9)


def onto_l1_ball(S):
    def shrunk(threshold):
        return np.maximum(np.abs(S) - threshold, 0)

    threshold = brentq(lambda t: shrunk(t).sum() - OUTLIER_BOUND, 0, np.abs(S).max())
    return np.sign(S) * shrunk(threshold)


def test_algorithm_4():
    W, S = START.dense(), np.zeros(len(A))
    for _, point in iterates("fw", BoundedBlock(L1(), OUTLIER_BOUND)):
        V = vertex(-gradient(W, S))
        S = onto_l1_ball(S - (measure(W) + S - DATA.y) / 2)
        W = toward(W, V, "line_search", None, S)
        assert_allclose(point.matrix.dense(), W, atol=1e-9)
        assert_allclose(point.sparse, S, atol=1e-9)

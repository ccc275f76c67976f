"""The sparse norms' oracles, by the optimality conditions that define them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skrank._solvers.terms.sparse_blocks import L1
from skrank._solvers.terms.sparse_norms import GroupNorm, Lp


def entrywise(p):
    def norm(values):
        largest = np.abs(values).max() or 1.0
        return largest * np.linalg.norm(values.ravel() / largest, p)

    return norm


def grouped(axis, p):
    return lambda values: np.linalg.norm(np.linalg.norm(values, axis=axis), p)


# Each norm, with NumPy's versions of it and of its dual.
NORMS = [
    (L1(), entrywise(1), entrywise(np.inf)),
    *((GroupNorm(axis), grouped(axis, 1), grouped(axis, np.inf)) for axis in (0, 1)),
    *((Lp(p), entrywise(p), entrywise(p / (p - 1))) for p in (1.001, 1.1, 1.5, 2, 4)),
]


@st.composite
def matrices(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    values = rng.standard_normal((5, 4)) * 10.0 ** rng.uniform(-2, 2, (5, 4))
    values[1:][rng.random((4, 4)) < 0.2] = 0
    return values * 10.0 ** draw(st.integers(-8, 8))


@pytest.mark.parametrize("norm, value, dual", NORMS)
@given(values=matrices(), share=st.floats(1e-3, 0.999))
def test_projections_split_into_aligned_parts(norm, value, dual, values, share):
    clipped = norm.clip(values, share * dual(values))
    overflow = norm.overflow(values, share * value(values))
    assert dual(clipped) / dual(values) == pytest.approx(share, rel=1e-9)
    assert value(values - overflow) / value(values) == pytest.approx(share, rel=1e-9)
    for remainder in (clipped, overflow):
        sparse = values - remainder
        assert np.vdot(sparse, remainder) / (value(sparse) * dual(remainder)) == pytest.approx(1)


@pytest.mark.parametrize("norm, value, dual", NORMS)
@given(values=matrices())
def test_vertex_attains_the_dual_norm(norm, value, dual, values):
    vertex = norm.vertex(values)
    assert value(vertex) == pytest.approx(1)
    assert np.vdot(vertex, values) / dual(values) == pytest.approx(1)
    assert norm.value(values) / value(values) == pytest.approx(1)
    assert norm.dual(values) / dual(values) == pytest.approx(1)


@pytest.mark.parametrize("norm, value, dual", NORMS)
def test_slack_and_zero_radii(norm, value, dual):
    values, zeros = np.arange(6.0).reshape(3, 2) - 2, np.zeros((3, 2))
    assert np.array_equal(norm.clip(values, 2 * dual(values)), values)
    assert np.array_equal(norm.overflow(values, 0.0), values)
    for nothing in (
        norm.clip(values, 0.0),
        norm.overflow(values, 2 * value(values)),
        norm.overflow(zeros, 1.0),
        norm.vertex(zeros),
    ):
        assert not nothing.any()

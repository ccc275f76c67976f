"""The products with a dense design, against NumPy, in every layout and on threads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrank._backend import skinny, threads
from skrank._solvers.datafits.designs import DenseDesign
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.terms.losses import Huber, Squared
from tests.measured.problems import draw


@st.composite
def matrices(choose, dtypes=(np.float64, np.float32)):
    shape = choose(st.integers(1, 400)), choose(st.integers(1, 110))
    dtype, order = choose(st.sampled_from(dtypes)), choose(st.sampled_from("CF"))
    matrix = draw(np.random.default_rng(0), shape, dtype is complex)
    stride = choose(st.sampled_from([1, 2, -1]))
    return (4 * matrix).astype(dtype, order=order)[::stride, ::stride]


@pytest.fixture(scope="module", autouse=True)
def small_jobs_count_as_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(skinny, "LEAST_ENTRIES", 0)
        patch.setattr(threads, "WORK_PER_THREAD", 1)
        yield


def assert_close(found, wanted):
    assert_allclose(found, wanted, rtol=0, atol=1e-13 * np.abs(wanted).max())


@settings(max_examples=100)
@given(matrices(), st.integers(1, 30))
def test_thin_product(matrix, width):
    block = draw(np.random.default_rng(1), (matrix.shape[1], width))
    assert_close(skinny.skinny_product(matrix, block), matrix @ block)


@settings(max_examples=100)
@given(matrices(), st.integers(1, 70), st.booleans(), st.booleans(), st.integers(1, 3))
def test_loss_and_gradient_of_quadratic_forms(matrix, rank, robust, weighted, n_jobs):
    rng, scaled = np.random.default_rng(1), 0.25 * matrix.astype(float)
    factor = draw(rng, (matrix.shape[1], rank))
    residuals = draw(rng, len(matrix)) * factor.size
    targets = ((scaled @ factor) ** 2).sum(axis=1) - residuals
    weights = rng.integers(3, size=len(matrix)) / 2 if weighted else np.ones(len(matrix))
    threshold = 0.7 * factor.size if robust else np.inf
    given_weights = weights if weighted else None
    loss = Huber(threshold, given_weights) if robust else Squared(given_weights)
    slopes = np.clip(residuals, -threshold, threshold)
    wanted = (scaled.T * weights * slopes) @ scaled @ factor

    form = Quadratic(DenseDesign(matrix, 0.25))
    with threads.use_threads(n_jobs):
        value, gradient, _ = form.factor_gradient(loss, targets, factor, factor)
        product = form.adjoint(weights * slopes).matmat(factor)
    assert value == pytest.approx(weights @ (slopes * (residuals - slopes / 2)), rel=1e-10)
    assert_close(gradient, wanted)
    assert_close(product, wanted)


@settings(max_examples=100)
@given(matrices((np.float64, np.float32, np.int8, complex)), st.booleans(), st.integers(1, 3))
def test_weighted_cross_product(matrix, with_itself, n_jobs):
    before, design = matrix.copy(), DenseDesign(matrix, 0.25)
    other = design if with_itself else DenseDesign(matrix[:, ::-2], 3.0)
    weights = np.random.default_rng(1).integers(-2, 3, len(matrix)) / 3
    first, second = (d.scale * d.matrix.astype(d.dtype) for d in (design, other))
    with threads.use_threads(n_jobs):
        assert_close(design.cross(weights, other), (first.conj().T * weights) @ second)
    assert (matrix == before).all()

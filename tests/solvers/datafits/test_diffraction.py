"""The one-pass products with diffraction patterns, against their dense matrix."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrank import RankOnePhaseRecovery, RecoveryWarning
from skrank._backend import threads
from skrank._measured.layout import make_design
from skrank._measured.start import OnRoots
from skrank._solvers.datafits import diffraction
from skrank._solvers.datafits.sensing import Quadratic
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Absolute, Biweight, Huber, Squared
from skrank._solvers.terms.outlier_bound import WithOutlierBound
from skrank.operators import CodedDiffraction
from tests.measured.problems import draw

LOSSES = [
    lambda y, weights: Squared(weights),
    lambda y, weights: Huber(np.median(y), weights),
    lambda y, weights: OnRoots(Squared(), 1.0, weights),
    lambda y, weights: OnRoots(Biweight(3.0), 1.0, weights),
    lambda y, weights: Absolute(1.0, weights).smoothed(9.0, np.cos(y)),
    lambda y, weights: WithOutlierBound(Squared(weights), y.sum() / 9),
]


@settings(max_examples=200)
@given(
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=4),
    dtype=st.sampled_from([complex, np.complex64, float, np.int8, bool]),
    rank=st.integers(1, 3),
    make_loss=st.sampled_from(LOSSES),
    weighted=st.booleans(),
    chunk=st.sampled_from([1, 12, 60, 10**6]),
    n_jobs=st.integers(1, 3),
)
def test_one_pass_is_the_dense_product(shape, dtype, rank, make_loss, weighted, chunk, n_jobs):
    rng = np.random.default_rng(0)
    masks = (3 * draw(rng, shape, np.dtype(dtype).kind == "c")).astype(dtype)
    pixels = np.eye(masks[0].size).reshape(-1, *shape[1:])
    dense = np.column_stack([np.ravel([np.fft.fftn(m * pixel) for m in masks]) for pixel in pixels])
    dense /= 4
    factor, y = draw(rng, (len(pixels), rank), True), rng.exponential(len(pixels), len(dense))
    loss = make_loss(y, rng.random(len(y)) if weighted else None)
    measured = (abs(dense @ factor) ** 2).sum(axis=1)
    wanted_value, slope = loss.value_and_slope(measured, y)
    wanted = (dense.conj().T * slope) @ dense @ factor

    form, buffer = Quadratic(make_design(CodedDiffraction(masks), 0.25)), np.getbufsize()
    with pytest.MonkeyPatch.context() as patch, threads.use_threads(n_jobs):
        patch.setattr(diffraction, "CHUNK", chunk)
        patch.setattr(threads, "WORK_PER_THREAD", 1)
        assert_allclose(form.measure(LowRank(factor, np.ones(rank), factor)), measured, atol=1e-12)
        value, gradient, _ = form.factor_gradient(loss, y, factor, factor)
        product = form.adjoint(slope).matmat(factor)
    assert value == pytest.approx(wanted_value, rel=1e-10)
    for found in (gradient, product):
        assert_allclose(found, wanted, rtol=0, atol=1e-11 * abs(wanted).max())
    assert np.getbufsize() == buffer


def test_a_gradient_never_holds_all_the_patterns():
    operator = CodedDiffraction(np.ones((64, 128, 128)))
    factor, y = np.ones((operator.shape[1], 1), complex), np.ones(len(operator))
    tracemalloc.start()
    try:
        Quadratic(make_design(operator)).factor_gradient(Squared(), y, factor, factor)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * y.nbytes


def test_a_subclass_keeps_its_own_products():
    class Doubled(CodedDiffraction):
        def _matmat(self, block):
            return 2 * super()._matmat(block)

        def _rmatmat(self, block):
            return 2 * super()._rmatmat(block)

    rng = np.random.default_rng(0)
    operator, image = Doubled(rng.choice([1, -1, 1j, -1j], (8, 6, 6))), rng.random(36)
    model = RankOnePhaseRecovery().fit(operator, abs(operator @ image) ** 2)
    assert_allclose(model.signal_, image, atol=1e-3)


@pytest.mark.parametrize(("selected", "weighted"), [(0, 2), (2, 0), (1, 1)])
def test_a_pixel_that_only_patterns_left_out_see_is_reported(selected, weighted):
    rng = np.random.default_rng(0)
    masks = rng.choice([1, -1, 1j, -1j], (10, 6, 6))
    masks[2:, 0, 3] = 0
    operator = CodedDiffraction(masks)[36 * selected :] if selected else CodedDiffraction(masks)
    y = abs(operator @ rng.random(36)) ** 2
    with pytest.warns(RecoveryWarning, match="column 3 of X is zero"):
        RankOnePhaseRecovery().fit(operator, y, np.arange(len(y)) >= 36 * weighted)

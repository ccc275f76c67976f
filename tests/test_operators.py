"""The matrix-free measurements, against dense NumPy."""

import numpy as np
import pytest

from skrank.operators import CodedDiffraction, OversampledFourier, Ptychography, ShortTimeFourier
from tests.measured.problems import draw


@pytest.mark.parametrize("shape", [(3, 5), (2, 4, 3), (2, 2, 3, 2)])
@pytest.mark.parametrize("rows", [None, slice(2, None, 3), [7, 0, 7], np.arange(12) % 2 == 0])
def test_coded_diffraction_is_its_dense_matrix(shape, rows):
    rng = np.random.default_rng(0)
    masks = draw(rng, shape, True)
    pixels = np.eye(masks[0].size).reshape(-1, *shape[1:])
    dense = np.column_stack([np.ravel([np.fft.fftn(m * pixel) for m in masks]) for pixel in pixels])
    operator = CodedDiffraction(masks)
    if rows is not None:
        operator, dense = operator[:12][rows, ...], dense[:12][rows]
    np.testing.assert_allclose(operator.column_energies(), (abs(dense) ** 2).sum(axis=0))
    block, back = draw(rng, (dense.shape[1], 2), True), draw(rng, (len(dense), 2), True)
    np.testing.assert_allclose(operator @ block, dense @ block)
    np.testing.assert_allclose(operator.H @ back, dense.conj().T @ back)
    np.testing.assert_allclose(operator.rmatvec(back[:, 0].real), dense.conj().T @ back[:, 0].real)


def is_dense(operator, transform):
    rng = np.random.default_rng(1)
    dense = np.column_stack([np.ravel(transform(unit)) for unit in np.eye(operator.shape[1])])
    assert np.shape(transform(np.ones(operator.shape[1]))) == operator.pattern_shape
    for rows in slice(None), rng.integers(len(dense), size=9):
        part, wanted = operator[rows], dense[rows]
        block, back = draw(rng, (wanted.shape[1], 2), True), draw(rng, (len(wanted), 2), True)
        np.testing.assert_allclose(part @ block, wanted @ block, atol=1e-12)
        np.testing.assert_allclose(part.H @ back, wanted.conj().T @ back, atol=1e-12)
        np.testing.assert_allclose(part.column_energies(), (abs(wanted) ** 2).sum(axis=0))


@pytest.mark.parametrize("shape", [(3, 4), (5, 9)])
def test_one_oversampled_pattern_is_its_dense_matrix(shape):
    support = np.tri(3, 4, dtype=bool)

    def transform(pixels):
        image = np.zeros(support.shape)
        image[support] = pixels
        return np.fft.fft2(image, shape)[None]

    is_dense(OversampledFourier(support, shape), transform)
    with pytest.raises(ValueError, match="must fit"):
        OversampledFourier(support, (2, 9))
    with pytest.raises(ValueError, match="True and False"):
        OversampledFourier(0.5 * support, shape)


@pytest.mark.parametrize(("periodic", "last"), [(False, (2, 3)), (True, (4, -1))])
def test_ptychography_is_its_dense_matrix(periodic, last):
    probe, positions = (
        draw(np.random.default_rng(0), (3, 4), True),
        np.array([(0, 0), (1, 2), last]),
    )

    def transform(image):
        moved = (np.roll(image.reshape(5, 7), -corner, (0, 1)) for corner in positions)
        return [np.fft.fft2(probe * each[:3, :4]) for each in moved]

    is_dense(Ptychography(probe, positions, (5, 7), periodic=periodic), transform)


@pytest.mark.parametrize("onesided", [False, True])
@pytest.mark.parametrize(("hop", "n_fft"), [(1, None), (2, 9), (6, 8)])
def test_the_short_time_transform_is_its_dense_matrix(hop, n_fft, onesided):
    window, fft = np.arange(1, 7), np.fft.rfft if onesided else np.fft.fft

    def transform(signal):
        starts = (start for start in range(-5, 11) if start % hop == 0)
        return [fft(window * np.pad(signal, 6)[start + 6 :][:6], n_fft) for start in starts]

    is_dense(ShortTimeFourier(window, hop, 11, n_fft=n_fft, onesided=onesided), transform)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (Ptychography, (np.ones((3, 3)), [(0, 3)], (5, 5)), r"\[0, 3\] the probe leaves"),
        (Ptychography, (np.ones((3, 3)), [(0, 0.5)], (5, 5)), "whole pixels"),
        (Ptychography, (np.ones((3, 3)), [0, 1], (5, 5)), "n_patterns, 2"),
        (Ptychography, (np.ones((3, 3)), [(0, 0)], (2, 5)), "must fit"),
        (ShortTimeFourier, (np.ones(4), 0, 9), "hop=0"),
        (ShortTimeFourier, ("hann", 2, 9), "window must hold finite numbers"),
    ],
)
def test_bad_geometry(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(*arguments)


def test_bad_masks_and_keys():
    with pytest.raises(ValueError, match="n_patterns"):
        CodedDiffraction(np.ones(4))
    with pytest.raises(ValueError, match="finite"):
        CodedDiffraction([[1, np.nan]])
    with pytest.raises(ValueError, match="holes"):
        CodedDiffraction(np.ma.masked_equal([[1, 2]], 2))
    with pytest.raises(IndexError, match="Only the rows"):
        CodedDiffraction(np.ones((2, 4)))[:, 1]

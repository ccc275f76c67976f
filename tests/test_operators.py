"""The matrix-free measurements, against dense NumPy."""

import numpy as np
import pytest

from skrank.operators import CodedDiffraction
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


def test_bad_masks_and_keys():
    with pytest.raises(ValueError, match="n_patterns"):
        CodedDiffraction(np.ones(4))
    with pytest.raises(ValueError, match="finite"):
        CodedDiffraction([[1, np.nan]])
    with pytest.raises(ValueError, match="holes"):
        CodedDiffraction(np.ma.masked_equal([[1, 2]], 2))
    with pytest.raises(IndexError, match="Only the rows"):
        CodedDiffraction(np.ones((2, 4)))[:, 1]

"""Projection of a factored matrix onto the positive semidefinite cone."""

import numpy as np

from . import lapack
from .low_rank import LowRank


def positive_part(matrix: LowRank) -> LowRank:
    """The nearest positive semidefinite matrix."""
    if matrix.hermitian or not matrix.rank:
        return LowRank(matrix.right, matrix.values, matrix.right, True)
    frame = np.linalg.qr(np.hstack([matrix.left, matrix.right]))[0]
    core = frame.T @ matrix.matmat(frame)
    values, rotation = lapack.eigh((core + core.T) / 2)
    vectors = frame @ rotation
    kept = np.flatnonzero(values > 1e-13 * matrix.values[0])[: matrix.rank]
    return LowRank(vectors, values, vectors, True).select(kept)

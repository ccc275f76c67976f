"""The layout in which the kernels want thin factors: each row is a whole number of vectors."""

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array

LANES = 8  # float64 numbers in a vector


def padded_zeros(rows: int, columns: int, dtype: DTypeLike = float) -> Array:
    """Zeros whose rows are whole vectors that start on cache lines."""
    size = np.dtype(dtype).itemsize
    lanes = 8 * LANES // size
    width = max(1, -(-columns // lanes)) * lanes
    memory = np.zeros(rows * width + lanes, dtype)
    start = -memory.__array_interface__["data"][0] % (8 * LANES) // size
    return memory[start : start + rows * width].reshape(rows, width)


def padded(matrix: Array, dtype: DTypeLike = float) -> Array:
    copy = padded_zeros(len(matrix), matrix.shape[1], dtype)
    copy[:, : matrix.shape[1]] = matrix
    return copy

"""The layout in which the kernels want thin factors: each row is a whole number of vectors."""

import numpy as np

from .arrays import Array

LANES = 8  # numbers in a vector


def padded_zeros(rows: int, columns: int) -> Array:
    """Zeros whose rows are whole vectors that start on cache lines."""
    width = max(1, -(-columns // LANES)) * LANES
    memory = np.zeros(rows * width + LANES)
    start = -memory.__array_interface__["data"][0] % (8 * LANES) // 8
    return memory[start : start + rows * width].reshape(rows, width)


def padded(matrix: Array) -> Array:
    copy = padded_zeros(*matrix.shape)
    copy[:, : matrix.shape[1]] = matrix
    return copy

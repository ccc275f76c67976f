"""Fused loops over the entries of a CSR pattern, for rows ``start`` to ``stop``.

Matrices are padded as `simd` describes. Results are added into zeroed outputs.
"""

import numpy as np

from .arrays import Array
from .simd import add_row, dot_rows, kernel

CHUNK = 32


@kernel
def squared_loss_gradient(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    targets: Array,
    weights: Array,
    left: Array,
    right: Array,
    left_out: Array,
    right_out: Array,
) -> float:
    """The weighted squared loss and both factor gradients. No weights means ones."""
    total = 0.0
    slopes = np.empty(CHUNK)
    for row in range(start, stop):
        # Separate short loops let the processor overlap entries while their rows stay in cache.
        for first in range(indptr[row], indptr[row + 1], CHUNK):
            count = np.uint64(min(CHUNK, indptr[row + 1] - first))
            base = np.uint64(first)
            for k in range(count):
                residual = dot_rows(left, row, right, indices[base + k]) - targets[base + k]
                slopes[k] = residual * weights[base + k] if len(weights) else residual
                total += slopes[k] * residual
            for k in range(count):
                add_row(left_out, row, slopes[k], right, indices[base + k])
                add_row(right_out, indices[base + k], slopes[k], left, row)
    return 0.5 * total


@kernel
def sample(
    start: int, stop: int, indptr: Array, indices: Array, left: Array, right: Array, out: Array
) -> None:
    """The entries of ``left @ right.T`` on the pattern."""
    for row in range(start, stop):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            out[k] = dot_rows(left, row, right, indices[k])


@kernel
def multiply(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    right: Array,
    left: Array,
    left_out: Array,
    right_out: Array,
) -> None:
    """``M @ right`` into ``left_out``, then ``M.T @ left`` into ``right_out``.

    An empty output is skipped, and no values means ones. With ``left is left_out`` the second
    product is ``M.T @ M @ right``, from one pass over memory.
    """
    for row in range(start, stop):
        first, last = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        if len(left_out):
            for k in range(first, last):
                add_row(left_out, row, values[k] if len(values) else 1.0, right, indices[k])
        if len(right_out):
            for k in range(first, last):
                add_row(right_out, indices[k], values[k] if len(values) else 1.0, left, row)


@kernel
def square_vector(
    start: int, stop: int, indptr: Array, indices: Array, values: Array, vector: Array, out: Array
) -> None:
    """``M.T @ M @ vector``."""
    for row in range(start, stop):
        first, last = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        total = 0.0
        for k in range(first, last):
            total += values[k] * vector[np.uint32(indices[k])]
        for k in range(first, last):
            out[np.uint32(indices[k])] += values[k] * total

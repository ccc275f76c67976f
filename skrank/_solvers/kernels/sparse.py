"""Fused loops over the entries of a CSR pattern, for rows ``start`` to ``stop``.

Matrices are padded as `padding` describes, and results are added into zeroed outputs. Entries go
four at a time; a row's last group is filled up with its last entry, under a weight of zero.
"""

import numpy as np

from ..arrays import Array
from .simd import GROUP, dot_group, gather_group, inlined, kernel, scatter_group

CHUNK = 32


@inlined
def _columns(indices: Array, k: int, last: int) -> tuple[np.intp, ...]:
    return (
        np.intp(indices[np.uint64(k)]),
        np.intp(indices[np.uint64(min(k + 1, last - 1))]),
        np.intp(indices[np.uint64(min(k + 2, last - 1))]),
        np.intp(indices[np.uint64(min(k + 3, last - 1))]),
    )


@inlined
def _weights(values: Array, k: int, last: int) -> tuple[float, ...]:
    """No values means ones."""
    if not len(values):
        return 1.0, 1.0 * (k + 1 < last), 1.0 * (k + 2 < last), 1.0 * (k + 3 < last)
    return (
        1.0 * values[np.uint64(k)],
        1.0 * values[np.uint64(k + 1)] if k + 1 < last else 0.0,
        1.0 * values[np.uint64(k + 2)] if k + 2 < last else 0.0,
        1.0 * values[np.uint64(k + 3)] if k + 3 < last else 0.0,
    )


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
        # Two short loops let the processor overlap groups while their rows stay in cache.
        for first in range(indptr[row], indptr[row + 1], CHUNK):
            last = min(first + CHUNK, indptr[row + 1])
            for k in range(first, last, GROUP):
                fitted = dot_group(left, row, right, _columns(indices, k, last))
                wanted, weight = _weights(targets, k, last), _weights(weights, k, last)
                for lane in range(GROUP):
                    residual = fitted[lane] - wanted[lane]
                    slopes[np.uint64(k - first + lane)] = weight[lane] * residual
                    total += weight[lane] * residual * residual
            for k in range(first, last, GROUP):
                columns, slope = _columns(indices, k, last), _weights(slopes, k - first, CHUNK)
                gather_group(left_out, row, slope, right, columns)
                scatter_group(right_out, columns, slope, left, row)
    return 0.5 * total


@kernel
def sample(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    targets: Array,
    left: Array,
    right: Array,
    out: Array,
) -> None:
    """The entries of ``left @ right.T`` on the pattern, less the targets if there are any."""
    for row in range(start, stop):
        last = indptr[row + 1]
        for k in range(indptr[row], last, GROUP):
            fitted = dot_group(left, row, right, _columns(indices, k, last))
            for lane in range(GROUP):
                out[np.uint64(min(k + lane, last - 1))] = fitted[lane]
        if len(targets):
            for entry in range(np.uint64(indptr[row]), np.uint64(last)):
                out[entry] -= targets[entry]


@kernel
def sampled_energy(
    start: int, stop: int, indptr: Array, indices: Array, weights: Array, left: Array, right: Array
) -> float:
    """The weighted sum of squares of what `sample` would store. No weights means ones."""
    total = 0.0
    for row in range(start, stop):
        last = indptr[row + 1]
        for k in range(indptr[row], last, GROUP):
            fitted = dot_group(left, row, right, _columns(indices, k, last))
            weight = _weights(weights, k, last)
            for lane in range(GROUP):
                total += weight[lane] * fitted[lane] * fitted[lane]
    return total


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
        first, last = indptr[row], indptr[row + 1]
        if len(left_out):
            for k in range(first, last, GROUP):
                gather_group(
                    left_out, row, _weights(values, k, last), right, _columns(indices, k, last)
                )
        if len(right_out):
            for k in range(first, last, GROUP):
                scatter_group(
                    right_out, _columns(indices, k, last), _weights(values, k, last), left, row
                )


@kernel
def multiply_vector(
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
    """`multiply` for plain vectors, where there always are values."""
    for row in range(start, stop):
        first, last = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        if len(left_out):
            total = 0.0
            for k in range(first, last):
                total += values[k] * right[np.uint32(indices[k])]
            left_out[row] = total
        if len(right_out):
            weight = left[row]
            for k in range(first, last):
                right_out[np.uint32(indices[k])] += values[k] * weight

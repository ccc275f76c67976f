"""Fused loops over the entries of a CSR pattern, for rows ``start`` to ``stop``.

The right factor is padded as `padding` describes, and so is its output, which starts at zero. The
left factor is not: each of its rows is visited once, and passes through the padded ``buffer``. So
the threads share that copying, and it stays in the cache. Entries go four at a time; a row's last
group is filled up with its last entry, under a weight of zero.
"""

import numpy as np

from skrank._backend.arrays import Array

from .compiling import inlined, kernel
from .simd import GROUP, dot_group, gather_group, scatter_group

CHUNK = 32
GIVEN, SUM = 0, 1  # the rows of the buffer. The second is zero between uses.


@inlined
def _load_row(left: Array, row: int, buffer: Array) -> None:
    for j in range(left.shape[1]):
        buffer[GIVEN, j] = left[np.uint64(row), j]


@inlined
def _store_row(buffer: Array, out: Array, row: int) -> None:
    for j in range(out.shape[1]):
        out[np.uint64(row), j] = buffer[SUM, j]
        buffer[SUM, j] = 0.0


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
    buffer: Array,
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
        _load_row(left, row, buffer)
        # Two short loops let the processor overlap groups while their rows stay in cache.
        for first in range(indptr[row], indptr[row + 1], CHUNK):
            last = min(first + CHUNK, indptr[row + 1])
            for k in range(first, last, GROUP):
                fitted = dot_group(buffer, GIVEN, right, _columns(indices, k, last))
                wanted, weight = _weights(targets, k, last), _weights(weights, k, last)
                for lane in range(GROUP):
                    residual = fitted[lane] - wanted[lane]
                    slopes[np.uint64(k - first + lane)] = weight[lane] * residual
                    total += weight[lane] * residual * residual
            for k in range(first, last, GROUP):
                columns, slope = _columns(indices, k, last), _weights(slopes, k - first, CHUNK)
                gather_group(buffer, SUM, slope, right, columns)
                scatter_group(right_out, columns, slope, buffer, GIVEN)
        _store_row(buffer, left_out, row)
    return 0.5 * total


@kernel
def sample(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    buffer: Array,
    targets: Array,
    left: Array,
    right: Array,
    out: Array,
) -> None:
    """The entries of ``left @ right.T`` on the pattern, less the targets if there are any."""
    for row in range(start, stop):
        _load_row(left, row, buffer)
        last = indptr[row + 1]
        for k in range(indptr[row], last, GROUP):
            fitted = dot_group(buffer, GIVEN, right, _columns(indices, k, last))
            for lane in range(GROUP):
                out[np.uint64(min(k + lane, last - 1))] = fitted[lane]
        if len(targets):
            for entry in range(np.uint64(indptr[row]), np.uint64(last)):
                out[entry] -= targets[entry]


@kernel
def multiply(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    buffer: Array,
    values: Array,
    right: Array,
    left: Array,
    right_out: Array,
) -> None:
    """One of three products, chosen by which array is empty. No values means ones.

    - ``right_out``: ``M @ right``, into ``left``.
    - ``right``: ``M.T @ left``, into ``right_out``.
    - ``left``: ``M.T @ M @ right``, into ``right_out``, from one pass over memory.
    """
    for row in range(start, stop):
        first, last = indptr[row], indptr[row + 1]
        if len(right):
            for k in range(first, last, GROUP):
                gather_group(
                    buffer, SUM, _weights(values, k, last), right, _columns(indices, k, last)
                )
        else:
            _load_row(left, row, buffer)
        if len(right_out):
            source = SUM if len(right) else GIVEN
            for k in range(first, last, GROUP):
                scatter_group(
                    right_out, _columns(indices, k, last), _weights(values, k, last), buffer, source
                )
            for j in range(buffer.shape[1]):
                buffer[SUM, j] = 0.0
        else:
            _store_row(buffer, left, row)


@kernel
def multiply_vector(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    right: Array,
    left: Array,
    right_out: Array,
) -> None:
    """`multiply` for plain vectors."""
    ones = not len(values)
    for row in range(start, stop):
        first, last = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        total = 0.0
        if len(right):
            for k in range(first, last):
                total += (1.0 if ones else values[k]) * right[np.uint32(indices[k])]
        else:
            total = left[row]
        if len(right_out):
            for k in range(first, last):
                right_out[np.uint32(indices[k])] += (1.0 if ones else values[k]) * total
        else:
            left[row] = total


@kernel
def scatter(
    start: int, stop: int, indptr: Array, indices: Array, values: Array, add: bool, table: Array
) -> None:
    """Put each value at its position in ``table``, or ``add`` it. No values means ones."""
    ones = not len(values)
    for row in range(start, stop):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column, value = np.uint32(indices[k]), 1.0 if ones else values[k]
            table[row, column] = table[row, column] + value if add else value


@kernel
def compress(table: Array, indptr: Array, indices: Array, values: Array) -> None:
    """List the cells that are not NaN. The last two arrays need one place to spare."""
    at = np.uint64(0)
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):  # a branch would be mispredicted at every hole
            indices[at], values[at] = column, table[row, column]
            at += np.uint64(table[row, column] == table[row, column])
        indptr[row + 1] = at


@kernel
def summarize_columns(indices: Array, values: Array, weights: Array, out: Array) -> None:
    """Update each column's row of ``out``: a `ColumnSummary`, and then a centre and a divisor.

    It describes the values less the centre, over the divisor. No weights means ones.
    """
    for k in range(len(indices)):
        j, weight = np.uint32(indices[k]), weights[k] if len(weights) else 1.0
        value = (values[k] - out[j, 6]) / out[j, 7]
        out[j, 0] += 1.0
        out[j, 1] += weight
        out[j, 2] += weight * value
        out[j, 3] += weight * value * value
        out[j, 4] = value if value < out[j, 4] else out[j, 4]
        out[j, 5] = value if value > out[j, 5] else out[j, 5]


@kernel
def counting_sort(keys: Array, size: int, order: Array) -> Array:
    """``order``, sorted stably by ``keys[order]``. The keys are below ``size``."""
    starts, result = np.zeros(size + 1, np.int64), np.empty_like(order)
    for key in keys:
        starts[key + 1] += 1
    for key in range(size):
        starts[key + 1] += starts[key]
    for position in order:
        key = np.uint32(keys[np.uint64(position)])
        result[np.uint64(starts[key])] = position
        starts[key] += 1
    return result


@kernel
def standardize_entries(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    centres: Array,
    scales: Array,
    rows: Array,
    out: Array,
) -> None:
    """``(values − centres[column]) / scales[column] − rows[row]``, for each entry."""
    for row in range(start, stop):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = np.uint32(indices[k])
            out[k] = (values[k] - centres[column]) / scales[column] - rows[row]

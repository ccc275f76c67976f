"""Gaussian posteriors of many rows, for the refits of completion.

Each row needs the inverse of a small matrix, where a LAPACK call would be mostly overhead. Here a
batch of rows is inverted together, with the batch as the innermost loop. Symmetric matrices are
packed as their lower triangles, row by row.
"""

import numpy as np

from skrank._backend.arrays import Array

from .compiling import inlined, kernel
from .simd import subtract_product

BATCH = 32


@inlined
def _at(i: int, j: int) -> np.uint64:
    return np.uint64(max(i, j) * (max(i, j) + 1) // 2 + min(i, j))


@kernel
def _invert_negated(matrices: Array, size: int, lanes: int, pivots: Array) -> None:
    """Replace each positive definite ``matrices[:, b]`` by minus its inverse.

    This is the sweep operator, which needs no pivoting on such matrices. The product of
    ``pivots[:size, b]`` is the determinant. The number of ``lanes`` in use is a variable, since
    LLVM would unroll a loop of fixed length and leave it scalar.
    """
    column, scaled = np.zeros((size, BATCH)), np.zeros((size, BATCH))
    inverse = np.empty(BATCH)
    for k in range(size):
        at = _at(k, k)
        for b in range(lanes):
            pivots[k, b] = matrices[at, b]
            inverse[b] = 1 / matrices[at, b]
        for i in range(size):
            at = _at(i, k)
            for b in range(lanes):
                column[i, b] = matrices[at, b]
                scaled[i, b] = column[i, b] * inverse[b]
        for i in range(size):
            for j in range(i + 1):
                subtract_product(matrices, i * (i + 1) // 2 + j, column, i, scaled, j)
        for i in range(size):
            at = _at(i, k)
            for b in range(lanes):
                matrices[at, b] = scaled[i, b] if i != k else -inverse[b]


@kernel
def update_posteriors(
    first: int,
    prior: Array,
    noise: float,
    grams: Array,
    targets: Array,
    weights: Array,
    means: Array,
    variances: Array,
    errors: Array,
) -> Array:
    """Bayesian regression of each row, on ``len(prior)`` coefficients from position ``first``.

    The other coefficients are 1. A row's sums of squares are ``grams`` and ``targets``, times its
    weight over ``noise``. ``prior`` is the precision of the prior, whose means come in ``means``.
    The posterior goes to ``means`` and ``variances``, and its second moments, times the weight, to
    ``grams``. ``errors`` holds each row's own squares, and becomes its expected squared residual.
    Returns the sum of the second moments.
    """
    count, size, free = len(means), means.shape[1], len(prior)
    gram, work = np.empty((grams.shape[1], BATCH)), np.zeros((size * (size + 1) // 2, BATCH))
    mean, target, side = np.zeros((size, BATCH)), np.empty((size, BATCH)), np.zeros((size, BATCH))
    weight, error, pivots = np.empty(BATCH), np.empty(BATCH), np.empty((size, BATCH))
    total, counted, lanes = np.zeros(len(gram)), np.empty(BATCH), min(count, BATCH)
    for begin in range(0, count, BATCH):
        for b in range(lanes):
            counted[b] = begin + b < count
            row = np.uint64(min(begin + b, count - 1))
            weight[b], error[b] = weights[row] / noise, errors[row]
            for k in range(len(gram)):
                gram[k, b] = grams[row, k]
            for i in range(size):
                mean[i, b], target[i, b] = means[row, i], targets[row, i]
        for i in range(free):
            for b in range(lanes):
                side[i, b] = weight[b] * target[np.uint64(first + i), b]
            for j in range(size):
                at, to = _at(first + i, j), _at(i, max(j - first, 0))
                if not first <= j < first + free:
                    for b in range(lanes):
                        side[i, b] -= weight[b] * gram[at, b]
                    continue
                precision = prior[i, j - first]
                for b in range(lanes):
                    side[i, b] += precision * mean[j, b]
                    work[to, b] = weight[b] * gram[at, b] + precision
        _invert_negated(work, free, lanes, pivots)
        for i in range(free):
            to = np.uint64(first + i)
            for b in range(lanes):
                mean[to, b] = 0.0
            for j in range(free):
                subtract_product(mean, first + i, work, np.intp(_at(i, j)), side, j)
        for i in range(size):
            for b in range(lanes):
                error[b] -= 2 * target[i, b] * mean[i, b]
            for j in range(i + 1):
                uncertain = j >= first and i < first + free
                at, to = _at(i, j), _at((i - first) * uncertain, (j - first) * uncertain)
                share, copies, added = 1.0 * uncertain, 1.0 + (i != j), 0.0
                for b in range(lanes):
                    moment = mean[i, b] * mean[j, b] - share * work[to, b]
                    error[b] += copies * moment * gram[at, b]
                    gram[at, b] = noise * weight[b] * moment
                    added += counted[b] * moment
                total[at] += added
        for b in range(min(BATCH, count - begin)):
            row = np.uint64(begin + b)
            errors[row] = max(error[b], 0.0)
            for k in range(len(gram)):
                grams[row, k] = gram[k, b]
            for i in range(free):
                means[row, np.uint64(first + i)] = mean[np.uint64(first + i), b]
                variances[row, np.uint64(first + i)] = -work[_at(i, i), b]
    return total


@kernel
def condition_holes(
    order: Array,
    indptr: Array,
    holes: Array,
    precision: Array,
    slopes: Array,
    moves: Array,
    covariances: Array,
    starts: Array,
    log_determinants: Array,
) -> None:
    """The distribution of each row's holes given its other cells, under one Gaussian.

    ``indptr`` and ``holes`` list the holes as CSR does, and ``order`` the rows by their number of
    holes. ``slopes`` is the precision times the centred row, with anything in its holes, and
    ``moves`` gets what to take off those. A row's packed covariance goes to ``covariances`` from
    ``starts[row]`` on, with minus the logarithm of its determinant in ``log_determinants``.
    """
    most = indptr[order[-1] + 1] - indptr[order[-1]]
    work, pivots = np.zeros((most * (most + 1) // 2, BATCH)), np.empty((most, BATCH))
    side, move = np.zeros((most, BATCH)), np.empty((most, BATCH))
    for begin in range(0, len(order), BATCH):
        rows = order[begin : begin + BATCH]
        size, lanes = indptr[rows[-1] + 1] - indptr[rows[-1]], len(rows)
        for b in range(lanes):
            listed, at = holes[indptr[rows[b]] : indptr[rows[b] + 1]], np.uint64(0)
            for i in range(len(listed)):
                side[i, b] = slopes[rows[b], np.uint64(listed[i])]
                for j in range(i + 1):
                    work[at, b] = precision[np.uint64(listed[i]), np.uint64(listed[j])]
                    at += np.uint64(1)
            for i in range(len(listed), size):  # a row with fewer holes is padded with an identity
                side[i, b] = 0.0
                for j in range(i + 1):
                    work[_at(i, j), b] = i == j
        _invert_negated(work, size, lanes, pivots)
        move[:size] = 0.0
        for i in range(size):
            for j in range(size):
                subtract_product(move, i, work, np.intp(_at(i, j)), side, j)
        for b in range(lanes):
            row, total, product = rows[b], 0.0, 1.0
            count = indptr[row + 1] - indptr[row]
            for i in range(count):
                moves[np.uint64(indptr[row] + i)] = move[i, b]
                product *= pivots[i, b]
                if not 1e-60 < product < 1e60:
                    total, product = total + np.log(product), 1.0
            log_determinants[row] = total + np.log(product)
            for k in range(count * (count + 1) // 2):
                covariances[np.uint64(starts[row] + k)] = -work[k, b]


@kernel
def add_covariances(
    indptr: Array, holes: Array, covariances: Array, weights: Array, total: Array
) -> None:
    """Add the weighted covariances from `condition_holes` to the lower triangle of ``total``."""
    at = np.uint64(0)
    for row in range(len(weights)):
        listed, weight = holes[indptr[row] : indptr[row + 1]], weights[row]
        for i in range(len(listed)):
            for j in range(i + 1):
                total[np.uint64(listed[i]), np.uint64(listed[j])] += weight * covariances[at]
                at += np.uint64(1)

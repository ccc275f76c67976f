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
SPREAD, ERROR = 0, 1


def workspace(size: int) -> Array:
    """For matrices up to this size. A kernel that allocated its own would be slower to compile."""
    return np.zeros((8, size * (size + 1) // 2 + 2, BATCH))


@inlined
def _at(i: int, j: int) -> np.uint64:
    return np.uint64(i * (i + 1) // 2 + j if i > j else j * (j + 1) // 2 + i)


@inlined
def _batch(begin: int, count: int) -> int:
    return BATCH if begin + BATCH < count else count - begin


@kernel
def _invert_negated(space: Array, size: int, lanes: int) -> None:
    """Replace each positive definite matrix ``space[0, :, b]`` by minus its inverse.

    This is the sweep operator, which needs no pivoting on such matrices. The product of
    ``space[1, :size, b]`` is the determinant. The number of ``lanes`` in use is a variable, since
    LLVM would unroll a loop of fixed length and leave it scalar.
    """
    matrices, pivots, column, scaled = space[0], space[1], space[2], space[3]
    for k in range(size):
        at = _at(k, k)
        for b in range(lanes):
            pivots[k, b] = matrices[at, b]
            scaled[size, b] = 1 / matrices[at, b]
            matrices[at, b] = -1.0
        for i in range(size):
            at = _at(i, k)
            for b in range(lanes):
                column[i, b] = matrices[at, b]
                scaled[i, b] = column[i, b] * scaled[size, b]
        for i in range(size):
            for j in range(i + 1):
                subtract_product(matrices, i * (i + 1) // 2 + j, column, i, scaled, j)
        for i in range(size):
            at = _at(i, k)
            for b in range(lanes):
                matrices[at, b] = scaled[i, b]


@kernel
def update_posteriors(
    prior: Array,
    noise: float,
    space: Array,
    total: Array,
    grams: Array,
    targets: Array,
    weights: Array,
    means: Array,
    variances: Array,
    errors: Array,
) -> None:
    """Bayesian regression of each row, from its sums of squares G and t: ``grams`` and ``targets``.

    With s the noise over the row's weight, the packed precision Λ of the ``prior``, and its mean μ
    in ``means``, the posterior has covariance ``s·(G + sΛ)⁻¹`` and mean ``μ + (G + sΛ)⁻¹(t − Gμ)``.
    It goes to ``means`` and ``variances``. Its second moments are added to ``total``, and replace
    ``grams``, times the weight. ``errors`` holds each row's own squares, and becomes its expected
    squared residual.
    """
    (count, size), packed = means.shape, len(prior)
    work, gram, mean, side, own = space[0], space[4], space[5], space[6], space[7]
    for begin in range(0, count, BATCH):
        lanes = _batch(begin, count)
        for b in range(lanes):
            row = np.uint64(begin + b)
            own[SPREAD, b], own[ERROR, b] = noise / weights[row], errors[row]
            for k in range(packed):
                gram[k, b] = grams[row, k]
            for i in range(size):
                mean[i, b], side[i, b] = means[row, i], targets[row, i]
        for i in range(size):
            for j in range(size):
                subtract_product(side, i, gram, _at(i, j), mean, j)
        for k in range(packed):
            precision = prior[k]
            for b in range(lanes):
                work[k, b] = gram[k, b] + own[SPREAD, b] * precision
        _invert_negated(space, size, lanes)
        for i in range(size):
            for j in range(size):
                subtract_product(mean, i, work, _at(i, j), side, j)
        for i in range(size):
            for j in range(i + 1):
                at, copies = _at(i, j), 2.0 if i > j else 1.0
                for b in range(lanes):
                    moment = mean[i, b] * mean[j, b] - own[SPREAD, b] * work[at, b]
                    own[ERROR, b] += copies * moment * gram[at, b]
                    gram[at, b] = moment
        for b in range(lanes):
            row, error = np.uint64(begin + b), own[ERROR, b]
            weight = weights[row]
            for k in range(packed):
                total[k] += gram[k, b]
                grams[row, k] = weight * gram[k, b]
            for i in range(size):
                error -= 2 * targets[row, i] * mean[i, b]
                means[row, i], variances[row, i] = mean[i, b], -own[SPREAD, b] * work[_at(i, i), b]
            errors[row] = error if error > 0 else 0.0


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
    space: Array,
) -> None:
    """The distribution of each row's holes given its other cells, under one Gaussian.

    ``indptr`` and ``holes`` list the holes as CSR does, and ``order`` the rows by their number of
    holes. ``slopes`` is the precision times the centred row, with anything in its holes, and
    ``moves`` gets what to take off those. A row's packed covariance goes to ``covariances`` from
    ``starts[row]`` on, with minus the logarithm of its determinant in ``log_determinants``.
    """
    work, pivots, side, move = space[0], space[1], space[4], space[5]
    for begin in range(0, len(order), BATCH):
        lanes = _batch(begin, len(order))
        size = indptr[order[begin + lanes - 1] + 1] - indptr[order[begin + lanes - 1]]
        for b in range(lanes):
            row, at = order[begin + b], np.uint64(0)
            first, count = indptr[row], indptr[row + 1] - indptr[row]
            for i in range(count):
                hole = np.uint64(holes[np.uint64(first + i)])
                side[i, b], move[i, b] = slopes[row, hole], 0.0
                for j in range(i + 1):
                    work[at, b] = precision[hole, np.uint64(holes[np.uint64(first + j)])]
                    at += np.uint64(1)
            for i in range(count, size):  # a row with fewer holes is padded with an identity
                side[i, b] = 0.0
                for j in range(i + 1):
                    work[_at(i, j), b] = i == j
        _invert_negated(space, size, lanes)
        for i in range(size):
            for j in range(size):
                subtract_product(move, i, work, _at(i, j), side, j)
        for b in range(lanes):
            row, total, product = order[begin + b], 0.0, 1.0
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

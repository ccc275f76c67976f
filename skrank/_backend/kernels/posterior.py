"""The Gaussian posteriors of many rows, for the variational refit.

Each row needs the inverse of a small matrix, where a LAPACK call would be mostly overhead. Here a
batch of rows is inverted together, with the batch as the innermost loop.
"""

import numpy as np

from skrank._backend.arrays import Array

from .simd import kernel

BATCH = 32


@kernel
def _invert_negated(matrices: Array) -> None:
    """Minus the inverses of the positive definite ``matrices[:, :, b]``, in their lower triangles.

    This is the sweep operator, which needs no pivoting on such matrices.
    """
    size = len(matrices)
    column, scaled = np.empty((size, BATCH)), np.empty((size, BATCH))
    for k in range(size):
        for i in range(size):
            for b in range(BATCH):
                column[i, b] = matrices[max(i, k), min(i, k), b]
                scaled[i, b] = column[i, b] / matrices[k, k, b]
        for i in range(size):
            for j in range(i + 1):
                for b in range(BATCH):
                    matrices[i, j, b] -= column[i, b] * scaled[j, b]
        for i in range(size):
            for b in range(BATCH):
                matrices[max(i, k), min(i, k), b] = scaled[i, b] if i != k else -1 / column[k, b]


@kernel
def update_posteriors(
    start: int,
    stop: int,
    first: int,
    layout: Array,
    grams: Array,
    sides: Array,
    prior: Array,
    noise: Array,
    means: Array,
    moments: Array,
    errors: Array,
) -> None:
    """Infer ``means[row, first:-1]`` for rows ``start`` to ``stop``; the other means are fixed.

    A row's Gram matrix is ``grams[row, layout]``, its precision that over its ``noise`` plus
    ``prior``, and its mean the covariance times ``sides[row]``. The lower triangle of its second
    moments goes to ``moments``, and their inner product with the Gram matrix adds to ``errors``.
    """
    size, free = len(layout), len(prior)
    work = np.empty((free, free, BATCH))
    for begin in range(start, stop, BATCH):
        for b in range(BATCH):
            row = min(begin + b, stop - 1)
            weight = 1 / noise[row]
            for i in range(free):
                for j in range(i + 1):
                    gram = grams[row, layout[first + i, first + j]]
                    work[i, j, b] = weight * gram + prior[i, j]
        _invert_negated(work)
        for b in range(min(BATCH, stop - begin)):
            row = begin + b
            for i in range(free):
                mean = 0.0
                for j in range(free):
                    mean -= work[max(i, j), min(i, j), b] * sides[row, j]
                means[row, first + i] = mean
            at, total = 0, 0.0
            for i in range(size):
                for j in range(i + 1):
                    moment = means[row, i] * means[row, j]
                    if j >= first and i < size - 1:
                        moment -= work[i - first, j - first, b]
                    moments[row, at] = moment
                    total += (1 if i == j else 2) * moment * grams[row, layout[i, j]]
                    at += 1
            errors[row] += total

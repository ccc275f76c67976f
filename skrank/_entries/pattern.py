"""Features of the pattern of entries, in which the priors' means are learnt.

Which entries are observed says much about their values: people rate what they expect to like.
"""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData
from skrank._solvers.linalg import lapack

from .sums import column_sums, is_dense, powers_of, rough_precision, row_sums
from .weights import unweighted

MOST_FEATURES = 32
ROWS_PER_FEATURE = 25  # fewer would let a prior's mean fit the rows themselves
POWER_STEPS = 3


class PatternFeatures(NamedTuple):
    """Orthonormal bases for the rows and the columns.

    They span a constant, the log of a row's count, and leading singular vectors of the pattern.
    """

    rows: Array
    columns: Array
    recipe: Array  # the rows' features, as a linear map of what `RowPrior` lists


def sum_scales(counts: Array) -> Array:
    """What turns the sum of the features of a row's columns into its own; the same for a column.

    Dividing by the whole count would give the largest features to the rows with fewest entries.
    """
    return (counts[:, None] + 1.0) ** -0.5


def pattern_features(observed: EntryData, constant_rows: int | None = None) -> PatternFeatures:
    """``constant_rows`` gives the rows that many features, 0 or 1, which ignore the pattern."""
    (height, width), counts = observed.shape, (observed.row_counts, observed.column_counts)
    size = min(MOST_FEATURES, min(height, width) // ROWS_PER_FEATURE - 2, observed.count // 2000)
    left, right, basis = np.zeros((height, 0)), np.zeros((width, 0)), np.zeros((width, 0))
    if size > 0 and not is_dense(observed):
        pattern = powers_of(unweighted(observed), rough_precision(observed))
        right = np.random.default_rng(0).standard_normal((width, size))
        for _ in range(POWER_STEPS):
            basis = lapack.thin_qr(right)[0]
            left = sum_scales(counts[0]) * row_sums(pattern, basis)
            right = sum_scales(counts[1]) * column_sums(pattern, left)
    rows, mix = _basis(counts[0], left, constant_rows)
    recipe = np.vstack([mix[:2], basis @ mix[2:]]) if constant_rows is None else mix[:2]
    return PatternFeatures(rows, _basis(counts[1], right)[0], recipe)


def _basis(counts: Array, vectors: Array, limit: int | None = None) -> tuple[Array, Array]:
    """An orthonormal basis of as many features as the rows can bear, and the map that gives it."""
    features = np.column_stack([np.ones(len(counts)), np.log1p(counts), vectors])
    used = features[:, : len(counts) // ROWS_PER_FEATURE + 1 if limit is None else limit]
    norms = np.linalg.norm(used, axis=0) + 1e-100
    values, rotation = lapack.eigh(used.T @ used / norms / norms[:, None])
    kept = values > 1e-6
    mix = np.zeros((features.shape[1], kept.sum()))
    mix[: len(norms)] = rotation[:, kept] / np.sqrt(values[kept]) / norms[:, None]
    return features @ mix, mix

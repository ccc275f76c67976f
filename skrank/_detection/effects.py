"""The rows of one mode, given their categories and ids: each level shifts the numbers."""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._fitting.noise import medians

from .gaussian_fit import FOLDS, ROUNDS, without_bad_cells
from .gaussian_rows import GaussianRows

NEGLIGIBLE = 0.25  # the variance of effects, over that within levels, which a row can do without


class Mode(NamedTuple):
    marginal: GaussianRows
    conditional: GaussianRows  # of the rows less their levels' effects
    # For each coded column, (levels + 2, numeric columns). Negative codes index the last two rows.
    effects: list[Array]

    def shifts(self, codes: Array, without: int = -1) -> Array:
        """The sum of each row's effects, but for one column's. It is NaN if one is unknown."""
        parts = (each[codes[:, c]] for c, each in enumerate(self.effects) if c != without)
        return sum(parts, np.zeros((len(codes), len(self.marginal.mean))))


def fit_effects(table: Array, codes: Array, sizes: list[int]) -> tuple[list[Array], Array]:
    """The effects of columns with so many levels, and the rows less their leave-one-out effects.

    They are found by backfitting: first of medians, then of shrunk means of the cleaned rows.
    """
    shifts, effects, left_out = np.zeros((len(sizes), *table.shape)), {}, {}
    for c, own in enumerate(codes.T):
        residuals, order = table - shifts.sum(axis=0), np.argsort(own)
        for rows in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            if len(rows) >= FOLDS:  # the median of fewer rows would hide their noise
                shifts[c, rows] = medians(residuals[rows].T)
    for _ in range(ROUNDS):
        residuals = without_bad_cells(table - shifts.sum(axis=0))
        for c, own in enumerate(codes.T):
            residuals += shifts[c]
            effects[c], left_out[c] = _shrunk_means(residuals, own, sizes[c])
            shifts[c] = np.nan_to_num(effects[c][own])
            residuals -= shifts[c]
    return list(effects.values()), table - sum(left_out.values())


def _shrunk_means(rows: Array, codes: Array, size: int) -> tuple[Array, Array]:
    """One-way random effects: each level's, and each row's as the level's other rows give it.

    A level of m rows has the effect ``sum / (m + within / between)``, with the two variances found
    by moments. That is done along each principal axis, which keeps exact relations among columns.
    """
    centred, known = rows - rows.mean(axis=0), codes >= 0
    axes = np.linalg.svd(centred, full_matrices=False)[2]
    scores, sums = centred @ axes.T, np.zeros((size + 2, len(axes)))
    np.add.at(sums, codes[known], scores[known])
    counts = np.bincount(codes[known], minlength=size + 2)[:, None]
    groups, explained = np.count_nonzero(counts), np.sum(sums**2 / np.maximum(counts, 1), axis=0)
    within = np.maximum(np.sum(scores[known] ** 2, axis=0) - explained, 0)
    within /= max(known.sum() - groups, 1)
    # What is not two standard errors above chance is taken for chance.
    between = np.maximum(explained - (groups + np.sqrt(8 * groups)) * within, 0) / max(
        known.sum(), 1
    )
    between *= known.sum() > groups
    effects = sums * between / (counts * between + within + TINY)
    others = (sums[codes] - scores) * known[:, None]
    left_out = others * between / ((counts[codes] - 1).clip(0) * between + within + TINY)
    if np.any(between > NEGLIGIBLE * within + 1e-12):
        effects[counts[:, 0] == 0], left_out[~known] = np.nan, np.nan
    return effects @ axes, left_out @ axes

"""The rows of one mode, given their categories and ids: each level shifts the numbers."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._fitting.noise import level_steps, medians
from skrank._fitting.selection import FOLDS

from .gaussian_fit import MOST_DROPPED, without_bad_cells
from .gaussian_rows import FALSE_ALARMS, GaussianRows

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


def fit_mode(
    marginal: GaussianRows, table: Array, codes: Array, sizes: list[int], fit: partial[GaussianRows]
) -> Mode:
    """The mode with the effects of columns that have so many levels, if they suit its rows.

    Effects are found by backfitting: first of medians, then of shrunk means of the cleaned rows.
    They do not suit if the levels differ so much in spread that far more rows would be flagged.
    """
    plain = Mode(marginal, marginal, [np.zeros((size + 2, table.shape[1])) for size in sizes])
    if len(table) < 2 * FOLDS:
        return plain
    shifts, total = [], np.zeros(table.shape)
    for own in codes.T:
        order, shift = np.argsort(own), np.zeros((own.max() + 3, table.shape[1]))
        for rows in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            if len(rows) >= FOLDS:  # the median of fewer rows would hide their noise
                shift[own[rows[0]]] = medians((table[rows] - total[rows]).T)
        shifts.append(shift)
        total += shift[own]
    for _ in range(2):
        residuals, effects, left_out = without_bad_cells(table - total), [], table.copy()
        for c, own in enumerate(codes.T):
            found, blind = _shrunk_means(residuals + shifts[c][own], own, sizes[c])
            change, shifts[c] = np.nan_to_num(found[own]) - shifts[c][own], np.nan_to_num(found)
            total, residuals, left_out = total + change, residuals - change, left_out - blind
            effects.append(found)
    if (known := ~np.isnan(left_out).all(axis=1)).sum() < 2 * FOLDS:
        return plain
    least = np.maximum(fit.keywords["least"], level_steps(table).clip(max=1) / np.sqrt(12))
    mode = Mode(marginal, fit(left_out[known], least=least), effects)  # shifted, ties do not show
    before, after = marginal.distances(table), mode.conditional.distances(table - total)
    flagged = [
        np.mean(each.log_p_values()[known] < np.log(FALSE_ALARMS)) for each in (before, after)
    ]
    return mode if flagged[1] < flagged[0] + MOST_DROPPED else plain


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

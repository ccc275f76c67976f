"""Merging repeated entries, and setting some aside to judge a fit by."""

from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations

FEWEST_ENTRIES, FEWEST_HELD, MOST_HELD = 50, 8, 100_000


def merge_repeats(observed: Observations) -> tuple[Observations, Array, Array]:
    """One weighted mean for each position.

    Also returns the columns of the entries that this moved, and by how much, times the root of
    their weight: the squares add up to the part of the loss that no matrix can remove.
    """
    first = np.ones(len(observed.values) + 1, bool)
    np.not_equal(observed.indices[1:], observed.indices[:-1], out=first[1:-1])
    first[observed.indptr] = True
    if first.all():
        return observed, np.zeros(0, int), np.zeros(0)
    starts = np.flatnonzero(first)
    indptr, counts, starts = np.searchsorted(starts, observed.indptr), np.diff(starts), starts[:-1]
    values = np.asarray(observed.values, float)
    weights = np.ones(len(values)) if observed.weights is None else observed.weights
    totals = np.add.reduceat(weights, starts)
    moves = values - np.repeat(values[starts], counts)  # equal repeats keep their exact value
    shifts = np.add.reduceat(weights * moves, starts) / totals
    moves -= np.repeat(shifts, counts)
    moved, means = moves != 0, values[starts] + shifts
    merged = Observations(observed.shape, indptr, observed.indices[starts], means, totals)
    return merged, observed.indices[moved], (np.sqrt(weights) * moves)[moved]


def choose_held_out(residuals: EntryData, rng: np.random.Generator) -> Array | None:
    """The sorted positions of about a tenth of the entries, or None if too few can be spared.

    It leaves every row and column an entry. Outliers and very heavy entries stay in, as one
    would outvote the rest.
    """
    count = residuals.count
    if count < FEWEST_ENTRIES:
        return None
    size = min(max(count // 10, min(count // 5, 200)), MOST_HELD)
    chosen = rng.choice(count, size, replace=False)
    order, columns = np.argsort(chosen), np.empty(size, int)
    heaviest = max(size / 10, 10) * residuals.total_weight / count  # a tenth of the votes
    inlier_columns = partial(_inlier_columns, 50 * residuals.mean_square, heaviest)
    columns[order] = np.concatenate(residuals.picked(chosen[order]).blocks.gather(inlier_columns))
    chosen, columns = chosen[columns >= 0], columns[columns >= 0]

    rows = np.searchsorted(residuals.row_counts.cumsum(), chosen, side="right")
    kept = _spares_one(rows, residuals.row_counts)
    chosen = chosen[kept][_spares_one(columns[kept], residuals.column_counts)]
    return np.sort(chosen) if len(chosen) >= FEWEST_HELD else None


def _inlier_columns(largest_square: float, heaviest: float, part: Observations) -> Array:
    """Each entry's column, or -1 if its square or its weight is above the limit."""
    clip_outliers = np.square(part.values, dtype=float) <= largest_square
    if part.weights is not None:
        clip_outliers &= part.weights <= heaviest
    return np.where(clip_outliers, part.indices, -1)


def _spares_one(lines: Array, counts: Array) -> Array:
    """Which picks to keep, so that no row (or column) loses all of its ``counts`` entries."""
    distinct, first, picks = np.unique(lines, return_index=True, return_counts=True)
    kept = np.ones(len(lines), bool)
    kept[first[picks == counts[distinct]]] = False
    return kept

"""Merging repeated entries, and setting some aside to judge a fit by."""

import numpy as np

from .._observations import Observations
from .._solvers.arrays import Array, sample_of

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


def choose_held_out(residuals: Observations, rng: np.random.Generator) -> Array | None:
    """A mask of about a tenth of the entries, or None if too few can be spared.

    It leaves every row and column an entry. Wild values stay in, as one would outvote the rest.
    """
    count = len(residuals.values)
    if count < FEWEST_ENTRIES:
        return None
    size = min(max(count // 10, min(count // 5, 200)), MOST_HELD)
    chosen = rng.choice(count, size, replace=False)
    chosen_sizes = np.square(residuals.values[chosen], dtype=float)
    typical = np.square(sample_of(residuals.values), dtype=float).mean()
    chosen = chosen[chosen_sizes <= 50 * typical]

    rows = np.searchsorted(residuals.indptr, chosen, side="right") - 1
    chosen = chosen[_spares_one(rows, residuals.row_counts)]
    counts = np.zeros(residuals.shape[1], int)
    np.add.at(counts, residuals.indices, 1)
    chosen = chosen[_spares_one(residuals.indices[chosen], counts)]
    if len(chosen) < FEWEST_HELD:
        return None
    held = np.zeros(count, bool)
    held[chosen] = True
    return held


def _spares_one(lines: Array, counts: Array) -> Array:
    """Which picks to keep, so that no row (or column) loses all of its ``counts`` entries."""
    distinct, first, picks = np.unique(lines, return_index=True, return_counts=True)
    kept = np.ones(len(lines), bool)
    kept[first[picks == counts[distinct]]] = False
    return kept

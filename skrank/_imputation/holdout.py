"""Holding out cells of a table that are as hard to fill as its holes."""

import numpy as np

from skrank._backend.arrays import NO_VALUES, Array
from skrank._data.entries import EntryData
from skrank._entries.holdout import (
    ENOUGH_HELD,
    FEWEST_ENTRIES,
    FEWEST_HELD,
    OUTLIER_SQUARE,
    Split,
    held_size,
    scattered,
    spares_one,
    split_at,
)
from skrank._entries.sums import is_dense
from skrank._entries.task import Task

# With this many entries for each pair of columns, more rows would gain under 1% in error.
ENTRIES_PER_PAIR, FEWEST_SAMPLED = 100, 200_000
MOST_SHARE, MOST_BOOST = 0.25, 10  # of a column's cells, and on their weight
CLUSTERED = 3  # times the variance of the lines' counts that scattered holes would give
FEWEST_RUNS = 5  # fewer copies would judge their lines, not the fits


def hold_out_cells(task: Task, rng: np.random.Generator, sample_rows: bool = False) -> Split | None:
    """About a tenth of the cells, or None if too few can be spared.

    With ``sample_rows``, a very tall table is judged on a sample of its rows.
    """
    observed, residuals, width = task.observed, task.residuals, task.observed.shape[1]
    wanted = max(ENTRIES_PER_PAIR * width**2, FEWEST_SAMPLED)
    if sample_rows and observed.count > 2 * wanted:
        rows = _sampled_rows(observed, wanted / observed.count, rng)
        observed, residuals = (
            EntryData.of(d.blocks.whole.of_rows(rows)) for d in (observed, residuals)
        )
    if observed.count < FEWEST_ENTRIES:
        return None
    size = held_size(observed.count)
    if is_dense(observed) or task.grouped.any():
        return split_at(task, observed, *_like_the_holes(residuals, task.groups, size, rng))
    return split_at(task, observed, scattered(residuals, size, rng))


def _sampled_rows(observed: EntryData, share: float, rng: np.random.Generator) -> Array:
    """This share of the rows, and more of those in which a rare column is seen."""
    part, chances = observed.blocks.whole, np.full(observed.shape[0], share)
    needed = ENOUGH_HELD / np.maximum(observed.column_counts, 1)
    if (needed > share).any():
        rare = np.flatnonzero((needed > share)[part.indices])
        np.maximum.at(chances, part.rows[rare], needed[part.indices[rare]])
    return np.flatnonzero(rng.random(len(chances)) < chances)


def _like_the_holes(
    residuals: EntryData, groups: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array, bool]:
    """The sorted positions of entries of a table that are as hard to fill as its holes.

    The columns of a group are hidden together. Also returns a weight for each column, which makes
    up for cells that it could not spare, and whether any cells were hidden in runs.
    """
    part = residuals.blocks.whole
    entries = part.pattern().dense(NO_VALUES, np.float32) > 0
    _, first, sources, members = np.unique(groups, True, True, True)
    seen = entries if len(first) == len(groups) else entries[:, first]
    size = size * int(np.count_nonzero(seen)) // residuals.count
    hidden = _copied_runs(seen, 2 * size // 3, rng)
    in_runs = bool(hidden.any())

    # Up to half of the rest go to the columns that have the holes, lest a gain there be drowned.
    counts, rest = residuals.column_counts[first], size - int(np.count_nonzero(hidden))
    holes = len(seen) - counts
    shares = holes / (holes.sum() + FEWEST_HELD) / 2
    rates = rest * ((1 - shares.sum()) / counts.sum() + shares / np.maximum(counts, 1))
    draws = rng.binomial(len(seen), np.minimum(rates, MOST_SHARE))
    picks = rng.integers(len(seen), size=draws.sum())
    hidden[picks, np.repeat(np.arange(len(draws)), draws)] = True
    rows, columns = np.divmod(rng.permutation(np.flatnonzero(hidden & seen)), len(first))
    kept = np.flatnonzero(spares_one(rows, np.count_nonzero(seen, axis=1)))
    kept = kept[spares_one(columns[kept], counts)]
    hidden[:] = False
    hidden[rows[kept], columns[kept]] = True
    held = np.flatnonzero((hidden if seen is entries else hidden[:, sources])[entries])
    inlier = np.square(part.values[held], dtype=float) <= OUTLIER_SQUARE * residuals.mean_square
    held = held[inlier | (members[sources[part.indices[held]]] > 1)]
    return held, np.clip(rates / MOST_SHARE, 1, MOST_BOOST)[sources], in_runs


def _copied_runs(seen: Array, size: int, rng: np.random.Generator) -> Array:
    """Where holes cluster in some rows (or columns), about ``size`` such cells of others."""
    hidden = np.zeros(seen.shape, bool)
    share = 1 - np.count_nonzero(seen) / seen.size
    options = [
        (holes.var() / (lines.shape[1] * share * (1 - share) + 1e-9), holes, lines, out)
        for lines, out in ((seen, hidden), (seen.T, hidden.T))
        for holes in [lines.shape[1] - np.count_nonzero(lines, axis=1)]
    ]
    for dispersion, holes, lines, out in sorted(options, key=lambda option: -option[0]):
        donors = np.flatnonzero(holes > holes.mean())
        if dispersion > CLUSTERED and (copies := int(size / holes[donors].mean())) >= FEWEST_RUNS:
            fullest = np.argsort(holes + rng.random(len(holes)))[: min(copies, len(holes) // 3)]
            out[fullest] = lines[fullest] & ~lines[rng.choice(donors, len(fullest))]
            break
    return hidden

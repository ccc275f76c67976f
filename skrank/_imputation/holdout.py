"""Holding out cells of a table that are as hard to fill as its holes."""

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData
from skrank._entries.holdout import (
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
from skrank._fitting.selection import ENOUGH_HELD

# With this many entries for each pair of columns, more rows would gain under 1% in error.
ENTRIES_PER_PAIR, FEWEST_SAMPLED = 100, 200_000
MOST_SHARE = 1 / 3  # of a column's cells, and of the table's
CLUSTERED = 3  # times the variance of the rows' counts that scattered holes would give


def hold_out_cells(
    task: Task, rng: np.random.Generator, sample_rows: bool = False, share: float = 1.0
) -> Split | None:
    """``share`` times about a tenth of the cells, or None if too few can be spared.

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
    size = int(share * held_size(observed.count))
    if is_dense(observed) or task.grouped.any():
        return split_at(task, observed, *_like_the_holes(residuals, task.groups, size, rng))
    return split_at(task, observed, scattered(residuals, size, rng))


def comes_in_runs(task: Task) -> bool:
    """Whether the holes of a mostly observed table of numbers cluster in some of its rows."""
    observed = task.observed
    plain = is_dense(observed) and not task.grouped.any()
    return plain and _clustered(observed.row_counts, observed.column_counts / observed.shape[0])


def _clustered(row_counts: Array, shares: Array) -> bool:
    return bool(row_counts.var() > CLUSTERED * shares @ (1 - shares))


def _sampled_rows(observed: EntryData, share: float, rng: np.random.Generator) -> Array:
    """This share of the rows, and more of those in which a rare column is seen."""
    part, probabilities = observed.blocks.whole, np.full(observed.shape[0], share)
    needed = ENOUGH_HELD / np.maximum(observed.column_counts, 1)
    if (needed > share).any():
        rare = np.flatnonzero((needed > share)[part.indices])
        np.maximum.at(probabilities, part.rows[rare], needed[part.indices[rare]])
    return np.flatnonzero(rng.random(len(probabilities)) < probabilities)


def _like_the_holes(
    residuals: EntryData, groups: Array, size: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """The sorted positions of entries of a table that are as hard to fill as its holes.

    Some rows get the holes of others, so that cells which go missing together are hidden together,
    as the columns of a group always are. Scattered cells then give each column its share, which is
    larger if it has holes. Also returns whether the holes come in runs.
    """
    part, (_, first, sources, members) = residuals.blocks.whole, np.unique(groups, True, True, True)
    seen = part.seen if len(first) == len(groups) else part.seen[:, first]
    counts, (height, width) = residuals.column_counts[first], seen.shape
    size, holes = size * counts.sum() // residuals.count, height - counts
    row_holes = width - np.count_nonzero(seen, axis=1)
    in_runs = _clustered(row_holes, holes / height)
    # In a wide panel whose columns are the units, the runs go down the columns.
    down = in_runs and height <= 2 * width and _run_starts(seen) < _run_starts(seen.T)
    hidden = np.zeros(seen.shape, bool)
    if down:
        _copy_holes(seen.T, holes, size, rng, hidden.T)
    elif in_runs or holes.sum() < MOST_SHARE * seen.size:  # more would leave the rows too bare
        _copy_holes(seen, row_holes, 2 * size // 3, rng, hidden)

    copied, shares = np.count_nonzero(hidden, axis=0), holes / (holes.sum() + FEWEST_HELD) / 2
    wanted = size * ((1 - shares.sum()) * counts / counts.sum() + shares)
    if not (down and copied.sum() >= FEWEST_HELD):
        rates = (np.minimum(wanted, MOST_SHARE * counts) - copied).clip(0) / np.maximum(counts, 1)
        draws = rng.binomial(height, rates)
        spare = np.flatnonzero(~hidden.any(axis=1)) if in_runs and not down else np.arange(height)
        hidden[rng.choice(spare, draws.sum()), np.repeat(np.arange(width), draws)] = True
    rows, columns = np.divmod(rng.permutation(np.flatnonzero(hidden & seen)), width)
    kept = np.flatnonzero(spares_one(rows, width - row_holes))
    kept = kept[spares_one(columns[kept], counts)]
    hidden[:] = False
    hidden[rows[kept], columns[kept]] = True
    held = np.flatnonzero((hidden if seen is part.seen else hidden[:, sources])[part.seen])
    inlier = np.square(part.values[held], dtype=float) <= OUTLIER_SQUARE * residuals.mean_square
    return held[inlier | (members[sources[part.indices[held]]] > 1)], in_runs


def _run_starts(seen: Array) -> int:
    """How often a run of holes begins or ends, going down the columns."""
    return int(np.count_nonzero(seen[:-1] != seen[1:]))


def _copy_holes(seen: Array, holes: Array, size: int, rng: np.random.Generator, out: Array) -> None:
    """Mark about ``size`` cells in the fullest rows, which get the holes of random others."""
    if (donors := np.flatnonzero(holes)).size:
        count = min(int(size / holes[donors].mean()) + 1, len(holes) // 2)
        fullest = np.argsort(holes + rng.random(len(holes)))[:count]
        copies = seen[fullest] & ~seen[rng.choice(donors, count)]
        out[fullest] = copies & (copies.cumsum(axis=0) <= MOST_SHARE * seen.sum(axis=0))

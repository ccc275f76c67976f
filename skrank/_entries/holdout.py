"""Setting entries aside to judge fits by."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._backend.arrays import NO_VALUES, Array
from skrank._backend.caching import cached
from skrank._data.entries import EntryData, Observations
from skrank._solvers.datafits.base import Datafit

from .offsets import Offsets, column_means, fit_offsets, fit_scaling, standardize
from .sums import is_dense
from .task import Task

HELD_ONE_IN, SMALL_ONE_IN = 10, 5  # entries; the second until there are `ENOUGH_HELD`
FEWEST_ENTRIES, FEWEST_HELD, ENOUGH_HELD, MOST_HELD = 50, 8, 1000, 30_000
OUTLIER_SQUARE = 50  # times the mean square: one such entry would outvote the rest
# With this many entries for each pair of columns, more rows would gain under 1% in error.
ENTRIES_PER_PAIR, FEWEST_SAMPLED = 100, 200_000
MOST_SHARE, MOST_BOOST = 0.25, 10  # of a column's cells, and on their weight
CLUSTERED = 3  # times the variance of the lines' counts that scattered holes would give
FEWEST_RUNS = 5  # fewer copies would judge their lines, not the fits


@dataclass(frozen=True, eq=False)
class Split:
    """Entries to fit and entries to judge by, from all the rows or from a sample of them.

    Both are ``(X - centres) / scales`` of the entries that were split.
    """

    task: Task
    test: EntryData
    centres: Array
    scales: Array
    growth: float  # how much larger a penalty should be on all the entries
    in_runs: bool  # whether test entries come in runs, whose errors are not independent

    @property
    def train(self) -> EntryData:
        return self.task.observed

    @cached
    def offsets(self) -> Offsets:
        return fit_offsets(self.train, self.task.center)

    @cached
    def datafit(self) -> Datafit:
        return self.offsets.removed_from(self.train).datafit()


def hold_out(task: Task, rng: np.random.Generator, sample_rows: bool = False) -> Split | None:
    """About a tenth of the entries, or None if too few can be spared.

    It leaves every row and column an entry. Outliers and very heavy entries stay in.
    """
    observed, residuals, width = task.observed, task.residuals, task.observed.shape[1]
    wanted = max(ENTRIES_PER_PAIR * width**2, FEWEST_SAMPLED)
    if sample_rows and task.new_rows and observed.count > 2 * wanted:
        rows = _sampled_rows(observed, wanted / observed.count, rng)
        observed, residuals = (
            EntryData.of(d.blocks.whole.of_rows(rows)) for d in (observed, residuals)
        )
    count = observed.count
    if count < FEWEST_ENTRIES:
        return None
    size = min(max(count // HELD_ONE_IN, min(count // SMALL_ONE_IN, ENOUGH_HELD)), MOST_HELD)
    weights, in_runs = task.importance, False
    if task.new_rows and (is_dense(observed) or task.grouped.any()):
        held, boosts, in_runs = _like_the_holes(residuals, task.groups, size, rng)
        weights = weights * boosts
    else:
        held = _scattered(residuals, size, rng)
    if len(held) < FEWEST_HELD:
        return None

    train, test = observed.without(held), observed.picked(held)
    centres, scales = np.zeros(width), np.ones(width)
    if in_runs:  # they would give themselves away through their columns' means and spreads
        centres, scales = fit_scaling(train, *column_means(train), task.center, task.scale)[:2]
        centres *= task.centres_columns
        train, test = (
            d.map(partial(standardize, centres=centres, scales=scales)) for d in (train, test)
        )
    if (weights * scales**2 != 1).any():
        test = test.map(partial(_weighted_by_column, weights * scales**2))
    inner = replace(
        task,
        observed=train,
        centres=task.centres + task.scales * centres,
        scales=task.scales * scales,
    )
    growth = task.observed.noise_norm / train.noise_norm
    return Split(inner, test, centres, scales, growth, in_runs)


def _sampled_rows(observed: EntryData, share: float, rng: np.random.Generator) -> Array:
    """This share of the rows, and more of those in which a rare column is seen."""
    part, chances = observed.blocks.whole, np.full(observed.shape[0], share)
    needed = ENOUGH_HELD / np.maximum(observed.column_counts, 1)
    if (needed > share).any():
        rare = np.flatnonzero((needed > share)[part.indices])
        np.maximum.at(chances, part.rows[rare], needed[part.indices[rare]])
    return np.flatnonzero(rng.random(len(chances)) < chances)


def _weighted_by_column(weights: Array, part: Observations) -> Observations:
    own = 1.0 if part.weights is None else part.weights
    return replace(part, weights=weights[part.indices] * own)


def _scattered(residuals: EntryData, size: int, rng: np.random.Generator) -> Array:
    """The sorted positions of random entries."""
    chosen = rng.choice(residuals.count, size, replace=False)
    order, columns = np.argsort(chosen), np.empty(size, int)
    heaviest = max(size / 10, 10) * residuals.total_weight / residuals.count  # a tenth of the votes
    inlier_columns = partial(_inlier_columns, OUTLIER_SQUARE * residuals.mean_square, heaviest)
    columns[order] = np.concatenate(residuals.picked(chosen[order]).blocks.gather(inlier_columns))
    chosen, columns = chosen[columns >= 0], columns[columns >= 0]

    rows = np.searchsorted(residuals.row_counts.cumsum(), chosen, side="right")
    kept = _spares_one(rows, residuals.row_counts)
    return np.sort(chosen[kept][_spares_one(columns[kept], residuals.column_counts)])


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
    kept = np.flatnonzero(_spares_one(rows, np.count_nonzero(seen, axis=1)))
    kept = kept[_spares_one(columns[kept], counts)]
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


def _inlier_columns(largest_square: float, heaviest: float, part: Observations) -> Array:
    """Each entry's column, or -1 if its square or its weight is above the limit."""
    inlier = np.square(part.values, dtype=float) <= largest_square
    if part.weights is not None:
        inlier &= part.weights <= heaviest
    return np.where(inlier, part.indices, -1)


def _spares_one(lines: Array, counts: Array) -> Array:
    """Which picks to keep, so that no row (or column) loses all of its ``counts`` entries."""
    distinct, first, picks = np.unique(lines, return_index=True, return_counts=True)
    kept = np.ones(len(lines), bool)
    kept[first[picks == counts[distinct]]] = False
    return kept

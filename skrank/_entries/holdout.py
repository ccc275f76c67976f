"""Setting entries aside to judge fits by."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._data.entries import EntryData, Observations
from skrank._fitting.selection import ENOUGH_HELD
from skrank._solvers.datafits.base import Datafit

from .offsets import Offsets, column_means, fit_offsets, fit_scaling, standardize
from .task import Task

HELD_ONE_IN, SMALL_ONE_IN = 10, 5  # entries; the second until there are `ENOUGH_HELD`
FEWEST_ENTRIES, FEWEST_HELD, MOST_HELD = 50, 8, 30_000
OUTLIER_SQUARE = 50  # times the mean square: one such entry would outvote the rest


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


def hold_out(task: Task, rng: np.random.Generator) -> Split | None:
    """About a tenth of the entries, or None if too few can be spared.

    It leaves every row and column an entry. Outliers and very heavy entries stay in.
    """
    if (count := task.observed.count) < FEWEST_ENTRIES:
        return None
    return split_at(task, task.observed, scattered(task.residuals, held_size(count), rng))


def held_size(count: int) -> int:
    """How many of this many entries to hold out."""
    return min(max(count // HELD_ONE_IN, min(count // SMALL_ONE_IN, ENOUGH_HELD)), MOST_HELD)


def split_at(task: Task, observed: EntryData, held: Array, in_runs: bool = False) -> Split | None:
    """``observed``, which is all or some of the task's rows, split at these sorted positions."""
    if len(held) < FEWEST_HELD:
        return None
    width, weights = observed.shape[1], task.importance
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


def _weighted_by_column(weights: Array, part: Observations) -> Observations:
    own = 1.0 if part.weights is None else part.weights
    return replace(part, weights=weights[part.indices] * own)


def scattered(residuals: EntryData, size: int, rng: np.random.Generator) -> Array:
    """The sorted positions of random entries."""
    chosen = rng.choice(residuals.count, size, replace=False)
    order, columns = np.argsort(chosen), np.empty(size, int)
    heaviest = max(size / 10, 10) * residuals.total_weight / residuals.count  # a tenth of the votes
    inlier_columns = partial(_inlier_columns, OUTLIER_SQUARE * residuals.mean_square, heaviest)
    columns[order] = np.concatenate(residuals.picked(chosen[order]).blocks.gather(inlier_columns))
    chosen, columns = chosen[columns >= 0], columns[columns >= 0]

    rows = np.searchsorted(residuals.row_counts.cumsum(), chosen, side="right")
    kept = spares_one(rows, residuals.row_counts)
    return np.sort(chosen[kept][spares_one(columns[kept], residuals.column_counts)])


def _inlier_columns(largest_square: float, heaviest: float, part: Observations) -> Array:
    """Each entry's column, or -1 if its square or its weight is above the limit."""
    inlier = np.square(part.values, dtype=float) <= largest_square
    if part.weights is not None:
        inlier &= part.weights <= heaviest
    return np.where(inlier, part.indices, -1)


def spares_one(owners: Array, counts: Array) -> Array:
    """Which picks to keep, so that no row (or column) loses all of its ``counts`` entries."""
    distinct, first, picks = np.unique(owners, return_index=True, return_counts=True)
    kept = np.ones(len(owners), bool)
    kept[first[picks == counts[distinct]]] = False
    return kept

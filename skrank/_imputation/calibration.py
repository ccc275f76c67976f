"""Measuring how large a member's errors are, on cells that it has not seen."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._entries.holdout import Split
from skrank._entries.model import LowRankFit
from skrank._entries.offsets import standardize
from skrank._entries.task import Task
from skrank._fitting.selection import MOST_LEVERAGE
from skrank._gaussian.loadings import FactorModel

from .members import Calibration, Member, Rows

# Errors are measured on as many rows as this many multiplications allow, within these limits.
WORK, FEWEST_ROWS, MOST_ROWS = 1e7, 8, 2000
FEWEST_ERRORS = 20  # to tell the shape of their distribution
ENOUGH_ERRORS = 10_000  # fifty then lie beyond the last quantile that is kept
LEVELS = 32
HIGH_LEVERAGE = 0.5  # up to here, a rough leverage corrects a residual well


def low_rank_member(kind: str | None, fit: LowRankFit, split: Split) -> Member:
    """A fit to a split's training entries, in the units of the task that was split."""
    law, scales = fit.row_model, split.scales
    if split.in_runs:
        law = FactorModel.of(law.design * scales[:, None], law.noise * scales**2)
    return Member.of(kind, law, fit.offsets.columns * scales + split.centres)


def held_out_z_scores(fit: LowRankFit, split: Split) -> Array:
    """A table of a fit's errors in some rows of its split, in its own standard deviations."""
    counts = split.test.row_counts
    enough = ENOUGH_ERRORS / 5 * np.count_nonzero(counts) / counts.sum()
    sample = _sample_rows(counts, fit.matrix.rank, split.train.shape[1], enough)
    table, truth = (
        each.blocks.whole.of_rows(sample).table() * split.scales + split.centres
        for each in (split.train, split.test)
    )
    return low_rank_member(None, fit, split).judged(Rows(table, {}), truth)[1]


def held_out_calibration(z_scores: Array, task: Task) -> Calibration | None:
    """From a table of z-scores, unless it has too few."""
    known = (z_scores == z_scores) & ~(task.grouped | task.constant)
    if known.sum() < FEWEST_ERRORS:
        return None
    return _calibration(z_scores[known], np.nonzero(known)[1], task)


def left_out_calibration(task: Task, fit: LowRankFit) -> Calibration:
    return _calibration(*_left_out_z_scores(task, fit), task)


def _calibration(z_scores: Array, columns: Array, task: Task) -> Calibration:
    """Each column's width is the size of its own errors, shrunk toward that of them all.

    It is shrunk as a random effect is: the more, the less the columns differ beyond chance.
    The shape of the errors comes from the columns that have real holes, if those have enough.
    """
    (height, width), sizes = task.observed.shape, np.abs(z_scores)
    typical = (task.observed.column_counts < height)[columns]
    typical |= typical.sum() < FEWEST_ERRORS
    count, widths = int(typical.sum()), np.ones(width)
    levels = np.linspace(0, 1 - 1 / max(min(count / 4, 200), FEWEST_ERRORS), LEVELS)
    normal = ndtri(0.5 + levels / 2)
    if count < FEWEST_ERRORS:
        return Calibration(
            np.array([normal, normal * (np.mean(sizes**2) ** 0.5 if count else 1)]), widths
        )
    if usual := sizes[typical].mean():
        shares, counts = sizes / usual, np.bincount(columns, minlength=width)
        totals = np.bincount(columns, shares, width)
        within = np.var(shares - totals[columns] / counts[columns])
        chance = within * (groups := np.count_nonzero(counts)) * (1 + np.sqrt(2 / groups))
        between = (np.sum((totals - counts) ** 2 / counts.clip(1)) - chance) / len(shares)
        prior = max(within / max(between, 1e-6), FEWEST_ERRORS)
        widths = (totals + prior) / (counts + prior)
        # An error that had a say in its own width would look smaller than new ones are.
        sizes = sizes * (counts[columns] - 1 + prior) / (totals[columns] - shares + prior)
    errors = np.quantile(sizes[typical], levels, method="weibull")
    return Calibration(np.array([normal, errors * (levels > 0)]), widths)


def _left_out_z_scores(task: Task, model: LowRankFit) -> tuple[Array, Array]:
    """The z-scores of some training entries, and their columns.

    Each is left out of its row, and roughly of its column. Where the columns are nearly
    interpolated, it is the other way round.
    """
    row_model, rank = model.row_model, model.matrix.rank
    observed, usable = task.observed, ~(task.grouped | task.constant)
    (height, width), counts = observed.shape, (observed.row_counts, observed.column_counts)
    cells = counts[0].mean()
    rows = _sample_rows(counts[0], rank, cells, min(ENOUGH_ERRORS / cells, MOST_ROWS))
    part = replace(observed.blocks.whole.of_rows(rows), weights=None)
    part = standardize(part, model.offsets.columns, np.ones(width))
    errors, variances = row_model.left_out(part)
    leverages, places = _leverages(model, counts[1][part.indices], height), part.indices
    of_rows = _leverages(model, counts[0][rows], width).mean()
    if usable[places].any() and leverages.mean() > max(HIGH_LEVERAGE, of_rows):
        columns = _sample_rows(counts[1] * usable, rank, counts[1].mean())
        part = _columns_as_rows(observed.blocks.whole, model, columns)
        ridges, level = np.full(height, row_model.noise.mean()), np.zeros(rank)
        free_mean = 1.0 if task.centres_columns else np.inf
        errors = FactorModel(model.matrix.factors()[0], level, ridges, free_mean).left_out(part)[0]
        leverages, places = _leverages(model, counts[0][part.indices], width), columns[part.rows]
        variances = variances.mean()
    z_scores = errors / np.sqrt(variances) / (1 - np.minimum(leverages, MOST_LEVERAGE))
    return z_scores[usable[places]], places[usable[places]]


def _leverages(model: LowRankFit, counts: Array, length: int) -> Array:
    """Of an entry in the ridge regression on its row or column: ``counts`` of ``length`` cells."""
    grams = np.outer(counts / length, model.matrix.values)
    return (np.sum(grams / (grams + model.row_model.noise.mean()), axis=1) + 1) / counts


def _columns_as_rows(part: Observations, model: LowRankFit, columns: Array) -> Observations:
    """These columns' entries, without the offsets."""
    part = part.picked(np.flatnonzero(np.isin(part.indices, columns)))
    values = part.values - model.offsets.columns[part.indices] - model.offsets.rows[part.rows]
    places = np.searchsorted(columns, part.indices)
    return Observations.from_triples((len(columns), part.shape[0]), places, part.rows, values)


def _sample_rows(counts: Array, rank: int, cells: float, most: float = MOST_ROWS) -> Array:
    """Evenly spaced rows that have entries, as many as is cheap with this many cells in each."""
    rows, rank = np.flatnonzero(counts), rank + 4
    size = max(min(WORK / ((cells + rank) * rank**2), most), FEWEST_ROWS)
    return rows[:: max(int(np.ceil(len(rows) / size)), 1)]

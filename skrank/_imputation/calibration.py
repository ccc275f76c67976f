"""How large a model's errors are, in the standard deviations that it gives them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._entries.holdout import Split
from skrank._entries.model import LowRankFit
from skrank._entries.offsets import standardize
from skrank._entries.task import Task
from skrank._gaussian.row_model import RowModel

from .factor_gaussian import FactorGaussian

# Errors are measured on as many rows as this many multiplications allow, within these limits.
WORK, FEWEST_ROWS, MOST_ROWS = 1e7, 8, 2000
FEWEST_ERRORS = 20  # to tell the shape of their distribution
ENOUGH_ERRORS = 10_000  # fifty then lie beyond the last quantile that is kept
LEVELS = 32
# A rough leverage corrects a residual well up to the first of these, and is cut at the second.
HIGH_LEVERAGE, MOST_LEVERAGE = 0.5, 0.9


def calibrate(task: Task, model: LowRankFit, deviates: Array | None) -> Array:
    """Quantiles of the size of a standard normal, over those of the model's errors."""
    deviates = _left_out_deviates(task, model) if deviates is None else deviates
    chances = np.linspace(0, 1 - 1 / max(min(len(deviates) / 4, 200), FEWEST_ERRORS), LEVELS)
    sizes = ndtri(0.5 + chances / 2)
    if len(deviates) < FEWEST_ERRORS:
        return np.array([sizes, sizes * (np.sqrt(np.mean(deviates**2)) if len(deviates) else 1.0)])
    errors = np.quantile(np.abs(deviates), chances, method="weibull")
    return np.array([sizes, errors * (chances > 0)])


def held_out_deviates(split: Split, model: LowRankFit) -> Array | None:
    """The errors of a fit to ``split.train`` on some test entries, in its own spreads."""
    task, columns = split.task, model.offsets.columns
    rows = _sample_rows(split.test.row_counts, model.row_model, task.observed.shape[1])
    table, truth = (
        d.blocks.whole.of_rows(rows).table() - columns for d in (split.train, split.test)
    )
    truth[:, task.grouped | task.constant] = np.nan
    values = truth[np.isnan(table)]
    law = getattr(model, "mixture", None) or FactorGaussian(model.row_model, model.row_model.design)
    deviates = law.deviates(table, np.nan_to_num(values))[values == values]
    return deviates if len(deviates) >= FEWEST_ERRORS else None


def _left_out_deviates(task: Task, model: LowRankFit) -> Array:
    """The same for training entries, each left out of its row, and roughly of its column.

    Where the columns are nearly interpolated, it is the other way round.
    """
    observed, row_model, usable = task.observed, model.row_model, ~(task.grouped | task.constant)
    (height, width), counts = observed.shape, (observed.row_counts, observed.column_counts)
    cells = counts[0].mean()
    rows = _sample_rows(counts[0], row_model, cells, min(ENOUGH_ERRORS / cells, MOST_ROWS))
    part = replace(observed.blocks.whole.of_rows(rows), weights=None)
    part = standardize(part, model.offsets.columns, np.ones(width))
    errors, variances = row_model.left_out(part)
    leverages, kept = _leverages(model, counts[1][part.indices], height), usable[part.indices]
    of_rows = _leverages(model, counts[0][rows], width).mean()
    if kept.any() and leverages.mean() > max(HIGH_LEVERAGE, of_rows):
        columns = _sample_rows(counts[1] * usable, row_model, counts[1].mean())
        part = _columns_as_rows(observed.blocks.whole, model, columns)
        ridges, level = np.full(height, row_model.noise.mean()), np.zeros(model.matrix.rank)
        free_mean = 1.0 if task.centres_columns else np.inf
        errors = RowModel(model.matrix.factors()[0], level, ridges, free_mean).left_out(part)[0]
        leverages, kept = _leverages(model, counts[0][part.indices], width), errors == errors
        variances = variances.mean()
    return (errors / np.sqrt(variances) / (1 - np.minimum(leverages, MOST_LEVERAGE)))[kept]


def _leverages(model: LowRankFit, counts: Array, length: int) -> Array:
    """Of an entry in the ridge regression of its line, which has so many of ``length`` cells."""
    grams = np.outer(counts / length, model.matrix.values)
    return (np.sum(grams / (grams + model.row_model.noise.mean()), axis=1) + 1) / counts


def _columns_as_rows(part: Observations, model: LowRankFit, columns: Array) -> Observations:
    """These columns' entries, without the offsets."""
    part = part.picked(np.flatnonzero(np.isin(part.indices, columns)))
    values = part.values - model.offsets.columns[part.indices] - model.offsets.rows[part.rows]
    places = np.searchsorted(columns, part.indices)
    return Observations.from_triples((len(columns), part.shape[0]), places, part.rows, values)


def _sample_rows(counts: Array, model: RowModel, cells: float, most: float = MOST_ROWS) -> Array:
    """Evenly spaced rows that have entries, as many as is cheap with this many cells in each."""
    rows, rank = np.flatnonzero(counts), len(model.level) + 4
    size = max(min(WORK / ((cells + rank) * rank**2), most), FEWEST_ROWS)
    return rows[:: max(int(np.ceil(len(rows) / size)), 1)]

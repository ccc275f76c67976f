"""Centring and scaling of observed entries."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import EPSILON, Array, read_only
from skrank._data.entries import EntryData, Observations
from skrank._data.units import working_unit

from .sums import SparsePowers, column_sums, row_sums

BY_COLUMN = ("columns", "both")  # the values of `center` that give each column its own offset
SWEEPS = 12  # over the rows and the columns, after which shrunk offsets no longer move


@dataclass(frozen=True, eq=False)
class Offsets:
    """The part ``rows[i] + columns[j]`` of a standardised matrix."""

    rows: Array
    columns: Array
    row_ridge: float = np.inf  # shrinks each row's mean; infinite when rows are not centred

    def mean_square(self, observed: EntryData) -> float:
        """Of what they leave of the entries."""
        if self.rows.any():
            return self.removed_from(observed).mean_square
        summary, columns = observed.summary, self.columns
        removed = columns @ (2 * summary.sums - summary.totals * columns) / observed.total_weight
        return max(observed.mean_square - float(removed), 0.0)

    def removed_from(self, observed: EntryData) -> EntryData:
        if not (self.rows.any() or self.columns.any()):
            return observed  # with all that it has cached
        return observed.map(partial(without_offsets, self.columns), self.rows)


def without_offsets(columns: Array, part: Observations, rows: Array) -> Observations:
    return standardize(part, columns, np.ones(len(columns)), rows)


def standardize(
    observed: Observations, centres: Array, scales: Array, rows: Array | None = None
) -> Observations:
    """The entries ``(X[i, j] − centres[j]) / scales[j] − rows[i]``; no copy if nothing changes."""
    rows = np.zeros(observed.shape[0]) if rows is None else rows
    if not rows.any() and not centres.any() and (scales == 1).all():
        return observed
    lean = observed.values.dtype == np.float32 and len(observed.values) > 2**22
    values = np.empty(len(observed.values), np.float32 if lean else float)
    given = np.asarray(observed.values, values.dtype), centres, scales, rows
    observed.pattern().run(kernels.standardize_entries, 1, lambda: (*map(read_only, given), values))
    return observed.with_values(values)


def column_means(observed: EntryData) -> tuple[Array, Array]:
    """Each column's mean (the overall mean if it is empty) and total weight."""
    sums, totals = observed.summary.sums, observed.summary.totals
    means = np.full(len(sums), sums.sum() / totals.sum())
    return np.divide(sums, totals, out=means, where=totals > 0), totals


class Scaling(NamedTuple):
    """What to `standardize` by. The scales include the working ``unit``."""

    centres: Array
    scales: Array
    unit: float
    constant: Array  # the columns that are empty, or vary by no more than rounding does


def fit_scaling(
    observed: EntryData, means: Array, totals: Array, center: str | None, scale: bool
) -> Scaling:
    centres, scales = np.zeros(len(means)), np.ones(len(means))
    if center is None and not scale:
        unit = working_unit(float(np.abs(value_range(observed)).max()))
        return Scaling(centres, scales * unit, unit, totals == 0)
    ends = observed.summary.lowest, observed.summary.highest
    lowest, highest = np.where(totals > 0, ends, means)
    means = np.clip(means, lowest, highest)  # so that a constant column centres to exactly zero
    sizes = np.maximum(-lowest, highest)
    constant = highest / 2 - lowest / 2 <= _rounding(lowest, highest) * sizes
    if center == "columns" or (center == "both" and scale):
        centres = means
    elif center is not None:
        centres += np.clip(np.average(means, weights=totals), lowest.min(), highest.max())
    if scale:
        scales = _column_scales(observed, means, totals, sizes, constant, center in BY_COLUMN)
    reach = np.maximum(highest - centres, centres - lowest) / scales
    unit = working_unit(float(reach[totals > 0].max()))
    return Scaling(centres, scales * unit, unit, constant)


def _rounding(lowest: Array, highest: Array) -> Array:
    """Each column's relative rounding error: float32's, if its ends are fractions of that type."""
    ends = np.array([lowest, highest])
    with np.errstate(over="ignore"):
        single = (ends.astype(np.float32) == ends).all(axis=0) & (ends != ends.round()).any(axis=0)
    return np.where(single, float(np.finfo(np.float32).eps), 64 * EPSILON)


def fit_offsets(observed: EntryData, center: str | None) -> Offsets:
    """The row and column offsets of standardised entries."""
    if center == "both":
        return _shrunk_offsets(observed)
    columns = column_means(observed)[0] if center == "columns" else np.zeros(observed.shape[1])
    return Offsets(np.zeros(observed.shape[0]), columns)


def value_range(observed: EntryData) -> tuple[float, float]:
    return float(observed.summary.lowest.min()), float(observed.summary.highest.max())


def _shrunk_offsets(observed: EntryData) -> Offsets:
    """The offsets a and b that minimise ``Σ w·(x − aᵢ − bⱼ)² + λ·Σ aᵢ² + μ·Σ (bⱼ − level)²``.

    The two sides are updated in turn. Each ridge is the noise's variance over that of its offsets,
    both estimated along the way from the effective degrees of freedom.
    """
    (height, width), count = observed.shape, observed.count
    powers = observed.blocks.map(partial(SparsePowers, dtype=float))
    row_totals, by_row = observed.row_totals, row_sums(powers, np.ones((width, 1)), 1)[:, 0]
    totals, sums = observed.column_totals, column_sums(powers, np.ones((height, 1)), 1)[:, 0]
    squares = observed.mean_square * observed.total_weight
    rows, columns, level = np.zeros(height), np.zeros(width), 0.0
    row_ridge = ridge = totals.sum() / count
    for sweep in range(SWEEPS):
        left_over = sums - column_sums(powers, rows[:, None])[:, 0]
        if sweep:
            datafit = squares + rows @ (row_totals * rows - 2 * by_row)
            datafit += columns @ (totals * columns - 2 * left_over)
            row_degrees = (row_totals / (row_totals + row_ridge)).sum()
            degrees_of_freedom = (totals / (totals + ridge)).sum()
            noise = datafit / max(count - row_degrees - degrees_of_freedom, 1)
            if noise > 1e-12 * squares / count:
                row_ridge = _ridge(noise, rows, row_degrees, squares / totals.sum())
                ridge = _ridge(noise, columns - level, degrees_of_freedom, squares / totals.sum())
        level = (left_over / (totals + ridge)).sum() / (totals / (totals + ridge)).sum()
        columns = (left_over + ridge * level) / (totals + ridge)
        rows = (by_row - row_sums(powers, columns[:, None])[:, 0]) / (row_totals + row_ridge)
        if sweep < SWEEPS - 1:  # a shift between the two sides is free, and would settle slowly
            shift = rows[row_totals > 0].mean()
            rows, columns, level = rows - shift * (row_totals > 0), columns + shift, level + shift
    return Offsets(rows, columns, float(row_ridge))


def _ridge(noise: float, offsets: Array, degrees_of_freedom: float, variance: float) -> float:
    """Noise over the offsets' variance. One pseudo-observation keeps tiny data from 0 / 0."""
    return noise * (degrees_of_freedom + 1) / (float(offsets @ offsets) + variance / 3)


def _column_scales(
    observed: EntryData, means: Array, totals: Array, sizes: Array, constant: Array, centred: bool
) -> Array:
    squares = observed.summary_about(means, np.where(sizes > 0, sizes, 1)).squares
    deviations = sizes * np.sqrt(squares / np.where(totals > 0, totals, 1))
    varies = ~constant & (deviations > 16 * EPSILON * sizes)
    # A constant column has no spread of its own. What it gets must still scale with the data.
    least = deviations[varies].min() if varies.any() else sizes.max() or 1.0
    stand_ins = np.maximum(least, 1e-8 * sizes) if centred else np.where(sizes > 0, sizes, least)
    return np.where(varies, deviations, stand_ins)

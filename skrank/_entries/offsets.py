"""Centring and scaling of observed entries."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._observations import Observations
from .._run import working_unit
from .._solvers.arrays import EPSILON, Array
from .._solvers.entries import SparseMap

CHUNK = 2**20  # entries handled at once, so that no temporary is as large as the data
BY_COLUMN = ("columns", "both")  # the values of `center` that give each column its own offset


@dataclass(frozen=True, eq=False)
class Offsets:
    """The part ``rows[i] + columns[j]`` of a standardised matrix."""

    rows: Array
    columns: Array
    row_ridge: float = np.inf  # shrinks each row's mean; infinite when rows are not centred

    def removed_from(self, observed: Observations) -> Observations:
        return standardize(observed, self.columns, np.ones(len(self.columns)), self.rows)


def standardize(
    observed: Observations, centres: Array, scales: Array, rows: Array | None = None
) -> Observations:
    """The entries ``(X[i, j] − centres[j]) / scales[j] − rows[i]``; no copy if nothing changes."""
    rows = rows if rows is not None and rows.any() else None
    if rows is None and not centres.any() and (scales == 1).all():
        return observed
    lean = observed.values.dtype == np.float32 and len(observed.values) > 4 * CHUNK
    values = np.empty(len(observed.values), np.float32 if lean else float)
    row_of = None if rows is None else observed.rows
    for part, columns, chunk, _ in _chunks(observed):
        chunk = (chunk - centres[columns]) / scales[columns]
        values[part] = chunk if rows is None or row_of is None else chunk - rows[row_of[part]]
    return observed.with_values(values)


def column_means(observed: Observations) -> tuple[Array, Array]:
    """Each column's mean (the overall mean if it is empty) and total weight."""
    width = observed.shape[1]
    sums, totals = np.zeros((2, width))
    for _, columns, values, weights in _chunks(observed):
        sums += np.bincount(columns, values if weights is None else weights * values, width)
        totals += np.bincount(columns, weights, width)
    means = np.full(width, sums.sum() / totals.sum())
    return np.divide(sums, totals, out=means, where=totals > 0), totals


def fit_scaling(
    observed: Observations, means: Array, totals: Array, center: str | None, scale: bool
) -> tuple[Array, Array, float]:
    """The centres and scales to `standardize` by, and the working unit that the scales include."""
    centres, scales = np.zeros(len(means)), np.ones(len(means))
    if center is None and not scale:
        unit = working_unit(max(-float(observed.values.min()), float(observed.values.max())))
        return centres, scales * unit, unit
    lowest, highest = np.where(totals > 0, [[np.inf], [-np.inf]], means)
    for _, columns, values, _ in _chunks(observed):
        np.minimum.at(lowest, columns, values)
        np.maximum.at(highest, columns, values)
    means = np.clip(means, lowest, highest)  # so that a constant column centres to exactly zero
    if center == "columns" or (center == "both" and scale):
        centres = means
    elif center is not None:
        centres += np.clip(np.average(means, weights=totals), lowest.min(), highest.max())
    if scale:
        sizes = np.maximum(-lowest, highest)
        scales = _column_spreads(observed, means, totals, sizes, center in BY_COLUMN)
    reach = np.maximum(highest - centres, centres - lowest) / scales
    unit = working_unit(float(reach[totals > 0].max()))
    return centres, scales * unit, unit


def fit_offsets(observed: Observations, center: str | None) -> Offsets:
    """The row and column offsets of standardised entries."""
    if center == "both":
        return _shrunk_offsets(observed)
    columns = column_means(observed)[0] if center == "columns" else np.zeros(observed.shape[1])
    return Offsets(np.zeros(observed.shape[0]), columns)


def weighted_power(observed: Observations, power: int) -> SparseMap:
    """The sparse matrix of ``weight · value**power``."""
    entries = observed.weights
    if power:
        values = np.asarray(observed.values, float)
        values = values if power == 1 else values**power
        entries = values if entries is None else entries * values
    return SparseMap(observed.pattern(), np.zeros(0) if entries is None else entries)


def _shrunk_offsets(observed: Observations) -> Offsets:
    """Ridge estimates, with each ridge the ratio of two variances estimated along the way."""
    (height, width), count = observed.shape, len(observed.values)
    weights, values = weighted_power(observed, 0), weighted_power(observed, 1)
    row_totals, row_sums = (m.matmat(np.ones((width, 1)))[:, 0] for m in (weights, values))
    totals, sums = (m.rmatmat(np.ones((height, 1)))[:, 0] for m in (weights, values))
    squares = sum(float(v @ (v if w is None else w * v)) for _, _, v, w in _chunks(observed))
    rows, columns, level = np.zeros(height), np.zeros(width), 0.0
    row_ridge = ridge = totals.sum() / count
    for sweep in range(12):
        left_over = sums - weights.rmatmat(rows[:, None])[:, 0]
        if sweep:
            misfit = squares + rows @ (row_totals * rows - 2 * row_sums)
            misfit += columns @ (totals * columns - 2 * left_over)
            row_freedom = (row_totals / (row_totals + row_ridge)).sum()
            freedom = (totals / (totals + ridge)).sum()
            noise = misfit / max(count - row_freedom - freedom, 1)
            if noise > 1e-12 * squares / count:
                row_ridge = _ridge(noise, rows, row_freedom, squares / totals.sum())
                ridge = _ridge(noise, columns - level, freedom, squares / totals.sum())
        level = (left_over / (totals + ridge)).sum() / (totals / (totals + ridge)).sum()
        columns = (left_over + ridge * level) / (totals + ridge)
        rows = (row_sums - weights.matmat(columns[:, None])[:, 0]) / (row_totals + row_ridge)
        if sweep < 11:  # a shift between the two sides is free, and would otherwise settle slowly
            shift = rows[row_totals > 0].mean()
            rows, columns, level = rows - shift * (row_totals > 0), columns + shift, level + shift
    return Offsets(rows, columns, float(row_ridge))


def _ridge(noise: float, offsets: Array, freedom: float, variance: float) -> float:
    """Noise over the offsets' variance. One made-up offset keeps tiny data from giving 0 / 0."""
    return noise * (freedom + 1) / (float(offsets @ offsets) + variance / 3)


def _column_spreads(
    observed: Observations, means: Array, totals: Array, sizes: Array, centred: bool
) -> Array:
    divisors, squares = np.where(sizes > 0, sizes, 1), np.zeros(len(means))
    for _, columns, values, weights in _chunks(observed):
        terms = ((values - means[columns]) / divisors[columns]) ** 2
        squares += np.bincount(columns, terms if weights is None else weights * terms, len(means))
    spreads = sizes * np.sqrt(squares / np.where(totals > 0, totals, 1))
    varies = spreads > 16 * EPSILON * sizes
    # A constant column has no spread of its own. What it gets must still scale with the data.
    least = spreads[varies].min() if varies.any() else sizes.max() or 1.0
    stand_ins = np.maximum(least, 1e-8 * sizes) if centred else np.where(sizes > 0, sizes, least)
    return np.where(varies, spreads, stand_ins)


def _chunks(observed: Observations) -> Iterator[tuple[slice, Array, Array, Array | None]]:
    """Runs of entries: their place, columns, values in float64, and weights."""
    for start in range(0, len(observed.values), CHUNK):
        part = slice(start, start + CHUNK)
        weights = None if observed.weights is None else observed.weights[part]
        columns = observed.indices[part].astype(np.intp)
        yield part, columns, np.asarray(observed.values[part], float), weights

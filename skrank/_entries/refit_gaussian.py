"""A refit for tables: the rows as draws from one Gaussian, fitted by EM.

Unlike a low-rank matrix it can use weak correlations and exact relations between a few columns.
"""

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData
from skrank._fitting.row_model import RowModel
from skrank._fitting.row_regression import rows_by_length
from skrank._solvers.linalg import lapack

from .model import EntryModel

MAX_STEPS = 30
LEAST_NOISE = 1e-9  # as a share of a column's variance


def suits_gaussian(observed: EntryData) -> bool:
    """Whether a dense table and its covariance cost at most a fixed amount for each entry."""
    (height, width), count = observed.shape, observed.count
    if not 1 < width <= min(2 * height, 500) or count < 0.1 * height * width:
        return False
    return bool(((width - observed.row_counts) ** 3.0).sum() + 10 * width**3 <= 5000 * count)


def refit_gaussian(
    observed: EntryData, start: EntryModel, fit_means: bool, max_rank: int
) -> EntryModel:
    """Start from the table as ``start`` completes it."""
    height, width = observed.shape
    table, entries = np.full(observed.shape, np.nan), observed.blocks.whole
    table[entries.rows, entries.indices] = entries.values
    lowest, highest = np.fmin.reduce(table), np.fmax.reduce(table)
    varies = highest > lowest if fit_means else np.maximum(highest, -lowest) > 0
    columns = np.where(np.isnan(lowest) | (not fit_means), start.offsets.columns, lowest)
    if not varies.any():
        return start
    holes = np.isnan(table[:, varies])
    np.copyto(table, _completed(start), where=np.isnan(table))
    table = np.ascontiguousarray(table[:, varies])
    hole_rows, hole_columns = np.nonzero(holes)
    indptr = np.searchsorted(hole_rows, np.arange(height + 1))
    batches = [(rows, hole_columns[at]) for rows, at in rows_by_length(indptr, table.shape[1])]

    means = np.zeros(table.shape[1])
    unseen, change = np.zeros((len(means),) * 2), np.inf
    unexplained = start.error(observed)
    unique = table.var(axis=0) * min(unexplained / observed.mean_square, 1)
    pairs = height * (1 - holes.mean()) ** 2  # how many rows see two given columns
    for step in range(MAX_STEPS + 1):
        if fit_means:
            shift = table.mean(axis=0)
            table -= shift
            means += shift
        scatter = table.T @ table + unseen
        unique = _unique_variances(scatter, unique, height)
        covariance = _covariance(scatter, unique, height)
        values, vectors = _whitened_spectrum(covariance, unique)
        values, rank = _level_noise(values, pairs, max_rank)
        if step == MAX_STEPS or (step > 1 and change < 2e-3):
            break
        vectors /= np.sqrt(unique)[:, None]
        unseen, change = _fill(table, batches, (vectors / values) @ vectors.T)

    gaps = values[: max(rank - 1, 0)] / values[1:rank]
    for fewer in np.sort(np.argsort(gaps)[-2:]) + 1:
        if factors := _factor_analysis(covariance, unique, fewer, pairs):
            rank, (unique, values, vectors) = int(fewer), factors
            break

    loadings, noise = np.zeros((width, rank)), np.ones(width)
    strengths = np.sqrt(np.maximum(values[:rank] - values[-1], 0))
    loadings[varies] = np.sqrt(unique)[:, None] * vectors[:, :rank] * strengths
    noise[varies], columns[varies] = values[-1] * unique, means
    return EntryModel.folded_in(observed, columns, RowModel(loadings, np.zeros(rank), noise), rank)


def _completed(model: EntryModel) -> Array:
    return model.matrix.dense() + model.offsets.columns + model.offsets.rows[:, None]


def _covariance(scatter: Array, unique: Array, height: int) -> Array:
    """The estimate after adding ``columns + 10`` pseudo-observations of pure noise.

    Their variances are only what other columns cannot explain, so tight relations stay tight.
    """
    pseudo_observations = len(unique) + 10
    return (scatter + np.diag(pseudo_observations * unique)) / (height + pseudo_observations)


def _unique_variances(scatter: Array, unique: Array, height: int) -> Array:
    """The variance of each column given all the others."""
    least = LEAST_NOISE * scatter.diagonal() / height + 1e-200
    covariance = _covariance(scatter, np.maximum(unique, least), height)
    roots = np.sqrt(covariance.diagonal())
    precisions = np.linalg.inv(covariance / roots / roots[:, None]).diagonal()
    return np.maximum(roots**2 / precisions, least)


def _whitened_spectrum(covariance: Array, unique: Array) -> tuple[Array, Array]:
    roots = np.sqrt(unique)
    values, vectors = lapack.eigh(covariance / roots / roots[:, None])
    return np.maximum(values, 1e-14 * values[0]), vectors


def _level_noise(values: Array, pairs: float, max_rank: int) -> tuple[Array, int]:
    """Make equal the last values, where they differ by no more than chance; count the others."""
    rising, tied = values[::-1].copy(), np.arange(1, len(values) + 1)
    levels = np.cumsum(rising) / tied
    deviances = pairs * (tied * np.log(levels) - np.cumsum(np.log(rising)))
    costs = np.where(len(values) - tied <= max_rank, deviances - tied * (tied + 1) / 2, np.inf)
    last = int(np.argmin(costs))
    rising[: last + 1] = levels[last]
    return rising[::-1], len(values) - last - 1


def _factor_analysis(
    covariance: Array, unique: Array, rank: int, pairs: float
) -> tuple[Array, Array, Array] | None:
    """New noise variances and their spectrum, if ``rank`` factors explain the covariance.

    A column's variance given the others overstates its noise, unevenly, which on truly low-rank
    data shows up as many weak factors.
    """
    degrees_of_freedom = ((len(unique) - rank) ** 2 - len(unique) - rank) / 2
    if degrees_of_freedom <= 0:
        return None
    before = np.inf
    for _ in range(20):
        values, vectors = _whitened_spectrum(covariance, unique)
        rest, squares = values[rank:], vectors[:, rank:] ** 2
        deviance = pairs * np.log(rest.mean() / rest).sum()
        if deviance > 0.95 * before:
            break
        used, spectrum, before = unique, (values, vectors), deviance
        unique = unique * (squares @ rest + 1e-12) / (squares.sum(axis=1) + 1e-12)
    if before > 2 * degrees_of_freedom:
        return None
    values, vectors = spectrum
    values[rank:] = values[rank:].mean()
    return used, values, vectors


def _fill(
    table: Array, batches: list[tuple[Array, Array]], precision: Array
) -> tuple[Array, float]:
    """Move the holes to their conditional means, in place.

    Returns the sum of their covariances, and the mean squared move in units of their variance.
    """
    width = len(precision)
    slopes, unseen, change, count = table @ precision, np.zeros(width**2), 0.0, 0
    for rows, columns in batches:
        pairs = columns[:, :, None] * width + columns[:, None]
        holes = rows[:, None] * width + columns
        covariances, slope = np.linalg.inv(precision.take(pairs)), slopes.take(holes)
        moves = np.einsum("nij,nj->ni", covariances, slope)
        table.reshape(-1)[holes] -= moves
        unseen += np.bincount(pairs.reshape(-1), covariances.reshape(-1), width**2)
        change, count = change + float(np.vdot(moves, slope)), count + holes.size
    return unseen.reshape(width, width), change / max(count, 1)

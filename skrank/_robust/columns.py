"""Regression of each column of a table on one basis, which has a row for each of its rows.

On Dask workers no block holds a whole column, so the blocks add up its normal equations.
"""

from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._solvers.datafits.dense import cache_slices, residual_of
from skrank._solvers.methods.subspace import SPARE

from .regression import Regression, alignment, rejections, widened
from .sampling import entries_at

SAMPLED_ROWS = 256


def improve_columns(
    table: Blocks, regression: Regression, start: Array, cutoff: float, thorough: bool
) -> Array:
    """`Regression.improved` for the columns. If ``thorough``, trapped ones start afresh."""
    if table.in_memory:
        columns, limit = regression.improved(table.whole.T, start, cutoff, False), len(start)
    else:  # no more columns may travel than a subspace iteration returns
        columns, limit = _step(table, regression, start, cutoff), len(regression.ridge) + SPARE
    return _restart_columns(table, regression, columns, cutoff, limit) if thorough else columns


def fit_columns(table: Blocks, regression: Regression, kept: Array) -> Array:
    """Least squares on the ``kept`` rows, for which alone the basis has rows."""
    if table.in_memory:
        return regression.weighted(table.whole[kept].T, 1.0)
    basis = np.zeros((len(kept), len(regression.ridge)))
    basis[kept] = regression.basis
    grams, sides = table.sum(_of_observed, basis)
    return _solve(grams, sides, regression.ridge)


def _step(table: Blocks, regression: Regression, start: Array, cutoff: float) -> Array:
    task = partial(_of_inliers, start=start, cutoff=cutoff)
    grams, sides, margins = table.sum(task, regression.basis)
    if (few := margins < len(regression.ridge)).any():  # these columns get a wider cutoff
        cutoffs = _sampled_cutoffs(table, regression.basis, start, cutoff, few)
        task = partial(_of_inliers, start=start[few], cutoff=cutoffs, columns=few)
        grams[few], sides[few], _ = table.sum(task, regression.basis)
    return start + _solve(grams, sides - start * regression.ridge, regression.ridge)


def _restart_columns(
    table: Blocks, regression: Regression, columns: Array, cutoff: float, limit: int
) -> Array:
    """Fetch and refit up to ``limit`` columns that have rejected their signal."""
    task = partial(_rejections, columns=columns, cutoff=cutoff)
    scores = alignment(*table.sum(task, regression.basis))
    worst = np.argsort(-scores)[: min(np.sum(scores > 1), limit)]
    if len(worst):
        fetched = table.stack(partial(np.take, indices=worst, axis=1))
        columns[worst] = regression.without_outliers(fetched.T, cutoff, columns[worst])
    return columns


def _rejections(rows: Array, basis: Array, columns: Array, cutoff: float) -> tuple[Array, Array]:
    coordinates, counts = np.zeros(columns.shape), np.zeros(len(columns))
    for part in cache_slices(slice(0, len(rows)), len(columns)):
        residual = residual_of(rows[part], basis[part] @ columns.T)
        some, count = rejections(residual.T, basis[part], cutoff)
        coordinates, counts = coordinates + some, counts + count
    return coordinates, counts


def _sampled_cutoffs(table: Blocks, basis: Array, start: Array, cutoff: float, few: Array) -> Array:
    """`widened` for these columns, judged on a sample of the rows."""
    height, width = table.shape
    rows = np.sort(np.random.default_rng(0).choice(height, min(height, SAMPLED_ROWS), False))
    sample = entries_at(table, (width * rows[:, None] + np.flatnonzero(few)).ravel())
    sizes = np.abs(sample.reshape(len(rows), -1).T - start[few] @ basis[rows].T)
    return widened(sizes, cutoff, basis.shape[1] * len(rows) // height)


def _of_inliers(
    rows: Array, basis: Array, start: Array, cutoff: Array | float, columns: Array | None = None
) -> tuple[Array, Array, Array]:
    """The normal equations, and by how many each column's inliers outnumber its outliers."""
    residual = (rows if columns is None else rows[:, columns]) - basis @ start.T
    sizes = np.abs(residual)
    inliers = sizes <= cutoff
    margins = inliers.sum(axis=0) - (sizes > cutoff).sum(axis=0)
    return *_of_observed(np.where(inliers, residual, np.nan), basis), margins


def _of_observed(rows: Array, basis: Array) -> tuple[Array, Array]:
    """The upper triangle of each column's Gram matrix, and its right-hand side."""
    first, second = np.triu_indices(basis.shape[1])
    grams, observed = np.zeros((rows.shape[1], len(first))), rows == rows
    for part in cache_slices(slice(0, len(rows)), max(len(first), 1)):
        grams += observed[part].T @ (basis[part, first] * basis[part, second])
    return grams, np.where(observed, rows, 0).T @ basis


def _solve(grams: Array, sides: Array, ridge: Array) -> Array:
    first, second = np.triu_indices(len(ridge))
    systems = np.empty((len(grams), len(ridge), len(ridge)))
    systems[:, first, second] = systems[:, second, first] = grams
    systems += np.diag(ridge + 1e-14)
    return np.linalg.solve(systems, sides[:, :, None])[:, :, 0]

"""Regression of each column of a table on one basis, which has a row for each of its rows.

No block of rows need hold a whole column, so the blocks add up its normal equations.
"""

from functools import partial

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array, read_only
from skrank._backend.blocks import Blocks
from skrank._solvers.datafits.dense import cache_slices

from .regression import Regression


def improve_columns(
    table: Blocks,
    sample: tuple[Array, Array],
    regression: Regression,
    start: Array,
    cutoff: float,
) -> Array:
    """`Regression.improved` for the columns.

    ``sample`` has the numbers and values of some rows, to widen cutoffs that keep too few.
    """
    (numbers, rows), basis, ridge = sample, regression.basis, regression.ridge

    def equations(cutoffs: Array | float) -> tuple[Array, Array, Array]:
        task = partial(_normal_equations, start=start, cutoffs=cutoffs)
        return table.sum(task, basis, work=table.size * len(ridge) ** 2)

    grams, sides, margins = equations(cutoff)
    if (few := margins < len(ridge)).any():
        sizes = np.abs(rows.T - start @ basis[numbers].T, order="C")
        wider = kernels.row_cutoffs(sizes, float(cutoff), len(ridge) * len(rows) // len(basis))
        grams, sides, _ = equations(np.where(few, wider, cutoff))
    return start + _solve(grams, sides - start * ridge, ridge)


def fit_columns(table: Blocks, regression: Regression, kept: Array) -> Array:
    """Least squares on the ``kept`` rows, for which alone the basis has rows."""
    basis = np.zeros((len(kept), len(regression.ridge)))
    basis[kept] = regression.basis
    zeros = np.zeros((table.shape[1], basis.shape[1]))
    task = partial(_normal_equations, start=zeros, cutoffs=np.inf)
    grams, sides, _ = table.sum(task, basis)
    return _solve(grams, sides, regression.ridge)


def _normal_equations(
    rows: Array, basis: Array, start: Array, cutoffs: Array | float
) -> tuple[Array, Array, Array]:
    """For each column's inliers: the upper triangle of their Gram matrix, the right-hand side,
    and by how many they outnumber the outliers.
    """
    margins, limits = np.zeros(len(start)), np.full(len(start), cutoffs)
    first, second = np.triu_indices(basis.shape[1])
    grams, sides = np.zeros((len(start), len(first))), np.zeros(start.shape)
    for part in cache_slices(slice(0, len(rows)), max(len(first), len(start))):
        residual = np.dot(basis[part], start.T)
        inliers = np.empty(residual.shape)
        kernels.keep_inliers(read_only(rows[part]), residual, limits, inliers, margins)
        grams += inliers.T @ (basis[part, first] * basis[part, second])
        sides += residual.T @ basis[part]
    return grams, sides, margins


def _solve(grams: Array, sides: Array, ridge: Array) -> Array:
    first, second = np.triu_indices(len(ridge))
    systems = np.empty((len(grams), len(ridge), len(ridge)))
    systems[:, first, second] = systems[:, second, first] = grams
    systems += np.diag(ridge + 1e-14)
    return np.linalg.solve(systems, sides[:, :, None])[:, :, 0]

"""Ridge regression of each row of a matrix on one basis, with a weight for each of its cells.

`RowRegression` takes rows as a dense table. Sparse rows go in batches of one length, from
`rows_by_length`, to the functions below it.
"""

from collections.abc import Iterator

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array
from skrank._backend.padding import padded
from skrank._backend.threads import map_blocks, split
from skrank._solvers.datafits.dense import cache_slices


class RowRegression:
    """``basis`` has a row for each column of the table, and ``ridge`` a number for each factor."""

    def __init__(self, basis: Array, ridge: Array) -> None:
        self.basis, self.ridge = np.ascontiguousarray(basis), ridge
        self._padded, self._gram = padded(basis), padded(basis.T @ basis)

    def solve(self, weights: Array, sides: Array) -> Array:
        """``(Bᵀ·diag(w)·B + diag(ridge))⁻¹·b`` for each row w and b. It overwrites ``sides``."""
        kernels.solve_weighted(weights, self._padded, self._gram, self.ridge, sides)
        return sides

    def coordinates(self, table: Array, weights: Array | float = 1.0) -> Array:
        """Each row's ridge regression on its cells that are not NaN, with a weight a column."""
        result = np.zeros((len(table), len(self.ridge)))

        def task(part: slice) -> None:
            for rows in cache_slices(part, table.shape[1]):
                cells = np.ascontiguousarray(table[rows], float)
                observed = cells == cells
                sides = np.where(observed, cells, 0.0) * weights @ self.basis
                result[rows] = self.solve(observed * np.asarray(weights, float), sides)

        if result.size:
            map_blocks(task, split(len(table), table.size * len(self.ridge)))
        return result


def rows_by_length(indptr: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Batches of non-empty rows of one length, and the positions of their entries.

    A batch is small enough to stay in cache with ``width`` numbers for each entry.
    """
    counts = np.diff(indptr)
    order = np.argsort(counts, kind="stable")
    lengths, starts = np.unique(counts[order], return_index=True)
    for length, rows in zip(lengths.tolist(), np.split(order, starts[1:]), strict=True):
        size = max(1, 2**18 // max(length * width, length, 1))
        for start in range(0, len(rows) if length else 0, size):
            group = rows[start : start + size]
            yield group, indptr[group, None] + np.arange(length)


def _gram(design: Array) -> Array:
    """``I + D Dᵀ`` for a stack of matrices D."""
    gram = design @ design.swapaxes(1, 2)
    diagonal = np.einsum("nii->ni", gram)
    diagonal *= 1 + 1e-14  # keeps it invertible where the 1 is lost to rounding
    diagonal += 1
    return gram


def ridge_solution(design: Array, targets: Array) -> Array:
    """``(I + DᵀD)⁻¹ Dᵀ·targets`` for a stack of designs D."""
    transposed = design.swapaxes(1, 2)
    if design.shape[1] <= design.shape[2]:
        return transposed @ np.linalg.solve(_gram(design), targets)
    return np.linalg.solve(_gram(transposed), transposed @ targets)


def left_out_residuals(design: Array, targets: Array) -> tuple[Array, Array]:
    """The residuals ``r / (1 − h)`` of ridge regressions that leave one target out, and 1 − h."""
    transposed = design.swapaxes(1, 2)
    if design.shape[1] <= 2 * design.shape[2]:  # here h can be near 1, and 1 − h would cancel
        inverse = np.linalg.inv(_gram(design))
        spare = np.einsum("nii->ni", inverse)
        return inverse @ targets / spare[..., None], spare
    solved = np.linalg.solve(_gram(transposed), transposed)
    spare = np.maximum(1 - np.einsum("nek,nke->ne", design, solved), 1e-14)
    return (targets - design @ (solved @ targets)) / spare[..., None], spare

"""Folding rows into a fitted model, each alone, by ridge regression on its observed entries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks, split
from skrank._data.entries import Observations


class RowModel(NamedTuple):
    """How a centred row arises: ``(loadings + level) @ z + noise``, with z standard normal.

    ``level @ z`` is the row's offset after a refit. The convex fit removes the offset first,
    as the row's mean shrunk by ``row_ridge``.
    """

    loadings: Array  # (columns, factors)
    level: Array  # (factors,)
    noise: Array  # a variance for each column; the penalty, for the convex fit
    row_ridge: float = np.inf

    def fold_in(self, centred: Observations) -> tuple[Array, Array]:
        """Each row's offset and its factors z."""
        offsets = np.zeros(centred.shape[0])
        factors = np.zeros((centred.shape[0], len(self.level)))

        def task(rows: slice) -> None:
            for group, entries in self._groups(centred, rows):
                design, roots, values, shares = self._regression(centred, entries)
                offsets[group] = (shares * values).sum(axis=1)
                targets = roots * (values - offsets[group, None])
                factors[group] = _ridge_solution(design, targets[..., None])[..., 0]

        map_blocks(task, split(len(offsets), len(centred.values) * len(self.level) ** 2))
        return offsets + factors @ self.level, factors

    def left_out_errors(self, centred: Observations) -> Array:
        """Each entry minus its prediction from the other entries of its row."""
        errors = np.empty(len(centred.values))
        for _, entries in self._groups(centred, slice(0, centred.shape[0])):
            design, roots, values, shares = self._regression(centred, entries)
            offsets = ((shares * values).sum(axis=1, keepdims=True) - shares * values) / (
                1 - shares
            )
            # The error is linear in the row, and so in the offset that the other entries give.
            both = _left_out(design, np.stack([roots * values, roots], axis=2))
            errors[entries] = (both[..., 0] - offsets * both[..., 1]) / roots
        return errors

    def _groups(self, centred: Observations, rows: slice) -> Iterator[tuple[Array, Array]]:
        for group, entries in rows_by_length(
            centred.indptr[rows.start : rows.stop + 1], len(self.level)
        ):
            yield group + rows.start, entries

    def _regression(self, centred: Observations, entries: Array) -> tuple[Array, ...]:
        """The whitened design, the whitening, the values, and their shares of the row's mean."""
        columns = centred.indices[entries]
        weights = np.ones(entries.shape) if centred.weights is None else centred.weights[entries]
        roots = np.sqrt(weights / self.noise[columns])
        design = self.loadings[columns]
        design += self.level
        design *= roots[..., None]
        shares = weights / (weights.sum(axis=1, keepdims=True) + self.row_ridge)
        return design, roots, centred.values[entries], shares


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


def _ridge_solution(design: Array, targets: Array) -> Array:
    transposed = design.swapaxes(1, 2)
    if design.shape[1] <= design.shape[2]:
        return transposed @ np.linalg.solve(_gram(design), targets)
    return np.linalg.solve(_gram(transposed), transposed @ targets)


def _left_out(design: Array, targets: Array) -> Array:
    """The residuals ``r / (1 − h)`` of ridge regressions that each leave one target out."""
    transposed = design.swapaxes(1, 2)
    if design.shape[1] <= 2 * design.shape[2]:  # here h can be near 1, and 1 − h would cancel
        inverse = np.linalg.inv(_gram(design))
        return inverse @ targets / np.einsum("nii->ni", inverse)[..., None]
    solved = np.linalg.solve(_gram(transposed), transposed)
    leverages = np.einsum("nek,nke->ne", design, solved)[..., None]
    return (targets - design @ (solved @ targets)) / np.maximum(1 - leverages, 1e-14)

"""Folding rows into a fitted model, each alone, by ridge regression on its observed entries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks, split
from skrank._data.entries import Observations

from .row_regression import left_out_residuals, ridge_solution, rows_by_length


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
                factors[group] = ridge_solution(design, targets[..., None])[..., 0]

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
            both = left_out_residuals(design, np.stack([roots * values, roots], axis=2))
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

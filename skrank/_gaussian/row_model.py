"""Folding rows into a fitted model, each alone, by ridge regression on its observed entries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import NO_VALUES, Array
from skrank._backend.threads import map_blocks, split
from skrank._data.entries import Observations
from skrank._solvers.datafits.entries import DENSE_SHARE, MANY_ENTRIES

from .row_regression import RowRegression, left_out_residuals, ridge_solution, rows_by_length

MOST_PRECISION = 1e7  # of a full row, over its prior's: rounding grows with it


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

        if self._suits_table(centred):
            factors = self._fold_in_table(centred)
            return factors @ self.level, factors

        def task(rows: slice) -> None:
            for group, entries in self._groups(centred, rows):
                design, roots, values, shares = self._regression(centred, entries)
                offsets[group] = (shares * values).sum(axis=1)
                targets = roots * (values - offsets[group, None])
                factors[group] = ridge_solution(design, targets[..., None])[..., 0]

        map_blocks(task, split(len(offsets), len(centred.values) * len(self.level) ** 2))
        return offsets + factors @ self.level, factors

    def _suits_table(self, centred: Observations) -> bool:
        """Whether `RowRegression` is quicker, and accurate: it takes the holes out of a total."""
        cells = centred.shape[0] * centred.shape[1]
        if len(centred.values) < max(DENSE_SHARE * cells, MANY_ENTRIES) or not len(self.level):
            return False
        precision = np.sum((self.loadings + self.level) ** 2 / self.noise[:, None])
        return centred.weights is None and self.row_ridge == np.inf and precision < MOST_PRECISION

    def _fold_in_table(self, centred: Observations) -> Array:
        basis = (self.loadings + self.level) / np.sqrt(self.noise[:, None])
        regression, scaled = (
            RowRegression(basis, np.ones(len(self.level))),
            basis / np.sqrt(self.noise[:, None]),
        )

        def task(start: int) -> Array:
            part = centred.of_rows(slice(start, start + step))
            pattern = part.pattern()
            return regression.solve(pattern.dense(NO_VALUES), pattern.dense(part.values) @ scaled)

        step = 2**16 // centred.shape[1] + 8
        return np.vstack(map_blocks(task, range(0, centred.shape[0], step)))

    @property
    def design(self) -> Array:
        """All the loadings. A shrunk row mean acts as one more factor, the same in each column."""
        if self.row_ridge == np.inf:
            return self.loadings + self.level
        constant = np.full(len(self.noise), np.sqrt(self.noise.mean() / self.row_ridge))
        return np.column_stack([self.loadings + self.level, constant])

    def variances(self, centred: Observations) -> Array:
        """A table of each cell's variance, given its row's entries, were it measured anew."""
        design = self.design
        variances = np.tile(self.noise + np.sum(design**2, axis=1), (centred.shape[0], 1))
        whitened, size = design / np.sqrt(self.noise[:, None]), design.shape[1]
        for group, entries in rows_by_length(centred.indptr, size):
            # The root of the precision, by QR: squaring would lose the prior where noise is tiny.
            prior = np.broadcast_to(np.eye(size), (len(group), size, size))
            stacked = np.concatenate([whitened[centred.indices[entries]], prior], axis=1)
            roots = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
            step = 2**18 // (design.size + 1) + 1
            for start in range(0, len(group), step):
                spread = design @ roots[start : start + step]
                variances[group[start : start + step]] = self.noise + np.sum(spread**2, axis=2)
        return variances

    def left_out_errors(self, centred: Observations) -> Array:
        """Each entry minus its prediction from the other entries of its row."""
        return self.left_out(centred)[0]

    def left_out(self, centred: Observations) -> tuple[Array, Array]:
        """Those errors, and their variances under the model."""
        errors, variances = np.empty((2, len(centred.values)))
        for _, entries in self._groups(centred, slice(0, centred.shape[0])):
            design, roots, values, shares = self._regression(centred, entries)
            offsets = ((shares * values).sum(axis=1, keepdims=True) - shares * values) / (
                1 - shares
            )
            # The error is linear in the row, and so in the offset that the other entries give.
            both, spare = left_out_residuals(design, np.stack([roots * values, roots], axis=2))
            errors[entries] = (both[..., 0] - offsets * both[..., 1]) / roots
            variances[entries] = 1 / (spare * (1 - shares) * roots**2)
        return errors, variances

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

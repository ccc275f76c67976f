"""The distribution of a table's holes given the other cells of their rows, under a Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from skrank._backend import kernels
from skrank._backend.arrays import Array

from .row_regression import rows_by_length

BATCH_NUMBERS = 2**19  # in the covariances of the rows that are handled at once


class Conditional(NamedTuple):
    """The holes are listed row by row."""

    moves: Array  # what to take off each hole to reach its mean
    covariances: Array  # each row's, as a packed lower triangle
    distances: Array  # the squared Mahalanobis distance of each row's observed cells
    log_determinants: Array  # of the precision among each row's holes
    deviations: Array  # of the rows from the mean, with each hole at its own


class Holes:
    def __init__(self, missing: Array) -> None:
        self.shape, self.cells = missing.shape, np.flatnonzero(missing)
        self.rows, self.columns = np.divmod(self.cells, self.shape[1])
        counts = np.bincount(self.rows, minlength=len(missing))
        self._order = np.argsort(counts, kind="stable")
        self._indptr = np.append(0, counts.cumsum())
        self._starts = np.append(0, np.cumsum(counts * (counts + 1) // 2))

    @classmethod
    def batches(cls, missing: Array, copies: int = 1) -> list[tuple[slice, "Holes"]]:
        """Runs of rows and their holes, short enough to keep ``copies`` results for each."""
        size = np.mean(np.count_nonzero(missing, axis=1) ** 2) / 2 + missing.shape[1]
        height = int(BATCH_NUMBERS / size / copies**0.5) + 1
        runs = (slice(start, start + height) for start in range(0, len(missing), height))
        return [(rows, cls(missing[rows])) for rows in runs]

    def condition(self, table: Array, mean: Array, precision: Array) -> Conditional:
        """``table`` may hold any finite numbers in its holes."""
        deviations = np.subtract(table, mean, order="C")
        slopes, height = deviations @ precision, len(table)
        moves, covariances = np.empty(len(self.cells)), np.empty(self._starts[-1])
        logarithms, layout = np.empty(height), (self._order, self._indptr, self.columns)
        space = kernels.workspace(int(np.diff(self._indptr).max()))
        kernels.condition_holes(
            *layout, precision, slopes, moves, covariances, self._starts, logarithms, space
        )
        deviations.reshape(-1)[self.cells] -= moves
        distances = np.einsum("ij,ij->i", slopes, deviations)
        return Conditional(moves, covariances, distances, logarithms, deviations)

    def total(self, covariances: Array, weights: Array) -> Array:
        """The weighted sum of the rows' covariances, each in its place among all the columns."""
        total = np.zeros((self.shape[1],) * 2)
        kernels.add_covariances(self._indptr, self.columns, covariances, weights, total)
        return total + np.tril(total, -1).T

    def variances(self, covariances: Array) -> Array:
        place = np.arange(len(self.cells)) - self._indptr[self.rows]
        return covariances[self._starts[self.rows] + place * (place + 3) // 2]

    def marginal_precisions(self, precision: Array) -> Array:
        """For each observed cell, one over its variance given the other observed cells of its row.

        With the holes h, that is the diagonal of ``P − P[:, h]·P[h, h]⁻¹·P[h, :]``.
        """
        found = np.tile(precision.diagonal(), (self.shape[0], 1))
        for rows, cells in rows_by_length(self._indptr, self.shape[1]):
            at = self.columns[cells]
            solved = np.linalg.inv(precision[at[:, :, None], at[:, None]]) @ precision[at]
            found[rows] -= np.einsum("rhj,rhj->rj", precision[at], solved)
        return np.maximum(found, 1e-14 * precision.diagonal())


def precision_of(covariance: Array) -> Array:
    """By Cholesky's method, since an exact relation leaves it nearly singular."""
    root = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
    return root.T @ root

"""The observed entries of a matrix, row by row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ._solvers.arrays import Array
from ._solvers.entries import Entries
from ._solvers.losses import Squared
from ._solvers.misfit import ArrayMisfit


@dataclass(frozen=True, eq=False)
class Observations:
    """A CSR layout with sorted columns, in which zeros count and a position may repeat.

    The arrays may be the caller's own, in the caller's dtype: never write to them.
    """

    shape: tuple[int, int]
    indptr: Array
    indices: Array
    values: Array
    weights: Array | None = None

    @classmethod
    def from_table(cls, table: Array) -> Observations:
        seen = table == table
        columns = np.broadcast_to(np.arange(table.shape[1], dtype=np.int32), table.shape)
        shape = table.shape[0], table.shape[1]
        return cls(shape, _offsets(seen.sum(axis=1)), columns[seen], table[seen])

    @classmethod
    def from_triples(
        cls,
        shape: tuple[int, int],
        rows: Array,
        columns: Array,
        values: Array,
        weights: Array | None = None,
    ) -> Observations:
        order = np.argsort(rows.astype(np.int64) * shape[1] + columns, kind="stable")
        indptr = _offsets(np.bincount(rows, minlength=shape[0]))
        indices = columns.astype(np.int32, copy=False)[order]
        return cls(
            shape, indptr, indices, values[order], None if weights is None else weights[order]
        )

    @property
    def row_counts(self) -> Array:
        return np.diff(self.indptr)

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), self.row_counts)

    def with_values(self, values: Array) -> Observations:
        return replace(self, values=values)

    def subset(self, kept: Array) -> Observations:
        """The entries where the boolean ``kept`` is true."""
        indptr = self.indptr - np.searchsorted(np.flatnonzero(~kept), self.indptr)
        weights = None if self.weights is None else self.weights[kept]
        return Observations(self.shape, indptr, self.indices[kept], self.values[kept], weights)

    def pattern(self) -> Entries:
        return Entries(self.shape, self.indptr, self.indices)

    def misfit(self) -> ArrayMisfit:
        """The squared error of a matrix on these entries."""
        values = self.values if self.values.dtype == np.float32 else np.asarray(self.values, float)
        return ArrayMisfit(self.pattern(), Squared(self.weights), values)


def _offsets(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)])

"""The observed entries of a matrix, row by row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._solvers.datafits.base import ArrayDatafit, Datafit
from skrank._solvers.datafits.entries import SampledEntries
from skrank._solvers.terms.losses import Squared

CHUNK = 2**20  # entries handled at once, so that no temporary is as large as the data


class EntryData(ABC):
    """Observed entries, in one part or in several that each hold whole rows.

    A ``function`` is called with a part, as `Observations`, and with that part's rows of each array
    in ``by_row``. Code written that way runs in memory and on Dask workers alike.
    """

    shape: tuple[int, int]

    @abstractmethod
    def apply(self, function: Callable[..., Observations], *by_row: Array) -> Self:
        """The entries that ``function`` makes of each part."""

    @abstractmethod
    def gather(self, function: Callable[..., Any], *by_row: Array) -> list[Any]:
        """The result of each part, in the order of the rows."""

    @abstractmethod
    def total(self, function: Callable[..., Any], *by_row: Array) -> Any:
        """The sum of the parts' results; of tuples, item by item."""

    @abstractmethod
    def picked(self, positions: Array) -> Self:
        """The entries at these sorted positions, counted row by row."""

    @abstractmethod
    def without(self, positions: Array) -> Self:
        """The entries that `picked` leaves."""

    @abstractmethod
    def datafit(self) -> Datafit:
        """The squared error of a matrix on these entries."""

    @cached
    def row_counts(self) -> Array:
        return np.concatenate(self.gather(lambda part: np.diff(part.indptr)))

    @cached
    def column_counts(self) -> Array:
        return self.total(_count_columns)

    @property
    def count(self) -> int:
        return int(self.row_counts.sum())

    @cached
    def total_weight(self) -> float:
        return float(self.total(lambda p: len(p.values) if p.weights is None else p.weights.sum()))

    @cached
    def mean_square(self) -> float:
        return self.total(lambda part: part.sum_squares(part.values)) / self.total_weight


@dataclass(frozen=True, eq=False)
class Observations(EntryData):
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
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), self.row_counts)

    def with_values(self, values: Array) -> Observations:
        return replace(self, values=values)

    def apply(self, function: Callable[..., Any], *by_row: Array) -> Self:
        return function(self, *by_row)

    def gather(self, function: Callable[..., Any], *by_row: Array) -> list[Any]:
        return [function(self, *by_row)]

    def total(self, function: Callable[..., Any], *by_row: Array) -> Any:
        return function(self, *by_row)

    def picked(self, positions: Array) -> Self:
        return self._select(positions, np.searchsorted(positions, self.indptr))

    def without(self, positions: Array) -> Self:
        kept = np.ones(len(self.values), bool)
        kept[positions] = False
        return self._select(kept, self.indptr - np.searchsorted(positions, self.indptr))

    def _select(self, chosen: Array, indptr: Array) -> Self:
        weights = None if self.weights is None else self.weights[chosen]
        return type(self)(self.shape, indptr, self.indices[chosen], self.values[chosen], weights)

    def chunks(self, within: slice = slice(None)) -> Iterator[tuple[slice, Array, Array, Any]]:
        """Runs of entries: their place, columns, values in float64, and weights or None."""
        first, last, _ = within.indices(len(self.values))
        for start in range(first, last, CHUNK):
            run = slice(start, min(start + CHUNK, last))
            weights = None if self.weights is None else self.weights[run]
            columns = self.indices[run].astype(np.intp)
            yield run, columns, np.asarray(self.values[run], float), weights

    def sum_squares(self, numbers: Array) -> float:
        """The weighted sum of the squares of one number for each entry."""
        if self.weights is None:
            return float(np.einsum("e,e->", numbers, numbers, dtype=float))
        return float(np.einsum("e,e,e->", numbers, numbers, self.weights, dtype=float))

    def __sizeof__(self) -> int:
        """Tells Dask's scheduler that a block is costly to move."""
        return self.indices.nbytes + self.values.nbytes

    def pattern(self) -> SampledEntries:
        return SampledEntries(self.shape, self.indptr, self.indices)

    def datafit(self) -> ArrayDatafit:
        values = self.values if self.values.dtype == np.float32 else np.asarray(self.values, float)
        return ArrayDatafit(self.pattern(), Squared(self.weights), values)


def _count_columns(part: Observations) -> Array:
    counts = np.zeros(part.shape[1], int)
    np.add.at(counts, part.indices, 1)  # bincount would copy the indices
    return counts


def _offsets(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)])

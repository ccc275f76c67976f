"""The observed entries of a matrix, row by row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import NO_VALUES, Array, read_only
from skrank._backend.blocks import Blocks
from skrank._backend.caching import cached, derived
from skrank._backend.threads import map_blocks, split
from skrank._solvers.datafits.base import ArrayDatafit, Datafit
from skrank._solvers.datafits.entries import MANY_ENTRIES, SampledEntries
from skrank._solvers.datafits.masked import MaskedSquares, MaskedTable
from skrank._solvers.datafits.partitioned import StackedRemoteDatafit
from skrank._solvers.terms.losses import Squared


class ColumnSummary(NamedTuple):
    """Each array has a number for each column. An empty column's ends are infinite."""

    counts: Array
    totals: Array  # of the weights
    sums: Array  # weighted, as the squares are
    squares: Array
    lowest: Array
    highest: Array

    @classmethod
    def merged(cls, *parts: Array | ColumnSummary) -> ColumnSummary:
        if len(parts) == 1:
            return cls._make(parts[0])
        each = np.array(parts)
        return cls._make([*each[:, :4].sum(axis=0), each[:, 4].min(axis=0), each[:, 5].max(axis=0)])


@dataclass(frozen=True, eq=False)
class EntryData:
    """The observed entries of a whole matrix, as `Blocks` of `Observations`, and their totals."""

    blocks: Blocks

    @classmethod
    def of(cls, observed: Observations) -> EntryData:
        return cls(Blocks.of(observed))

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks.shape

    def map(self, function: Callable[..., Observations], *each: Any) -> EntryData:
        """See `Blocks.map`."""
        return EntryData(self.blocks.map(function, *each))

    def picked(self, positions: Array) -> EntryData:
        """The entries at these sorted positions, counted row by row."""
        return self.map(Observations.picked, self._within_blocks(positions))

    def without(self, positions: Array) -> EntryData:
        """The entries that `picked` leaves."""
        return self.map(Observations.without, self._within_blocks(positions))

    def _within_blocks(self, positions: Array) -> list[Array]:
        starts = self.row_counts.cumsum()[np.cumsum(self.blocks.heights)[:-1] - 1]
        shares = np.split(positions, np.searchsorted(positions, starts))
        return [share - start for share, start in zip(shares, [0, *starts], strict=True)]

    def datafit(self) -> Datafit:
        """The squared error of a matrix on these entries."""
        parts = self.blocks.map(Observations.datafit)
        return parts.whole if parts.in_memory else StackedRemoteDatafit(parts)

    @cached
    def row_counts(self) -> Array:
        return self.blocks.stack(lambda part: np.diff(part.indptr))

    @cached
    def column_counts(self) -> Array:
        return self.summary.counts.astype(int)

    @cached
    def summary(self) -> ColumnSummary:
        return self.blocks.sum(lambda part: part.summary, combine=ColumnSummary.merged)

    def summary_about(self, centres: Array | float, divisors: Array | float) -> ColumnSummary:
        """Of the entries ``(X − centres) / divisors``, by column."""
        task = partial(Observations.summary_about, centres=centres, divisors=divisors)
        return self.blocks.sum(task, combine=ColumnSummary.merged)

    @cached
    def row_totals(self) -> Array:
        """The weight of each row's entries."""
        return self.blocks.stack(_weigh_rows) if self.weighted else self.row_counts

    @cached
    def column_totals(self) -> Array:
        return self.summary.totals if self.weighted else self.column_counts

    @cached
    def weighted(self) -> bool:
        return any(self.blocks.gather(lambda part: part.weights is not None))

    @cached
    def count(self) -> int:
        return int(self.row_counts.sum())

    @property
    def noise_norm(self) -> float:
        """The spectral norm of unit noise on as many entries, if they were spread evenly."""
        return sum((self.count / side) ** 0.5 for side in self.shape)

    @cached
    def total_weight(self) -> float:
        return float(self.summary.totals.sum() if self.weighted else self.count)

    @cached
    def mean_square(self) -> float:
        return float(self.summary.squares.sum()) / self.total_weight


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
        table = read_only(_in_floats(table))
        (height, width), count = table.shape, np.count_nonzero(table == table)
        indptr, indices = np.zeros(height + 1, np.int64), np.empty(count + 1, np.int32)
        values = np.empty(count + 1, table.dtype)
        kernels.compress(table, indptr, indices, values)
        return cls((height, width), indptr, indices[:count], values[:count])

    @classmethod
    def from_triples(
        cls,
        shape: tuple[int, int],
        rows: Array,
        columns: Array,
        values: Array,
        weights: Array | None = None,
    ) -> Observations:
        indptr = _offsets(np.bincount(rows, minlength=shape[0]))
        order = np.arange(len(rows))
        for keys, size in ((columns, shape[1]), (rows, shape[0])):
            order = kernels.counting_sort(read_only(keys.astype(np.int32, copy=False)), size, order)
        indices = columns.astype(np.int32, copy=False)[order]
        return cls(
            shape, indptr, indices, values[order], None if weights is None else weights[order]
        )

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.indptr))

    def write(self, table: Array) -> None:
        """Put the values at their positions in a float64 table."""
        self.pattern().write(self.values, table)

    def table(self) -> Array:
        """The values, with NaN in the holes. No position may repeat."""
        table = np.full(self.shape, np.nan)
        self.write(table)
        return table

    @cached
    def seen(self) -> Array:
        """A mask of the cells that have an entry."""
        dtype = bool if len(self.values) >= MANY_ENTRIES else float  # which is compiled anyway
        return self.pattern().dense(NO_VALUES, dtype).astype(bool, copy=False)

    def masked(self, dtype: Any = float) -> MaskedTable:
        """The dense form. No position may repeat."""
        dense = partial(self.pattern().dense, dtype=dtype)
        if self.weights is not None:
            return MaskedTable(dense(self.weights), dense(self.weights * self.values), True)
        if dtype is not float:
            return MaskedTable(self.seen.astype(dtype), dense(self.values))
        return derived(self, "masked", None, lambda: MaskedTable(self.seen, dense(self.values)))

    @cached
    def summary(self) -> ColumnSummary:
        return self.summary_about(0.0, 1.0)

    def summary_about(self, centres: Array | float, divisors: Array | float) -> ColumnSummary:
        """Of the entries ``(X − centres) / divisors``, by column."""
        weights = NO_VALUES if self.weights is None else self.weights
        arrays = self.pattern().indices, read_only(_in_floats(self.values)), read_only(weights)

        def task(share: slice) -> Array:
            out = np.zeros((self.shape[1], 8))
            out[:, 4], out[:, 5], out[:, 6], out[:, 7] = np.inf, -np.inf, centres, divisors
            kernels.summarize_columns(*(array[share] for array in arrays), out)
            return out.T[:6].copy()

        return ColumnSummary.merged(
            *map_blocks(task, split(len(self.values), 4 * len(self.values)))
        )

    def of_rows(self, rows: Array | slice) -> Observations:
        """The matrix of these rows alone. A slice shares the arrays."""
        firsts, counts = self.indptr[:-1][rows], self.indptr[1:][rows] - self.indptr[:-1][rows]
        indptr = _offsets(counts)
        positions: Array | slice = slice(firsts[0], firsts[0] + indptr[-1])
        if not isinstance(rows, slice):
            positions = np.arange(indptr[-1]) + np.repeat(firsts - indptr[:-1], counts)
        return replace(self._select(positions, indptr), shape=(len(counts), self.shape[1]))

    def with_values(self, values: Array) -> Observations:
        return replace(self, values=values)

    def picked(self, positions: Array) -> Self:
        return self._select(positions, np.searchsorted(positions, self.indptr))

    def without(self, positions: Array) -> Self:
        kept = np.ones(len(self.values), bool)
        kept[positions] = False
        return self._select(kept, self.indptr - np.searchsorted(positions, self.indptr))

    def _select(self, chosen: Array | slice, indptr: Array) -> Self:
        weights = None if self.weights is None else self.weights[chosen]
        return type(self)(self.shape, indptr, self.indices[chosen], self.values[chosen], weights)

    def __sizeof__(self) -> int:
        """Tells Dask's scheduler that a block is costly to move."""
        return self.indices.nbytes + self.values.nbytes

    def pattern(self) -> SampledEntries:
        return SampledEntries(self.shape, self.indptr, self.indices)

    def datafit(self) -> ArrayDatafit:
        parts = self.pattern(), Squared(self.weights), _in_floats(self.values)
        plain = self.weights is None and parts[0].is_dense
        if plain and np.count_nonzero(self.seen) == len(self.values):  # no position repeats
            return MaskedSquares(*parts, self.masked())
        return ArrayDatafit(*parts)


def _in_floats(values: Array) -> Array:
    return values if values.dtype == np.float32 else np.asarray(values, float)


def _weigh_rows(part: Observations) -> Array:
    return np.bincount(part.rows, part.weights, part.shape[0])


def _offsets(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)])


def merge_repeats(observed: Observations) -> tuple[Observations, Array, Array]:
    """One weighted mean for each position.

    Also returns the columns of the entries that this moved, and by how much, times the root of
    their weight: the squares add up to the part of the loss that no matrix can remove.
    """
    first = np.ones(len(observed.values) + 1, bool)
    np.not_equal(observed.indices[1:], observed.indices[:-1], out=first[1:-1])
    first[observed.indptr] = True
    if first.all():
        return observed, np.zeros(0, int), np.zeros(0)
    starts = np.flatnonzero(first)
    indptr, counts, starts = np.searchsorted(starts, observed.indptr), np.diff(starts), starts[:-1]
    values = np.asarray(observed.values, float)
    weights = np.ones(len(values)) if observed.weights is None else observed.weights
    totals = np.add.reduceat(weights, starts)
    moves = values - np.repeat(values[starts], counts)  # equal repeats keep their exact value
    shifts = np.add.reduceat(weights * moves, starts) / totals
    moves -= np.repeat(shifts, counts)
    moved, means = moves != 0, values[starts] + shifts
    merged = Observations(observed.shape, indptr, observed.indices[starts], means, totals)
    return merged, observed.indices[moved], (np.sqrt(weights) * moves)[moved]

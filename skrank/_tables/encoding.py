"""How the columns of a table become the columns of a matrix of numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._backend.memory import require_memory
from skrank._data.frames import Column
from skrank._data.tables import NO_COMPLEX, infinity_error, read_numbers

from .centroids import Centroids


@dataclass(frozen=True, eq=False)
class Encoding:
    """A number stays one column, an ordered category becomes its rank, and any other one-hot.

    Ids, and the columns that pass through, are left out. Columns are given by their positions.
    """

    width: int
    levels: dict[int, Array] = field(default_factory=dict)  # of the categories
    ordered: list[int] = field(default_factory=list)
    ids: dict[int, Array] = field(default_factory=dict)  # of the columns that name groups
    passed: list[int] = field(default_factory=list)  # dates, unique keys and free text
    centroids: dict[int, Centroids] = field(default_factory=dict)  # of ids with a category dtype

    @cached
    def starts(self) -> Array:
        """Where each column begins among the encoded ones, and where the last one ends."""
        sizes = self.numeric.astype(int)
        for j, levels in self.levels.items():
            sizes[j] = len(levels) if self.is_one_hot(j) else 1
        return np.append(0, np.cumsum(sizes))

    @cached
    def sources(self) -> Array:
        """The source column of each encoded one."""
        return np.repeat(np.arange(self.width), np.diff(self.starts))

    @cached
    def numeric(self) -> Array:
        """A mask of the source columns that hold numbers."""
        return ~np.isin(np.arange(self.width), [*self.levels, *self.ids, *self.passed])

    @property
    def ranked(self) -> list[int]:
        """The encoded columns that hold ranks."""
        return [int(self.starts[j]) for j in self.ordered if not self.is_one_hot(j)]

    @cached
    def categories(self) -> list[Array | None]:
        """For each column, the levels that can fill it, or None."""
        known = self.levels | {j: self.ids[j] for j in self.centroids}
        return [known.get(j) for j in range(self.width)]

    def is_one_hot(self, j: int) -> bool:
        return j not in self.ordered or len(self.levels[j]) == 2

    def span(self, j: int) -> slice:
        return slice(self.starts[j], self.starts[j + 1])

    def encode(self, columns: list[Column], codes: dict[int, Array]) -> Array:
        """The matrix, with NaN in the holes, and where a level is unknown."""
        shape = len(columns[0].values), len(self.sources)
        require_memory(
            8.0 * shape[0] * shape[1],
            f"Encoding the categories as {shape[1]:,} columns",
            "Merge rare levels, or leave out the columns that have many.",
        )
        table: Array = np.empty(shape)
        for j in np.flatnonzero(self.numeric).tolist():
            table[:, self.starts[j]] = _finite_numbers(columns[j])
        for j, levels in self.levels.items():
            own, block = codes[j][:, None], table[:, self.span(j)]
            block[:] = own == np.arange(len(levels)) if self.is_one_hot(j) else own
            block[codes[j] < 0] = np.nan
        return table

    def decode(self, j: int, scores: Array) -> Array:
        """The numbers or levels that a model's values in the encoded columns of ``j`` stand for."""
        if j not in self.levels:
            return scores[:, 0]
        if self.is_one_hot(j):
            return self.levels[j][scores.argmax(axis=1)]
        return self.levels[j].take(np.rint(scores[:, 0]).astype(int), mode="clip")

    def numbers(self, encoded: Array) -> Array:
        """The source table's numeric columns, and NaN in the others."""
        if self.numeric.all():
            return encoded
        return np.where(self.numeric, encoded.take(self.starts[:-1], 1, mode="clip"), np.nan)


class Completed(NamedTuple):
    """A table of numbers, and by position the other columns that replace some of them."""

    numbers: Array
    categories: dict[int, Array]


def _finite_numbers(column: Column) -> Array:
    numbers = read_numbers(column.values, f"Column {column.label}")
    if np.iscomplexobj(numbers):
        raise ValueError(NO_COMPLEX)
    if np.isinf(numbers).any():
        raise infinity_error(column.label)
    return numbers

"""Tables with categorical columns, as numbers and back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._backend.memory import require_memory
from skrank._data.frames import Column
from skrank._data.tables import NO_COMPLEX, read_numbers


@dataclass(frozen=True, eq=False)
class Encoding:
    """A number stays one column, an ordered category becomes its rank, and any other one-hot."""

    width: int
    levels: dict[int, Array]  # of the categorical columns, by position
    ordered: list[int]

    @cached
    def starts(self) -> Array:
        """Where each column begins among the encoded ones, and where the last one ends."""
        sizes = np.ones(self.width, int)
        for j, levels in self.levels.items():
            sizes[j] = len(levels) if self.is_one_hot(j) else 1
        return np.append(0, np.cumsum(sizes))

    @cached
    def groups(self) -> Array:
        """The source column of each encoded one."""
        return np.repeat(np.arange(self.width), np.diff(self.starts))

    @cached
    def numeric(self) -> Array:
        """A mask of the source columns that are not categorical."""
        return ~np.isin(np.arange(self.width), list(self.levels))

    @property
    def ranked(self) -> list[int]:
        """The encoded columns that hold ranks."""
        return [int(self.starts[j]) for j in self.ordered if not self.is_one_hot(j)]

    def is_one_hot(self, j: int) -> bool:
        return j not in self.ordered or len(self.levels[j]) == 2

    def span(self, j: int) -> slice:
        return slice(self.starts[j], self.starts[j + 1])

    def encode(self, columns: list[Column]) -> Array:
        """The numeric table, with NaN in the holes, and where a level is unknown."""
        shape = len(columns[0].values), len(self.groups)
        require_memory(
            8.0 * shape[0] * shape[1],
            f"Encoding the categories as {shape[1]:,} columns",
            "Merge rare levels, or leave out the columns that have many.",
        )
        table = np.empty(shape)
        for j, column in enumerate(columns):
            if j in self.levels:
                codes = _codes(column, self.levels[j])[:, None]
                values = codes == np.arange(len(self.levels[j])) if self.is_one_hot(j) else codes
                table[:, self.span(j)] = np.where(codes < 0, np.nan, values)
            else:
                table[:, self.starts[j]] = _finite_numbers(column)
        return table

    def decode(self, filled: Array, columns: list[Column]) -> "Completed":
        """The source table, from a filled encoded one. Observed categories stay as they are."""
        categories = {}
        for j, levels in self.levels.items():
            holes, values = columns[j].missing, columns[j].values
            scores = filled[holes, self.span(j)]
            if self.is_one_hot(j):
                codes = scores.argmax(axis=1)
            else:
                codes = np.clip(np.rint(scores[:, 0]), 0, len(levels) - 1).astype(int)
            categories[j] = values.astype(levels.dtype)
            categories[j][holes] = levels[codes]
        return Completed(self.numbers(filled), categories)

    def numbers(self, encoded: Array) -> Array:
        """The source table's numeric columns, and NaN in the others."""
        if not self.levels:
            return encoded
        return np.where(self.numeric, encoded[:, self.starts[:-1]], np.nan)


class Completed(NamedTuple):
    """A table of numbers, and by position the categorical columns that replace some of them."""

    numbers: Array
    categories: dict[int, Array]


def _codes(column: Column, levels: Array) -> Array:
    """Each cell's position among the levels, or -1."""
    known = {level: code for code, level in enumerate(levels.tolist())}
    cells = column.values.astype(levels.dtype).tolist()
    try:
        return np.array([known.get(cell, -1) for cell in cells])
    except TypeError as error:
        raise TypeError(
            f"Column {column.label} holds values that cannot be levels: {error}."
        ) from None


def _finite_numbers(column: Column) -> Array:
    numbers = read_numbers(column.values, f"Column {column.label}")
    if np.iscomplexobj(numbers):
        raise ValueError(NO_COMPLEX)
    if np.isinf(numbers).any():
        raise ValueError(
            f"Column {column.label} contains infinity. Replace it with a finite value, or with NaN "
            "if it is missing."
        )
    return numbers

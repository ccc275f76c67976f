"""Weighted sums over the entries of each row or column, as products with matrices."""

from functools import partial
from typing import Any

import numpy as np

from skrank._backend.arrays import NO_VALUES, Array
from skrank._backend.blocks import Blocks
from skrank._data.entries import EntryData, Observations
from skrank._solvers.datafits.entries import DENSE_SHARE, MANY_ENTRIES, SparseMap
from skrank._solvers.datafits.masked import MaskedTable
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank


def is_dense(observed: EntryData) -> bool:
    return observed.count >= DENSE_SHARE * observed.shape[0] * observed.shape[1]


def rough_precision(observed: EntryData) -> Any:
    """float32 where it halves a time that matters, and no weight widens the range of the sums."""
    return np.float32 if 4 * observed.count >= MANY_ENTRIES and not observed.weighted else float


class SparsePowers:
    """A block's three matrices of ``weight · value**k``, for k = 0, 1, 2.

    Their products are formed in ``dtype``.
    """

    def __init__(self, part: Observations, dtype: Any) -> None:
        self.shape, self._part, self._dtype = part.shape, part, dtype
        values = np.asarray(part.values, float)
        weighted = values if part.weights is None else part.weights * values
        self._powers = (
            NO_VALUES if part.weights is None else part.weights,
            weighted,
            weighted * values,
        )

    def __sizeof__(self) -> int:
        return self._part.__sizeof__()

    def power(self, k: int, rows: slice = slice(None)) -> LinearMap:
        pattern, entries = self._part.pattern().of_rows(rows)
        return SparseMap(pattern, self._powers[k][entries], self._dtype)

    def residual(self, left: Array, right: Array) -> LinearMap:
        """The weighted errors of ``left @ right.T``."""
        part, pattern = self._part, self._part.pattern()
        errors = pattern.residual(LowRank(left, np.ones(left.shape[1]), right), part.values)
        errors = errors if part.weights is None else errors * part.weights
        return SparseMap(pattern, errors, self._dtype)


Powers = SparsePowers | MaskedTable


def powers_of(observed: EntryData, dtype: Any) -> Blocks:
    form = Observations.masked if is_dense(observed) else SparsePowers
    return observed.blocks.map(partial(form, dtype=dtype))


def row_sums(powers: Blocks, block: Array, power: int = 0) -> Array:
    """The matrix of that power times ``block``, which has a row for each column."""
    return powers.stack(lambda part: part.power(power).matmat(block))


def column_sums(powers: Blocks, block: Array, power: int = 0) -> Array:
    """The same with the matrix transposed."""
    return powers.sum(lambda part, rows: part.power(power).rmatmat(rows), block)


class ScaledBlocks(LinearMap):
    """``diag(rows) · M · diag(columns)``, where M is held as one map for each block of rows."""

    def __init__(self, maps: Blocks, rows: Array, columns: Array) -> None:
        super().__init__(maps.shape)
        self._maps, self._rows, self._columns = maps, rows[:, None], columns[:, None]

    def matmat(self, block: Array) -> Array:
        scaled = self._columns * block
        return self._rows * self._maps.stack(lambda part: part.matmat(scaled))

    def rmatmat(self, block: Array) -> Array:
        total = self._maps.sum(lambda part, rows: part.rmatmat(rows), self._rows * block)
        return self._columns * total

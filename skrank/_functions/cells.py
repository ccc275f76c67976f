"""The cells of W that the user's function takes, as the real vector that the solvers expect."""

from typing import Any

import numpy as np

from skrank._backend.arrays import Array, adjoint
from skrank._solvers.datafits.entries import SampledEntries
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.linalg.linear_maps import DenseMap, LinearMap
from skrank._solvers.linalg.low_rank import LowRank


def as_real(values: Array) -> Array:
    """The same numbers, with real and imaginary parts side by side."""
    return np.ascontiguousarray(values).view(float)


class WholeMatrix(Measurement):
    """Every cell, in row order."""

    def __init__(self, shape: tuple[int, int], hermitian: bool, dtype: Any) -> None:
        self.shape, self.hermitian, self.dtype = shape, hermitian, dtype

    def measure(self, matrix: LowRank) -> Array:
        dense = matrix.dense().astype(self.dtype, copy=False)
        return as_real((dense + adjoint(dense)) / 2 if self.hermitian else dense).ravel()

    def adjoint(self, slope: Array) -> LinearMap:
        gradient = slope.view(self.dtype).reshape(self.shape)
        if self.hermitian:
            gradient = (gradient + adjoint(gradient)) / 2
        return DenseMap(gradient, self.hermitian)


class ListedCells(Measurement):
    """The cells at ``(rows, columns)``, in that order. A position may repeat."""

    def __init__(
        self, shape: tuple[int, int], hermitian: bool, dtype: Any, rows: Array, columns: Array
    ) -> None:
        self.shape, self.hermitian, self.dtype = shape, hermitian, dtype
        self._order = np.argsort(rows, kind="stable")
        indptr = np.searchsorted(rows[self._order], np.arange(shape[0] + 1))
        self._pattern = SampledEntries(shape, indptr, columns[self._order])

    def measure(self, matrix: LowRank) -> Array:
        """The real part of ``L Rᴴ`` is the product of the factors' real views."""
        cells, right = np.empty(len(self._order), self.dtype), as_real(matrix.right)
        for part, turn in [(cells.real, 1), (cells.imag, -1j)][: cells.itemsize // 8]:
            left = as_real(turn * matrix.left)
            weights = np.repeat(matrix.values, cells.itemsize // 8)
            part[self._order] = self._pattern.measure(LowRank(left, weights, right))
        return as_real(cells)

    def adjoint(self, slope: Array) -> LinearMap:
        parts = slope.reshape(len(self._order), -1).T
        maps = [self._pattern.adjoint(part[self._order]) for part in parts]
        return _Gradient(maps, self.hermitian, self.dtype)

    def factor_curvatures(
        self, weights: Array | None, left: Array, right: Array, typical: float
    ) -> tuple[Array, Array]:
        """A row curves in proportion to its share of the listed cells."""
        each = typical * self.shape[0] * self.shape[1] / len(self._order)
        first, second = self._pattern.factor_curvatures(None, np.abs(left), np.abs(right), typical)
        first = (first + second) / 2 if self.hermitian else first
        return each * first, each * second


class _Gradient(LinearMap):
    """The matrix with these real and imaginary parts, or its Hermitian part."""

    def __init__(self, parts: list[LinearMap], hermitian: bool, dtype: Any) -> None:
        super().__init__(parts[0].shape, hermitian, dtype)
        self._parts = parts

    def matmat(self, block: Array) -> Array:
        product = self._times(block, False)
        return (product + self._times(block, True)) / 2 if self.hermitian else product

    def rmatmat(self, block: Array) -> Array:
        return self.matmat(block) if self.hermitian else self._times(block, True)

    def _times(self, block: Array, conjugate: bool) -> Array:
        real, *imaginary = (
            as_real((part.rmatmat if conjugate else part.matmat)(as_real(block))).view(self.dtype)
            for part in self._parts
        )
        return real + (-1j if conjugate else 1j) * imaginary[0] if imaginary else real

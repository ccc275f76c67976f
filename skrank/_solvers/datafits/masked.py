"""Entries that fill much of a matrix, as whole arrays for BLAS: the values, and a mask."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, add_up, inner
from skrank._backend.blocks import stacked, sum_over_runs
from skrank._backend.caching import cached
from skrank._backend.threads import map_blocks, split
from skrank._solvers.linalg.linear_maps import DenseMap, LinearMap, Negated
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import DualTerms

from .base import ArrayDatafit, Evaluation

RUN_CELLS, RUN_ROWS = 2**18, 32  # a run of rows stays in the cache, and is tall enough for BLAS


class TableMap(DenseMap):
    """Forms its products in the precision of its matrix, on the fit's threads."""

    def matmat(self, block: Array) -> Array:
        matrix, block = self.matrix, block.astype(self.dtype, copy=False)
        runs = split(max(self.shape), matrix.size * block.shape[1] / 8)
        if self.shape[0] < self.shape[1]:
            return add_up(*map_blocks(lambda run: matrix[:, run] @ block[run], runs))
        return stacked(map_blocks(lambda run: matrix[run] @ block, runs))

    def rmatmat(self, block: Array) -> Array:
        return self._transpose.matmat(block)

    def dense_square(self) -> Array:
        return self._square

    def adjoint(self) -> LinearMap:
        return self._transpose

    @cached
    def _transpose(self) -> TableMap:
        return TableMap(self.matrix.T)

    @cached
    def _square(self) -> Array:
        runs = split(self.shape[0], self.matrix.size * self.shape[1] / 8)
        return add_up(*map_blocks(lambda run: self.matrix[run].T @ self.matrix[run], runs))


@dataclass(frozen=True, eq=False)
class MaskedTable:
    """The entries' weights, and their values times those; both are zero in the holes.

    Products are formed in the precision of ``values``.
    """

    weights: Array  # a boolean mask will do
    values: Array
    uneven: bool = False  # whether any weight is neither 0 nor 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __sizeof__(self) -> int:
        return self.weights.nbytes + self.values.nbytes

    def transposed(self) -> MaskedTable:
        return MaskedTable(self.weights.T, self.values.T)

    def of_rows(self, rows: slice) -> MaskedTable:
        """These rows, with weights of the values' type."""
        weights = self.weights[rows].astype(self.values.dtype, copy=False)
        return MaskedTable(weights, self.values[rows])

    def sum(self, task: Callable[[MaskedTable, slice], Any]) -> Any:
        """`add_up` of ``task(of_rows(rows), rows)`` over short runs of rows, on the threads."""
        step = max(RUN_CELLS // self.shape[1], RUN_ROWS)
        return sum_over_runs(
            lambda rows: task(self.of_rows(rows), rows), self.shape[0], step, 2 * self.values.size
        )

    def weighted(self, left: Array, right: Array) -> Array:
        """``left @ right.T`` times the weights, in the type and the memory order of the values."""
        left, right = (side.astype(self.values.dtype, copy=False) for side in (left, right))
        product = np.matmul(left, right.T, out=np.empty_like(self.values))
        return np.multiply(product, self.weights, out=product)

    def errors(self, left: Array, right: Array, out: Array | None = None) -> Array:
        """The weighted errors of ``left @ right.T``."""
        product = self.weighted(left, right)
        return np.subtract(product, self.values, out=product if out is None else out)

    def residual(self, left: Array, right: Array) -> TableMap:
        """`errors`, formed a run of rows at a time."""
        out, right = np.empty_like(self.values), right.astype(self.values.dtype)
        self.sum(lambda part, rows: len(part.errors(left[rows], right, out[rows])))
        return TableMap(out)

    def gradient_products(
        self, left: Array, values: Any, right: Array
    ) -> tuple[float, Array, Array]:
        """The unweighted loss at ``left·diag(values)·rightᵀ``, and G·right and Gᵀ·left."""

        def task(part: MaskedTable, rows: slice) -> tuple[float, list[Array], Array]:
            own = left[rows].astype(right.dtype, copy=False)
            errors = part.errors(own, scaled)
            return inner(errors, errors) / 2, [errors @ right], own.T @ errors

        scaled, right = (side.astype(self.values.dtype) for side in (right * values, right))
        value, first, second = self.sum(task)
        return value, stacked(first), second.T

    def power(self, k: int, rows: slice = slice(None)) -> LinearMap:
        """These rows of the matrix of ``weight · entry**k``, for k = 0, 1 or 2."""
        if not k:
            return TableMap(self.of_rows(rows).weights)
        return TableMap((self.values if k == 1 else self._squares)[rows])

    @cached
    def _squares(self) -> Array:
        squares = np.square(self.values)
        return squares / (self.weights + (self.weights == 0)) if self.uneven else squares


@dataclass(eq=False)
class MaskedSquares(ArrayDatafit):
    """The unweighted squared loss on sampled entries, which the fast path takes from ``table``."""

    table: MaskedTable

    def evaluate(self, matrix: LowRank) -> Evaluation:
        values = self.table.values
        if not matrix.rank:
            squares = inner(values, values)
            return Evaluation(Negated(TableMap(values)), DualTerms(squares / 2, squares, squares))
        gradient = self.table.residual(matrix.left, matrix.right * matrix.values)
        squares, overlap = (inner(gradient.matrix, other) for other in (gradient.matrix, values))
        return Evaluation(gradient, DualTerms(squares / 2, -overlap, squares))

    def factor_gradient(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        return self.table.gradient_products(left, 1.0, right)

    def curvature(self, direction: LowRank) -> float:
        def task(part: MaskedTable, rows: slice) -> float:
            measured = part.weighted(direction.left[rows], right)
            return inner(measured, measured)

        right = direction.right * direction.values
        return self.table.sum(task)

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        def task(part: MaskedTable, rows: slice) -> tuple[list[Array], Array]:
            return [part.weights @ squares], part.weights.T @ left[rows] ** 2

        squares = right**2
        first, second = self.table.sum(task)
        return stacked(first), second

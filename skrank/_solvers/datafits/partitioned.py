"""A datafit whose data stay on Dask workers: the sum of one datafit for each block of rows."""

import operator
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array, pooled_size, typical_size
from skrank._backend.blocks import Blocks
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Loss

from .base import ArrayDatafit, Datafit, Evaluation


def _describe(datafit: ArrayDatafit) -> tuple[Any, ...]:
    size = typical_size(datafit.targets)
    return datafit.shape, datafit.hermitian, datafit.dtype, datafit.smooth, datafit.count, size


class RemoteDatafit(Datafit):
    """The sum of the datafits in ``blocks``, each of which measures the whole matrix."""

    def __init__(self, blocks: Blocks) -> None:
        descriptions = blocks.gather(_describe)
        shapes, hermitian, dtypes, smooth, counts, sizes = zip(*descriptions, strict=True)
        # A block that is mostly gross errors would take them for typical.
        self.blocks = blocks.map(partial(replace, pooled_target=pooled_size(sizes, counts)))
        self.shape, self.hermitian, self.dtype = shapes[0], hermitian[0], dtypes[0]
        self.smooth, self.count = smooth[0], sum(counts)
        self._heights = [shape[0] for shape in shapes]

    def evaluate(self, matrix: LowRank) -> Evaluation:
        evaluations = self.blocks.map(*self.given_matrix(_evaluate, matrix))
        terms = evaluations.sum(operator.attrgetter("terms"))
        return Evaluation(self._gradient(evaluations), terms)

    def factor_gradient(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        return self._total(_factor_gradient, self.blocks, left, right)

    def curvature(self, direction: LowRank) -> float:
        return self.blocks.sum(*self.given_matrix(_curvature, direction))

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        task = partial(_factor_curvatures, typical=typical / len(self.blocks))
        return self._total(task, self.blocks, left, right)[1:]

    def changed(self, change: Callable[[Any], Datafit]) -> Self:
        """With each block changed in its loss alone, which spares a trip to describe them anew."""
        other = copy(self)
        other.blocks = self.blocks.map(change)
        return other

    def with_loss(self, loss: Loss) -> Datafit:
        other = self.changed(operator.methodcaller("with_loss", loss))
        other.smooth = loss.smooth
        return other

    def given_matrix(self, task: Callable[..., Any], matrix: LowRank) -> tuple[Any, ...]:
        """Arguments for `Blocks` that call ``task(datafit, matrix)`` with each block's part."""
        return (partial(task, matrix=matrix),)

    def _gradient(self, evaluations: Blocks) -> LinearMap:
        return _RemoteGradient(self, evaluations)

    def _total(self, task: Any, blocks: Blocks, left: Array | None, right: Array | None) -> Any:
        """Combine the triples (number, left-shaped, right-shaped) of ``task(_, left, right)``."""
        return blocks.sum(partial(task, left=left, right=right))


class StackedRemoteDatafit(RemoteDatafit):
    """Each block measures its own rows of the matrix, and is sent only those."""

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.shape, self._edges = (sum(self._heights), self.shape[1]), np.cumsum(self._heights)[:-1]

    def given_matrix(self, task: Callable[..., Any], matrix: LowRank) -> tuple[Any, ...]:
        shared = partial(_on_rows, task, matrix.values, matrix.right)
        return shared, np.split(matrix.left, self._edges)

    def _gradient(self, evaluations: Blocks) -> LinearMap:
        return StackedGradient(self, evaluations)

    def _total(self, task: Any, blocks: Blocks, left: Array | None, right: Array | None) -> Any:
        lefts = [None] * len(blocks) if left is None else np.split(left, self._edges)
        value, rows, columns = blocks.sum(partial(_listed, task, right), lefts)
        return value, np.vstack(rows), columns


class _RemoteGradient(LinearMap):
    def __init__(self, datafit: RemoteDatafit, evaluations: Blocks) -> None:
        super().__init__(datafit.shape, datafit.hermitian, datafit.dtype)
        self._datafit, self._evaluations = datafit, evaluations

    def matmat(self, block: Array) -> Array:
        return self._datafit._total(_multiply, self._evaluations, None, block)[1]

    def rmatmat(self, block: Array) -> Array:
        return self._datafit._total(_multiply, self._evaluations, block, None)[2]


class StackedGradient(_RemoteGradient):
    """``GᵀG`` is the sum of the blocks' own, so nothing as long as a column need travel."""

    def square(self, block: Array) -> Array:
        return self._evaluations.sum(partial(_square, block=block))

    def dense_square(self) -> Array:
        return self._evaluations.sum(_dense_square)


# What the workers run.


def _square(evaluation: Evaluation, block: Array) -> Array:
    return evaluation.gradient.square(block)


def _dense_square(evaluation: Evaluation) -> Array:
    return evaluation.gradient.dense_square()


def _evaluate(datafit: Datafit, matrix: LowRank) -> Evaluation:
    return datafit.evaluate(matrix)


def _curvature(datafit: Datafit, matrix: LowRank) -> float:
    return datafit.curvature(matrix)


def _factor_gradient(datafit: Datafit, left: Array, right: Array) -> tuple[float, Array, Array]:
    return datafit.factor_gradient(left, right)


def _factor_curvatures(datafit: Datafit, left: Array, right: Array, typical: float) -> Any:
    first, second = datafit.factor_curvatures(left, right, typical)
    return 0.0, np.broadcast_to(first, left.shape), second


def _multiply(evaluation: Evaluation, left: Array | None, right: Array | None) -> Any:
    gradient, nothing = evaluation.gradient, np.zeros((0, 0))
    forward = nothing if right is None else gradient.matmat(right)
    return 0.0, forward, nothing if left is None else gradient.rmatmat(left)


def _on_rows(task: Any, values: Array, right: Array, datafit: Datafit, left: Array) -> Any:
    return task(datafit, LowRank(left, values, right))


def _listed(task: Any, right: Array | None, value: Any, left: Array | None) -> Any:
    """Rows go in a list, so that adding the blocks' results lays them end to end."""
    number, rows, columns = task(value, left, right)
    return number, [rows], columns

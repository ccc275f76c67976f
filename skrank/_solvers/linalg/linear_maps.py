"""Matrices known only by their products: the form that every gradient takes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, adjoint

from .low_rank import LowRank


class LinearMap(ABC):
    """A matrix ``M``. Its *values* are signed eigenvalues if it is Hermitian, else singular."""

    quick_to_form = False  # whether `dense_square` costs less than some dozens of products

    def __init__(self, shape: tuple[int, int], hermitian: bool = False, dtype: Any = float) -> None:
        self.shape, self.hermitian, self.dtype = shape, hermitian, dtype

    @abstractmethod
    def matmat(self, block: Array) -> Array:
        """``M @ block``."""

    @abstractmethod
    def rmatmat(self, block: Array) -> Array:
        """``Mᴴ @ block``."""

    def square(self, block: Array) -> Array:
        """The Hermitian matrix with M's right vectors, times ``block``: M itself or ``MᴴM``."""
        return self.matmat(block) if self.hermitian else self.rmatmat(self.matmat(block))

    def dense_square(self) -> Array:
        """The matrix that `square` applies."""
        size = self.shape[1]
        width = max(8, 2**22 // self.shape[0])  # bounds the tall intermediate
        identity = np.eye(size, dtype=self.dtype)
        return np.hstack([self.square(identity[:, k : k + width]) for k in range(0, size, width)])

    def adjoint(self) -> LinearMap:
        return self if self.hermitian else _Adjoint(self)

    def tall(self) -> LinearMap:
        """M or its adjoint, whichever has the shorter right vectors."""
        return self.adjoint() if self.shape[0] < self.shape[1] else self


class _Adjoint(LinearMap):
    def __init__(self, original: LinearMap) -> None:
        super().__init__(original.shape[::-1], False, original.dtype)
        self._original = original

    def matmat(self, block: Array) -> Array:
        return self._original.rmatmat(block)

    def rmatmat(self, block: Array) -> Array:
        return self._original.matmat(block)


class DenseMap(LinearMap):
    def __init__(self, matrix: Array, hermitian: bool = False) -> None:
        super().__init__((matrix.shape[0], matrix.shape[1]), hermitian, matrix.dtype)
        self.matrix = matrix

    def matmat(self, block: Array) -> Array:
        return self.matrix @ block

    def rmatmat(self, block: Array) -> Array:
        return adjoint(adjoint(block) @ self.matrix)

    def dense_square(self) -> Array:
        return self.matrix if self.hermitian else adjoint(self.matrix) @ self.matrix

    def adjoint(self) -> LinearMap:
        return self if self.hermitian else DenseMap(adjoint(self.matrix))


class Negated(LinearMap):
    def __init__(self, original: LinearMap) -> None:
        super().__init__(original.shape, original.hermitian, original.dtype)
        self._original, self.quick_to_form = original, original.quick_to_form

    def matmat(self, block: Array) -> Array:
        return -self._original.matmat(block)

    def rmatmat(self, block: Array) -> Array:
        return -self._original.rmatmat(block)

    def square(self, block: Array) -> Array:
        return self.matmat(block) if self.hermitian else self._original.square(block)

    def dense_square(self) -> Array:
        square = self._original.dense_square()
        return -square if self.hermitian else square

    def adjoint(self) -> LinearMap:
        return Negated(self._original.adjoint())


class Congruent(LinearMap):
    """``D M D`` for a Hermitian M and a real diagonal D, given as a column."""

    def __init__(self, original: LinearMap, diagonal: Array) -> None:
        super().__init__(original.shape, True, original.dtype)
        self._original, self._diagonal = original, diagonal

    def matmat(self, block: Array) -> Array:
        return self._diagonal * self._original.matmat(self._diagonal * block)

    rmatmat = matmat


class Shifted(LinearMap):
    """``matrix + step * direction``."""

    def __init__(self, matrix: LowRank, step: float, direction: LinearMap) -> None:
        super().__init__(direction.shape, direction.hermitian, direction.dtype)
        self._matrix, self._step, self._direction = matrix, step, direction

    def matmat(self, block: Array) -> Array:
        return self._matrix.matmat(block) + self._step * self._direction.matmat(block)

    def rmatmat(self, block: Array) -> Array:
        return self._matrix.adjoint().matmat(block) + self._step * self._direction.rmatmat(block)

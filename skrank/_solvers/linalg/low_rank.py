"""The factored iterate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from skrank._backend.arrays import Array, adjoint, inner

from . import lapack


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix ``left @ diag(values) @ right.conj().T``, a weighted sum of rank-one atoms.

    It is Hermitian when ``left is right``. ``orthonormal`` says that the three arrays are its
    singular value decomposition, values positive and descending.
    """

    left: Array
    values: Array
    right: Array
    orthonormal: bool = False

    @classmethod
    def zero(cls, shape: tuple[int, int], hermitian: bool, dtype: DTypeLike = float) -> LowRank:
        right = np.zeros((shape[1], 0), dtype)
        return cls(right if hermitian else np.zeros((shape[0], 0), dtype), np.zeros(0), right, True)

    @classmethod
    def from_factors(cls, left: Array, right: Array) -> LowRank:
        return cls(left, np.ones(left.shape[1]), right).svd()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def rank(self) -> int:
        """The number of atoms: the rank when orthonormal, otherwise a bound on it."""
        return len(self.values)

    @property
    def hermitian(self) -> bool:
        return self.left is self.right

    @property
    def trace_norm(self) -> float:
        return float(self.svd().values.sum())

    def adjoint(self) -> LowRank:
        return replace(self, left=self.right, right=self.left)

    def select(self, atoms: Array | slice) -> LowRank:
        right = self.right[:, atoms]
        left = right if self.hermitian else self.left[:, atoms]
        return LowRank(left, self.values[atoms], right, self.orthonormal)

    def with_values(self, values: Array) -> LowRank:
        """The same atoms under new weights, without those whose weight is zero."""
        ordered = self.orthonormal and bool((np.diff(values, append=0) <= 0).all())
        weighted = LowRank(self.left, values, self.right, ordered)
        return weighted if values.all() else weighted.select(values != 0)

    def scaled(self, factor: float) -> LowRank:
        return self.with_values(factor * self.values)

    def plus(self, other: LowRank) -> LowRank:
        if not (self.rank and other.rank):
            return self if self.rank else other
        right = np.hstack([self.right, other.right])
        left = right if self.hermitian else np.hstack([self.left, other.left])
        return LowRank(left, np.concatenate([self.values, other.values]), right)

    def factors(self) -> tuple[Array, Array]:
        """Balanced factors of a matrix with positive weights; one array twice if Hermitian."""
        roots = np.sqrt(self.values)
        right = self.right * roots
        return (right if self.hermitian else self.left * roots), right

    def svd(self) -> LowRank:
        """The same matrix in orthonormal form. A Hermitian one must be positive semidefinite."""
        if self.orthonormal or not self.rank:
            return replace(self, orthonormal=True)
        left, core, right = self._core()
        if self.hermitian:
            values, rotation = lapack.eigh(core)
            left = right = right @ rotation
        else:
            left_rotation, values, rotation = lapack.svd(core)
            left, right = left @ left_rotation, right @ rotation
        return LowRank(left, values, right, True).with_values(
            np.where(values > 1e-14 * abs(values[0]), values, 0)
        )

    def squared_norm(self) -> float:
        """The squared Frobenius norm, accurate even when the atoms nearly cancel."""
        if self.orthonormal or not self.rank:
            return inner(self.values, self.values)
        weighted = self.left * self.values
        left_gram, right_gram = adjoint(weighted) @ weighted, adjoint(self.right) @ self.right
        total = inner(left_gram, right_gram)
        if total > 1e-10 * inner(left_gram.diagonal(), right_gram.diagonal()):
            return total
        core = self._core()[1]
        return inner(core, core)

    def dense(self) -> Array:
        return (self.left * self.values) @ adjoint(self.right)

    def matmat(self, block: Array) -> Array:
        return self.left @ (self.values[:, None] * (adjoint(self.right) @ block))

    def _core(self) -> tuple[Array, Array, Array]:
        right, right_triangle = lapack.thin_qr(self.right)
        left, triangle = (right, right_triangle) if self.hermitian else lapack.thin_qr(self.left)
        return left, (triangle * self.values) @ adjoint(right_triangle), right

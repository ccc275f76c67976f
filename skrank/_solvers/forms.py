"""Observing a matrix through quadratic, bilinear and general linear forms."""

import numpy as np

from .arrays import Array
from .designs import Design
from .linear_maps import DenseMap, LinearMap
from .losses import Loss
from .low_rank import LowRank
from .measurements import Measurement


def _row_products(first: Array, second: Array, weights: Array) -> Array:
    return (first * second.conj()).real @ weights


class Quadratic(Measurement):
    """``aᵢᵀ W āᵢ`` for a PSD W, which is ``|aᵢᵀx|²`` when ``W = xxᴴ``."""

    hermitian = True

    def __init__(self, design: Design) -> None:
        self.design, self.shape, self.dtype = design, (design.shape[1],) * 2, design.dtype

    def measure(self, matrix: LowRank) -> Array:
        if not matrix.rank:
            return np.zeros(self.design.shape[0])
        images = self.design.apply(matrix.right)
        return _row_products(images, images, matrix.values)

    def adjoint(self, slope: Array) -> LinearMap:
        return _WeightedProduct(self.design, slope, self.design, hermitian=True)

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        images = self.design.apply(right)
        measured = _row_products(images, images, np.ones(right.shape[1]))
        value, slope = loss.value_and_slope(measured - targets)
        gradient = self.design.apply_adjoint(slope[:, None] * images)
        return value, gradient, gradient


class Bilinear(Measurement):
    """``Re(aᵢᵀ W b̄ᵢ)``, for a rectangular W or a PSD one."""

    def __init__(self, first: Design, second: Design, hermitian: bool = False) -> None:
        self.first, self.second, self.hermitian = first, second, hermitian
        self.shape, self.dtype = (first.shape[1], second.shape[1]), first.dtype

    def measure(self, matrix: LowRank) -> Array:
        if not matrix.rank:
            return np.zeros(self.first.shape[0])
        first, second = self.first.apply(matrix.left), self.second.apply(matrix.right)
        return _row_products(first, second, matrix.values)

    def adjoint(self, slope: Array) -> LinearMap:
        return _WeightedProduct(self.first, slope, self.second, self.hermitian)

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        first, second = self.first.apply(left), self.second.apply(right)
        measured = _row_products(first, second, np.ones(left.shape[1]))
        value, slope = loss.value_and_slope(measured - targets)
        left_gradient = self.first.apply_adjoint(slope[:, None] * second)
        right_gradient = self.second.apply_adjoint(slope[:, None] * first)
        if self.hermitian:
            left_gradient = right_gradient = (left_gradient + right_gradient) / 2
        return value, left_gradient, right_gradient


class _WeightedProduct(LinearMap):
    """``Aᴴ diag(weights) B``, or its Hermitian part."""

    def __init__(self, first: Design, weights: Array, second: Design, hermitian: bool) -> None:
        super().__init__((first.shape[1], second.shape[1]), hermitian, first.dtype)
        self._first, self._weights, self._second = first, weights[:, None], second

    def matmat(self, block: Array) -> Array:
        product = self._through(self._second, self._first, block)
        if self.hermitian and self._first is not self._second:
            return (product + self._through(self._first, self._second, block)) / 2
        return product

    def rmatmat(self, block: Array) -> Array:
        if self.hermitian:
            return self.matmat(block)
        return self._through(self._first, self._second, block)

    def _through(self, inward: Design, outward: Design, block: Array) -> Array:
        width = max(1, 2**21 // len(self._weights))  # bounds the tall intermediate
        parts = np.array_split(block, -(-block.shape[1] // width), axis=1)
        return np.hstack([outward.apply_adjoint(self._weights * inward.apply(p)) for p in parts])


class Linear(Measurement):
    """``⟨Aᵢ, W⟩`` with each ``Aᵢ`` a flattened row of the design. A sparse block adds to W."""

    def __init__(self, design: Design, shape: tuple[int, int]) -> None:
        self.design, self.shape = design, shape

    def measure(self, matrix: LowRank) -> Array:
        return self.measure_sparse(matrix.dense())

    def adjoint(self, slope: Array) -> LinearMap:
        return DenseMap(self.adjoint_sparse(slope))

    def measure_sparse(self, sparse: Array) -> Array:
        return self.design.apply(sparse.reshape(-1, 1))[:, 0]

    def adjoint_sparse(self, slope: Array) -> Array:
        return self.design.apply_adjoint(slope[:, None]).reshape(self.shape)

"""Observing a matrix through quadratic, bilinear and general linear forms."""

import numpy as np

from skrank._backend.arrays import Array, adjoint
from skrank._solvers.linalg.linear_maps import DenseMap, LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Loss

from .designs import DenseDesign, Design
from .measurement import Measurement


def _row_products(first: Array, second: Array, weights: Array) -> Array:
    """``Re Σₖ weightsₖ · firstᵢₖ · conj(secondᵢₖ)`` for each row i."""
    if np.iscomplexobj(first):
        products = first.real * second.real
        products += first.imag * second.imag
    else:
        products = first * second
    if len(weights) > 1:
        return products @ weights
    products *= float(weights[0])
    return products[:, 0]


class Quadratic(Measurement):
    """``aᵢᵀ W āᵢ`` for a PSD W, which is ``|aᵢᵀx|²`` when ``W = xxᴴ``."""

    hermitian = True

    def __init__(self, design: Design) -> None:
        self.design, self.shape, self.dtype = design, (design.shape[1],) * 2, design.dtype

    def row_energies(self) -> Array | None:
        return self.design.row_energies()

    def in_single_precision(self) -> Measurement:
        design = self.design.in_single_precision()
        return self if design is self.design else Quadratic(design)

    def measure(self, matrix: LowRank) -> Array:
        if not matrix.rank:
            return np.zeros(self.design.shape[0])
        measured = np.empty(self.design.shape[0])

        def record(rows: slice, images: Array) -> float:
            measured[rows] = _row_products(images, images, matrix.values)
            return 0.0

        self.design.sweep(matrix.right, record, back=False)
        return measured

    def adjoint(self, slope: Array) -> LinearMap:
        return _WeightedProduct(self.design, slope, self.design, hermitian=True)

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        threshold = loss.huber_threshold
        if threshold and (
            fused := self.design.fused_gradient(right, loss.weights, targets, threshold)
        ):
            return fused[0], fused[1], fused[1]
        if self.design.streams and not loss.entrywise:
            return super().factor_gradient(loss, targets, left, right)

        def scale_by_slopes(rows: slice, images: Array) -> float:
            measured = _row_products(images, images, np.ones(right.shape[1]))
            value, slope = loss.within(rows).value_and_slope(measured, targets[rows])
            images *= slope[:, None].astype(images.real.dtype, copy=False)
            return value

        sweep = self.design.sweep if loss.entrywise else self.design.sweep_at_once
        value, gradient = sweep(right, scale_by_slopes)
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
        value, slope = loss.value_and_slope(measured, targets)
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
        self._dense: Array | None = None
        # One pass at the speed of BLAS, where each product is a pass at the speed of memory.
        self.quick_to_form = isinstance(first, DenseDesign) and len(weights) >= max(self.shape)

    def dense_square(self) -> Array:
        if self._dense is None:
            self._dense = self._first.cross(self._weights[:, 0], self._second)
            if self._dense is None:
                return super().dense_square()
            if self.hermitian:
                self._dense = (self._dense + adjoint(self._dense)) / 2
        return self._dense if self.hermitian else adjoint(self._dense) @ self._dense

    def adjoint(self) -> LinearMap:
        if self.hermitian:
            return self
        return _WeightedProduct(self._second, self._weights[:, 0], self._first, False)

    def matmat(self, block: Array) -> Array:
        if self._dense is not None:
            return self._dense @ block
        product = self._through(self._second, self._first, block)
        if self.hermitian and self._first is not self._second:
            return (product + self._through(self._first, self._second, block)) / 2
        return product

    def rmatmat(self, block: Array) -> Array:
        if self.hermitian:
            return self.matmat(block)
        return self._through(self._first, self._second, block)

    def _through(self, inward: Design, outward: Design, block: Array) -> Array:
        if not block.shape[1]:
            return np.zeros((outward.shape[1], 0), self.dtype)
        if inward is outward and (fused := inward.fused_gradient(block, self._weights[:, 0])):
            return fused[1]
        width = max(1, 2**20 // len(self._weights))  # bounds the tall intermediate
        parts = np.array_split(block, -(-block.shape[1] // width), axis=1)
        if inward is outward:
            return np.hstack([inward.sweep(part, self._weigh)[1] for part in parts])
        return np.hstack([outward.apply_adjoint(self._weights * inward.apply(p)) for p in parts])

    def _weigh(self, rows: slice, images: Array) -> float:
        images *= self._weights[rows].astype(images.real.dtype, copy=False)
        return 0.0


class Linear(Measurement):
    """``Re Tr(AᵢᴴW)`` with each ``Aᵢ`` a flattened row of the design. A sparse block adds to W."""

    def __init__(self, design: Design, shape: tuple[int, int], hermitian: bool = False) -> None:
        self.design, self.shape, self.hermitian, self.dtype = design, shape, hermitian, design.dtype

    def measure(self, matrix: LowRank) -> Array:
        return self.measure_sparse(matrix.dense())

    def adjoint(self, slope: Array) -> LinearMap:
        total = self.adjoint_sparse(slope)
        return DenseMap((total + adjoint(total)) / 2 if self.hermitian else total, self.hermitian)

    def measure_sparse(self, sparse: Array) -> Array:
        return np.ascontiguousarray(self.design.apply(sparse.conj().reshape(-1, 1))[:, 0].real)

    def adjoint_sparse(self, slope: Array) -> Array:
        return self.design.apply_adjoint(slope[:, None]).conj().reshape(self.shape)


class Outputs(Measurement):
    """``X @ W`` for a real X: a regression with one column of W for each output."""

    def __init__(self, design: Design, shape: tuple[int, int]) -> None:
        self.design, self.shape = design, shape

    def measure(self, matrix: LowRank) -> Array:
        if not matrix.rank:
            return np.zeros((self.design.shape[0], self.shape[1]))
        return (self.design.apply(matrix.left) * matrix.values) @ matrix.right.T

    def adjoint(self, slope: Array) -> LinearMap:
        return DenseMap(self.adjoint_sparse(slope))

    def measure_sparse(self, sparse: Array) -> Array:
        return self.design.apply(sparse)

    def adjoint_sparse(self, slope: Array) -> Array:
        return self.design.apply_adjoint(slope)

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        scores = self.design.apply(left)
        value, slope = loss.value_and_slope(scores @ right.T, targets)
        return value, self.design.apply_adjoint(slope @ right), slope.T @ scores

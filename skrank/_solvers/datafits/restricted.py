"""Measurements of a PSD matrix that is restricted further: to be real, or to have a given trace."""

import numpy as np
from numpy.typing import DTypeLike

from skrank._backend.arrays import Array, inner
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Loss

from .measurement import Measurement


class OfRealMatrix(Measurement):
    """A complex measurement of a real W, whose gradient is the real part of the complex one."""

    hermitian = True

    def __init__(self, whole: Measurement) -> None:
        self.whole, self.shape = whole, whole.shape

    def row_energies(self) -> Array | None:
        return self.whole.row_energies()

    def in_single_precision(self) -> Measurement:
        whole = self.whole.in_single_precision()
        return self if whole is self.whole else OfRealMatrix(whole)

    def measure(self, matrix: LowRank) -> Array:
        return self.whole.measure(matrix)

    def adjoint(self, slope: Array) -> LinearMap:
        return _RealPart(self.whole.adjoint(slope))

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        value, gradient, _ = self.whole.factor_gradient(loss, targets, left, right)
        return value, gradient.real, gradient.real


class _RealPart(LinearMap):
    def __init__(self, whole: LinearMap) -> None:
        super().__init__(whole.shape, hermitian=True)
        self._whole, self.quick_to_form = whole, whole.quick_to_form

    def matmat(self, block: Array) -> Array:
        return np.ascontiguousarray(self._whole.matmat(block).real)

    rmatmat = matmat

    def dense_square(self) -> Array:
        return np.ascontiguousarray(self._whole.dense_square().real)


class Traceless(Measurement):
    """Measures ``W − Tr(W)·I/n``, which turns a fixed trace into a bound.

    For ``Tr W ≤ τ``, the matrix ``W + (τ − Tr W)·I/n`` ranges over all PSD matrices of trace τ. Its
    measurements are these plus ``τ·identity``, a constant that the targets must be lowered by.
    Any PSD ``centre`` of trace 1 can take the place of ``I/n``.
    """

    hermitian = True

    def __init__(self, whole: Measurement, centre: LowRank | None = None) -> None:
        self.whole, self.shape, self.dtype = whole, whole.shape, whole.dtype
        self.identity = whole.measure(centre or spread_evenly(1.0, whole.shape[0], whole.dtype))

    def measure(self, matrix: LowRank) -> Array:
        trace = inner(matrix.right * matrix.values, matrix.right)
        return self.whole.measure(matrix) - trace * self.identity

    def adjoint(self, slope: Array) -> LinearMap:
        return _Lowered(self.whole.adjoint(slope), inner(slope, self.identity))

    def measure_sparse(self, sparse: Array) -> Array:
        return self.whole.measure_sparse(sparse)

    def adjoint_sparse(self, slope: Array) -> Array:
        return self.whole.adjoint_sparse(slope)


def spread_evenly(trace: float, size: int, dtype: DTypeLike) -> LowRank:
    """The multiple of the identity that has this trace."""
    axes: Array = np.eye(size, dtype=dtype)
    return LowRank(axes, np.full(size, trace / size), axes, orthonormal=True)


class _Lowered(LinearMap):
    """``M − amount·I``."""

    def __init__(self, whole: LinearMap, amount: float) -> None:
        super().__init__(whole.shape, True, whole.dtype)
        self._whole, self._amount, self.quick_to_form = whole, amount, whole.quick_to_form

    def matmat(self, block: Array) -> Array:
        return self._whole.matmat(block) - self._amount * block

    rmatmat = matmat

    def dense_square(self) -> Array:
        return self._whole.dense_square() - self._amount * np.eye(self.shape[0])

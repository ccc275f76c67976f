"""How a matrix is observed."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, column_inners, inner
from skrank._solvers.linalg.linear_maps import LinearMap
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Loss


class Measurement(ABC):
    """A linear map from matrices W to real arrays. With ``hermitian``, W is also PSD."""

    shape: tuple[int, int]
    hermitian = False
    dtype: Any = float

    @abstractmethod
    def measure(self, matrix: LowRank) -> Array:
        """The measurements of a matrix, whose weights may have any sign, or which has no atoms."""

    @abstractmethod
    def adjoint(self, slope: Array) -> LinearMap:
        """``Σ slopeᵢ·Aᵢ``, or its Hermitian part."""

    def in_single_precision(self) -> "Measurement":
        """A quicker stand-in for fits that prove nothing, if there is one."""
        return self

    def row_energies(self) -> Array | None:
        """The trace of each ``Aᵢ``, if those are PSD and it can be had cheaply."""
        return None

    def residual(self, matrix: LowRank, targets: Array) -> Array:
        residual = self.measure(matrix)
        residual -= targets  # in place: on large data this array is most of the memory
        return residual

    def energy(self, matrix: LowRank, weights: Array | None) -> float:
        """The weighted sum of the squared measurements."""
        measured = self.measure(matrix)
        return inner(measured if weights is None else weights * measured, measured)

    def measure_sparse(self, sparse: Array) -> Array:
        """The measurements of a sparse block. By default it corrupts them directly."""
        return sparse

    def adjoint_sparse(self, slope: Array) -> Array:
        return slope

    def factor_gradient(
        self, loss: Loss, targets: Array, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        """The loss at ``left @ rightᴴ``, and with G its gradient, ``G @ right`` and ``Gᴴ @ left``.

        The fast path spends its time here: override it to share work between the three.
        """
        measured = self.measure(LowRank(left, np.ones(left.shape[1]), right))
        value, slope = loss.value_and_slope(measured, targets)
        gradient = self.adjoint(slope)
        left_gradient = gradient.matmat(right)
        return value, left_gradient, left_gradient if self.hermitian else gradient.rmatmat(left)

    def factor_curvatures(
        self, weights: Array | None, left: Array, right: Array, typical: float
    ) -> tuple[Array, Array]:
        """Roughly, the diagonal of the Hessian of ``½ Σ w·measuredᵢ²`` in each factor.

        ``typical`` is the curvature in W along a recent step. Each result broadcasts to its factor.
        """
        return typical * column_inners(right, right), typical * column_inners(left, left)

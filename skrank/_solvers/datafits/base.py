"""The data term of the objective: a loss, a measurement and the observed values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, cast

from skrank._backend.arrays import Array, inner, typical_size
from skrank._backend.caching import cached
from skrank._solvers.linalg.linear_maps import LinearMap, Negated
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import DualTerms, Loss, ResidualLoss

from .measurement import Measurement

OUTLIER_RATIO = 10  # a residual this many times the typical target is a gross error


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A datafit at one iterate."""

    gradient: LinearMap
    terms: DualTerms


class Datafit(ABC):
    """All that the fast path and the certificate need from the data.

    Nothing here is as long as the data, so those can stay in blocks, or on other machines.
    """

    shape: tuple[int, int]
    hermitian: bool
    dtype: Any
    count: int  # of measurements
    smooth = True
    lipschitz = True  # whether `curvature` is a bound, and not only typical
    in_memory = False  # whether it is an `ArrayDatafit`, which the papers' solvers need
    # Orthonormal bases for the two factors, in which `factor_curvatures` is close to the Hessian.
    axes: tuple[Array, Array] | None = None

    @abstractmethod
    def evaluate(self, matrix: LowRank) -> Evaluation: ...

    @abstractmethod
    def factor_gradient(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        """See `Measurement.factor_gradient`."""

    @abstractmethod
    def curvature(self, direction: LowRank) -> float:
        """A bound on the second derivative along ``direction``."""

    @abstractmethod
    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        """Roughly, the diagonal of the Hessian in each factor; ``typical`` is a `curvature`."""

    @abstractmethod
    def with_loss(self, loss: Loss) -> Datafit:
        """The same data under another loss. It keeps the weights unless it brings its own."""

    def zero(self) -> LowRank:
        return LowRank.zero(self.shape, self.hermitian, self.dtype)


@dataclass(eq=False)
class ArrayDatafit(Datafit):
    """``loss(measurement(W), targets)``, with the targets in memory."""

    measurement: Measurement
    loss: Loss
    targets: Array
    pooled_target: float | None = field(default=None, kw_only=True)  # if it is one block of many
    in_memory = True

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.measurement.shape, self.measurement.dtype
        self.hermitian, self.smooth = self.measurement.hermitian, self.loss.smooth
        self.count, self.lipschitz = self.targets.size, self.loss.lipschitz

    @cached
    def outlier_level(self) -> float:
        return OUTLIER_RATIO * (self.pooled_target or typical_size(self.targets))

    def with_loss(self, loss: Loss) -> ArrayDatafit:
        if loss.weights is None and self.loss.weights is not None:
            loss = loss.weighted_by(self.loss.weights)
        return replace(self, loss=loss)

    def evaluate(self, matrix: LowRank) -> Evaluation:
        if not self.loss.quadratic:
            measured = self.measurement.measure(matrix)
            return self.evaluate_measured(measured, self.slope(measured))
        loss = cast(ResidualLoss, self.loss)
        if not matrix.rank and self.targets.dtype == float:  # spares a copy of the data
            value, slope = loss.of_residual(self.targets)
            terms = DualTerms(value, 2 * value, 2 * value)
            return Evaluation(Negated(self.measurement.adjoint(slope)), terms)
        value, slope = loss.of_residual(self.measurement.residual(matrix, self.targets))
        terms = DualTerms(value, -inner(slope, self.targets), 2 * value)
        return Evaluation(self.measurement.adjoint(slope), terms)

    def evaluate_measured(self, measured: Array, slope: Array) -> Evaluation:
        terms = self.loss.dual_terms(measured, self.targets, slope, self.outlier_level)
        return Evaluation(self.measurement.adjoint(slope), terms)

    def slope(self, measured: Array) -> Array:
        return self.loss.value_and_slope(measured, self.targets)[1]

    def factor_gradient(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        return self.measurement.factor_gradient(self.loss, self.targets, left, right)

    def curvature(self, direction: LowRank) -> float:
        return self.loss.curvature * self.measurement.energy(direction, self.loss.weights)

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        scale = self.loss.curvature
        first, second = self.measurement.factor_curvatures(
            self.loss.weights, left, right, typical / scale
        )
        return scale * first, scale * second

"""A second block of variables, S, that absorbs gross errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skrank._backend.arrays import Array, inner

from .losses import DualTerms, Loss, ResidualLoss
from .outlier_bound import WithOutlierBound
from .regularizers import simplex_threshold


@dataclass(frozen=True)
class Geometry:
    """What the rate of a conditional-gradient step on a block depends on."""

    diameter: float = np.inf  # of its set, in the Frobenius norm
    strongly_convex_set: bool = False
    penalty_convexity: float = 0.0  # the strong convexity of its penalty


class Norm(ABC):
    axis: int | None = None  # along which entries form groups, which are errors as a whole
    p = 1.0  # the exponent that combines the entries or groups
    entrywise = False  # whether `clip` acts on each entry alone

    @abstractmethod
    def value(self, sparse: Array) -> float: ...

    @abstractmethod
    def dual(self, slope: Array) -> float:
        """The dual norm."""

    @abstractmethod
    def clip(self, values: Array, threshold: float) -> Array:
        """The projection onto the dual norm's ball: what the proximal map leaves behind."""

    @abstractmethod
    def overflow(self, values: Array, radius: float) -> Array:
        """What the projection onto this norm's ball leaves behind."""

    @abstractmethod
    def vertex(self, direction: Array) -> Array:
        """The point of the unit ball farthest along ``direction``."""

    def clip_outliers(self, sparse: Array, level: float) -> Array:
        """``sparse`` with nothing beyond ``level``, and with the same subgradients."""
        return self.clip(sparse, level)

    def penalty_at(self, threshold: float, residual: Callable[[], Array]) -> float:
        """The weight of this norm under which S starts to take the residual at about this size."""
        return threshold

    def largest(self, values: Array) -> float:
        """The size of the largest entry, or group."""
        return self.dual(values)

    def geometry(self, radius: float, size: int) -> Geometry:
        """Of the ball of this radius, among arrays of this many entries."""
        return Geometry(2 * radius)


class L1(Norm):
    entrywise = True

    def value(self, sparse: Array) -> float:
        return float(np.abs(sparse).sum())

    def dual(self, slope: Array) -> float:
        return float(np.abs(slope).max(initial=0))

    def clip(self, values: Array, threshold: float) -> Array:
        return np.clip(values, -threshold, threshold)

    def overflow(self, values: Array, radius: float) -> Array:
        return self.clip(values, simplex_threshold(np.abs(values), radius))

    def vertex(self, direction: Array) -> Array:
        vertex, largest = np.zeros_like(direction), np.abs(direction).argmax()
        vertex.flat[largest] = np.sign(direction.flat[largest])
        return vertex


class SparseBlock(ABC):
    """The bound or penalty on S."""

    has_vertex = False  # whether it can take a conditional-gradient step
    chosen = False  # whether it is an automatic choice, which counts as a bound

    @property
    def entry_limit(self) -> float | None:
        """Where `remainder` clips each entry, if that is all that it does."""
        return None

    @abstractmethod
    def weights(self, remainder: Array) -> tuple[float, float]:
        """The penalties on the norm of S and on ``½‖S‖²`` under which this remainder is optimal."""

    def as_bound(self, residual: Callable[[], Array]) -> "SparseBlock":
        """An automatic penalty as the bound that takes as much of the residual; else itself."""
        return self

    @abstractmethod
    def penalty(self, sparse: Array) -> float: ...

    @abstractmethod
    def remainder(self, values: Array, step: float) -> Array:
        """``values - prox(values)``, computed directly so that a huge value cannot spoil it."""

    @abstractmethod
    def dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        """The block's share of the primal and the dual. Values beyond ``level`` are outliers."""

    def eliminated_dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        """`dual_terms` plus ``−⟨gradient, S⟩``, for the S that is optimal given W."""
        return self.dual_terms(sparse, gradient, level) + DualTerms(linear=-inner(gradient, sparse))

    def minimised_out_of(self, loss: Loss) -> Loss | None:
        """The loss of ``r`` at the best S in ``r + S``, if that has a closed form."""
        return Envelope(self) if loss.quadratic and loss.weights is None else None

    def prox(self, values: Array, step: float) -> Array:
        return values - self.remainder(values, step)

    def vertex(self, gradient: Array) -> Array:
        """The minimiser of ``⟨gradient, S⟩ + penalty(S)``."""
        raise ValueError("A conditional-gradient step needs a bound on the sparse block.")

    def geometry(self, size: int) -> Geometry:
        return Geometry()


@dataclass
class BoundedBlock(SparseBlock):
    norm: Norm
    radius: float
    has_vertex = True

    def weights(self, remainder: Array) -> tuple[float, float]:
        return self.norm.dual(remainder), 0.0

    def penalty(self, sparse: Array) -> float:
        return 0.0

    def remainder(self, values: Array, step: float) -> Array:
        return self.norm.overflow(values, self.radius)

    def dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        return DualTerms(linear=-self.radius * self.norm.dual(gradient))

    def minimised_out_of(self, loss: Loss) -> Loss | None:
        if isinstance(self.norm, L1) and isinstance(loss, ResidualLoss):
            return super().minimised_out_of(loss) or WithOutlierBound(loss, self.radius)
        return super().minimised_out_of(loss)

    def vertex(self, gradient: Array) -> Array:
        return self.radius * self.norm.vertex(-gradient)

    def geometry(self, size: int) -> Geometry:
        return self.norm.geometry(self.radius, size)


@dataclass
class PenalizedBlock(SparseBlock):
    norm: Norm
    alpha: float

    @property
    def entry_limit(self) -> float | None:
        return self.alpha if self.norm.entrywise else None

    def weights(self, remainder: Array) -> tuple[float, float]:
        return self.alpha, 0.0

    def penalty(self, sparse: Array) -> float:
        return self.alpha * self.norm.value(sparse)

    def remainder(self, values: Array, step: float) -> Array:
        return self.norm.clip(values, step * self.alpha)

    def dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        bounded = self.norm.clip_outliers(sparse, level)
        loss, outliers = self.penalty(bounded), inner(gradient, bounded - sparse)
        largest = self.norm.dual(gradient)
        return DualTerms(
            loss=loss,
            linear=-outliers,
            limit=self.alpha / largest if largest else np.inf,
            excess=self.penalty(sparse) - loss,
            linear_excess=outliers,
        )

    def eliminated_dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        linear = -inner(
            gradient, self.norm.clip_outliers(sparse, level)
        )  # the outliers' parts would cancel
        return replace(self.dual_terms(sparse, gradient, level), linear=linear)


class ChosenBlock(PenalizedBlock):
    """An automatic choice: solved as a penalty, certified as a bound at the block's own norm."""

    chosen = True

    def as_bound(self, residual: Callable[[], Array]) -> SparseBlock:
        return BoundedBlock(self.norm, self.norm.value(self.prox(residual(), 1.0)))

    def dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        return DualTerms(linear=-self.norm.value(sparse) * self.norm.dual(gradient))

    def eliminated_dual_terms(self, sparse: Array, gradient: Array, level: float) -> DualTerms:
        return DualTerms()  # S is aligned with the gradient, so its two terms cancel


@dataclass
class Envelope(ResidualLoss):
    """``min over S of ½‖r + S‖² + penalty(S)``: the squared loss with the block minimised out."""

    block: SparseBlock

    def sparse(self, residual: Array) -> Array:
        return self.block.prox(-residual, 1.0)

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        slope = self.block.remainder(residual, 1.0)
        return 0.5 * inner(slope, slope) + self.block.penalty(slope - residual), slope

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        # The targets are measured + S − slope. Written so, a huge one is never subtracted.
        squares = inner(slope, slope)
        fit = DualTerms(squares / 2, squares - inner(slope, measured), squares)
        return fit + self.block.eliminated_dual_terms(self.sparse(measured - targets), slope, level)

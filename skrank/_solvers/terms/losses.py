"""Losses of measurements against their targets, and their share of the duality gap."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrank._backend.arrays import Array, inner


@dataclass(frozen=True)
class DualTerms:
    """A term's share of the objective, and of the dual along the ray ``t·Y``.

    Its objective is ``loss + excess``. Its dual, for ``0 ≤ t ≤ limit``, is at least
    ``t·(linear + linear_excess) − ½t²·quadratic``. The excesses hold what outliers add, so that
    convergence can also be judged without them. They add over terms and over blocks.
    """

    loss: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    limit: float = np.inf
    excess: float = 0.0
    linear_excess: float = 0.0
    floor: float = 0.0  # a lower bound that needs no proof; -inf if only t = 1 gives a bound

    def __add__(self, other: DualTerms) -> DualTerms:
        return DualTerms(
            self.loss + other.loss,
            self.linear + other.linear,
            self.quadratic + other.quadratic,
            min(self.limit, other.limit),
            self.excess + other.excess,
            self.linear_excess + other.linear_excess,
            self.floor + other.floor,
        )


class Loss(ABC):
    """A half-deviance: convex in the measurements, and 0 where they equal the targets."""

    smooth = True
    quadratic = False  # exactly ½ Σ w·r², which fused kernels may assume
    huber_threshold: float | None = None  # set if it is exactly Σ w·huber(r), for them too
    entrywise = False  # whether it is the sum of what `within` gives for runs of residuals
    curvature = 1.0  # a bound on the second derivative, before any weights
    lipschitz = True  # whether it has such a bound; if not, `curvature` is only typical
    infinite_at_zero = False  # for a target above 0
    has_boundary = False  # whether it is finite at the edge of its domain
    weights: Array | None = None

    @abstractmethod
    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        """The loss, and its gradient in ``measured`` (any subgradient, if it is not smooth)."""

    @abstractmethod
    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        """The loss, and the dual at ``slope``. Residuals beyond ``level`` are outliers."""

    def smoothed(self, width: float, centre: Array) -> Any:
        """A smooth stand-in whose slope is drawn toward the multipliers ``centre``."""
        return self

    @property
    def without_intercept(self) -> Loss:
        return self

    def intercept(self, measured: Array, targets: Array) -> Any:
        """The constant that it adds to the measurements."""
        return 0.0

    def centred(self, measured: Array) -> Array:
        """A change in the measurements, less what `intercept` would take up."""
        return measured

    def least_shift(self, measured: Array) -> float:
        """The least constant that leaves these measurements in its domain."""
        return -np.inf

    def around(self, change: Callable[[Loss], Loss | None]) -> Loss | None:
        """The changed loss, with the same `intercept` still minimised out of it."""
        return change(self)

    def within(self, rows: slice) -> Loss:
        """The loss on these residuals. Only of an `entrywise` loss may you ask for just some."""
        return self if self.weights is None else self.weighted_by(self.weights[rows])

    def weighted_by(self, weights: Array | None) -> Loss:
        other = copy(self)
        other.weights = weights
        return other

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def _unweighted(self, slope: Array) -> Array:
        if self.weights is None:
            return slope
        return np.divide(slope, self.weights, out=np.zeros_like(slope), where=self.weights > 0)


class ResidualLoss(Loss):
    """A loss that depends only on ``measured − targets``."""

    shift: Array | float = 0.0  # the loss is least at the residual -shift

    @abstractmethod
    def of_residual(self, residual: Array) -> tuple[float, Array]:
        """The loss and its gradient."""

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        return self.of_residual(measured - targets)


class Squared(ResidualLoss):
    """``½ Σ w·r²``."""

    quadratic, entrywise, huber_threshold = True, True, np.inf

    def __init__(self, weights: Array | None = None) -> None:
        self.weights = weights

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        slope = self._weighted(residual)
        return 0.5 * inner(slope, residual), slope

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        loss = self.value_and_slope(measured, targets)[0]
        return DualTerms(loss, -inner(slope, targets), inner(slope, self._unweighted(slope)))


class _LinearTails(ResidualLoss):
    """A loss whose slope is ``±max_slope`` wherever the residual is beyond ``±threshold``."""

    max_slope: float
    threshold: float

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        residual = measured - targets
        bounded = np.clip(residual, -self.threshold - level, self.threshold + level)
        beyond = residual - bounded
        unweighted = self._unweighted(slope)
        largest = float(np.abs(unweighted).max(initial=0))
        return DualTerms(
            loss=self.of_residual(bounded)[0],
            linear=-inner(slope, np.where(beyond == 0, targets, measured - bounded)),
            quadratic=self.threshold / self.max_slope * inner(slope, unweighted),
            limit=self.max_slope / largest if largest else np.inf,
            excess=self.max_slope * float(self._weighted(np.abs(beyond)).sum()),
            linear_excess=inner(slope, beyond),
        )


class Huber(_LinearTails):
    """``Σ w·huber(r)``: ``r²/2`` up to the threshold ζ, and ``ζ(|r| − ζ/2)`` beyond."""

    entrywise = True

    def __init__(self, threshold: float, weights: Array | None = None) -> None:
        self.max_slope = self.threshold = self.huber_threshold = threshold
        self.weights = weights

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        clipped = np.clip(residual, -self.threshold, self.threshold)
        slope = self._weighted(clipped)
        return inner(slope, residual) - 0.5 * inner(slope, clipped), slope


class Absolute(_LinearTails):
    """``max_slope · Σ w·|r|``."""

    smooth = False
    threshold = 0.0

    def __init__(self, max_slope: float = 1.0, weights: Array | None = None) -> None:
        self.max_slope, self.weights = max_slope, weights

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        slope = self._weighted(self.max_slope * np.sign(residual))
        return inner(slope, residual), slope

    def smoothed(self, width: float, centre: Array) -> Loss:
        return _SmoothedAbsolute(self, width, self._unweighted(centre))


class Nonconvex(Loss):
    """A loss for fits at a fixed rank. Its only lower bound is 0."""

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        return DualTerms(loss=self.value_and_slope(measured, targets)[0])


class Biweight(Nonconvex, ResidualLoss):
    """Tukey's loss: ``r²/2`` near 0 and flat beyond ``cut``, so gross errors have no influence."""

    entrywise = True

    def __init__(self, cut: float, weights: Array | None = None) -> None:
        self.cut, self.weights = cut, weights

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        clipped = np.clip(residual, -self.cut, self.cut)
        share, weighted = (clipped / self.cut) ** 2, self._weighted(clipped)
        value = 0.5 * inner(weighted, clipped * (1 - share + share**2 / 3))
        return value, weighted * (1 - share) ** 2


class _SmoothedAbsolute(ResidualLoss):
    """The augmented Lagrangian of `Absolute`: a Huber loss, shifted by the multipliers."""

    def __init__(self, original: Absolute, width: float, centre: Array) -> None:
        self._original, self._centre = original, centre
        self.curvature, self.weights = original.max_slope / width, original.weights
        self.shift = centre / self.curvature

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        max_slope = self._original.max_slope
        clipped = np.clip(self._centre + self.curvature * residual, -max_slope, max_slope)
        slope, change = self._weighted(clipped), clipped - self._centre
        penalty = inner(self._weighted(change), change) / (2 * self.curvature)
        return inner(slope, residual) - penalty, slope

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        """What is reported is always the loss that was asked for."""
        return self._original.dual_terms(measured, targets, slope, level)

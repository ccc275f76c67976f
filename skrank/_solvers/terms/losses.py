"""Losses on the residual ``measured - targets``, and their share of the duality gap."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array, inner


@dataclass(frozen=True)
class Tally:
    """A term's share of the objective, and of the dual along the ray ``t·Y``.

    Its objective is ``loss + excess``. Its dual, for ``0 ≤ t ≤ limit``, is at least
    ``t·(linear + linear_excess) − ½t²·quadratic``. The excesses hold what wild residuals add, so
    that convergence can also be judged without them. Tallies add over terms and over blocks.
    """

    loss: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    limit: float = np.inf
    excess: float = 0.0
    linear_excess: float = 0.0

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.loss + other.loss,
            self.linear + other.linear,
            self.quadratic + other.quadratic,
            min(self.limit, other.limit),
            self.excess + other.excess,
            self.linear_excess + other.linear_excess,
        )


class Loss(ABC):
    smooth = True
    quadratic = False  # exactly ½ Σ w·r², which fused kernels may assume
    huber_knee: float | None = None  # set if it is exactly Σ w·huber(r), for them too
    entrywise = False  # whether it is the sum of what `within` gives for runs of residuals
    curvature = 1.0  # a bound on the second derivative, before any weights
    weights: Array | None = None
    shift: Array | float = 0.0  # the loss is least at the residual -shift

    @abstractmethod
    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        """The loss and its gradient (any subgradient, if it is not smooth)."""

    @abstractmethod
    def tally(self, measured: Array, targets: Array, slope: Array, level: float) -> Tally:
        """Account for the dual point ``slope``. Residuals beyond ``level`` count as wild."""

    def smoothed(self, width: float, centre: Array) -> Loss:
        """A smooth stand-in whose slope is drawn toward the multipliers ``centre``."""
        return self

    def within(self, rows: slice) -> Loss:
        """The loss on these residuals. Only of an `entrywise` loss may you ask for just some."""
        if self.weights is None:
            return self
        part = copy(self)
        part.weights = self.weights[rows]
        return part

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else self.weights * values

    def _unweighted(self, slope: Array) -> Array:
        if self.weights is None:
            return slope
        return np.divide(slope, self.weights, out=np.zeros_like(slope), where=self.weights > 0)


class Squared(Loss):
    """``½ Σ w·r²``."""

    quadratic, entrywise, huber_knee = True, True, np.inf

    def __init__(self, weights: Array | None = None) -> None:
        self.weights = weights

    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        slope = self._weighted(residual)
        return 0.5 * inner(slope, residual), slope

    def tally(self, measured: Array, targets: Array, slope: Array, level: float) -> Tally:
        loss = self.value_and_slope(measured - targets)[0]
        return Tally(loss, -inner(slope, targets), inner(slope, self._unweighted(slope)))


class _LinearTails(Loss):
    """A loss whose slope is ``±height`` wherever the residual is beyond ``±knee``."""

    height: float
    knee: float

    def tally(self, measured: Array, targets: Array, slope: Array, level: float) -> Tally:
        residual = measured - targets
        tamed = np.clip(residual, -self.knee - level, self.knee + level)
        beyond = residual - tamed
        unweighted = self._unweighted(slope)
        largest = float(np.abs(unweighted).max(initial=0))
        return Tally(
            loss=self.value_and_slope(tamed)[0],
            linear=-inner(slope, np.where(beyond == 0, targets, measured - tamed)),
            quadratic=self.knee / self.height * inner(slope, unweighted),
            limit=self.height / largest if largest else np.inf,
            excess=self.height * float(self._weighted(np.abs(beyond)).sum()),
            linear_excess=inner(slope, beyond),
        )


class Huber(_LinearTails):
    """``Σ w·huber(r)``: ``r²/2`` up to the threshold ζ, and ``ζ(|r| − ζ/2)`` beyond."""

    entrywise = True

    def __init__(self, threshold: float, weights: Array | None = None) -> None:
        self.height = self.knee = self.huber_knee = threshold
        self.weights = weights

    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        clipped = np.clip(residual, -self.knee, self.knee)
        slope = self._weighted(clipped)
        return inner(slope, residual) - 0.5 * inner(slope, clipped), slope


class Absolute(_LinearTails):
    """``height · Σ w·|r|``."""

    smooth = False
    knee = 0.0

    def __init__(self, height: float = 1.0, weights: Array | None = None) -> None:
        self.height, self.weights = height, weights

    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        slope = self._weighted(self.height * np.sign(residual))
        return inner(slope, residual), slope

    def smoothed(self, width: float, centre: Array) -> Loss:
        return _SmoothedAbsolute(self, width, self._unweighted(centre))


class _SmoothedAbsolute(Loss):
    """The augmented Lagrangian of `Absolute`: a Huber loss, shifted by the multipliers."""

    def __init__(self, original: Absolute, width: float, centre: Array) -> None:
        self._original, self._centre = original, centre
        self.curvature, self.weights = original.height / width, original.weights
        self.shift = centre / self.curvature

    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        height = self._original.height
        clipped = np.clip(self._centre + self.curvature * residual, -height, height)
        slope, change = self._weighted(clipped), clipped - self._centre
        penalty = inner(self._weighted(change), change) / (2 * self.curvature)
        return inner(slope, residual) - penalty, slope

    def tally(self, measured: Array, targets: Array, slope: Array, level: float) -> Tally:
        """What is reported is always the loss that was asked for."""
        return self._original.tally(measured, targets, slope, level)

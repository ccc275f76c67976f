"""Losses of an intensity μ ≥ 0 that are infinitely steep at 0: Poisson's, and that on amplitudes.

Solvers need a value and a slope wherever they step, so below a tiny share of its target each term
continues as a parabola. What is reported is always the true loss.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from skrank._backend.arrays import EPSILON, Array

from .losses import DualTerms, Loss

FLOOR = 1e-9  # of its target: no optimum predicts less, unless the bound is as far too small
DARK = 1e-30  # in place of an intensity of 0, to divide by, in single precision too


class IntensityLoss(Loss):
    """``size`` is the mean of the targets, and ``zeros`` says whether any of them is 0."""

    entrywise, lipschitz = True, False
    max_slope: float  # which a term with a target of 0 has everywhere

    def __init__(self, size: float, zeros: bool = False, weights: Array | None = None) -> None:
        self.curvature = self.max_slope**2 / size
        self.has_boundary, self.weights = zeros, weights

    @abstractmethod
    def terms(self, intensities: Array, targets: Array) -> tuple[Array, Array]:
        """Each term and its slope, at intensities above 0."""

    @abstractmethod
    def duals(self, slope: Array, targets: Array) -> Array:
        """Minus each term's convex conjugate."""

    def extended_terms(self, measured: Array, targets: Array) -> tuple[Array, Array]:
        inside = np.maximum(measured, FLOOR * targets + DARK)
        values, slope = self.terms(inside, targets)
        if (low := measured < inside).any():
            below, floor = (measured - inside)[low], inside[low]
            bend = self.max_slope * (self.max_slope - slope[low]) / floor * below
            values[low] += below * (slope[low] + bend / 2)
            slope[low] += bend
        return values, slope

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        values, slope = self.extended_terms(measured, targets)
        return float(self._weighted(values).sum()), self._weighted(slope)

    def least_shift(self, measured: Array) -> float:
        counted = measured if self.weights is None else measured[self.weights > 0]
        return -float(counted.min(initial=np.inf))

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        """The dual is concave along the ray, so it lies above its chord from 0 to ``slope``."""
        values = self.terms(np.maximum(measured, DARK), targets)[0]
        values[(measured <= 0) & (targets == 0)] = 0
        duals = self.duals(self._unweighted(slope), targets)
        loss, dual = (float(self._weighted(part).sum()) for part in (values, duals))
        return DualTerms(loss, dual, limit=1.0)

    def smoothed(self, width: float, centre: Array) -> Loss:
        return _SoftBoundary(self, width, self._unweighted(centre))


class Poisson(IntensityLoss):
    """``Σ w·(μ − y + y·log(y/μ))``."""

    max_slope, infinite_at_zero = 1.0, True

    def terms(self, intensities: Array, targets: Array) -> tuple[Array, Array]:
        excess = intensities - targets
        slope = excess / intensities
        return excess + self.duals(slope, targets), slope

    def duals(self, slope: Array, targets: Array) -> Array:
        return targets * np.log1p(np.maximum(-slope, np.finfo(slope.dtype).eps - 1))


class Amplitude(IntensityLoss):
    """``½ Σ w·(√μ − √y)²``."""

    max_slope = 0.5

    def terms(self, intensities: Array, targets: Array) -> tuple[Array, Array]:
        roots = np.sqrt(intensities)
        excess = roots - np.sqrt(targets)
        return 0.5 * excess * excess, 0.5 * excess / roots

    def duals(self, slope: Array, targets: Array) -> Array:
        return -targets * slope / np.maximum(1 - 2 * slope, EPSILON)


class _SoftBoundary(Loss):
    """The augmented Lagrangian of ``μ ≥ 0`` where the target is 0, which an intercept can reach."""

    lipschitz = False

    def __init__(self, original: IntensityLoss, width: float, centre: Array) -> None:
        self._original, self._centre, self._stiffness = original, centre, 10 / width
        self.curvature, self.weights = original.curvature, original.weights

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        values, slope = self._original.extended_terms(measured, targets)
        dark = targets == 0
        centre, intensities = self._centre[dark], measured[dark]
        slope[dark] = np.minimum(centre + self._stiffness * intensities, self._original.max_slope)
        change = slope[dark] - centre
        values[dark] = slope[dark] * intensities - change**2 / (2 * self._stiffness)
        return float(self._weighted(values).sum()), self._weighted(slope)

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        return self._original.dual_terms(measured, targets, slope, level)

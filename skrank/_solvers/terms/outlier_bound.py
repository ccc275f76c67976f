"""Any entrywise loss, with a vector of gross errors in an ℓ1 ball minimised out."""

from __future__ import annotations

import numpy as np

from skrank._backend.arrays import Array

from .losses import DualTerms, Loss, ResidualLoss


class WithOutlierBound(ResidualLoss):
    """``min of loss(r + S) over ‖S‖₁ ≤ radius``, for a squared, Huber or absolute loss.

    The best S offsets the residuals with the steepest slopes, which caps all slopes at one level.
    """

    def __init__(
        self, loss: ResidualLoss, radius: float, reported: WithOutlierBound | None = None
    ) -> None:
        self._loss, self._radius, self._reported = loss, radius, reported
        self.smooth, self.weights, self.curvature = loss.smooth, loss.weights, loss.curvature

    def _best_outliers(self, residual: Array) -> tuple[Array, Array]:
        """The best S, and the slope that it leaves."""
        loss, slope = self._loss, self._loss.of_residual(residual)[1]
        order = np.argsort(-np.abs(slope))[: np.count_nonzero(slope)]
        steepness, distance = np.abs(slope[order]), np.abs((residual + loss.shift)[order])
        # How far from its minimum each term has a slope of 1. A kink has it at once.
        compliance = self._unweighted(np.full(len(slope), loss.smooth / loss.curvature))[order]
        excess = np.cumsum(distance) - self._radius
        levels = (
            excess / np.cumsum(compliance) if loss.smooth else np.where(excess > 0, np.inf, 0.0)
        )
        level = np.minimum(levels, steepness).max(initial=0)

        # Terms at exactly that level gain alike from what the steeper ones leave, in any order.
        wanted = np.where(steepness >= level, np.maximum(distance - level * compliance, 0), 0)
        left = self._radius - np.append(0, np.cumsum(wanted))[:-1]
        sparse = np.zeros(len(slope))
        sparse[order] = -np.sign(slope[order]) * np.clip(left, 0, wanted)
        return sparse, np.clip(slope, -level, level)

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        sparse, slope = self._best_outliers(residual)
        return self._loss.of_residual(residual + sparse)[0], slope

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        sparse = (self._reported or self)._best_outliers(measured - targets)[0]
        bound = DualTerms(linear=-self._radius * float(np.abs(slope).max()))
        return self._loss.dual_terms(measured + sparse, targets, slope, level) + bound

    def smoothed(self, width: float, centre: Array) -> Loss:
        return WithOutlierBound(self._loss.smoothed(width, centre), self._radius, reported=self)

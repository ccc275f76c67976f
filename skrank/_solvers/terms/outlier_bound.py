"""Any entrywise loss, with a vector of gross errors in an ℓ1 ball minimised out."""

from __future__ import annotations

import numpy as np

from skrank._backend.arrays import Array

from .losses import Loss, Tally


class Budgeted(Loss):
    """``min of loss(r + S) over ‖S‖₁ ≤ radius``, for a squared, Huber or absolute loss.

    The budget goes where the slope is steepest, which caps every slope at one level.
    """

    def __init__(self, loss: Loss, radius: float, reported: Budgeted | None = None) -> None:
        self._loss, self._radius, self._reported = loss, radius, reported
        self.smooth, self.weights, self.curvature = loss.smooth, loss.weights, loss.curvature

    def _spend(self, residual: Array) -> tuple[Array, Array]:
        """The best S, and the slope that it leaves."""
        loss, slope = self._loss, self._loss.value_and_slope(residual)[1]
        order = np.argsort(-np.abs(slope))[: np.count_nonzero(slope)]
        steepness, distance = np.abs(slope[order]), np.abs((residual + loss.shift)[order])
        # How far from its minimum each term has a slope of 1. A kink has it at once.
        give = self._unweighted(np.full(len(slope), loss.smooth / loss.curvature))[order]
        unpaid = np.cumsum(distance) - self._radius
        levels = unpaid / np.cumsum(give) if loss.smooth else np.where(unpaid > 0, np.inf, 0.0)
        level = np.minimum(levels, steepness).max(initial=0)

        # Terms at exactly that level gain alike from what the steeper ones leave, in any order.
        wanted = np.where(steepness >= level, np.maximum(distance - level * give, 0), 0)
        left = self._radius - np.append(0, np.cumsum(wanted))[:-1]
        sparse = np.zeros(len(slope))
        sparse[order] = -np.sign(slope[order]) * np.clip(left, 0, wanted)
        return sparse, np.clip(slope, -level, level)

    def value_and_slope(self, residual: Array) -> tuple[float, Array]:
        sparse, slope = self._spend(residual)
        return self._loss.value_and_slope(residual + sparse)[0], slope

    def tally(self, measured: Array, targets: Array, slope: Array, level: float) -> Tally:
        sparse = (self._reported or self)._spend(measured - targets)[0]
        bound = Tally(linear=-self._radius * float(np.abs(slope).max()))
        return self._loss.tally(measured + sparse, targets, slope, level) + bound

    def smoothed(self, width: float, centre: Array) -> Loss:
        return Budgeted(self._loss.smoothed(width, centre), self._radius, reported=self)

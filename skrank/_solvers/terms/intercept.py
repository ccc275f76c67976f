"""Any loss with an unpenalised constant minimised out: one for each column of the targets.

At the best constant the slopes sum to 0, which is all that a free constant asks of a dual point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from skrank._backend.arrays import EPSILON, Array

from .losses import DualTerms, Loss

BALANCED = 1e-13  # a sum of slopes this small, beside the sum of their sizes, is rounding
GUESS_ROWS = 1000
NEWTON_STEPS = 6  # from a median, two or three are usual


def slope_sums(loss: Loss, measured: Array, targets: Array) -> tuple[Array, Array]:
    """The sum of the slopes in each column, and the sum of their sizes."""
    slope = loss.value_and_slope(measured, targets)[1]
    return slope.sum(axis=0), np.abs(slope).sum(axis=0)


def find_intercept(
    sums: Callable[[Array], tuple[Array, Array]], guess: Array, curvature: Any, unit: float
) -> Array:
    """The constants near ``guess`` at which the `slope_sums` vanish, by a bracketed secant method.

    ``curvature`` is roughly the rate at which they rise with the constant, and ``unit`` the size
    of the measurements that it is added to.
    """
    point, (total, size) = np.asarray(guess, float), sums(guess)
    low, high, slow = (
        np.full_like(point, -np.inf),
        np.full_like(point, np.inf),
        np.zeros(point.shape, bool),
    )
    for _ in range(200):
        low, high = np.where(total < 0, point, low), np.where(total > 0, point, high)
        rounding, bracketed = 4 * EPSILON * (abs(point) + unit), high - low < np.inf
        if not (moving := (abs(total) > BALANCED * size) & (high - low > 2 * rounding)).any():
            break
        step = np.maximum(abs(total) / curvature, rounding)  # enough to cross a root so near
        trial = point - np.sign(total) * step
        middle = np.where(bracketed, low, 0) / 2 + np.where(bracketed, high, 0) / 2
        trial = np.where(bracketed & (slow | (trial <= low) | (trial >= high)), middle, trial)
        trial, before = np.where(moving, trial, point), total
        total, size = sums(trial)
        secant = (total - before) / np.where(trial != point, trial - point, 1)
        least = np.where(bracketed & (secant > 0), 0, curvature / 8)
        curvature = np.where(moving, np.maximum(secant, least), curvature)
        point, slow = trial, (abs(total) > abs(before) / 2) & ~slow
    return point


class FixedIntercept(Loss):
    """``loss(measured + shift)``, for an intercept that is held fixed."""

    def __init__(self, loss: Loss, shift: Any) -> None:
        self.loss, self.shift = loss, shift
        self.curvature, self.lipschitz = loss.curvature, loss.lipschitz

    @property
    def weights(self) -> Array | None:
        return self.loss.weights

    @weights.setter
    def weights(self, weights: Array | None) -> None:
        self.loss = self.loss.weighted_by(weights)

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        return self.loss.value_and_slope(measured + self.shift, targets)

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        return self.loss.dual_terms(measured + self.shift, targets, slope, level)


class WithIntercept(FixedIntercept):
    """``min of loss(measured + b)`` over constants ``b ≥ least``. Only a free b has a dual."""

    def __init__(self, loss: Loss, least: float = -np.inf, reported: Loss | None = None) -> None:
        super().__init__(loss, None)
        self.least, self._reported = least, reported
        # A constant that the loss's domain can stop makes a kink.
        self.smooth = loss.smooth and (least > -np.inf or not loss.has_boundary)

    @property
    def without_intercept(self) -> Loss:
        return self.loss

    def around(self, change: Callable[[Loss], Loss | None]) -> Loss | None:
        changed = change(self.loss)
        return changed and WithIntercept(changed, self.least)

    def smoothed(self, width: float, centre: Array) -> Loss:
        return WithIntercept(self.loss.smoothed(width, centre), reported=self)

    def centred(self, measured: Array) -> Array:
        return measured - np.average(measured, axis=0, weights=self.weights)

    def intercept(self, measured: Array, targets: Array) -> Array:
        loss, weights = self.loss, self.weights
        if loss.quadratic:
            return np.average(targets - measured, axis=0, weights=weights)
        if self.least > -np.inf and slope_sums(loss, measured + self.least, targets)[0] >= 0:
            return np.asarray(self.least)
        rows: Any = slice(None, None, -(-len(targets) // GUESS_ROWS))
        if weights is not None:
            rows = np.flatnonzero(weights.reshape(len(weights), -1)[:, 0])
            rows = rows[:: -(-len(rows) // GUESS_ROWS)]
        guess = _middle(targets[rows] - measured[rows])
        if loss.huber_threshold:
            exact = _huber_intercept(measured - targets, guess, loss.huber_threshold, weights)
            if exact is not None:
                return np.maximum(exact, self.least)
        best = find_intercept(
            lambda shift: slope_sums(loss, measured + shift, targets),
            guess,
            loss.curvature * (len(targets) if weights is None else weights.sum(axis=0)),
            float(_middle(np.abs(measured[rows]).ravel())),
        )
        return np.maximum(best, max(self.least, loss.least_shift(measured)))

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        shifted = measured + self.intercept(measured, targets)
        value, slope = self.loss.value_and_slope(shifted, targets)
        return value, slope if self.loss.quadratic or self.least > -np.inf else _balanced(slope)

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        shifted = measured + (self._reported or self).intercept(measured, targets)
        return self.loss.dual_terms(shifted, targets, slope, level)


def _huber_intercept(
    residuals: Array, shift: Array, threshold: float, weights: Array | None
) -> Array | None:
    """By Newton's method, which is exact once a step takes no residual across the threshold.

    It gives None where that is not soon, as when few residuals are within the threshold.
    """
    weights, sides = np.ones_like(residuals) if weights is None else weights, None
    for _ in range(NEWTON_STEPS):
        moved = residuals + shift
        slope = np.minimum(np.maximum(moved, -threshold), threshold)
        before, sides = sides, np.sign(moved - slope)
        if before is not None and (sides == before).all():
            return shift
        inliers = (weights * (sides == 0)).sum(axis=0)
        if not inliers.all():
            break
        shift = shift - (weights * slope).sum(axis=0) / inliers
    return None


def _middle(values: Array) -> Array:
    """A median of each column, several times quicker than NumPy's on a small table."""
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]


def _balanced(slope: Array) -> Array:
    """With the heavier sign shrunk until the sum is 0, which a kink in the loss may prevent."""
    total, size = slope.sum(axis=0), np.abs(slope).sum(axis=0)
    if (abs(total) <= BALANCED * size).all():
        return slope
    kept = (size - abs(total)) / np.where(size > 0, size + abs(total), 1)
    return np.where(slope * np.sign(total) > 0, kept * slope, slope)

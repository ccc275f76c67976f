"""The trace norm as a bound or a penalty. Both act on the matrix through its values alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array

from .losses import Tally


def simplex_threshold(values: Array, radius: float) -> float:
    """The least θ ≥ 0 with ``Σ max(values − θ, 0) ≤ radius``."""
    if values[values > 0].sum() <= radius:
        return 0.0
    ordered = np.sort(values, axis=None)[::-1]
    return float(((np.cumsum(ordered) - radius) / np.arange(1, ordered.size + 1)).max(initial=0))


class Domain(ABC):
    radius = np.inf  # the bound on the trace norm
    alpha = 0.0  # the weight of its penalty

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.radius))

    def shrink(self, values: Array, step: float) -> tuple[Array, float]:
        """The proximal map of a matrix with these values, and the threshold that it applies."""
        threshold = step * self.alpha + simplex_threshold(values, self.radius)
        shrunk = np.maximum(values - threshold, 0)
        total = shrunk.sum()  # rounding can overshoot a radius far below the values
        return (shrunk * (self.radius / total) if total > self.radius else shrunk), threshold

    def settled(self, norm: float, top: float) -> bool:
        """Whether a small gap here would be the gap of the problem that was meant."""
        return True

    @abstractmethod
    def tally(self, norm: float, top: float) -> Tally:
        """Account for an iterate's trace norm and its gradient's top value (at least 0)."""

    @abstractmethod
    def both_forms(self, norm: float, top: float) -> tuple[float, float]:
        """The bound and the penalty that share this optimum."""


@dataclass
class TraceBall(Domain):
    radius: float

    def tally(self, norm: float, top: float) -> Tally:
        return Tally(linear=-self.radius * top)

    def both_forms(self, norm: float, top: float) -> tuple[float, float]:
        return self.radius, top


@dataclass
class TracePenalty(Domain):
    alpha: float

    def tally(self, norm: float, top: float) -> Tally:
        return Tally(loss=self.alpha * norm, limit=self.alpha / top if top else np.inf)

    def both_forms(self, norm: float, top: float) -> tuple[float, float]:
        return norm, self.alpha


class ChosenBound(TracePenalty):
    """An automatic choice: solved as a penalty, certified as a bound at the iterate's own norm."""

    def settled(self, norm: float, top: float) -> bool:
        """Every point of the path is optimal for its own norm, so the penalty must match too."""
        return top <= 1.02 * self.alpha and (top >= 0.98 * self.alpha or not norm)

    def tally(self, norm: float, top: float) -> Tally:
        return Tally(linear=-norm * top)

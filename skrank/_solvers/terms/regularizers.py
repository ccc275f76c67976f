"""The trace norm as a bound or a penalty. Both act on the matrix through its values alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array

from .losses import DualTerms


def simplex_threshold(values: Array, radius: float) -> float:
    """The least θ ≥ 0 with ``Σ max(values − θ, 0) ≤ radius``."""
    if values[values > 0].sum() <= radius:
        return 0.0
    ordered = np.sort(values, axis=None)[::-1]
    return float(((np.cumsum(ordered) - radius) / np.arange(1, ordered.size + 1)).max(initial=0))


class Regularizer(ABC):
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

    def penalty_matches(self, norm: float, dual_norm: float) -> bool:
        """Whether the gradient's norm fits the penalty, where the gap alone does not show that."""
        return True

    @abstractmethod
    def dual_terms(self, norm: float, dual_norm: float) -> DualTerms:
        """Its share of the primal and the dual, from the norms of an iterate and its gradient."""

    @abstractmethod
    def both_forms(self, norm: float, dual_norm: float) -> tuple[float, float]:
        """The bound and the penalty that share this optimum."""


@dataclass
class TraceBall(Regularizer):
    radius: float

    def dual_terms(self, norm: float, dual_norm: float) -> DualTerms:
        return DualTerms(linear=-self.radius * dual_norm)

    def both_forms(self, norm: float, dual_norm: float) -> tuple[float, float]:
        return self.radius, dual_norm


@dataclass
class TracePenalty(Regularizer):
    alpha: float

    def dual_terms(self, norm: float, dual_norm: float) -> DualTerms:
        return DualTerms(
            loss=self.alpha * norm, limit=self.alpha / dual_norm if dual_norm else np.inf
        )

    def both_forms(self, norm: float, dual_norm: float) -> tuple[float, float]:
        return norm, self.alpha


class ChosenBound(TracePenalty):
    """An automatic choice: solved as a penalty, certified as a bound at the iterate's own norm."""

    def penalty_matches(self, norm: float, dual_norm: float) -> bool:
        """Every point of the path is optimal for its own norm, so the penalty must match too."""
        return dual_norm <= 1.02 * self.alpha and (dual_norm >= 0.98 * self.alpha or not norm)

    def dual_terms(self, norm: float, dual_norm: float) -> DualTerms:
        return DualTerms(linear=-norm * dual_norm)

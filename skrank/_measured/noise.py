"""The size of the noise in a residual, and the losses that depend on it."""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array, inner
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import DualTerms, Huber, Loss, ResidualLoss, Squared

BIWEIGHT_VARIANCE = 0.8  # what a parameter gains from noise under the biweight, against squares


def degrees_of_freedom(datafit: Datafit, rank: int) -> int:
    """How many real numbers describe a matrix of this rank."""
    rows, columns = datafit.shape
    if datafit.hermitian and datafit.dtype is not complex:
        return rank * (2 * rows - rank + 1) // 2
    return rank * (rows + columns - rank)


def unfitted_share(datafit: Datafit, rank: int) -> float:
    """How much of the noise's variance a fit of this rank leaves in its residuals."""
    return max(1 - degrees_of_freedom(datafit, rank) / datafit.count, 0.05)


def huber_or_squared(threshold: float) -> Loss:
    return Huber(threshold) if np.isfinite(threshold) else Squared()


class Heuristic(Loss):
    """A nonconvex loss, for fits at a fixed rank. Its only lower bound is 0."""

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        return DualTerms(loss=self.value_and_slope(measured, targets)[0])


class Biweight(Heuristic, ResidualLoss):
    """Tukey's loss: ``r²/2`` near 0 and flat beyond ``cut``, so gross errors have no influence."""

    entrywise = True

    def __init__(self, cut: float, weights: Array | None = None) -> None:
        self.cut, self.weights = cut, weights

    def of_residual(self, residual: Array) -> tuple[float, Array]:
        clipped = np.clip(residual, -self.cut, self.cut)
        share, weighted = (clipped / self.cut) ** 2, self._weighted(clipped)
        value = 0.5 * inner(weighted, clipped * (1 - share + share**2 / 3))
        return value, weighted * (1 - share) ** 2


def softened_roots(intensities: Array, softening: float) -> Array:
    """``√(max(intensities, 0) + softening)``."""
    roots = np.add(intensities, softening)
    return np.sqrt(np.maximum(roots, softening, out=roots), out=roots)


class Amplitude(Heuristic):
    """A loss on `softened_roots`, which is better conditioned. The targets must be such roots."""

    def __init__(self, softening: float, loss: Loss) -> None:
        self._softening, self._loss, self.entrywise = softening, loss, loss.entrywise

    def within(self, rows: slice) -> Loss:
        return Amplitude(self._softening, self._loss.within(rows))

    def value_and_slope(self, measured: Array, targets: Array) -> tuple[float, Array]:
        roots = softened_roots(measured, self._softening)
        value, slope = self._loss.value_and_slope(roots, targets)
        roots *= 2
        return value, np.divide(slope, roots, out=roots)


class _Moments(Huber):
    """Sums over the data that `assess` needs, carried in `DualTerms`, which add over blocks."""

    def dual_terms(self, measured: Array, targets: Array, slope: Array, level: float) -> DualTerms:
        sizes = np.abs(measured - targets)
        inside = float(self._weighted(sizes <= self.threshold).sum())
        if np.isfinite(self.threshold):
            np.minimum(sizes, self.threshold + level, out=sizes)
        return DualTerms(self.of_residual(sizes)[0], inside, inner(slope, slope))


@dataclass(frozen=True)
class Assessment:
    loss: float  # with outlying residuals clipped
    variance: float  # a parameter fitted to pure noise lowers the loss by half of this


def assess(datafit: Datafit, matrix: LowRank, threshold: float) -> Assessment:
    terms = datafit.with_loss(_Moments(threshold)).evaluate(matrix).terms
    unfitted = unfitted_share(datafit, matrix.rank)
    return Assessment(terms.loss, terms.quadratic / max(terms.linear, 1.0) / unfitted)

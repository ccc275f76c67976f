"""Unpenalised fits of growing rank, which measure the rank and the noise.

They are not convex, and prove nothing. They choose the convex problem, start it, and refit it.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from skrank._backend.arrays import typical_size
from skrank._fitting.noise import HUBER_THRESHOLD, robust_scale, stands_out
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import Descent
from skrank._solvers.problem import Point, Problem
from skrank._solvers.terms.losses import Loss
from skrank._solvers.terms.regularizers import TracePenalty

from .noise import assess, degrees_of_freedom, huber_or_squared, unfitted_share

ROUND_STEPS, MAX_ROUNDS, RESTART = 8, 60, 6
ROUGH = 3e-2  # a round's gain at which to stop, in what one rank gains from noise
LEAST_THRESHOLD = 1e-4  # of the typical measurement: without noise, the spread falls for ever


@dataclass(frozen=True, eq=False)
class FactoredFit:
    matrix: LowRank
    threshold: float  # of the Huber loss; infinite for the squared one
    loss: float
    variance: float
    exact: bool  # the loss is so near 0 that the lower bound 0 certifies it


class InitialFitter:
    """``least_threshold`` is infinite for least squares, and None to follow the noise down."""

    def __init__(
        self, datafit: Datafit, least_threshold: float | None, tol: float, rng: np.random.Generator
    ) -> None:
        self.datafit, self._rng = datafit, rng
        self.robust = least_threshold != np.inf
        self._given = least_threshold or 0.0
        self._size = typical_size(datafit.residual_sample(datafit.zero())) or 1.0
        self.precision = min(max(tol, 1e-13), 1e-4)
        self.least_threshold = least_threshold or LEAST_THRESHOLD * self._size
        self.least_scale = max(self._given / HUBER_THRESHOLD, 1e-2 * self.precision * self._size)
        self.easy_threshold = 1e-2 * self._size  # from here up, a Huber problem is well smoothed
        self._baseline = cache(lambda threshold: assess(datafit, datafit.zero(), threshold).loss)
        self.path: list[
            tuple[FactoredFit, float]
        ] = []  # each fit, and its gradient's largest value

    def on(self, datafit: Datafit) -> "InitialFitter":
        """A fitter with the same settings, for other data."""
        return InitialFitter(datafit, self._given or None, self.precision, self._rng)

    def scale(self, matrix: LowRank) -> float:
        share = degrees_of_freedom(self.datafit, matrix.rank) / self.datafit.count
        return robust_scale(self.datafit.residual_sample(matrix), share)

    def threshold(self, matrix: LowRank) -> float:
        if not self.robust:
            return np.inf
        return max(HUBER_THRESHOLD * self.scale(matrix), self.least_threshold)

    def assess(self, matrix: LowRank, threshold: float) -> FactoredFit:
        found, baseline = assess(self.datafit, matrix, threshold), self._baseline(threshold)
        if abs(found.loss - baseline) <= 1e-12 * baseline:  # a descent toward 0 never arrives
            matrix = self.datafit.zero()
        exact = found.loss <= 0.5 * self.precision**2 * baseline
        return FactoredFit(matrix, threshold, found.loss, found.variance, exact)

    def converge(
        self, matrix: LowRank, patience: float = ROUGH, rounds: int = MAX_ROUNDS
    ) -> FactoredFit:
        """Descend at a fixed rank, lowering the threshold as the residuals shrink."""
        fit, descent = self.assess(matrix, self.threshold(matrix)), None
        for done in range(rounds):
            if fit.exact or not fit.matrix.rank:
                break
            if descent is None or done % RESTART == 0:  # rebalances the factors
                datafit = self.datafit.with_loss(huber_or_squared(fit.threshold))
                descent = Descent.unpenalized(datafit, fit.matrix)
            descent.advance(ROUND_STEPS)
            matrix = descent.matrix
            threshold = self.threshold(matrix)
            at_floor = threshold == self.least_threshold < fit.threshold
            if threshold < 0.7 * fit.threshold or at_floor:
                fit, descent = self.assess(matrix, threshold), None
                continue
            before, fit = fit, self.assess(matrix, fit.threshold)
            noise_gain = degrees_of_freedom(self.datafit, 1) * fit.variance
            if descent.stuck or abs(before.loss - fit.loss) <= patience * noise_gain:
                break
        return fit

    def search(self, start: LowRank, rank_limit: int) -> FactoredFit:
        """Add a rank at a time for as long as it explains more than noise would."""
        fit = self.converge(start)
        while not fit.exact and fit.matrix.rank < rank_limit:
            if (
                fit.matrix.rank
                and degrees_of_freedom(self.datafit, fit.matrix.rank + 1) >= self.datafit.count
            ):
                break
            wider, dual_norm = self._widened(fit)
            self.path.append((fit, dual_norm))
            if wider.matrix.rank <= fit.matrix.rank or (
                fit.matrix.rank and not self.beats(wider, fit)
            ):
                break
            fit = wider
        # A spare rank lets the descent leave a local minimum, and then dwindles.
        while fit.matrix.rank > 1 and fit.matrix.values[-1] < 0.2 * fit.matrix.values[0]:
            narrower = self.converge(fit.matrix.select(slice(-1)))
            if self.beats(fit, narrower):
                break
            fit = narrower
        return fit

    def beats(self, wider: FactoredFit, narrower: FactoredFit) -> bool:
        """Whether the wider fit's further ranks are signal."""
        if narrower.exact:
            return False
        used, fewer = (
            degrees_of_freedom(self.datafit, fit.matrix.rank) for fit in (wider, narrower)
        )
        gain = self.assess(narrower.matrix, wider.threshold).loss - wider.loss
        crowding = unfitted_share(self.datafit, wider.matrix.rank) ** -0.5
        return stands_out(gain, used - fewer, crowding * wider.variance)

    def better(self, first: FactoredFit, second: FactoredFit) -> FactoredFit:
        """Of two fits of one rank, the first unless the second is clearly closer."""
        threshold = min(first.threshold, second.threshold)
        one, other = (self.assess(fit.matrix, threshold) for fit in (first, second))
        margin = ROUGH * degrees_of_freedom(self.datafit, 1) * other.variance
        return second if other.loss < one.loss - margin else first

    def point(self, matrix: LowRank, loss: Loss) -> Point:
        problem = Problem(self.datafit.with_loss(loss), TracePenalty(0.0), self._rng)
        return Point(problem, matrix, block_size=4)

    def _widened(self, fit: FactoredFit) -> tuple[FactoredFit, float]:
        point = self.point(fit.matrix, huber_or_squared(fit.threshold))
        atom = point.spectrum.candidates.select(slice(1))
        curvature = self.datafit.curvature(atom.with_values(np.ones(atom.rank)))
        # No step can gain more than the loss. One that promises to is rounding in a null space.
        if not (atom.rank and 0 < atom.values[0] <= np.sqrt(4 * curvature) * np.sqrt(fit.loss)):
            return fit, point.dual_norm
        return self.converge(fit.matrix.plus(atom.scaled(1 / curvature)).svd()), point.dual_norm

"""Cheap fits on the factors, which measure the rank and the noise.

They are not convex, and prove nothing. They choose the convex problem, start it, and refit it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from skrank._backend.arrays import Array, inner, typical_size
from skrank._backend.caching import cached
from skrank._backend.padding import LANES
from skrank._fitting.noise import BIWEIGHT_CUT, is_significant, robust_scale
from skrank._fitting.selection import Trial, search_rank
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.datafits.rows import RowDatafit
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.refine import Descent
from skrank._solvers.problem import Point, Problem
from skrank._solvers.terms.intercept import FixedIntercept, WithIntercept
from skrank._solvers.terms.losses import Biweight, Loss
from skrank._solvers.terms.regularizers import TraceBall, TracePenalty

ROUND_STEPS, MAX_ROUNDS, RESTART = 8, 60, 6  # a restart rebalances the factors
WIDE_ROUNDS = 4  # enough for spare factors to fall behind, though not to vanish
ROUGH = 3e-2  # the gain at which a descent stops, as a share of what one rank gains from noise
# The same for a last descent. The first leaves a few hundredths of the statistical error.
CLOSE, FINE = 4e-3, 1e-9
CROWDED = 0.25  # parameters to a measurement, beyond which the training loss says little
FALL = 3.0  # a ratio of neighbouring values that suggests the rank
CLEAR = 10.0  # times a significant gain: more than the other factors could make up for
TRUSTED = 0.5  # parameters to a measurement, from which a robust fit can zero its median residual
# A fall of the scale to the first share is worth a new descent, and to the second at its end.
RESCALE, LAST_RESCALE = 0.7, 0.9
ROUNDING = 1e-12  # of the loss, which gross errors keep high: no smaller gain can be seen
NEGLIGIBLE = 1e-2  # of the precision: the least noise that is believed


def degrees_of_freedom(datafit: Datafit, rank: int) -> int:
    """How many real numbers describe a matrix of this rank."""
    count, real = rank * (sum(datafit.shape) - rank), datafit.dtype is not complex
    if datafit.hermitian:
        return (count + rank) // 2 if real else count
    return count if real else 2 * count


def curvature_along(datafit: Datafit, matrix: LowRank) -> float:
    """Per unit of squared norm; 1 where the measurements do not see the matrix."""
    return datafit.curvature(matrix) / matrix.squared_norm() or 1.0


def unfitted_share(datafit: Datafit, rank: int) -> float:
    """How much of the noise's variance a fit of this rank leaves in its residuals; at least 5%."""
    return max(1 - degrees_of_freedom(datafit, rank) / datafit.count, 0.05)


@dataclass(frozen=True, eq=False)
class Fit(Trial[LowRank]):
    scale: float = 1.0  # of the inliers' residuals, which sets a robust loss
    exact: bool = False  # the loss is so near 0 that the lower bound 0 certifies it
    alpha: float = 0.0
    rounds: int = 0  # that its descent took


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits under the loss ``family(scale)``. If it is ``robust``, the scale follows the noise."""

    datafit: RowDatafit
    family: Callable[[float], Loss]
    robust: bool
    intercept: bool
    precision: float  # the relative error that counts as none
    least_scale: float  # without noise, the scale would fall for ever
    rng: np.random.Generator
    link: Callable[[Array], Array] = np.asarray  # the loss compares these functions of both sides
    trace: float | None = None  # if it is fixed
    offset: Any = 0.0  # a rough intercept, by which the targets have been lowered
    intensities: bool = False  # whether no matrix has a negative measurement
    equal_weights: bool = True  # whether the user's weights do no more than leave rows out
    tolerated: float = 0.0  # the user's threshold, within which no residual is a gross error

    @cached
    def positions(self) -> Array:
        """Of the sampled rows, among all."""
        return self.datafit.stacked(lambda rows: rows.first_row + rows.sampled)

    @cached
    def targets(self) -> Array:
        return self.datafit.stacked(lambda rows: rows.targets[rows.sampled])

    @cached
    def size(self) -> float:
        return typical_size(self.link(self.targets)) or 1.0

    def on(self, datafit: RowDatafit) -> Self:
        return replace(self, datafit=datafit)

    def redescending(self) -> Self:
        """Under Tukey's biweight, if it is robust: gross errors then have no influence at all."""
        if not self.robust:
            return self
        least = min(self.least_scale, NEGLIGIBLE * self.precision * self.size)
        return replace(self, family=lambda scale: Biweight(BIWEIGHT_CUT * scale), least_scale=least)

    def at(self, scale: float) -> Any:
        """The datafit to minimise. A background under an intensity cannot be negative."""
        loss = self.family(scale)
        least = -np.inf if loss.lipschitz else 0.0
        return self.datafit.with_loss(WithIntercept(loss, least) if self.intercept else loss)

    def intercept_of(self, fit: Fit) -> Any:
        return self.offset + self.at(fit.scale).intercept(fit.model) if self.intercept else 0.0

    def residuals(self, measured: Array) -> Array:
        """Those of a sample of the measurements."""
        if self.intercept:
            measured = measured + np.median(self.targets - measured, axis=0)
        return self.link(measured) - self.link(self.targets)

    def baseline(self, scale: float) -> float:
        """The loss at W = 0; for an intensity, where that may be infinite, at the best constant."""
        scale = scale if self.robust else 1.0
        if scale not in self._baselines:
            loss, zero = self.family(scale), self.datafit.zero()
            datafit, least = self.at(scale), 0.0
            if not loss.lipschitz:
                mean = float(self.targets.mean())
                datafit = self.datafit.with_loss(FixedIntercept(loss, mean))
                least = datafit.count * loss.curvature * mean**2  # for where the constant is exact
            value = datafit.clipped_loss(zero)
            self._baselines[scale] = (
                value if value > ROUNDING**2 * least else self.precision * least
            )
        return self._baselines[scale]

    @cached
    def _baselines(self) -> dict[float, float]:
        return {}

    def assess(self, matrix: LowRank, scale: float | None = None) -> Fit:
        """The fit, judged at this scale or at that of its own residuals."""
        count, parameters = self.datafit.count, degrees_of_freedom(self.datafit, matrix.rank)
        residuals = self.residuals(self.datafit.sample(matrix))
        scale = scale or max(robust_scale(residuals, parameters / count), self.least_scale)
        loss, baseline = self.at(scale).clipped_loss(matrix), self.baseline(scale)
        variance = 2 * loss / count
        if self.robust:  # twice what a parameter gains from noise: E ψ² / E ψ′
            slope_at, step = cast(Any, self.family(scale)).of_residual, scale / 2
            below, slope, above = (slope_at(residuals + k * step)[1] for k in (-1, 0, 1))
            variance = inner(slope, slope) / max((above - below).sum() / scale, 1.0)
        noise = np.sqrt(max(variance, 0) / unfitted_share(self.datafit, matrix.rank))
        noise = max(noise, NEGLIGIBLE * self.precision * np.sqrt(baseline / count))
        exact = loss <= self.precision**2 * baseline / 2  # allowing for another rounding
        return Fit("factored", matrix.rank, matrix, noise, None, loss, parameters, scale, exact)

    def converge(
        self,
        matrix: LowRank,
        patience: float = ROUGH,
        rounds: int = MAX_ROUNDS,
        scale: float | None = None,
        alpha: float = 0.0,
    ) -> Fit:
        """Descend at a fixed rank. Unless the scale is given, lower it as the residuals shrink."""
        if self.trace and matrix.rank:
            matrix = matrix.scaled(self.trace / matrix.trace_norm)
        fit, descent = self.assess(matrix, scale), None
        regularizer = TraceBall(self.trace) if self.trace else TracePenalty(alpha)
        for done in range(rounds):
            if fit.exact or not fit.rank:
                break
            # A long descent has weak directions, in which a small gain mends a large error.
            small = patience * degrees_of_freedom(self.datafit, 1) / max(done - 1, 1) ** 2
            if descent is None or (done % RESTART == 0 and fit.rank > 1):
                used, datafit = fit.scale, self.at(fit.scale)
                curvature = curvature_along(datafit, fit.model)
                descent = Descent(datafit, regularizer, fit.model, alpha, curvature)
                goal = self.precision**2 * self.baseline(used) / 10  # well within `exact`
            rounding = ROUNDING * fit.loss
            descent.advance(ROUND_STEPS, goal, gain=max(small * fit.noise**2, rounding))
            fit = replace(self.assess(descent.matrix, scale), rounds=done + 1)
            settled = descent.gain <= max(small * fit.noise**2, rounding)
            if self.robust and fit.scale < (LAST_RESCALE if settled else RESCALE) * used:
                descent = None
            elif settled:
                break
        useless = fit.loss >= (1 - 1e-12) * self.baseline(fit.scale)  # it never quite reaches 0
        if useless and fit.rank and self.family(fit.scale).lipschitz and not self.trace:
            return self.assess(self.datafit.zero(), scale)
        return fit

    def beats(self, wider: Fit, narrower: Fit) -> bool:
        """Whether the wider fit's further ranks are signal."""
        if narrower.exact or wider.rank <= narrower.rank:
            return False
        narrower = self.assess(narrower.model, wider.scale) if self.robust else narrower
        # The fewer residuals are left free, the more the best of many directions gains by chance.
        crowding = unfitted_share(self.datafit, wider.rank) ** -0.25
        return replace(wider, noise=crowding * wider.noise).improves_on(narrower)

    def better(self, first: Fit, second: Fit) -> Fit:
        """The first, unless the second is clearly closer."""
        scale = min(first.scale, second.scale)
        one, other = (self.assess(f.model, scale) if self.robust else f for f in (first, second))
        margin = ROUGH * degrees_of_freedom(self.datafit, 1) * other.noise**2
        return second if other.loss < one.loss - margin else first

    def clear_ranks(self, fit: Fit, times: float = CLEAR) -> int:
        """How many of its values gain, by their size alone, so many times what is significant."""
        if not fit.rank:
            return 0
        weakest = fit.model.select(slice(-1, None)).with_values(np.ones(1))
        gains = 0.5 * self.at(fit.scale).curvature(weakest) * fit.model.values**2 / times
        parameters = degrees_of_freedom(self.datafit, 1)
        return sum(is_significant(gain, parameters, fit.noise**2) for gain in gains)

    def search(self, start: Fit, limit: int) -> Fit:
        """The fit whose every rank, beyond the first, explains more than noise would."""
        limit = self._rank_within(self.datafit.count - 1, limit)
        fit = cast(Fit, search_rank(cast(Any, self._grow), start, limit, LANES)[-1])
        full = self._rank_within(TRUSTED * self.datafit.count, limit)
        if fit.exact or not 0 < fit.rank < full == min(self.datafit.shape):
            return fit
        # Many weak ranks, as a mixed quantum state has, may be significant only together.
        if self._is_hopeless(fit, matrix := self.widened(fit, full - fit.rank)):
            return fit
        return self.pruned(wider) if self.beats(wider := self.converge(matrix), fit) else fit

    def of_rank(self, fit: Fit, rank: int) -> Fit:
        """A fit of this rank, or of the highest at which the loss still falls."""
        while fit.rank < rank and not fit.exact:
            wider = self.converge(self.widened(fit, rank - fit.rank))
            if wider.rank <= fit.rank:
                break
            fit = wider
        return fit

    def _rank_within(self, parameters: float, limit: int) -> int:
        ranks = range(2, limit + 1)
        return next(
            (r - 1 for r in ranks if degrees_of_freedom(self.datafit, r) > parameters), limit
        )

    def _grow(self, fit: Fit, cap: int) -> Fit:
        """Guess the rank from a fit with ranks to spare, then try one more and one fewer."""
        safe = self._rank_within(TRUSTED * self.datafit.count, cap)
        if (guess := self._guess(fit, safe)) and (not fit.rank or self.beats(guess, fit)):
            fit = guess
        while fit.rank < cap and not fit.exact:
            matrix = self.widened(fit, 1)
            if fit.rank and self._is_hopeless(fit, matrix):
                break
            wider = self.converge(matrix)
            if not (self.beats(wider, fit) if fit.rank else wider.rank):
                break
            fit = wider
        # Ranks may help only together. Noise is never fitted exactly, so that much is safe.
        if safe < cap and (guess := self._guess(fit, cap)) and guess.exact:
            fit = guess
        return self.pruned(fit)

    def _is_hopeless(self, fit: Fit, wider: LowRank) -> bool:
        """Whether this first step toward one more rank gains too little to be worth a descent.

        With measurements to spare, it gains over half as much as the descent would.
        """
        step = self.assess(wider, fit.scale)
        spare = step.parameters < CROWDED / 2 * self.datafit.count
        return spare and not self.beats(
            replace(step, loss=fit.loss - 2.5 * (fit.loss - step.loss)), fit
        )

    def _guess(self, fit: Fit, cap: int) -> Fit | None:
        """A fit of several more ranks, cut where its values fall or cease to be significant."""
        if fit.exact or cap < fit.rank + 2:
            return None
        matrix = self.widened(fit, cap - fit.rank)
        for _ in range(2):  # a plain fall shows early
            wide = self.converge(matrix, rounds=WIDE_ROUNDS // 2)
            matrix, values = wide.model, wide.model.values[fit.rank :]
            if fallen := (falls := values[:-1] / values[1:]).max(initial=0) >= FALL:
                break
        rank = max(self.clear_ranks(wide, FALL), 1)
        rank = min(rank, fit.rank + 1 + int(falls.argmax())) if fallen else rank
        return self.converge(matrix.select(slice(rank))) if rank > fit.rank else None

    def pruned(self, fit: Fit) -> Fit:
        """Without the ranks that it can spare. One that let it leave a local minimum dwindles."""
        while fit.rank > 1:
            values = fit.model.values
            if values[-2] < FALL * values[-1] and self.clear_ranks(fit) == fit.rank:
                break
            if self.beats(fit, narrower := self.converge(fit.model.select(slice(-1)))):
                break
            fit = narrower
        return fit

    def unfolded(self, fit: Fit) -> Fit:
        """A fit of lower rank that is as good, if pressing this one flat by degrees finds one.

        Few measurements let a layout of points bend into spare ranks, and a cut leaves it folded.
        """
        crowded = fit.parameters > CROWDED * self.datafit.count and fit.model.hermitian
        for rank in range(2, min(fit.rank, LANES // 2) if crowded else 0):
            matrix = fit.model
            for _ in range(MAX_ROUNDS // 2):
                shares = np.where(np.arange(matrix.rank) < rank, 1.3, 0.5)
                matrix = self.converge(matrix.with_values(shares * matrix.values), rounds=2).model
            if not self.beats(fit, flat := self.converge(matrix.select(slice(rank)))):
                return flat
        return fit

    def widened(self, fit: Fit, count: int) -> LowRank:
        """With the gradient's leading atoms added, by one step along them all."""
        problem = Problem(self.at(fit.scale), TracePenalty(0.0), self.rng)
        atoms = Point(problem, fit.model, block_size=count).spectrum.candidates
        rates = np.maximum(atoms.values, 0)
        atoms = atoms.with_values(rates / (rates.max(initial=0) or 1))
        rate, curvature = inner(rates[rates > 0], atoms.values), problem.datafit.curvature(atoms)
        # No step can gain more than the loss. One that promises to is rounding in a null space.
        if not 0 < rate <= np.sqrt(4 * curvature) * np.sqrt(fit.loss):
            return fit.model
        return fit.model.plus(atoms.scaled(rate / curvature)).svd()

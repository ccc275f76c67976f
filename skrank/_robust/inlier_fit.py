"""Undoing the shrinkage: a fit of fixed rank to the data that are not gross errors."""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array
from skrank._fitting.selection import Trial
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import distance

from .patterns import Pattern

MAX_SWEEPS = 40
FALLING = 0.6  # a sweep that leaves less of the scale has mostly removed the fit's own error
STALLED = 0.9  # and one that leaves more has reached the noise
DRIFT = 0.8  # a movement that keeps this share of the last is not converging
RETRY = 0.1  # a widening that did harm is tried again at this share of the scale
SLOWEST_ROW = 0.4  # the share of its error that a step may leave in a row: no cutoff falls faster
SEPARATED = 0.01  # once the scale has fallen to this share, the gross errors are plain to see
WIDENING = 4  # of the cutoff while the scale is falling, or it would lock that error in


@dataclass(frozen=True, eq=False)
class RobustFit:
    matrix: LowRank
    scale: float  # of its residual, at least the pattern's goal
    cutoff: float  # larger sizes are gross errors
    exact: bool
    basis: Array | None = None  # its right vectors and the next few, which are not significant
    correlation: float = 1.0  # how many times stronger the next is than independent noise can be

    @classmethod
    def at(cls, pattern: Pattern, matrix: LowRank, scale: float | None = None) -> "RobustFit":
        scale = max(pattern.scale(matrix) if scale is None else scale, pattern.goal)
        return cls(matrix, scale, pattern.cutoff(scale), scale <= pattern.rounding)

    def losses(self, pattern: Pattern, cutoff: float) -> Array:
        """Its squared residuals, capped at the cutoff and in units of it."""
        return np.minimum(pattern.sizes(self.matrix) / cutoff, 1) ** 2

    def improves_on(self, pattern: Pattern, other: "RobustFit") -> bool:
        cutoff = pattern.cutoff(max(min(self.scale, other.scale), pattern.rounding))
        mine, theirs = (
            Trial("robust", 0, f, 0.0, f.losses(pattern, cutoff)) for f in (self, other)
        )
        return mine.improves_on(theirs)


def fit_inliers(pattern: Pattern, matrix: LowRank) -> RobustFit:
    """Sweep for as long as the fit keeps improving."""
    fit = RobustFit.at(pattern, matrix)
    if not matrix.rank:  # which leaves no noise in a table that is mostly zeros
        return RobustFit.at(pattern, matrix, 0.0) if pattern.zero_share > 0.5 else fit
    separated = fit.scale < SEPARATED * pattern.size  # the scale may then have far to fall
    if not (even := not separated and pattern.is_even(matrix, fit.cutoff)):
        fit = _gradient_steps(pattern, fit)
        even = (separated or fit.exact) and pattern.is_even(fit.matrix, fit.cutoff)
    sweep = pattern.gradient_step if even else pattern.regression_sweep(fit.matrix)
    movement, widening, widen_below = np.inf, 1, np.inf
    for _ in range(MAX_SWEEPS):
        if not fit.matrix.rank:
            return fit_inliers(pattern, fit.matrix)
        before, movement_before, noise = fit, movement, pattern.noise_factor * fit.scale
        fit = RobustFit.at(pattern, sweep(fit.matrix, noise, widening * fit.cutoff))
        if widening > 1 and fit.scale > before.scale:  # it let in too many gross errors
            fit, widening, widen_below = before, 1, RETRY * before.scale
            continue
        # The median is blind to a few rows that lag behind, which the movement shows.
        movement = distance(fit.matrix, before.matrix)
        error = noise * np.sqrt(pattern.fitted_share(fit.matrix.rank) * pattern.table.size)
        negligible = movement <= (error if even else error / 2)  # regressions contract more slowly
        settled = negligible or (not fit.exact and movement > DRIFT * movement_before)
        # A direction that only held gross errors takes a few sweeps to die.
        dying = np.any(fit.matrix.values[-1:] < DRIFT * before.matrix.values[-1])
        if widening == 1 and fit.scale > STALLED * before.scale and settled and not dying:
            break
        falling = pattern.goal < fit.scale < min(FALLING * before.scale, widen_below)
        widening = WIDENING if falling else 1
    return fit


def _gradient_steps(pattern: Pattern, fit: RobustFit) -> RobustFit:
    """The cheapest sweeps, while they gain much. Their cutoff is wide, to leave no row behind."""
    cutoff = 0.0
    while fit.matrix.rank and fit.scale > pattern.goal:
        noise, before = pattern.noise_factor * fit.scale, fit
        cutoff = max(WIDENING * fit.cutoff, SLOWEST_ROW * cutoff)
        fit = RobustFit.at(pattern, pattern.gradient_step(fit.matrix, noise, cutoff))
        if fit.scale > FALLING * before.scale:
            return fit if fit.scale < before.scale else before
    return fit

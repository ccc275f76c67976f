"""Undoing the shrinkage: a fit of fixed rank to the data that are not gross errors."""

from dataclasses import dataclass

import numpy as np

from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.methods.subspace import distance

from .patterns import Pattern

MAX_SWEEPS = 40
ROUNDING = 1e-7  # relative to the data; storing them as float32 adds less than this
WIDENING = 4
ROUNDING_MARGIN = 10  # rounding errors have far heavier tails than their median suggests


@dataclass(frozen=True)
class Precision:
    """Two median sizes of a residual."""

    rounding: float  # below this, the fit counts as exact
    goal: float  # below this, there is no reason to go on

    @classmethod
    def of(cls, pattern: Pattern, tol: float) -> "Precision":
        size = pattern.scale(pattern.zero) or 1.0
        return cls(ROUNDING * size, float(np.clip(1e-3 * tol, 1e-15, ROUNDING)) * size)


@dataclass(frozen=True, eq=False)
class RobustRefit:
    matrix: LowRank
    scale: float  # the median size of its residual, at least the precision's goal
    cutoff: float  # larger sizes are gross errors
    exact: bool

    @classmethod
    def at(
        cls, pattern: Pattern, matrix: LowRank, scale: float, precision: Precision
    ) -> "RobustRefit":
        scale = max(scale, precision.goal)
        return cls(matrix, scale, _cutoff(pattern, scale, precision), scale <= precision.rounding)


def refit(pattern: Pattern, matrix: LowRank, precision: Precision) -> RobustRefit:
    """Sweep for as long as the fit keeps improving, and drop what noise would explain."""
    matrix, scale = _quick_sweeps(pattern, matrix, precision)
    movement, widening, widen_below = np.inf, 1, np.inf
    for _ in range(MAX_SWEEPS):
        if not matrix.rank:
            break
        before, scale_before, movement_before = matrix, scale, movement
        noise = pattern.noise_factor * scale
        matrix = pattern.sweep(matrix, noise, widening * _cutoff(pattern, scale, precision))
        scale, movement = max(pattern.scale(matrix), precision.goal), distance(matrix, before)
        if widening > 1 and scale > scale_before:  # it let in too many gross errors
            matrix, scale, widening, widen_below = before, scale_before, 1, 0.1 * scale_before
            continue
        matrix = _above_noise(pattern, matrix, max(scale, precision.rounding))
        # The median is blind to a few rows that lag behind, which the movement shows.
        error = noise * np.sqrt(pattern.degrees_of_freedom(matrix.rank) * pattern.table.size)
        drifting = scale > precision.rounding and 0.5 * movement_before < movement
        if widening == 1 and scale > 0.9 * scale_before and (movement <= error or drifting):
            break
        # While the residual is mostly the fit's own error, a tight cutoff would lock that in.
        falling = precision.goal < scale < min(0.6 * scale_before, widen_below)
        widening = WIDENING if falling else 1
    return RobustRefit.at(pattern, matrix, scale, precision)


def _quick_sweeps(pattern: Pattern, matrix: LowRank, precision: Precision) -> tuple[LowRank, float]:
    """The cheap sweeps, while they gain much. Their cutoff is wide, to leave no row behind."""
    scale = pattern.scale(matrix)
    while matrix.rank and scale > 0.03 * precision.goal:
        swept = pattern.quick_sweep(matrix, WIDENING * pattern.cutoff_factor * scale)
        if swept is None or (following := pattern.scale(swept)) > 0.6 * scale:
            break
        matrix, scale = _above_noise(pattern, swept, following), following
    return matrix, max(scale, precision.goal)


def _above_noise(pattern: Pattern, matrix: LowRank, scale: float) -> LowRank:
    squares = (pattern.noise_factor * scale) ** 2 * pattern.table.size / pattern.observed
    return matrix.select(matrix.values > pattern.edge(squares))


def _cutoff(pattern: Pattern, scale: float, precision: Precision) -> float:
    rounding = ROUNDING_MARGIN * min(scale, precision.rounding)
    return pattern.cutoff_factor * max(scale, rounding)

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
        size = pattern.spread(pattern.zero) or 1.0
        return cls(ROUNDING * size, float(np.clip(1e-3 * tol, 1e-15, ROUNDING)) * size)


@dataclass(frozen=True, eq=False)
class Refit:
    matrix: LowRank
    spread: float  # the median size of its residual, at least the precision's goal
    cutoff: float  # larger sizes are gross errors
    exact: bool

    @classmethod
    def at(cls, pattern: Pattern, matrix: LowRank, spread: float, precision: Precision) -> "Refit":
        spread = max(spread, precision.goal)
        return cls(
            matrix, spread, _cutoff(pattern, spread, precision), spread <= precision.rounding
        )


def refit(pattern: Pattern, matrix: LowRank, precision: Precision) -> Refit:
    """Sweep for as long as the fit keeps improving, and drop what noise would explain."""
    matrix, spread = _quick_sweeps(pattern, matrix, precision)
    movement, widening, widen_below = np.inf, 1, np.inf
    for _ in range(MAX_SWEEPS):
        if not matrix.rank:
            break
        before, spread_before, movement_before = matrix, spread, movement
        noise = pattern.noise_factor * spread
        matrix = pattern.sweep(matrix, noise, widening * _cutoff(pattern, spread, precision))
        spread, movement = max(pattern.spread(matrix), precision.goal), distance(matrix, before)
        if widening > 1 and spread > spread_before:  # it let in too many gross errors
            matrix, spread, widening, widen_below = before, spread_before, 1, 0.1 * spread_before
            continue
        matrix = _above_noise(pattern, matrix, max(spread, precision.rounding))
        # The median is blind to a few rows that lag behind, which the movement shows.
        error = noise * np.sqrt(pattern.freedom(matrix.rank) * pattern.table.size)
        drifting = spread > precision.rounding and 0.5 * movement_before < movement
        if widening == 1 and spread > 0.9 * spread_before and (movement <= error or drifting):
            break
        # While the residual is mostly the fit's own error, a tight cutoff would lock that in.
        falling = precision.goal < spread < min(0.6 * spread_before, widen_below)
        widening = WIDENING if falling else 1
    return Refit.at(pattern, matrix, spread, precision)


def _quick_sweeps(pattern: Pattern, matrix: LowRank, precision: Precision) -> tuple[LowRank, float]:
    """The cheap sweeps, while they gain much. Their cutoff is wide, to leave no row behind."""
    spread = pattern.spread(matrix)
    while matrix.rank and spread > 0.03 * precision.goal:
        swept = pattern.quick_sweep(matrix, WIDENING * pattern.cutoff_factor * spread)
        if swept is None or (following := pattern.spread(swept)) > 0.6 * spread:
            break
        matrix, spread = _above_noise(pattern, swept, following), following
    return matrix, max(spread, precision.goal)


def _above_noise(pattern: Pattern, matrix: LowRank, spread: float) -> LowRank:
    squares = (pattern.noise_factor * spread) ** 2 * pattern.table.size / pattern.observed
    return matrix.select(matrix.values > pattern.edge(squares))


def _cutoff(pattern: Pattern, spread: float, precision: Precision) -> float:
    rounding = ROUNDING_MARGIN * min(spread, precision.rounding)
    return pattern.cutoff_factor * max(spread, rounding)

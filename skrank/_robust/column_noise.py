"""The noise in each column of X, measured on a sample of its rows.

All arrays of cells here have one row for each column of X, and are in the units of X.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array
from skrank._backend.caching import cached
from skrank._fitting.noise import (
    MEDIAN_SIZE,
    OUTLIER_CUT,
    UPPER,
    inlier_spreads,
    medians,
    row_quantiles,
    spreads,
)

SAMPLED_ROWS = 64, 4000  # at least and at most
FEWEST_ROWS = 10  # that can show a column's noise
FAR_APART = 10  # times the typical size: a column so large has another unit, or an offset
NEXT_LEVEL = 1.5  # steps: the next level of a discrete column, such as a rare 1, is no gross error
OWN_COMPONENT = 0.8  # the leverage beyond which a column's residual says nothing of its noise
MEDIAN_ERROR = 1.5  # relative, times the root of the count, with a fifth of the cells wrong
MOSTLY_COLUMNS = 8  # log noise that varies so much more by column than by row is the columns'
ALIKE = 0.2  # logarithms of noise levels that differ by less are not worth another fit


class ColumnNoise(NamedTuple):
    """Beyond its mean size, a cell has the variance ``level² · (|signal| / mean)^power``."""

    levels: Array  # from the median size of the residuals
    widths: Array  # their standard deviation, which heavy tails make larger
    means: Array
    power: float  # 1 in counts, and 2 where the noise is a share of the signal
    reach: float  # what widens the cutoff: heavy tails, or the nonzero cells of a sparse table


class ColumnSample:
    """About ``cells`` cells of at most ``widest`` columns, without the rows that are constant."""

    def __init__(self, rows: Any, cells: int, widest: int) -> None:
        (height, width), rng = rows.shape, np.random.default_rng(0)
        count = min(int(np.clip(cells // width, *SAMPLED_ROWS)), height)
        numbers = np.sort(rng.choice(height, count, replace=False))
        self.columns = np.sort(rng.choice(width, min(width, widest), replace=False))
        few = rows[:, self.columns] if width > widest else rows
        values = np.asarray(few[numbers], float)
        varies = np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)
        self.numbers, self.values = numbers[varies], np.ascontiguousarray(values[varies].T)
        self.counts = np.maximum(np.count_nonzero(self.values == self.values, axis=1), 1)
        self.is_usable = len(self.numbers) >= FEWEST_ROWS

    @cached
    def medians(self) -> Array:
        return medians(self.values)

    @cached
    def ties(self) -> Array:
        return self.values == self.medians[:, None]

    @cached
    def varies(self) -> Array:
        return self.ties.sum(axis=1) < self.counts

    @cached
    def spreads(self) -> Array:
        return np.maximum(np.where(self.is_spiked, 0, spreads(self.values)), self.floors)

    @cached
    def is_tied(self) -> Array:
        return 2 * self.ties.sum(axis=1) > self.counts

    @cached
    def is_inflated(self) -> Array:
        """Whether a column is mostly one value that stands for none, as a count or a dummy is.

        A pixel that is mostly its background is not: there the value exceeds the spread.
        """
        tied = self.is_tied
        return tied & (np.abs(self.medians) < self.spreads) if tied.any() else tied

    @cached
    def _steps(self) -> tuple[Array, Array]:
        """The median of each discrete column's nonzero deviations, and the step between its levels.

        It is their lower quartile if more cells share it than are nearer, and otherwise 0.
        A whole number with one neighbour 1 away, or with none, has a step of 1.
        """
        found, discrete = np.zeros((2, len(self.values))), self.ties.sum(axis=1) > 1
        values = self.values[discrete]
        sizes = np.abs(values - self.medians[discrete, None])
        nonzero = np.where(sizes > 0, sizes, np.nan)
        nearest = row_quantiles(nonzero, 0.25)
        nearer = np.sum(nonzero < nearest[:, None], axis=1)
        repeated = np.sum(nonzero == nearest[:, None], axis=1) > np.maximum(nearer, 1)
        whole = np.isin(nearest, (0, 1)) & (self.medians[discrete] % 1 == 0)
        found[:, discrete] = medians(nonzero), np.where(repeated, nearest, whole)
        return found[0], found[1]

    @cached
    def _shared_step(self) -> float:
        """The least step that two columns have: that of counts or of grey levels."""
        steps, counts = np.unique(self._steps[1], return_counts=True)
        return float(steps[(counts > 1) & (steps > 0)].min(initial=np.inf))

    @cached
    def is_spiked(self) -> Array:
        """Whether a column is constant but for a few cells that are many shared steps away.

        Spikes fall in every empty column of a table of counts. One or two beside others are levels.
        """
        rare = self.ties.sum(axis=1) > UPPER * self.counts
        spiked = rare & (self._steps[0] > FAR_APART * self._shared_step)
        return spiked & (spiked.sum() > 2 or np.mean(self._steps[1] == self._shared_step) > 0.5)

    @cached
    def floors(self) -> Array:
        """The least noise of each column: one under which its next level is no gross error."""
        steps = np.where(self.is_spiked, self._shared_step, self._steps[1])
        return NEXT_LEVEL / OUTLIER_CUT * steps

    def sizes_are_far_apart(self, centred: bool) -> bool:
        """Whether some column is far larger than most, in its usual cells and in its large ones."""
        for origin, share in product((0, self.medians[:, None])[: 1 + centred], (0.5, 0.9)):
            sizes = row_quantiles(np.abs(self.values - origin), share)
            if not sizes.any() or self._largest(sizes) <= FAR_APART * np.median(sizes[sizes > 0]):
                return False
        return True

    def errors_fill_columns(self, fit: Array, cutoffs: Array) -> bool:
        """Whether most cells beyond the cutoffs lie in columns that are mostly beyond them."""
        beyond = np.count_nonzero(np.abs(self.values - fit) > cutoffs[:, None], axis=1)
        return bool(2 * beyond[2 * beyond > self.counts].sum() > beyond.sum())

    def rows_differ_as_much(self, fit: Array) -> bool:
        """Whether the rows' noise levels vary like the columns', as in a photograph."""
        sizes = np.abs(self.values - fit)[self.varies]
        by_column = medians(sizes) + TINY
        by_row = medians((sizes / by_column[:, None]).T) + TINY
        rows = spreads(np.log(by_row)[None])[0] ** 2 - 2 * MEDIAN_ERROR**2 / len(sizes)
        return bool(MOSTLY_COLUMNS * rows > max(np.var(np.log(by_column)), ALIKE / 2))

    def is_even(self, fit: Array, leverages: Array, levels: Array) -> bool:
        """Whether the columns have these levels of noise, whatever their signal.

        A column of leverage h leaves a residual of variance (1 − h)·σ². The logarithms of the σ
        that this gives may differ by their sampling errors and by `ALIKE`, on average and singly.
        """
        varies = self.varies
        if (self.floors > levels)[varies].any() or not varies.any():
            return not varies.any()
        sizes, leverages = np.abs(self.values - fit)[varies], leverages[varies]
        if self.is_inflated[varies].any():
            return False
        noise = medians(sizes) / levels[varies]
        logs = np.log(noise / np.sqrt(1 - leverages) + TINY)
        logs -= np.median(logs)
        errors = MEDIAN_ERROR / np.sqrt(self.counts[varies])
        sizes = np.minimum(np.abs(logs), self._largest(np.abs(logs)))
        alike = np.mean(sizes**2 - errors**2) < ALIKE**2
        return alike and (sizes < 2 * ALIKE + 5 * errors).all() and not self._power(fit)

    def _largest(self, values: Array) -> float:
        """Over the columns, but for as many as chance may fill with gross errors in so few rows."""
        return float(np.quantile(values, 1 - 0.5 ** (np.median(self.counts) / 4), method="higher"))

    def noise(self, fit: Array, leverages: Array) -> ColumnNoise:
        """From the fitted cells, and each column's share in its own fitted values."""
        sizes, means = np.abs(self.values - fit), np.abs(fit).mean(axis=1)
        typical = medians(sizes) / MEDIAN_SIZE
        levels = self._predictive(typical, leverages)
        widths = self._predictive(inlier_spreads(sizes, typical, about_mean=False), leverages)
        sizes = (sizes / levels[:, None])[~(self.ties & self.is_inflated[:, None])]
        nonzero = medians(sizes[None])[0] / MEDIAN_SIZE if len(sizes) else 1
        reach = float(max(nonzero, np.median(widths / levels), 1))
        return ColumnNoise(levels, widths, np.maximum(means, TINY), self._power(fit), reach)

    def _predictive(self, residual: Array, leverages: Array) -> Array:
        """The spread of each column about its prediction from the others.

        That is its residual over 1 − h (Harris, "Some Rao-Guttman relationships"). Divided by it,
        no column can become so precise that it is a component of its own.
        """
        freedom = np.sqrt(np.maximum(1 - leverages.sum() / self.counts, 0.25))
        noise = residual / freedom / (1 - np.minimum(leverages, OWN_COMPONENT))
        # Without levels to hold it up, an inflated column's noise would fall to that of its zeros.
        alone = self.is_inflated & (self._steps[0] > self._steps[1]) | (leverages > OWN_COMPONENT)
        noise = np.where(alone, self.spreads, np.minimum(noise, self.spreads))
        noise = np.maximum(np.where(self.varies, noise, 0), self.floors)
        usual = np.median(noise[noise > 0]) if noise.any() else np.inf
        least = np.where(self.is_tied & (self.floors == 0), usual, 0.0)
        return np.maximum(noise, np.clip(least, 1e-6 * self.spreads, self.spreads))

    def _power(self, fit: Array) -> float:
        """The p for which the variance is proportional to |fit|ᵖ, or 0 unless that is significant.

        It compares the cells above their column's mean size with the others.
        """
        signal, sizes = np.abs(fit), np.abs(self.values - fit)
        signal /= signal.mean(axis=1, keepdims=True) + TINY
        usual = np.maximum(medians(sizes) / MEDIAN_SIZE, self.floors)[:, None] + TINY
        inside = sizes < 2 * OUTLIER_CUT * usual
        squares = (np.where(inside, sizes, 0) / usual) ** 2
        bright, dim = inside & (signal > 1), inside & (signal <= 1)
        if not (fewest := min(bright.sum(), dim.sum())):
            return 0.0
        gain = np.log((squares[bright].mean() + TINY) / (squares[dim].mean() + TINY))
        if gain < 2 * ALIKE + 10 / np.sqrt(fewest):
            return 0.0
        return min(float(gain / np.log(signal[bright].mean() / (signal[dim].mean() + TINY))), 2.0)

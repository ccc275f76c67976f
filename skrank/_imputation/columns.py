"""What the training table shows of each encoded column: its units, and its possible values."""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._entries.task import Task

PLAIN = 20  # values, after which it is no accident that all have one sign, or are whole
FEW_VALUES = 4  # so few show neither a spread nor a shape
NEAR_ZERO = 1e-3  # standard deviations
TAME = 4  # standard deviations: one wild value among so few is further out
WILD_SHARE = 0.05  # the most of a column's values that can be wild


class Columns(NamedTuple):
    """The models describe ``(X − centres) / scales``. All else here is in the units of ``X``."""

    centres: Array
    scales: Array
    means: Array
    spreads: Array  # by which `score` divides
    height: int
    counts: Array  # of the observed cells
    sources: Array  # one-hot columns share theirs
    constant: Array  # a mask of the columns that are filled by their one value
    whole: Array  # and of those whose draws are whole numbers
    possible: Array  # (2, columns): the lowest and the highest value that can occur
    limits: Array  # (2, columns): the same within the user's limits, for the fills
    ranges: Array  # (2, columns): a cell beyond these is checked against the rest of its row
    rank_shares: dict[int, Array]  # for each column of ranks, the share of its cells up to each

    @classmethod
    def of(cls, task: Task, limits: Array, ranked: list[int]) -> "Columns":
        """With no limits but the user's. ``ranked`` lists the ordered categories."""
        part, counts = task.observed.blocks.whole, task.observed.column_counts
        spreads = task.scales / task.units.matrix
        if not task.scale:
            summary = task.observed.summary_about((task.means - task.centres) / task.scales, 1.0)
            spreads = task.scales * np.sqrt(summary.squares / np.where(counts, summary.totals, 1))
        levels = (np.unique(part.values[part.indices == j], return_counts=True)[1] for j in ranked)
        return cls(
            task.centres,
            task.scales,
            task.means,
            _pooled_spreads(spreads * ~task.constant, counts),
            part.shape[0],
            counts,
            task.groups,
            task.constant & (counts > 0) & (task.center == "columns"),
            np.zeros(len(counts), bool),
            unbounded := np.repeat([[-np.inf], [np.inf]], len(counts), axis=1),
            limits,
            unbounded,
            {j: each.cumsum()[:-1] / each.sum() for j, each in zip(ranked, levels, strict=True)},
        )

    def with_possible_values(self, given: Observations, numeric: Array) -> "Columns":
        """With the signs, the whole numbers and the ranges of these ``numeric`` columns."""
        lowest, highest = given.summary.lowest, given.summary.highest
        plain = numeric & (self.counts >= PLAIN)
        whole = _whole_columns(given, plain)
        # Short columns speak together.
        alike = numeric & (len(given.values) >= PLAIN) & (lowest.min() >= 0 or highest.max() <= 0)
        least = np.minimum(lowest / 2, NEAR_ZERO * self.spreads)  # a positive column stays so
        floors = np.where((plain | alike) & (lowest >= 0) & (highest > 0), least, -np.inf)
        ceilings = np.where((plain | alike) & (highest <= 0) & (lowest < 0), 0.0, np.inf)
        ceilings[whole & (lowest == 0) & (highest == 1)] = 1.0
        # The margins keep rounding from putting an extreme outside its own range.
        margins = 1e-9 * self.spreads * ~(whole | self.constant)
        return self._replace(
            whole=whole,
            possible=np.array([floors, ceilings]),
            limits=np.clip([floors, ceilings], *self.limits),
            ranges=np.where(plain, [lowest - margins, highest + margins], self.ranges),
        )

    def without_wild_values(self, table: Array) -> tuple["Columns", Array]:
        """Holes in place of the values of a standardised table that lie far from all others.

        Such values lie beyond a gap of half the range of the inner ones, on a scale that is linear
        near the median and logarithmic far from it, so that a long tail is not wild.
        """
        table, ranges = table.copy(), self.ranges.copy()
        reach = np.abs(ranges - self.means).max(axis=0) / self.spreads
        for j in np.flatnonzero(np.isfinite(reach) & (reach > TAME)):
            values, counts = np.unique(table[table[:, j] == table[:, j], j], return_counts=True)
            if (count := len(values)) <= FEW_VALUES:
                continue
            quarter, trimmed = count // 4, 1 + int(count * WILD_SHARE)
            sizes = np.arcsinh((values - values[count // 2]) / np.ptp(values[quarter:-quarter]))
            runs = np.cumsum(np.diff(sizes, prepend=sizes[0]) > np.ptp(sizes[trimmed:-trimmed]) / 2)
            wild = runs != runs[count // 2]
            if 0 < counts[wild].sum() <= WILD_SHARE * counts.sum() + 1:
                table[np.isin(table[:, j], values[wild]), j] = np.nan
                ranges[:, j] = self.centres[j] + self.scales[j] * values[~wild][[0, -1]]
        return self._replace(ranges=ranges), table

    def standardized(self, table: Array | float) -> Array:
        return (table - self.centres) / self.scales

    def restored(self, table: Array) -> Array:
        """A standardised table in the units of ``X``, within the limits."""
        return np.clip(self.centres + self.scales * ~self.constant * table, *self.limits)


def _pooled_spreads(spreads: Array, counts: Array) -> Array:
    """A column that has few values, or one, gets at least the typical spread."""
    typical = np.median(spreads[spreads > 0]) if spreads.any() else 1.0
    known = (counts > FEW_VALUES) & (spreads > 0)
    return np.where(known, spreads, np.maximum(spreads, typical))


def _whole_columns(observed: Observations, candidates: Array) -> Array:
    """Which of these columns hold only whole numbers. Most are ruled out by the first rows."""
    whole = candidates.copy()
    for part in (observed.of_rows(slice(PLAIN)), observed):
        if whole.any():
            whole[part.indices[part.values != np.rint(part.values)]] = False
    return whole

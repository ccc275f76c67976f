"""How uncertain a fitted imputer's fills are: intervals, and draws for multiple imputation."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skrank._backend.arrays import Array
from skrank._entries.model import LowRankFit
from skrank._entries.task import Task
from skrank._gaussian.mixture import Mixture, draw_categories
from skrank._gaussian.row_model import RowModel

from .calibration import calibrate
from .factor_gaussian import FactorGaussian
from .levels import corrected_chances

# To find what a model draws for the holes of an ordered category, it draws this many whole rows,
# and then this share of their ranks again.
FREE_DRAWS, REDRAWN = 8000, 0.4


class Predictive(NamedTuple):
    """The distribution of a row's holes, in plain values. It takes tables with NaN in the holes."""

    offsets: Array
    scales: Array  # the models describe (X - offsets) / scales
    row_model: tuple
    spread: Array  # a root of the covariance of the fitted rows
    mixture: tuple | None
    for_draws: tuple | None  # a `Mixture`
    counts: Array  # of each column's training entries
    height: int
    groups: Array
    constant: Array
    rank_shares: dict[int, Array]  # for each column of ranks, the share of its cells up to each
    calibration: Array

    @classmethod
    def of(
        cls,
        task: Task,
        model: LowRankFit,
        ranked: list[int],
        deviates: Array | None,
        for_draws: Mixture | None,
    ) -> "Predictive":
        """``ranked`` lists the columns that hold the ranks of an ordered category."""
        matrix, part = model.matrix, task.observed.blocks.whole
        height, width = task.observed.shape
        loadings = matrix.right * (matrix.values / np.sqrt(height))
        counts = {
            j: np.unique(part.values[part.indices == j], return_counts=True)[1] for j in ranked
        }
        mixture = getattr(model, "mixture", None)
        for_draws = for_draws or mixture
        return cls(
            task.centres + task.scales * model.offsets.columns,
            task.scales,
            tuple(model.row_model),
            np.column_stack([loadings, np.full(width, model.offsets.rows.std())]),
            mixture and tuple(mixture),
            for_draws and tuple(for_draws),
            task.observed.column_counts,
            height,
            task.groups,
            task.constant & (task.totals > 0) & (task.center == "columns"),
            {j: each.cumsum()[:-1] / each.sum() for j, each in counts.items()},
            calibrate(task, model, deviates),
        )

    def floors(self) -> Array:
        """0 for the columns that a mixture keeps nonnegative, which rounding could undo."""
        if self.mixture is None:
            return np.full(len(self.offsets), -np.inf)
        lowest = Mixture(*self.mixture).scores[1][0] + self.offsets / self.scales
        return np.where(lowest > -1e-9, 0.0, -np.inf)

    def interval(self, table: Array, coverage: float) -> tuple[Array, Array]:
        """The table with each hole at the lower end of its interval, and at the upper end."""
        normal, (sizes, errors) = ndtri(0.5 + coverage / 2), self.calibration
        deviate = np.interp(normal, sizes, errors) * max(normal / sizes[-1], 1.0)
        model = Mixture(*self.mixture) if self.mixture else self._factor_gaussian()
        centred = self._centred(table)
        means = model.mean(centred)
        lower = np.minimum(model.quantiles(centred, -deviate), means)
        upper = np.maximum(model.quantiles(centred, deviate), means)
        return self._with(table, lower), self._with(table, upper)

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """The table completed by one draw of the model, and then of the holes.

        Each one-hot group gets a single 1 first, and the numbers follow from those.
        """
        model: Mixture | FactorGaussian
        if self.for_draws:
            model = Mixture(*self.for_draws).varied(self.counts / self.height, self.groups, rng)
            drawn = self
        else:
            model, shift = self._factor_gaussian().varied(self.counts, self.constant, rng)
            drawn = self._replace(offsets=self.offsets + self.scales * shift)
        table, (zeros, ones) = table.copy(), drawn._centred(np.array([[0.0], [1.0]]))
        for group in np.flatnonzero(np.bincount(self.groups) > 1):
            columns = np.flatnonzero(self.groups == group)
            if (rows := np.isnan(table[:, columns[0]])).any():
                given = drawn._centred(table)
                given[:, columns] = np.nan
                chances = model.chances(given, columns, zeros[columns], ones[columns])
                levels = np.where(rows, -1, table[:, columns].argmax(axis=1))
                chances = corrected_chances(chances, np.delete(given, columns, 1), levels, rng)
                table[np.ix_(rows, columns)] = np.eye(len(columns))[draw_categories(chances, rng)]
        completed = drawn._with(table, model.draw(drawn._centred(table), rng))
        if self.rank_shares:
            drawn._cut_ranks(completed, np.isnan(table), model, rng)
        return completed

    def _cut_ranks(
        self,
        completed: Array,
        missing: Array,
        model: Mixture | FactorGaussian,
        rng: np.random.Generator,
    ) -> None:
        """Turn drawn numbers into ranks, cut where the model gives each level its true share.

        Rounding would give a rare level as large a slice of a normal as any other.
        """
        free = np.full((FREE_DRAWS, completed.shape[1]), np.nan)
        free, ranked = model.draw(free, rng).reshape(free.shape), list(self.rank_shares)
        redrawn = np.zeros(free.shape, bool)
        redrawn[:, ranked] = rng.random((FREE_DRAWS, len(ranked))) < REDRAWN
        free[redrawn] = np.nan
        free = self._with(free, model.draw(free, rng))
        for j, shares in self.rank_shares.items():
            typical, values = np.sort(free[redrawn[:, j], j]), completed[missing[:, j], j]
            below, to = (np.searchsorted(typical, values, side) for side in ("left", "right"))
            positions = rng.uniform(below, to) / len(typical)
            cuts = _varied_shares(shares, self.counts[j], rng)
            completed[missing[:, j], j] = np.searchsorted(cuts, positions)

    def _factor_gaussian(self) -> FactorGaussian:
        sizes, errors = self.calibration
        # The root mean square of the errors, whose sizes are spaced evenly in chance.
        scale = float(np.sqrt(errors @ errors / (sizes @ sizes))) + 1e-100
        return FactorGaussian(RowModel(*self.row_model), self.spread / scale, scale)

    def _centred(self, table: Array) -> Array:
        return (table - self.offsets) / self.scales

    def _with(self, table: Array, holes: Array) -> Array:
        missing, filled = np.isnan(table), table.astype(float)
        columns = np.nonzero(missing)[1]
        filled[missing] = self.offsets[columns] + (self.scales * ~self.constant)[columns] * holes
        return filled


def _varied_shares(cumulative: Array, count: int, rng: np.random.Generator) -> Array:
    """Cumulative shares, drawn as from this many cells."""
    return rng.dirichlet(count * np.diff(cumulative, prepend=0.0, append=1.0)).cumsum()[:-1]

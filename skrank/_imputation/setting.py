"""What the imputer's candidates need to know of the training table, each found out once."""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.caching import cached
from skrank._entries.offsets import BY_COLUMN
from skrank._entries.selection import is_cheap
from skrank._entries.sums import is_dense
from skrank._entries.task import Task
from skrank._gaussian.normal_scores import NormalScores

from .columns import Columns
from .gaussian import suits_gaussian
from .members import Logarithms, Rows
from .mixture_fit import MOST_ROWS, ROWS_PER_COMPONENT

MOST_COLUMNS = 100  # for a mixture, which has a covariance for each component
REACH = 3  # times beyond its extremes: how far a column's logarithms are trusted
SKEWED = 0.5  # the skewness from which a column is not normal
FEW_ROWS = 5  # for each column
LIGHT_PRIOR = 0.15  # the share of the shrinkage that a Gaussian for draws has
MANY_LEVELS = 16  # a category with more has an effect for each, and stays out of the mixtures


@dataclass(frozen=True, eq=False)
class Setting:
    """``rows`` and ``columns`` describe the table without its wild values."""

    task: Task
    given_columns: Columns
    codes: dict[int, Array]
    width: int  # of the encoded table without its lags

    @cached
    def _tamed(self) -> tuple[Columns, Array]:
        return self.given_columns.without_wild_values(self.task.observed.blocks.whole.table())

    @property
    def columns(self) -> Columns:
        return self._tamed[0]

    @property
    def rows(self) -> Rows:
        return Rows(self._tamed[1], self.codes)

    @cached
    def narrow(self) -> Array:
        """The columns that vary, without those of the categories that have many levels."""
        groups = self.task.groups
        return np.flatnonzero(~self.task.constant & (np.bincount(groups)[groups] <= MANY_LEVELS))

    @cached
    def level_columns(self) -> dict[int, Array]:
        """For each category of many levels, its one-hot columns."""
        found = {j: np.flatnonzero(self.task.groups == j) for j in self.codes}
        return {j: at for j, at in found.items() if len(at)}

    @property
    def prior(self) -> float:
        """The share of the usual shrinkage for a Gaussian whose draws are to keep relations."""
        height, width = self.task.observed.shape
        return max(LIGHT_PRIOR, min(FEW_ROWS * width / height, 1.0))

    @property
    def is_uncapped(self) -> bool:
        """Whether a model of full rank is allowed, and there is anything to model."""
        return self.task.max_rank >= min(self.task.observed.shape) and not self.task.constant.all()

    @cached
    def suits_gaussian(self) -> bool:
        """In a large table that is not tall, it costs much and seldom beats the low-rank fit."""
        observed, (height, width) = self.task.observed, self.task.observed.shape
        sized = height >= 2 * width or is_cheap(observed) or bool(self.codes)
        return sized and suits_gaussian(observed.row_counts, width)

    @cached
    def is_not_normal(self) -> bool:
        """Whether some column of a tall table is not, or most of a wide one are skewed."""
        observed, own = self.task.observed, self.narrow
        if not (self.task.center in BY_COLUMN and (self.suits_gaussian or is_dense(observed))):
            return False
        tall = self.suits_gaussian and observed.shape[0] >= 2 * len(own)
        if not tall and 2 * np.sum(self.given_columns.possible[0, own] >= 0) <= len(own):
            return False
        sample = np.arange(0, observed.shape[0], 1 + 4 * observed.shape[0] // MOST_ROWS)
        table = observed.blocks.whole.of_rows(sample).table()
        step = 1 if tall else 1 + len(own) // MOST_COLUMNS
        skewness, excess, counts = _shapes(table[:, own[::step]])
        if not tall:
            return bool(np.median(skewness) > 2 * SKEWED)
        # Three standard errors. Those of the excess kurtosis, and its limit, are double.
        limits = np.maximum(3 * np.sqrt(6 / counts), SKEWED)
        return bool(np.any(np.maximum(abs(skewness), abs(excess) / 2) > limits))

    @property
    def has_scores(self) -> bool:
        """Whether there are also rows enough to learn the columns' shapes."""
        tall = self.task.observed.shape[0] >= 2 * ROWS_PER_COMPONENT
        return tall and self.suits_gaussian and self.is_not_normal

    @cached
    def logarithms(self) -> Logarithms:
        """Of the columns that are never negative. One that holds zeros is first moved up a step."""
        own, columns = self.narrow, self.columns
        zeros = columns.standardized(0.0)[own]
        values = np.where(columns.possible[0, own] >= 0, self.rows.table[:, own] - zeros, np.nan)
        least = np.fmin.reduce(np.where(values > 1e-12 * abs(zeros), values, np.nan))
        steps = least * (np.fmin.reduce(values) < least)
        bounds = np.array([least / REACH, (np.fmax.reduce(values) + steps) * REACH])
        return Logarithms(zeros - steps, np.nan_to_num(bounds, nan=1.0))

    @cached
    def scores(self) -> NormalScores:
        task, own = self.task, self.narrow
        zeros = -task.centres / task.scales
        return NormalScores.fit(self.rows.table[:, own], task.grouped[own], zeros[own])


def _shapes(table: Array) -> tuple[Array, Array, Array]:
    """Each column's skewness, excess kurtosis and number of values."""
    seen, table = table == table, np.nan_to_num(table)
    counts = np.maximum(seen.sum(axis=0), 1)
    table = seen * (table - table.sum(axis=0) / counts)
    table /= np.sqrt(np.sum(table**2, axis=0) / counts) + 1e-200
    squares = table**2
    return np.sum(squares * table, axis=0) / counts, np.sum(squares**2, axis=0) / counts - 3, counts

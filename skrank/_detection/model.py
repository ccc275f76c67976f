"""The fitted detector, which scores rows in the units of X."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, ndtri_exp

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks
from skrank._gaussian.holes import BATCH_NUMBERS
from skrank._tables.encoding import Encoding
from skrank._tables.levels import HOLE
from skrank._tables.table import Table

from .effects import Mode
from .gaussian_rows import CELL_CUT, FALSE_ALARMS, GaussianRows, in_batches
from .levels import LevelModel, Rows
from .modes import nearest_modes
from .scaling import Scaling


def stacked_codes(table: Table) -> Array:
    """The codes of the categories and then of the ids, side by side."""
    codes = [table.codes[j] for j in (*table.encoding.levels, *table.encoding.ids)]
    return np.array(codes, int).reshape(-1, table.shape[0]).T


def numbers_of(cells: Array, encoding: Encoding, known: Array) -> Array:
    """The ``known`` columns of encoded cells. A table without any gets one column of holes."""
    numbers = cells[:, encoding.starts[:-1][known]]
    return numbers if known.any() else np.full((len(cells), 1), np.nan)


def place_rows(modes: list[Mode], numbers: Array, codes: Array, cleaned: bool) -> Rows:
    """Standardised rows in their modes. To judge levels, they must be ``cleaned`` of bad cells."""
    nearest, certain = nearest_modes(modes, numbers, codes)
    if cleaned:
        numbers = numbers.copy()
        for m, mode in enumerate(modes):
            own = numbers[nearest == m]
            numbers[nearest == m] = np.where(mode.marginal.judge(own).inliers, own, np.nan)
    return Rows(numbers, nearest, np.column_stack([codes, np.where(certain, nearest, HOLE)]))


@dataclass(frozen=True, eq=False)
class DetectorModel:
    """Its modes describe the ``known`` columns, which hold numbers, centred and scaled."""

    encoding: Encoding
    known: Array
    knees: Array  # of their `Scaling`
    whole: Array  # which columns hold whole numbers
    ranges: Array  # the known columns' least and greatest training values
    least_spreads: Array  # for the cells' scores, so that a rare 1 among zeros is not repaired
    modes: list[Mode]
    categories: list[LevelModel]
    center_: Array
    scale_: Array
    rank_: int
    components_: Array
    offset_: float

    @property
    def cutoff(self) -> float:
        """The size of score that some cell exceeds in a share `FALSE_ALARMS` of clean rows."""
        width = self.known.sum() + len(self.categories)
        return max(CELL_CUT, -float(ndtri(FALSE_ALARMS / 2 / width)))

    @property
    def _scaling(self) -> Scaling:
        return Scaling(
            self.center_[self.known], self.scale_[self.known], self.knees[: self.known.sum()]
        )

    def log_p_values(self, table: Table) -> Array:
        return self.of_rows(table.cells, stacked_codes(table))[0]

    def distances(self, table: Table) -> Array:
        return self.of_rows(table.cells, stacked_codes(table))[1]

    def of_rows(self, cells: Array, codes: Array) -> list[Array]:
        """The log p-values and the distances."""

        def task(cells: Array, codes: Array) -> tuple[Array, Array]:
            log_p, distances = np.empty(len(cells)), np.empty((len(cells), 2))
            numbers, rows, of_levels, _ = self._read(cells, codes)
            for own, gaussian, shifts in self._gaussians(rows):
                squares, freedom = found = gaussian.distances(numbers[own] - shifts)
                log_p[own] = found.log_p_values()
                distances[own] = np.sqrt(squares / np.where(freedom > 0, freedom, np.nan))
                if not gaussian.rank:  # the subspace is a point
                    distances[own, 0] = 0 * distances[own, 1]
            for each in of_levels.T:  # by Bonferroni's bound
                log_p = np.fmin(log_p, np.minimum(each + np.log(len(self.categories)), 0))
            return log_p, distances

        return in_batches(task, cells.shape[1] + 1, cells, codes)

    def cell_scores(self, table: Table, expected: Array | None = None) -> Array:
        """The cells' scores. What was expected of them is written into ``expected``, encoded."""
        scores, codes, encoding = np.full(table.shape, np.nan), stacked_codes(table), self.encoding

        def task(batch: slice) -> None:
            numbers, rows, log_p, levels = self._read(table.cells[batch], codes[batch])
            z_scores, predicted = np.empty((2, *numbers.shape))
            for own, gaussian, shifts in self._gaussians(rows):
                z_scores[own], predicted[own], _ = gaussian.judge(numbers[own] - shifts)
                predicted[own] += gaussian.mean + shifts
            limits = np.abs(numbers - predicted) / np.maximum(self.least_spreads, 1e-100)
            scores[batch, self.known] = z_scores.clip(-limits, limits)
            scores[batch, list(encoding.levels)] = np.abs(ndtri_exp(log_p - np.log(2)))
            if expected is not None:
                at = batch, encoding.starts[:-1][self.known]
                expected[at] = self._possible(predicted, table.cells[at])
                for c, j in enumerate(encoding.levels):
                    one_hot = levels[:, [c]] == np.arange(len(encoding.levels[j]))
                    own = one_hot if encoding.is_one_hot(j) else levels[:, [c]]
                    expected[batch, encoding.span(j)] = own

        step = BATCH_NUMBERS // (table.cells.shape[1] + 1) + 1
        map_blocks(task, [slice(first, first + step) for first in range(0, len(scores), step)])
        return scores

    def _read(self, cells: Array, codes: Array) -> tuple[Array, Rows, Array, Array]:
        """The standardised numbers, the placed rows, and the levels' log p-values and best guesses.

        A row's worst flagged level becomes a hole, and its other levels are judged again.
        """
        numbers = numbers_of(cells, self.encoding, self.known)
        if self.known.any():
            numbers = self._scaling.applied(numbers)
        rows = place_rows(self.modes, numbers, codes, bool(self.categories))
        shape = len(cells), len(self.categories)
        log_p, expected = np.zeros(shape), np.zeros(shape, int)
        active, aside = np.arange(len(cells) if self.categories else 0), np.zeros(shape, bool)
        while len(active):
            for c, category in enumerate(self.categories):
                own = active[~aside[active, c]]
                some = Rows(*(each[own] for each in rows))
                log_p[own, c], expected[own, c] = category.judge(self.modes, some)
            left = np.where(aside[active], 0, np.nan_to_num(log_p[active]))
            flagged = -ndtri_exp(left.min(axis=1) - np.log(2)) > self.cutoff
            active, worst = active[flagged], left.argmin(axis=1)[flagged]
            aside[active, worst], rows.codes[active, worst] = True, HOLE
        return numbers, rows, log_p, expected

    def _gaussians(self, rows: Rows) -> Iterator[tuple[Array, GaussianRows, Array]]:
        """Sets of rows, the Gaussian that they share, and what their levels add to its mean."""
        for m, mode in enumerate(self.modes):
            own = np.flatnonzero(rows.modes == m)
            shifts = mode.shifts(rows.codes[own])
            unknown = np.isnan(shifts[:, 0])
            yield own[~unknown], mode.conditional, shifts[~unknown]
            yield own[unknown], mode.marginal, np.zeros(1)

    def _possible(self, predicted: Array, given: Array) -> Array:
        """Predictions in the units of X: whole, or not negative, in a column that always is.

        A row that lies within the training ranges stays within them.
        """
        values = self._scaling.undone(predicted)
        beyond = ((given < self.ranges[0]) | (given > self.ranges[1])).any(axis=1, keepdims=True)
        values = np.where(beyond, values, values.clip(*self.ranges))
        nonnegative = np.all([mode.marginal.slopes > 0 for mode in self.modes], axis=0)
        values = np.where(nonnegative, np.maximum(values, 0), values)
        return np.where(self.whole[self.known], np.rint(values), values)

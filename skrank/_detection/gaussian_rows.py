"""Rows as draws from a Gaussian factor model: how far each row, and each cell, is from it."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks
from skrank._gaussian.loadings import FactorModel

CELL_CUT = 3.0  # standard deviations beyond which a cell no longer helps to predict its row
LARGEST = 1e6  # a cell beyond this is as good as infinite, and would spoil its row's arithmetic
DIMMEST = 0.05  # the least share of its column's level at which a cell's noise is still lower
BATCH = 2**19  # numbers in the temporaries of one batch of rows


class Judgement(NamedTuple):
    cells: Array  # each cell's signed, standardised distance from what the sound ones predict
    predicted: Array
    sound: Array


class Distances(NamedTuple):
    """For each row, two squared Mahalanobis distances: within the subspace, and from it."""

    squares: Array
    freedom: Array  # their degrees of freedom

    def surprise(self) -> Array:
        """Minus the log of the chance of such a pair, by Fisher's method; NaN without data."""
        tests = np.count_nonzero(self.freedom, axis=1)
        total = -(log_ndtr(-normal_scores(*self)) * (self.freedom > 0)).sum(axis=1)
        return np.where(tests, total - (tests - 1) * np.log1p(total), np.nan)


class GaussianRows(NamedTuple):
    """A row is ``mean + loadings @ z + noise``, with z standard normal. It holds plain values.

    The noise may follow the signal: its variance is proportional to ``(1 + slopes·signal)^power``.
    """

    mean: Array
    loadings: Array  # (columns, factors), the strongest first
    noise: Array  # a variance for each column
    slopes: Array
    power: float = 0.0
    height: float = np.inf  # how many rows it was fitted to
    rank: int = 0  # how many of the factors span the subspace
    # For each distance: how many times its mean and its variance exceed a chi-squared's.
    inflation: tuple[float, float] = (1.0, 1.0)
    dispersion: tuple[float, float] = (1.0, 1.0)

    def with_rank(self, rank: int) -> "GaussianRows":
        """The same model with a subspace of this many factors: at least one, if it has any."""
        return self._replace(rank=min(max(rank, 1), self.loadings.shape[1]))

    def posterior(self, centred: Array, used: Array) -> tuple[Array, Array]:
        """The factors' means and covariances, given the ``used`` cells."""
        return FactorModel.of(self.loadings, self.noise).posterior(np.where(used, centred, np.nan))

    def levels(self, signal: Array) -> Array:
        """The signal's size as a multiple of its column's mean; 1 in a column that has no 0."""
        return np.clip(1 + self.slopes * signal, DIMMEST, 1 / DIMMEST)

    def batches(self, count: int) -> list[slice]:
        height = max(BATCH // max(self.loadings.size, len(self.mean)), 1)
        return [slice(first, first + height) for first in range(0, count, height)]

    def judge(self, table: Array) -> Judgement:
        parts = map_blocks(lambda rows: self._judge(table[rows]), self.batches(len(table)))
        return Judgement(*map(np.concatenate, zip(*parts, strict=True)))

    def distances(self, table: Array) -> Distances:
        parts = map_blocks(lambda rows: self._distances(table[rows]), self.batches(len(table)))
        return Distances(*map(np.concatenate, zip(*parts, strict=True)))

    def centred(self, table: Array) -> tuple[Array, Array]:
        observed = table == table
        return np.where(observed, np.clip(table - self.mean, -LARGEST, LARGEST), 0.0), observed

    def _judge(self, table: Array) -> Judgement:
        """Set aside each row's worst cells, until none stands out or half are gone."""
        centred, observed = self.centred(table)
        cells, predicted, sound = np.zeros(table.shape), np.zeros(table.shape), observed.copy()
        active = np.arange(len(table))
        while len(active):
            values, kept = centred[active], sound[active]
            factors, covariances = self.posterior(values, kept)
            unsure = np.einsum("njk,jk->nj", self.loadings @ covariances, self.loadings)
            own = np.minimum(kept * (unsure / self.noise), 1 - 1e-12)  # its share in its own fit
            errors = (values - factors @ self.loadings.T) / (1 - own)
            predicted[active] = values - errors
            noise, unsure = self.noise, unsure / (1 - own)
            if self.power:
                levels = self.levels(values - errors) ** self.power
                noise, unsure = noise * levels, unsure * levels.mean(axis=1, keepdims=True)
            cells[active] = errors / np.sqrt(noise + unsure)

            sizes, reach = np.abs(cells[active]) * kept, np.sqrt(own / (1 - own))
            worst = np.arange(len(active)), sizes.argmax(axis=1)
            largest = sizes[worst][:, None]
            # Cells that the worst one cannot have pushed so far go with it, which saves rounds.
            pushed = reach * reach[worst][:, None] * largest
            going = sizes > np.maximum(largest / 2, CELL_CUT + pushed)
            going[worst] = True
            spare = 2 * (kept.sum(axis=1) - 1) >= observed[active].sum(axis=1)
            unfinished = (largest[:, 0] > CELL_CUT) & spare
            active = active[unfinished]
            sound[active] &= ~going[unfinished]
        return Judgement(np.where(observed, cells, np.nan), predicted, sound)

    def _distances(self, table: Array) -> Distances:
        (centred, observed), rank = self.centred(table), self.rank
        factors, covariances = self.posterior(centred, observed)
        fitted, counts = factors @ self.loadings.T, observed.sum(axis=1)
        squares = observed * (centred - fitted) ** 2 / self.noise
        # The errors of the loadings count for more in a row that is far out along them.
        lengths = (factors**2).sum(axis=1)
        squares *= (1 + (self.loadings.shape[1] + 1) / self.height) / (
            1 + (lengths[:, None] + 1) / self.height
        )
        # The leading factors' estimates vary by what their posterior no longer does.
        varying = (1 + 1e-9) * np.eye(rank) - covariances[:, :rank, :rank]
        leading = factors[:, None, :rank]
        within = (leading @ np.linalg.inv(varying) * leading).sum(axis=(1, 2))
        beyond = np.maximum(squares.sum(axis=1) + lengths - within, 0)
        if self.power:
            evened = squares / self.levels(fitted) ** self.power
            beyond = np.maximum(beyond + (evened - squares).sum(axis=1), 0)
        freedom = np.minimum(counts, rank)
        return Distances(
            np.column_stack([within, beyond]) / np.multiply(self.inflation, self.dispersion),
            np.column_stack([freedom, counts - freedom]) / self.dispersion,
        )


def standardised(cells: Array | float, centre: Array, scale: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.clip((cells - centre) / scale, -LARGEST, LARGEST)


def normal_scores(squares: Array, freedom: Array) -> Array:
    """Chi-squared values as standard normal ones, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * np.where(freedom > 0, freedom, 1))
    return (np.cbrt(4.5 * variance * squares) - 1 + variance) / np.sqrt(variance)

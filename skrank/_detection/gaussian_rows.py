"""Rows as draws from a Gaussian factor model: how far each row, and each cell, is from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from skrank._backend.arrays import Array
from skrank._backend.threads import map_blocks
from skrank._gaussian.holes import BATCH_NUMBERS
from skrank._gaussian.loadings import FactorModel

FALSE_ALARMS = 0.01  # the share of clean Gaussian rows that are too far out to be fitted or passed
CELL_CUT = 3.0  # standard deviations beyond which a cell no longer helps to predict its row
LARGEST = 1e6  # a cell beyond this is as good as infinite, and would spoil its row's arithmetic
DIMMEST = 0.05  # the least share of its column's level at which a cell's noise is still lower


class Judgement(NamedTuple):
    scores: Array  # each cell's z-score, given the inliers among the other cells of its row
    predicted: Array  # by those cells, less the mean
    inliers: Array


class Distances(NamedTuple):
    """For each row, two squared Mahalanobis distances: within the subspace, and from it."""

    squares: Array
    freedom: Array  # their degrees of freedom

    def log_p_values(self) -> Array:
        """The two chi-squared tests joined by Fisher's method; NaN for a row without data.

        Each chi-squared is made normal by Wilson and Hilferty's cube root.
        """
        variance = 2 / (9 * np.where(self.freedom > 0, self.freedom, 1))
        z_scores = (np.cbrt(4.5 * variance * self.squares) - 1 + variance) / np.sqrt(variance)
        tests = np.count_nonzero(self.freedom, axis=1)
        total = (log_ndtr(-z_scores) * (self.freedom > 0)).sum(axis=1)
        return np.where(tests, total + (tests - 1) * np.log1p(-total), np.nan)


class GaussianRows(NamedTuple):
    """A row is ``mean + loadings @ z + noise``, with z standard normal. NaN marks a hole.

    The noise may follow the signal: its variance is proportional to ``(1 + slopes·signal)^power``.
    """

    mean: Array
    loadings: Array  # (columns, factors), the strongest first
    noise: Array  # a variance for each column
    slopes: Array  # 0 in a column that has negative values
    power: float = 0.0
    height: float = np.inf  # how many rows it was fitted to
    rank: int = 0  # how many of the factors span the subspace
    # For each distance: how many times its mean and its variance exceed a chi-squared's.
    inflation: tuple[float, float] = (1.0, 1.0)
    dispersion: tuple[float, float] = (1.0, 1.0)

    def centred(self, table: Array) -> tuple[Array, Array]:
        """The table less the mean, with 0 in its holes, and which cells are observed."""
        observed = table == table
        return np.where(observed, np.clip(table - self.mean, -LARGEST, LARGEST), 0.0), observed

    def posterior(self, centred: Array, used: Array) -> tuple[Array, Array]:
        """The factors' means and covariances, given the ``used`` cells."""
        return FactorModel.of(self.loadings, self.noise).posterior(np.where(used, centred, np.nan))

    def brightness(self, signal: Array) -> Array:
        """The signal's size as a multiple of its column's mean; 1 in a column that has no 0."""
        return np.clip(1 + self.slopes * signal, DIMMEST, 1 / DIMMEST)

    def judge(self, table: Array) -> Judgement:
        """Score the cells, setting each row's worst aside until none is far or half are gone."""
        return Judgement(*in_batches(self._judge, self.loadings.size + len(self.mean), table))

    def distances(self, table: Array) -> Distances:
        return Distances(*in_batches(self._distances, self.loadings.size + len(self.mean), table))

    def costs(self, table: Array, shifts: Array) -> Array:
        """The squared distance of each row less each shift, of shape (rows, shifts).

        Setting a cell aside lowers it by the cell's squared z-score. That is done for the worst
        cell where it gains more than ``CELL_CUT²``, which is charged for it.
        """

        def costs(rows: Array) -> tuple[Array]:
            centred, observed = self.centred(rows)
            spread = self.posterior(centred, observed)[1] @ self.loadings.T
            weights, residuals = (observed / self.noise)[:, None], centred[:, None] - shifts
            slopes = weights * (residuals - residuals * weights @ self.loadings @ spread)
            own = np.einsum("nkj,jk->nj", spread, self.loadings) / self.noise
            variances = self.noise / np.maximum(1 - own, 1e-12)
            gains = (slopes**2 * variances[:, None]).max(axis=2) - CELL_CUT**2
            return (np.sum(residuals * slopes, axis=2) - np.maximum(gains, 0),)

        return in_batches(costs, self.loadings.size + shifts.size, table)[0]

    def _judge(self, table: Array) -> Judgement:
        """With v the posterior variance of a cell's signal, its leverage is ``h = v / noise``.

        Its leave-one-out error is the residual over ``1 − h``, with variance ``noise + v/(1 − h)``.
        A cell that is set aside has h = 0.
        """
        centred, observed = self.centred(table)
        scores, predicted, inliers = *np.zeros((2, *table.shape)), observed.copy()
        active = np.arange(len(table))
        while len(active):
            values, kept = centred[active], inliers[active]
            factors, covariances = self.posterior(values, kept)
            variance = np.einsum("njk,jk->nj", self.loadings @ covariances, self.loadings)
            own = np.minimum(kept * (variance / self.noise), 1 - 1e-12)
            errors = (values - factors @ self.loadings.T) / (1 - own)
            predicted[active] = values - errors
            noise, variance = self.noise, variance / (1 - own)
            if self.power:
                levels = self.brightness(values - errors) ** self.power
                noise, variance = noise * levels, variance * levels.mean(axis=1, keepdims=True)
            scores[active] = errors / np.sqrt(noise + variance)

            sizes, reach = np.abs(scores[active]) * kept, np.sqrt(own / (1 - own))
            worst = np.arange(len(active)), sizes.argmax(axis=1)
            largest = sizes[worst][:, None]
            # Cells that the worst one cannot have pushed so far go with it, which saves rounds.
            pushed = reach * reach[worst][:, None] * largest
            going = sizes > np.maximum(largest / 2, CELL_CUT + pushed)
            going[worst] = True
            spare = 2 * (kept.sum(axis=1) - 1) >= observed[active].sum(axis=1)
            unfinished = (largest[:, 0] > CELL_CUT) & spare
            active = active[unfinished]
            inliers[active] &= ~going[unfinished]
        return Judgement(np.where(observed, scores, np.nan), predicted, inliers)

    def _distances(self, table: Array) -> Distances:
        """The whole squared distance is ``‖z‖² + Σ residual² / noise``, for the factors' mean z.

        The part within the subspace is ``zᵀ(I − C)⁻¹z``, with z and its posterior covariance C cut
        to the first ``rank`` factors. The distance from the subspace is the rest.
        """
        (centred, observed), rank = self.centred(table), self.rank
        factors, covariances = self.posterior(centred, observed)
        fitted, counts = factors @ self.loadings.T, observed.sum(axis=1)
        squares = observed * (centred - fitted) ** 2 / self.noise
        # The errors of the loadings count for more in a row that is far out along them.
        lengths = (factors**2).sum(axis=1)
        squares *= (1 + (self.loadings.shape[1] + 1) / self.height) / (
            1 + (lengths[:, None] + 1) / self.height
        )
        varying = (1 + 1e-9) * np.eye(rank) - covariances[:, :rank, :rank]
        leading = factors[:, None, :rank]
        within = (leading @ np.linalg.inv(varying) * leading).sum(axis=(1, 2))
        beyond = np.maximum(squares.sum(axis=1) + lengths - within, 0)
        if self.power:
            evened = squares / self.brightness(fitted) ** self.power
            beyond = np.maximum(beyond + (evened - squares).sum(axis=1), 0)
        freedom = np.minimum(counts, rank)
        return Distances(
            np.column_stack([within, beyond]) / np.multiply(self.inflation, self.dispersion),
            np.column_stack([freedom, counts - freedom]) / self.dispersion,
        )


def standardised(cells: Array | float, centre: Array, scale: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.clip((cells - centre) / scale, -LARGEST, LARGEST)


def in_batches(task: Callable[..., tuple], size: int, *arrays: Array) -> list[Array]:
    """The arrays that ``task`` gives for runs of rows, joined. It needs ``size`` numbers a row."""
    step = max(BATCH_NUMBERS // size, 1)
    runs = [slice(first, first + step) for first in range(0, max(len(arrays[0]), 1), step)]
    parts = map_blocks(lambda rows: task(*(array[rows] for array in arrays)), runs)
    return [np.concatenate(part) for part in zip(*parts, strict=True)]

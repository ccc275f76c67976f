"""Robust ridge regression of each row of a table on one basis. NaN marks a missing entry."""

from collections.abc import Callable
from itertools import combinations
from math import comb

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array, read_only
from skrank._backend.caching import cached
from skrank._backend.threads import map_blocks, split
from skrank._gaussian.row_regression import RowRegression
from skrank._solvers.datafits.dense import cache_slices, residual_of

SHORT_ROW = 60  # up to this length, a few gross errors can trap a row in a wrong fit
RESTARTS = 64
SWEEP_STEPS, MAX_STEPS = 4, 30
MAX_REWEIGHTINGS, SETTLED = 300, 1e-9  # the relative change at which they end
ALIGNED = 0.25  # the share of the rejections' signs within the basis that chance seldom reaches
MANY_REJECTED = 0.25  # of a row's spare entries: its fit may then rest on the wrong ones
HIGH_LEVERAGE = 0.3  # a column with more can hide its own error

Fits = tuple[Array, Array]  # sets of columns, and the maps from their entries to the coordinates


class Regression(RowRegression):
    """Each method treats every row alone. ``basis`` has orthonormal columns.

    A row that has too few inliers gets a cutoff that is w times as wide. Its noise is then taken to
    be w times as large, so its ridge is w² times as large, and it cannot blow up. A row that is t
    times the ``typical`` size of a cell has w/t in place of w. A ``typical`` of 0 turns this off.
    """

    def __init__(self, basis: Array, ridge: Array, typical: float = 0.0) -> None:
        super().__init__(basis, ridge)
        self.typical = typical
        self._transposed = np.array(basis.T, order="C")

    def improved(self, table: Array, start: Array, cutoff: float, thorough: bool) -> Array:
        """A few steps down ``Σ min(|residual|, cutoff)²``, or if ``thorough``, all the way."""

        def fit(rows: Array, coordinates: Array) -> Array:
            coordinates = self._concentrate(rows, coordinates, cutoff, SWEEP_STEPS)
            # A column that is nearly a component hides its errors, but for their cost in the prior.
            unlikely = np.flatnonzero(self._prior_cost(coordinates, cutoff) > 1)
            if len(unlikely) and rows.shape[1] <= SHORT_ROW:
                some = rows[unlikely], coordinates[unlikely]
                coordinates[unlikely] = self._best(*some, cutoff, self._near_fits)
            return self._restarted(rows, coordinates, cutoff)

        stepped = self._by_blocks(fit, table, start)
        return self.without_outliers(table, cutoff, stepped) if thorough else stepped

    def without_outliers(self, table: Array, cutoff: float, start: Array | None = None) -> Array:
        """Minimise the same sum, which has many local minima, from any start."""

        def fit(rows: Array, coordinates: Array) -> Array:
            coordinates = self._concentrate(rows, coordinates, cutoff, MAX_STEPS)
            residual = residual_of(rows, np.dot(coordinates, self._transposed))
            # Gross errors do not line up with the basis: rejections that do were made in error.
            signs = np.sign(residual) * (np.abs(residual) > cutoff)
            aligned = ((signs @ self.basis) ** 2).sum(axis=1) > ALIGNED * np.abs(signs).sum(axis=1)
            if aligned.any():
                some = rows[aligned]
                trial = self._graduated(some, cutoff)
                before = self._cost(some, coordinates[aligned], cutoff)
                better = self._cost(some, trial, cutoff) < before
                coordinates[np.flatnonzero(aligned)[better]] = trial[better]
            return self._restarted(rows, coordinates, cutoff)

        zeros = np.zeros((len(table), len(self.ridge)))
        return self._by_blocks(fit, table, zeros if start is None else start)

    def reweighted(
        self, table: Array, start: Array, weigh: Callable[[Array], Array], bounded: bool = False
    ) -> Array:
        """Minimise a convex loss whose slope is ``weigh(residual)·residual``.

        The weights majorise its curvature if they fall with the residual. If they do not, say
        ``bounded``, and 1 is used.
        """

        def fit(rows: Array, coordinates: Array) -> Array:
            active, observed = np.arange(len(rows)), ~np.isnan(rows)
            for _ in range(MAX_REWEIGHTINGS):
                current = coordinates[active]
                residual = residual_of(rows[active], current @ self._transposed)
                weights = weigh(residual) * observed[active]
                curvature = observed[active] if bounded else weights
                change = self._newton(current, weights * residual, curvature)
                coordinates[active] += change
                active = active[np.abs(change).max(axis=1) > SETTLED * np.abs(current).max(axis=1)]
                if not len(active):
                    break
            return coordinates

        return self._by_blocks(fit, table, start)

    def _by_blocks(self, fit: Callable[[Array, Array], Array], table: Array, start: Array) -> Array:
        result = np.array(start, order="C")

        def work(part: slice) -> None:
            for rows in cache_slices(part, table.shape[1]):
                result[rows] = fit(np.ascontiguousarray(table[rows], float), result[rows])

        if result.size:
            map_blocks(work, split(len(table), table.size * len(self.ridge)))
        return result

    def _newton(self, coordinates: Array, slope: Array, curvature: Array) -> Array:
        return self.solve(curvature, slope @ self.basis - coordinates * self.ridge)

    def _concentrate(self, rows: Array, start: Array, cutoff: float, steps: int) -> Array:
        """Up to ``steps`` times, choose the inliers and fit them."""
        coordinates = np.array(start, order="C")
        factors = self._transposed, self._padded, self._gram, np.array(self.ridge)
        kernels.fit_inliers(
            read_only(rows), *factors, float(cutoff), self.typical, steps, coordinates
        )
        return coordinates

    def _graduated(self, rows: Array, cutoff: float) -> Array:
        """Start from least squares, and drop the worst entries a few at a time."""
        coordinates, inliers = np.zeros((len(rows), len(self.ridge))), ~np.isnan(rows)
        active = np.arange(len(rows))
        for _ in range(MAX_STEPS):
            data, zeros = rows[active], np.zeros_like(coordinates[active])
            coordinates[active] = self._newton(zeros, np.where(inliers, data, 0), inliers)
            sizes = np.abs(data - np.dot(coordinates[active], self._transposed))
            worst = np.where(inliers, sizes, 0).max(axis=1)
            going = worst > cutoff
            active, inliers = (
                active[going],
                (sizes <= np.maximum(worst / 2, cutoff)[:, None])[going],
            )
            if not len(active):
                break
        return coordinates

    def _cost(self, rows: Array, coordinates: Array, cutoff: float) -> Array:
        capped = np.fmin(np.abs(rows - np.dot(coordinates, self._transposed)) / cutoff, 1)
        cost = (capped**2).sum(axis=1) + self._prior_cost(coordinates, cutoff)
        # Any `rank` entries can be fitted exactly, so a fit needs one more to count.
        return np.where((capped < 1).sum(axis=1) > len(self.ridge), cost, np.inf)

    def _prior_cost(self, coordinates: Array, cutoff: float) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return (coordinates / cutoff) ** 2 @ self.ridge

    def _restarted(self, rows: Array, coordinates: Array, cutoff: float) -> Array:
        """On short rows try other inliers: all but one entry, or if many were rejected, a few."""
        if rows.shape[1] > SHORT_ROW:
            return coordinates
        for fits, share in ((self._near_fits, 0.0), (self._far_fits, MANY_REJECTED)):
            sizes = np.abs(rows - np.dot(coordinates, self._transposed))
            rejected = (sizes > cutoff) @ np.ones(rows.shape[1])
            spare = (sizes == sizes) @ np.ones(rows.shape[1]) - len(self.ridge)
            doubtful = np.flatnonzero(rejected >= np.maximum(share * spare, 1))
            if len(doubtful):
                coordinates[doubtful] = self._best(
                    rows[doubtful], coordinates[doubtful], cutoff, fits
                )
        return coordinates

    def _best(self, rows: Array, start: Array, cutoff: float, fits: Fits) -> Array:
        best = start / cutoff
        kernels.best_subsets(rows / cutoff, self.basis, self.ridge, *fits, best)
        changed = (best != start / cutoff).any(axis=1)
        if not changed.any():
            return start
        trial = cutoff * best[changed]
        residual = rows[changed] - trial @ self._transposed
        inliers = np.abs(residual) <= cutoff
        start[changed] = trial + self._newton(trial, np.where(inliers, residual, 0), inliers)
        return start

    @cached
    def _near_fits(self) -> Fits:
        """On all columns, and on all but one of those that weigh the most."""
        columns, leverages = np.arange(len(self.basis)), (self.basis**2).sum(axis=1)
        heavy = np.flatnonzero(leverages > HIGH_LEVERAGE)
        left_out = np.append(-1, heavy)[:, None]
        return self._fits(np.tile(columns, (len(left_out), 1)), columns != left_out)

    @cached
    def _far_fits(self) -> Fits:
        """On sets of `rank` columns, the same for every row."""
        size, rank = self.basis.shape
        if comb(size, rank) <= RESTARTS:
            subsets = np.array(list(combinations(range(size), rank)))
        else:
            subsets = np.random.default_rng(0).random((RESTARTS, size)).argsort()[:, :rank]
        return self._fits(np.ascontiguousarray(subsets), np.ones(subsets.shape))

    def _fits(self, subsets: Array, used: Array) -> Fits:
        parts = self.basis[subsets] * used[:, :, None]
        turned = parts.transpose(0, 2, 1)
        return subsets, np.linalg.solve(turned @ parts + np.diag(self.ridge + 1e-14), turned)

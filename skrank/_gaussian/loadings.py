"""A Gaussian row given its observed cells, for a covariance held as loadings and noise.

With the loadings L and the row x cut to the observed cells, the factors z have covariance
``C = (I + Lᵀ·diag(1/noise)·L)⁻¹`` and mean ``C·Lᵀ·(x/noise)``: a ridge regression of x on L.
See Tipping and Bishop, "Probabilistic Principal Component Analysis" (1999).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import NO_VALUES, Array
from skrank._backend.threads import map_blocks, split
from skrank._data.entries import Observations
from skrank._solvers.datafits.entries import DENSE_SHARE, MANY_ENTRIES

from .draws import level_probabilities, wishart_root
from .row_regression import RowRegression, left_out_residuals, ridge_solution, rows_by_length

MOST_PRECISION = 1e7  # of a full row, over its prior's: rounding grows with it


class FactorModel(NamedTuple):
    """How a centred row arises: ``(loadings + level) @ z + noise``, with z standard normal.

    ``level @ z`` is the row's offset after a refit. The convex fit removes the offset first, as
    the row's mean shrunk by ``row_ridge``. Every method treats each row alone. Those that take a
    ``table`` read NaN as a hole, and list the holes row by row.
    """

    loadings: Array  # (columns, factors)
    level: Array  # (factors,)
    noise: Array  # a variance for each column; the penalty, for the convex fit
    row_ridge: float = np.inf
    unseen: Array | None = None  # loadings for an empty row, of which a convex penalty says little

    @classmethod
    def of(cls, loadings: Array, noise: Array) -> "FactorModel":
        """The model whose rows have no offsets."""
        return cls(loadings, np.zeros(loadings.shape[1]), noise)

    def scaled(self, scale: float) -> "FactorModel":
        """The model with the same means, and standard deviations ``scale`` times as large."""
        unseen = None if self.unseen is None else scale * self.unseen
        loadings, level, noise = scale * self.loadings, scale * self.level, scale**2 * self.noise
        return FactorModel(loadings, level, noise, self.row_ridge, unseen)

    @property
    def design(self) -> Array:
        """All the loadings. A shrunk row mean acts as one more factor, the same in each column."""
        if self.row_ridge == np.inf:
            return self.loadings + self.level
        constant = np.full(len(self.noise), np.sqrt(self.noise.mean() / self.row_ridge))
        return np.column_stack([self.loadings + self.level, constant])

    @property
    def prior_variances(self) -> Array:
        """Each column's variance in a row without data."""
        return self.noise + np.sum(self._prior_design**2, axis=1)

    def fold_in(self, centred: Observations) -> tuple[Array, Array]:
        """Each row's offset, and the mean of its factors."""
        offsets = np.zeros(centred.shape[0])
        factors = np.zeros((centred.shape[0], len(self.level)))

        if self._suits_table(centred):
            factors = self._fold_in_table(centred)
            return factors @ self.level, factors

        def task(rows: slice) -> None:
            for group, entries in self._groups(centred, rows):
                design, roots, values, shares = self._regression(centred, entries)
                offsets[group] = (shares * values).sum(axis=1)
                targets = roots * (values - offsets[group, None])
                factors[group] = ridge_solution(design, targets[..., None])[..., 0]

        map_blocks(task, split(len(offsets), len(centred.values) * len(self.level) ** 2))
        return offsets + factors @ self.level, factors

    def left_out(self, centred: Observations) -> tuple[Array, Array]:
        """Each entry less its prediction from the rest of its row, and that error's variance."""
        errors, variances = np.empty((2, len(centred.values)))
        for _, entries in self._groups(centred, slice(0, centred.shape[0])):
            design, roots, values, shares = self._regression(centred, entries)
            others = (shares * values).sum(axis=1, keepdims=True) - shares * values
            # The error is linear in the row, and so in the offset that the other entries give.
            both, spare = left_out_residuals(design, np.stack([roots * values, roots], axis=2))
            errors[entries] = (both[..., 0] - others / (1 - shares) * both[..., 1]) / roots
            variances[entries] = 1 / (spare * (1 - shares) * roots**2)
        return errors, variances

    def posterior(self, table: Array) -> tuple[Array, Array]:
        """The means (rows, k) and covariances (rows, k, k) of the k factors of `design`.

        A table without holes gets one covariance, of shape (1, k, k), for all its rows.
        """
        design, observed = self.design, table == table
        weights = observed[: 1 if observed.all() else None] / self.noise
        precisions = design.T * weights[:, None, :] @ design + np.eye(design.shape[1])
        covariances = np.linalg.inv(precisions)
        sides = np.where(observed, table, 0.0) * weights @ design
        return (sides[:, None] @ covariances)[:, 0], covariances

    def moments(self, table: Array) -> tuple[Array, Array]:
        """The mean and the variance of every cell, given its row, were it measured anew."""
        centred, design = Observations.from_table(table), self.design
        variances = np.tile(self.prior_variances, (len(table), 1))
        whitened, size = design / np.sqrt(self.noise[:, None]), design.shape[1]
        for group, entries in rows_by_length(centred.indptr, size):
            # The root of the precision, by QR: squaring would lose the prior where noise is tiny.
            prior = np.broadcast_to(np.eye(size), (len(group), size, size))
            stacked = np.concatenate([whitened[centred.indices[entries]], prior], axis=1)
            roots = np.linalg.inv(np.linalg.qr(stacked, mode="r"))
            step = 2**18 // (design.size + 1) + 1
            for start in range(0, len(group), step):
                spread = design @ roots[start : start + step]
                variances[group[start : start + step]] = self.noise + np.sum(spread**2, axis=2)
        return self._fitted(centred), variances

    def mean(self, table: Array) -> Array:
        return self._fitted(Observations.from_table(table))[np.isnan(table)]

    def quantiles(self, table: Array, z_score: float) -> Array:
        means, variances = self.moments(table)
        return (means + z_score * np.sqrt(variances))[np.isnan(table)]

    def z_scores(self, table: Array, values: Array) -> Array:
        means, variances = (each[np.isnan(table)] for each in self.moments(table))
        return (values - means) / np.sqrt(variances)

    def probabilities(self, table: Array, columns: Array, zeros: Array, ones: Array) -> Array:
        """Of the levels whose one-hot ``columns`` are holes, and are centred from 0 and 1."""
        given = tuple(each[:, columns] for each in self.moments(table))
        return level_probabilities(given, (0.0 * zeros, self.prior_variances[columns]), zeros, ones)

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """A free draw, moved to agree with the observed cells, is a conditional draw."""
        design, unseen, missing = self.design, self._prior_design, np.isnan(table)
        free, empty = rng.standard_normal((len(table), design.shape[1])) @ design.T, missing.all(1)
        free[empty] = rng.standard_normal((empty.sum(), unseen.shape[1])) @ unseen.T
        free += rng.standard_normal(table.shape) * np.sqrt(self.noise)
        return free[missing] + self.mean(table - free)

    def varied(
        self, counts: Array, constant: Array, rng: np.random.Generator
    ) -> tuple["FactorModel", Array]:
        """The model and a shift of its means, drawn as from a fit to ``counts`` cells a column."""
        unseen, rank, counts = self._prior_design, len(self.level), counts + 2.0
        # A column's loadings are a regression on the factors, whose variances may be uneven.
        factors = np.linalg.lstsq(self.loadings + self.level, unseen, rcond=None)[0]
        variances = np.sum(factors**2, axis=1)
        shares = 1 / (counts[:, None] * np.append(1.0, np.maximum(variances, 1.0)))
        # The calibrated noise already holds the errors of the fit: they take their part out of it.
        noise = self.noise * counts / rng.chisquare(counts) / (1 + (rank + 1) / counts)
        errors = rng.standard_normal(shares.shape) * np.sqrt(noise[:, None] * shares)
        errors[constant] = 0.0
        common = unseen @ rng.standard_normal(unseen.shape[1]) / np.sqrt(counts.mean())
        turn = wishart_root(rank, counts.mean() + rank, rng)
        loadings, level = self.loadings @ turn + errors[:, 1:], self.level @ turn
        return self._replace(loadings=loadings, level=level, noise=noise), common + errors[:, 0]

    @property
    def _prior_design(self) -> Array:
        return self.design if self.unseen is None else self.unseen

    def _fitted(self, centred: Observations) -> Array:
        offsets, factors = self.fold_in(centred)
        return factors @ self.loadings.T + offsets[:, None]

    def _suits_table(self, centred: Observations) -> bool:
        """Whether `RowRegression` is quicker, and accurate: it takes the holes out of a total."""
        cells = centred.shape[0] * centred.shape[1]
        if len(centred.values) < max(DENSE_SHARE * cells, MANY_ENTRIES) or not len(self.level):
            return False
        precision = np.sum((self.loadings + self.level) ** 2 / self.noise[:, None])
        return centred.weights is None and self.row_ridge == np.inf and precision < MOST_PRECISION

    def _fold_in_table(self, centred: Observations) -> Array:
        roots = np.sqrt(self.noise[:, None])
        regression = RowRegression(self.design / roots, np.ones(len(self.level)))
        scaled, step = regression.basis / roots, 2**16 // centred.shape[1] + 8

        def task(start: int) -> Array:
            part = centred.of_rows(slice(start, start + step))
            pattern = part.pattern()
            return regression.solve(pattern.dense(NO_VALUES), pattern.dense(part.values) @ scaled)

        return np.vstack(map_blocks(task, range(0, centred.shape[0], step)))

    def _groups(self, centred: Observations, rows: slice) -> Iterator[tuple[Array, Array]]:
        indptr = centred.indptr[rows.start : rows.stop + 1]
        for group, entries in rows_by_length(indptr, len(self.level)):
            yield group + rows.start, entries

    def _regression(self, centred: Observations, entries: Array) -> tuple[Array, ...]:
        """The whitened design, the whitening, the values, and their shares of the row's mean."""
        columns = centred.indices[entries]
        weights = np.ones(entries.shape) if centred.weights is None else centred.weights[entries]
        roots = np.sqrt(weights / self.noise[columns])
        design = self.loadings[columns]
        design += self.level
        design *= roots[..., None]
        shares = weights / (weights.sum(axis=1, keepdims=True) + self.row_ridge)
        return design, roots, centred.values[entries], shares

"""The distribution of a row's holes under a `RowModel`, with the methods of a `Mixture`."""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import Observations
from skrank._gaussian.mixture import level_chances, wishart_root
from skrank._gaussian.row_model import RowModel


class FactorGaussian(NamedTuple):
    """The variances of ``model`` are to be multiplied by ``scale²``, which draws do."""

    model: RowModel
    unseen: Array  # loadings for a row with no entries, where the ridge of a convex fit says little
    scale: float = 1.0

    def mean(self, table: Array) -> Array:
        offsets, factors = self.model.fold_in(Observations.from_table(table))
        return (factors @ self.model.loadings.T + offsets[:, None])[np.isnan(table)]

    def quantiles(self, table: Array, deviate: float) -> Array:
        return self.mean(table) + deviate * np.sqrt(self._variances(table)[np.isnan(table)])

    def deviates(self, table: Array, values: Array) -> Array:
        return (values - self.mean(table)) / np.sqrt(self._variances(table)[np.isnan(table)])

    def chances(self, table: Array, columns: Array, zeros: Array, ones: Array) -> Array:
        means = np.zeros(table.shape)
        means[np.isnan(table)] = self.mean(table)
        given = means[:, columns], self.scale**2 * self._variances(table)[:, columns]
        prior = 0.0 * zeros, self.scale**2 * self._prior_variances[columns]
        return level_chances(given, prior, zeros, ones)

    def draw(self, table: Array, rng: np.random.Generator) -> Array:
        """A free draw, moved to agree with the observed cells, is a conditional draw."""
        design, missing = self.model.design, np.isnan(table)
        free, empty = rng.standard_normal((len(table), design.shape[1])) @ design.T, missing.all(1)
        free[empty] = rng.standard_normal((empty.sum(), self.unseen.shape[1])) @ self.unseen.T
        free += rng.standard_normal(table.shape) * np.sqrt(self.model.noise)
        free *= self.scale
        return free[missing] + self.mean(table - free)

    def varied(
        self, counts: Array, constant: Array, rng: np.random.Generator
    ) -> tuple["FactorGaussian", Array]:
        """The model and a shift of its means, drawn as from a fit to ``counts`` cells a column."""
        loadings, level, noise, _ = self.model
        rank, counts = len(level), counts + 2.0
        # A column's loadings are a regression on the factors, whose variances may be uneven.
        factors = np.linalg.lstsq(loadings + level, self.unseen, rcond=None)[0]
        variances = np.sum(factors**2, axis=1)
        shares = 1 / (counts[:, None] * np.append(1.0, np.maximum(variances, 1.0)))
        # The calibrated noise already holds the errors of the fit: they take their part out of it.
        noise = noise * counts / rng.chisquare(counts) / (1 + (rank + 1) / counts)
        errors = rng.standard_normal(shares.shape) * np.sqrt(noise[:, None] * shares)
        errors[constant] = 0.0
        common = self.unseen @ rng.standard_normal(self.unseen.shape[1]) / np.sqrt(counts.mean())
        turn = wishart_root(rank, counts.mean() + rank, rng)
        model = self.model._replace(
            loadings=loadings @ turn + errors[:, 1:], level=level @ turn, noise=noise
        )
        return self._replace(model=model), self.scale * (common + errors[:, 0])

    @property
    def _prior_variances(self) -> Array:
        return self.model.noise + np.sum(self.unseen**2, axis=1)

    def _variances(self, table: Array) -> Array:
        variances = self.model.variances(Observations.from_table(table))
        variances[np.isnan(table).all(axis=1)] = self._prior_variances
        return variances

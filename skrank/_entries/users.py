"""What a fitted recommender needs for users and items that it has not seen."""

from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import Observations, merge_repeats
from skrank._gaussian.row_model import RowModel

from .model import EntryModel
from .pattern import LINES_PER_FEATURE, sum_scales
from .task import Task


def rare_item_level(offsets: Array, counts: Array) -> float:
    """The offset to expect of an unknown item, which is like those with the fewest ratings.

    Items that few people rate are rated differently, so it follows the trend in the log count.
    """
    logarithms = np.log1p(counts)
    if len(counts) < 2 * LINES_PER_FEATURE or not np.ptp(counts):
        return float(offsets.mean())
    trend = np.polynomial.Polynomial.fit(logarithms, offsets, 1)
    return float(trend(logarithms.min()))


class UserModel(NamedTuple):
    """Folds in new users with the items' side fixed. All of it is in the ratings' own units."""

    centres: Array  # each item's offset, with the global one
    row_model: tuple  # a `RowModel`
    coordinates: Array  # from its factors to those along ``components_``
    prior: Array  # rows of (offset, coordinates): a constant, for the log count, for each item
    components: Array

    @classmethod
    def of(cls, task: Task, model: EntryModel, components: Array) -> "UserModel":
        unit, weight = task.units.matrix, task.weight
        loadings, level, noise, row_ridge = model.row_model
        scaled = unit * loadings, unit * level, unit**2 * weight * noise, weight * row_ridge
        prior = np.zeros((0, len(components) + 1))
        if model.row_prior is not None:
            offsets, factors, right = model.row_prior
            prior = unit * np.column_stack([offsets, factors @ (components @ right).T])
        centres = task.centres + unit * model.offsets.columns
        return cls(centres, scaled, unit * (components @ loadings).T, prior, components)

    def fold_in(self, ratings: Observations) -> tuple[Array, Array]:
        """The users' offsets, and their factors along the components."""
        ratings = merge_repeats(ratings)[0]
        rows, items, counts = ratings.rows, ratings.indices, np.diff(ratings.indptr)
        expected = np.zeros((len(counts), self.prior.shape[1]))
        if len(self.prior):
            np.add.at(expected, rows, self.prior[2:][items])
            expected *= sum_scales(counts)
            expected += self.prior[0] + np.log1p(counts)[:, None] * self.prior[1]
        surprises = ratings.values - self.centres[items] - expected[rows, 0]
        surprises -= np.einsum("ek,ke->e", expected[rows, 1:], self.components[:, items])
        offsets, factors = RowModel(*self.row_model).fold_in(ratings.with_values(surprises))
        return expected[:, 0] + offsets, expected[:, 1:] + factors @ self.coordinates

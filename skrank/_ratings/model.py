"""A fitted recommender, which can also place users that it has not seen."""

from dataclasses import dataclass

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import Observations, merge_repeats
from skrank._entries.pattern import sum_scales
from skrank._gaussian.loadings import FactorModel
from skrank._ranking.model import UserItemModel


@dataclass(frozen=True, eq=False, kw_only=True)
class RecommenderModel(UserItemModel):
    """All of it is in the ratings' own units."""

    global_offset_: float
    user_offsets_: Array
    item_offsets_: Array
    rating_range_: tuple[float, float]
    centred: bool
    centres: Array  # each item's offset, with the global one
    row_model: FactorModel | None  # None in a model that the first release saved
    coordinates: Array  # from its factors to those along ``components_``
    prior: Array  # rows of (offset, coordinates): a constant, for the log count, for each item

    def fold_in(self, ratings: Observations) -> tuple[Array, Array]:
        """The users' offsets, and their factors along the components."""
        if self.row_model is None:
            raise ValueError("This model was saved without what add_users needs. Fit it again.")
        ratings = merge_repeats(ratings)[0]
        rows, items, counts = ratings.rows, ratings.indices, np.diff(ratings.indptr)
        expected = np.zeros((len(counts), self.prior.shape[1]))
        if len(self.prior):
            np.add.at(expected, rows, self.prior[2:][items])
            expected *= sum_scales(counts)
            expected += self.prior[0] + np.log1p(counts)[:, None] * self.prior[1]
        surprises = ratings.values - self.centres[items] - expected[rows, 0]
        surprises -= np.einsum("ek,ke->e", expected[rows, 1:], self.components_[:, items])
        offsets, factors = self.row_model.fold_in(ratings.with_values(surprises))
        return expected[:, 0] + offsets, expected[:, 1:] + factors @ self.coordinates

"""The fitted state of the estimators that take pairs of ids."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from skrank._backend.arrays import Array
from skrank._fitting.family import FittedModel

from .strengths import StrengthScaling, user_scales


@dataclass(frozen=True, eq=False, kw_only=True)
class UserItemModel(FittedModel):
    users_: Array
    items_: Array
    user_factors_: Array
    seen_indptr_: Array | None  # None if the pairs stayed on Dask workers
    seen_items_: Array | None


@dataclass(frozen=True, eq=False, kw_only=True)
class RankerModel(UserItemModel):
    user_scales_: Array
    popularity_: Array
    encoder: Array  # takes a user's scaled row to that user's factors
    power: float  # of each strength
    unit: float
    tie_break: float  # the weight of popularity in a known user's scores

    def fold_in(self, strengths: csr_array) -> dict[str, Array]:
        """The rows of new users in each attribute that has one, from strengths in ``unit``."""
        factors = StrengthScaling(self.power).of_users(strengths) @ self.encoder
        return {"user_factors_": factors, "user_scales_": user_scales(strengths)}

"""Rows of (user, item) and their ratings, as the entries of a matrix."""

from typing import Any, NamedTuple

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.warnings import warn
from skrank._data import dask_ratings
from skrank._data.entries import EntryData, Observations
from skrank._data.ids import NO_WEIGHT, read_ratings
from skrank._data.tables import check_features
from skrank._entries.offsets import value_range
from skrank._entries.task import Task

CLICKS = "To rank items from clicks or purchases, use TraceNormRanker."


class RatingMatrix(NamedTuple):
    task: Task
    users: Array
    items: Array
    seen: Observations | None  # None if the ratings stay on Dask workers
    rating_range: tuple[float, float]


def read_matrix(estimator: Any, X: Any, y: Any, sample_weight: Any) -> RatingMatrix:
    """Number the ids, and lay the ratings out by user."""
    if y is None:
        raise ValueError(f"fit requires y to be passed, but the target y is None. {CLICKS}")
    seen = None
    if is_dask(X):
        if estimator.solver not in ("auto", "factored"):
            raise ValueError(
                f"solver={estimator.solver!r} needs the ratings in memory. Use one of 'auto', "
                "'factored', or pass X.compute() and y.compute()."
            )
        check_features(estimator, dask_ratings.id_stand_in(X), (1, 2), reset=True)
        users, items, observed = dask_ratings.regroup(X, y, sample_weight)
    else:
        if (ratings := read_ratings(X, y, sample_weight)) is None:
            raise ValueError(NO_WEIGHT)
        check_features(estimator, X, (len(ratings.values), 2), reset=True)
        users, items = ratings.users, ratings.items
        seen = Observations.from_triples((len(users), len(items)), *ratings[2:])
        observed = EntryData.of(seen)
    lowest, highest = value_range(observed)
    if lowest == highest:
        warn(f"Every rating is {lowest:g}: nothing can be learnt. {CLICKS}")
    task = Task.read(
        observed, estimator.center, scale=False, new_rows=False, max_rank=estimator.max_rank
    )
    return RatingMatrix(task, users, items, seen, (lowest, highest))

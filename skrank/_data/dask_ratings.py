"""Ratings in a Dask frame: numbering the ids, regrouping by user, predicting and scoring.

All of it happens on the workers. The client sees the distinct ids and their counts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import DaskBlocks, is_dask

from .dask_arrays import (
    beside,
    is_dask_frame,
    on_one_block,
    packed_partitions,
    paired,
    partition_height,
    row_blocks,
    stand_in,
)
from .entries import EntryData, Observations
from .id_index import IdIndex, number_ids
from .ids import NO_WEIGHT, Ratings, check_id_shape, read_ratings

BLOCK_ENTRIES = 8_000_000  # beyond this, a worker thread gets more than one block


class _IdCounts(NamedTuple):
    """Distinct ids, and the number of ratings by each user."""

    users: Array
    items: Array
    counts: Array


def id_stand_in(X: Any) -> Any:
    """One row with the two columns of ``X``, for the checks that need no values."""
    check_id_shape((1, *X.shape[1:]))
    return stand_in(X)


def regroup(X: Any, y: Any, sample_weight: Any) -> tuple[Array, Array, EntryData]:
    """The user ids, the item ids and the ratings, laid out just as they would be in memory."""
    parts = _partitions(X, y, sample_weight).map(_read)
    id_counts = parts.sum(_count_ids, combine=_merge)
    if id_counts is None:
        raise ValueError(f"X has no rows, or they have no weight. {NO_WEIGHT}")
    users, items, counts = id_counts
    ends = counts.cumsum()
    # A round trip costs time for each block, so there are no more than it takes to use the cluster.
    wanted = max(min(len(parts), _thread_count()), -(-ends[-1] // BLOCK_ENTRIES))
    edges = np.unique(np.searchsorted(ends, np.arange(1, wanted) * ends[-1] / wanted) + 1)
    edges = edges[edges < len(users)]
    blocks = _exchange(parts.lazy(partial(_split_by_block, users, items, edges)), len(edges) + 1)
    heights = np.diff([0, *edges, len(users)]).tolist()
    blocks = DaskBlocks(blocks.parts, heights, len(items))
    return users, items, EntryData(blocks.map(_lay_out, [(rows, len(items)) for rows in heights]))


def predict_lazily(predict: Callable[[Any], Array], X: Any) -> Any:
    """A Dask series with the index of the frame ``X``, or a Dask array for an array."""
    if hasattr(X, "columns"):
        return X.map_partitions(partial(_predict_frame, predict), meta=(None, float))
    return X.rechunk({1: 2}).map_blocks(
        partial(_predict_rows, predict), drop_axis=1, meta=np.zeros(0)
    )


def r2_score(predict: Callable[[Any], Array], X: Any, y: Any, sample_weight: Any) -> float:
    return pooled_r2(_partitions(X, y, sample_weight).gather(partial(_squares, predict)))


def squares(predicted: Array, values: Array, weights: Array | None) -> tuple[Any, ...]:
    """The weight, the mean rating, and the squares about that mean and about the predictions."""
    weights = np.ones(len(values)) if weights is None else weights
    mean = np.average(values, weights=weights) if weights.any() else 0.0
    return weights.sum(), mean, weights @ (values - mean) ** 2, weights @ (values - predicted) ** 2


def pooled_r2(parts: list[tuple[float, ...]]) -> float:
    """scikit-learn's R², from the `squares` of each part of the ratings."""
    weights, means, spreads, errors = np.transpose(parts)
    if not weights.any():
        raise ValueError(f"X has no rows, or they have no weight. {NO_WEIGHT}")
    spread = spreads.sum() + weights @ (means - np.average(means, weights=weights)) ** 2
    return float(1 - errors.sum() / spread if spread else not errors.any())


def gathered(X: Any, y: Any) -> tuple[Any, Any]:
    """``X`` and ``y`` in memory, with their rows still paired."""
    if not (is_dask(X) and is_dask(y)):
        return X.compute() if is_dask(X) else X, y
    import pandas as pd

    pairs, values, _ = zip(*_partitions(X, y, None).gather(_checked), strict=True)
    join: Any = pd.concat if is_dask_frame(X) else np.ma.concatenate
    return join(pairs), join(values)


def _partitions(X: Any, y: Any, sample_weight: Any) -> DaskBlocks:
    """Each partition's (X, y, weights). One graph keeps their rows paired after a shuffle."""
    if not is_dask_frame(X):
        X, y, sample_weight = paired(X, y, sample_weight)
        vectors = beside(X, y, "y"), beside(X, sample_weight, "sample_weight")
        return DaskBlocks(row_blocks(X).lazy(lambda *parts: parts, *vectors))
    import dask.dataframe as dd

    def framed(given: Any) -> Any:
        return dd.from_dask_array(given) if is_dask(given) and not is_dask_frame(given) else given

    y, sample_weight = framed(y), framed(sample_weight)
    weighted = sample_weight is not None and not np.isscalar(sample_weight)
    for name, given in [("y", y), ("sample_weight", sample_weight)][: 1 + weighted]:
        if not is_dask(given) or given.npartitions != X.npartitions:
            raise ValueError(
                f"X is a Dask collection of {X.npartitions} partitions, so {name} must be a Dask "
                "series with the same ones. Take both from one Dask frame."
            )
    return DaskBlocks(packed_partitions(X, y, sample_weight))


def _thread_count() -> int:
    import dask.system

    try:
        from distributed import get_client

        return sum(get_client().nthreads().values())
    except (ImportError, ValueError):  # no cluster
        return dask.system.CPU_COUNT


def _exchange(split_partitions: list[Any], count: int) -> DaskBlocks:
    """Block k gets the k-th piece of every partition."""
    import dask

    return DaskBlocks(
        [dask.delayed([pieces[k] for pieces in split_partitions]) for k in range(count)]
    )


# What the workers run.


def _checked(partition: tuple[Any, ...]) -> tuple[Any, ...]:
    partition_height(partition)
    return partition


def _read(partition: tuple[Any, ...]) -> Ratings | None:
    """None if the partition adds nothing."""
    if not partition_height(partition):
        return None
    return on_one_block(read_ratings, *partition)


def _count_ids(ratings: Ratings | None) -> _IdCounts | None:
    return ratings and _IdCounts(ratings.users, ratings.items, np.bincount(ratings.rows))


def _merge(*given: _IdCounts | None) -> _IdCounts | None:
    if not (found := [id_counts for id_counts in given if id_counts]):
        return None
    users, items, counts = map(np.concatenate, zip(*found, strict=True))
    users, rows = number_ids(users)
    return _IdCounts(users, number_ids(items)[0], np.bincount(rows, counts).astype(int))


def _split_by_block(users: Array, items: Array, edges: Array, ratings: Ratings | None) -> list[Any]:
    """For each block, this partition's rows within it, columns, ratings and weights."""
    if ratings is None:
        return [None] * (len(edges) + 1)
    rows = IdIndex(users).locate(ratings.users).astype(np.int32)[ratings.rows]
    columns = IdIndex(items).locate(ratings.items).astype(np.int32)[ratings.columns]
    owners = np.searchsorted(edges, rows, side="right")
    shares = np.split(
        np.argsort(owners, kind="stable"),
        np.bincount(owners, minlength=len(edges) + 1).cumsum()[:-1],
    )
    rest = [columns, ratings.values] + ([] if ratings.weights is None else [ratings.weights])
    return [
        [rows[share] - first, *(array[share] for array in rest)]
        for share, first in zip(shares, [0, *edges.tolist()], strict=True)
    ]


def _lay_out(pieces: list[Any], shape: tuple[int, int]) -> Observations:
    arrays = map(np.concatenate, zip(*filter(None, pieces), strict=True))
    return Observations.from_triples(shape, *arrays)


def _predict_rows(predict: Callable[[Any], Array], X: Any) -> Array:
    return predict(X) if len(X) else np.zeros(0)


def _predict_frame(predict: Callable[[Any], Array], X: Any) -> Any:
    import pandas as pd

    return pd.Series(_predict_rows(predict, X), X.index)


def _squares(predict: Callable[[Any], Array], partition: tuple[Any, ...]) -> tuple[float, ...]:
    if (ratings := _read(partition)) is None:
        return 0.0, 0.0, 0.0, 0.0
    predicted = predict(partition[0])
    if ratings.weights is not None:
        predicted = predicted[np.broadcast_to(np.ravel(partition[2]), len(predicted)) > 0]
    return squares(predicted, ratings.values, ratings.weights)

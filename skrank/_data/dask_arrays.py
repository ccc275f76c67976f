"""From Dask collections to blocks of rows, and back, without gathering them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import DaskBlocks, is_dask

from .frames import series_subject
from .tables import as_array, read_numbers, read_table

ONE_FRAME = "Their rows cannot be paired: take them all from one Dask frame."


def is_dask_frame(data: Any) -> bool:
    """Whether it is a Dask frame or series."""
    return is_dask(data) and hasattr(data, "map_partitions")


def paired(X: Any, *vectors: Any) -> list[Any]:
    """``by_rows(X)`` and the vectors, with frames and series as arrays that share one graph.

    Dask optimises each collection apart, and two runs of a shuffle put rows in different orders.
    """
    given = [X, *vectors]
    places = [k for k, data in enumerate(given) if is_dask_frame(data)]
    frames = [given[k] for k in places]
    if len({frame.npartitions for frame in frames}) == 1:
        for k, array in zip(places, _frames_as_arrays(frames), strict=True):
            given[k] = array
    elif not all(frame.known_divisions for frame in frames):  # an index keeps rows in order
        counts = " and ".join(str(frame.npartitions) for frame in frames)
        raise ValueError(f"X, y and any weights have {counts} partitions. {ONE_FRAME}")
    return [by_rows(given[0]), *given[1:]]


def packed_partitions(*frames: Any) -> list[Any]:
    """For each partition, a delayed tuple of the frames' parts, from one run of their graph."""
    import dask.dataframe as dd

    options = {"enforce_metadata": False, "align_dataframes": False}
    return dd.map_partitions(_pack, *frames, meta=(None, object), **options).to_delayed()


def stand_in(X: Any) -> Any:
    """One row with the columns of ``X``, for the checks that need no values."""
    if not hasattr(X, "columns"):
        return np.ones((1, *X.shape[1:]), X.dtype if X.dtype.kind in "biufc" else float)
    import pandas as pd

    return pd.DataFrame(np.ones((1, len(X.columns)), _common_dtype(X)), columns=X.columns)


def by_rows(X: Any) -> Any:
    """``X`` as a Dask array that is split by rows alone, into blocks of known, nonzero height."""
    X = _frames_as_arrays([X])[0] if is_dask_frame(X) else X
    if np.isnan(X.shape).any():
        X = X.copy().compute_chunk_sizes()
    if not X.ndim or 0 in X.shape:
        raise ValueError(f"Found a Dask array of shape {X.shape}, which holds no rows of data.")
    return X.rechunk((tuple(height for height in X.chunks[0] if height), *X.shape[1:]))


def row_blocks(X: Any) -> DaskBlocks:
    """The blocks of an array from `by_rows`. Nothing is computed: ``.map(reader)`` does that."""
    # Fused tasks would each compute anew what X and y have in common.
    blocks = X.to_delayed(optimize_graph=False).ravel()
    return DaskBlocks(blocks, X.chunks[0], math.prod(X.shape[1:]))


def on_one_block(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function``, and note on its errors that the rows they name are the block's own."""
    try:
        return function(*arguments)
    except ValueError as error:
        error.add_note("Rows are counted within one block, or partition, of the Dask collection.")
        raise


def beside(X: Any, vector: Any, name: str, width: int = 1) -> list[None] | DaskBlocks:
    """``width`` values for each row of ``X``, split as it is, for the methods of `Blocks`."""
    import dask.array

    if vector is None:
        return [None] * X.numblocks[0]
    if not is_dask(vector):
        values = as_array(vector, name)
        if values.dtype.kind not in "biufc":
            subject = series_subject(vector, name)
            values = read_numbers(values.ravel(), subject).reshape(values.shape)
        vector = dask.array.from_array(values, name=False)
    vector = by_rows(vector) if vector.ndim else dask.array.broadcast_to(vector, X.shape[:1])
    if width > 1 and vector.shape == (X.shape[0], width):
        return row_blocks(vector.rechunk((X.chunks[0], width)))
    if vector.shape not in (X.shape[:1], (X.shape[0], 1)):
        raise ValueError(
            f"{name} has shape {vector.shape}, which is inconsistent with the {X.shape[0]} rows of "
            "X. Give one number for each row."
        )
    return row_blocks(vector.reshape(-1).rechunk(X.chunks[:1]))


def map_rows(X: Any, function: Callable[..., Any], *row_shape: int, dtype: Any = float) -> Any:
    """The lazy Dask array of ``function(block)`` for each block of an array from `by_rows`."""
    import dask.array

    parts = zip(row_blocks(X).lazy(function), X.chunks[0], strict=True)
    return dask.array.concatenate(
        [dask.array.from_delayed(part, (height, *row_shape), dtype) for part, height in parts]
    )


def _frames_as_arrays(frames: list[Any]) -> list[Any]:
    import dask.array

    partitions = packed_partitions(*frames)
    heights = DaskBlocks(partitions).gather(partition_height)
    if not any(heights):
        raise ValueError("Found a Dask frame that holds no rows of data.")
    arrays, read = [], dask.delayed(_partition_values, pure=False)
    for k, frame in enumerate(frames):
        row_shape, dtype = frame.shape[1:], _common_dtype(frame)
        blocks = [
            dask.array.from_delayed(read(part, k, height, dtype), (height, *row_shape), dtype)
            for part, height in zip(partitions, heights, strict=True)
            if height
        ]
        arrays.append(dask.array.concatenate(blocks))
    return arrays


def _common_dtype(frame: Any) -> np.dtype:
    dtypes = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    plain = (d if isinstance(d, np.dtype) and d.kind in "biufc" else float for d in dtypes)
    return np.result_type(bool, *set(plain))


# What the workers run.


def _pack(*parts: Any) -> tuple[Any, ...]:
    return parts


def partition_height(parts: tuple[Any, ...]) -> int:
    """The length of the frames and series in one of the `packed_partitions`."""
    first, *others = (len(part) for part in parts if getattr(part, "ndim", 0))
    for other in others:
        if other != first:
            raise ValueError(
                f"A partition of X has {first} rows, but that of y or the weights {other}. "
                f"{ONE_FRAME}"
            )
    return first


def _partition_values(parts: tuple[Any, ...], position: int, height: int, dtype: np.dtype) -> Array:
    if partition_height(parts) != height:
        raise ValueError("The Dask frame changes each time that it is computed. Persist it first.")
    part = parts[position]
    if part.ndim == 2:
        values = read_table(part, allow_complex=True)
    else:
        values = read_numbers(as_array(part), f"Column {part.name!r}")
    # Dask's dtypes are a guess: integers come out as floats where a merge leaves holes.
    return values.astype(np.result_type(values, dtype), copy=False)

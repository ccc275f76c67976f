"""From Dask collections to blocks of rows, and back, without gathering them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skrank._backend.blocks import DaskBlocks


def by_rows(X: Any) -> Any:
    """``X`` as a Dask array that is split by rows alone, into blocks of known, nonzero height."""
    X = X.to_dask_array(lengths=True) if hasattr(X, "to_dask_array") else X
    if np.isnan(X.shape).any():
        X = X.copy().compute_chunk_sizes()
    if not X.ndim or 0 in X.shape:
        raise ValueError(f"Found a Dask array of shape {X.shape}, which holds no rows of data.")
    return X.rechunk((tuple(height for height in X.chunks[0] if height), *X.shape[1:]))


def row_blocks(X: Any) -> DaskBlocks:
    """The blocks of an array from `by_rows`. Nothing is computed: ``.map(reader)`` does that."""
    return DaskBlocks(X.to_delayed().ravel(), X.chunks[0], math.prod(X.shape[1:]))


def on_one_block(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function``, and note on its errors that the rows they name are the block's own."""
    try:
        return function(*arguments)
    except ValueError as error:
        error.add_note("Rows are counted within one block, or partition, of the Dask collection.")
        raise


def beside(X: Any, vector: Any, name: str) -> list[None] | DaskBlocks:
    """One value for each row of ``X``, split as it is, to pass to the methods of `Blocks`."""
    import dask.array

    if vector is None:
        return [None] * X.numblocks[0]
    if not hasattr(vector, "dask"):
        vector = dask.array.from_array(np.asanyarray(vector), name=False)
    vector = by_rows(vector) if vector.ndim else dask.array.broadcast_to(vector, X.shape[:1])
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

"""A column's new cells as a series of pandas, polars or Arrow, in the type that it came in."""

from contextlib import suppress
from numbers import Number
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrank._backend.arrays import Array
from skrank._data.frames import Column, is_missing
from skrank._data.id_index import as_objects, convert_ids
from skrank._data.tables import TIMES


def as_pandas(column: Column, cells: Array, levels: Array | None) -> Any:
    """``levels`` are those of training, for a category whose dtype lacks one that was filled in."""
    import pandas as pd

    given = isinstance(column.native, pd.Series)
    if given and cells is column.values:
        return column.native.reset_index(drop=True).copy()
    series = pd.Series(cells.tolist() if cells.dtype == object else cells)
    if given and isinstance(dtype := column.native.dtype, pd.CategoricalDtype):
        categories = _including(list(dtype.categories), levels, cells)
        same = len(categories) == len(dtype.categories)
        return series.astype(dtype if same else pd.CategoricalDtype(categories, dtype.ordered))
    if given and hasattr(dtype, "pyarrow_dtype"):
        return pd.Series(pd.arrays.ArrowExtensionArray(as_arrow(column, cells, levels)))
    if column.is_category:
        categories = _including(column.order or [], levels, cells)
        return series.astype(pd.CategoricalDtype(categories, column.order is not None))
    if given:
        with suppress(TypeError, ValueError):  # a batch's dtype may be a reader's wrong guess
            cast, seen = series.astype(dtype), series.notna()
            if cast[seen].tolist() == series[seen].tolist() and cast.notna().equals(seen):
                return cast
    return series


def as_polars(column: Column, cells: Array, levels: Array | None) -> Any:
    import polars as pl

    given = isinstance(column.native, pl.Series)
    if given and cells is column.values:
        return column.native
    series = pl.Series(values := _portable(cells), strict=False)
    first = next(filter(None, values), None) if series.dtype == pl.Datetime else None
    if zone := getattr(first, "tzinfo", None):
        with suppress(pl.exceptions.PolarsError):  # older versions of polars turn them to UTC
            series = series.dt.convert_time_zone(str(zone))
    if column.is_category and series.dtype == pl.String:  # its categories can only be text
        order = column.order and _including(column.order, levels, cells)
        unordered = column.native.dtype if given else pl.Categorical
        return series.cast(pl.Enum(list(map(str, order))) if order else unordered)
    if given:
        with suppress(pl.exceptions.PolarsError):
            if (cast := series.cast(column.native.dtype)).to_list() == series.to_list():
                return cast
    return series


def as_arrow(column: Column, cells: Array, levels: Array | None) -> Any:
    """For a column that Arrow holds."""
    import pyarrow as pa
    import pyarrow.compute as pc

    array, native = pa.array(_portable(cells)), column.native
    kind = native.type if isinstance(native, pa.ChunkedArray) else native.dtype.pyarrow_dtype
    if column.is_category:
        categories = pa.array(_including(column.order or [], levels, cells), array.type)
        codes = pc.index_in(array, categories)
        array = pa.DictionaryArray.from_arrays(codes, categories, ordered=kind.ordered)
    with suppress(pa.ArrowException):
        if (cast := array.cast(kind)).to_pylist() == array.to_pylist():
            return cast
    return array


def with_levels(frame: Any, j: int, column: Column, cells: Array, levels: Array) -> Any:
    """A Narwhals frame with other cells in a column of categories."""
    native, name = frame.to_native(), frame.columns[j]
    if frame.implementation.is_pandas():
        native.isetitem(j, as_pandas(column, cells, levels).set_axis(native.index))
    elif frame.implementation.is_polars():
        native = native.with_columns(as_polars(column, cells, levels).alias(name))
    else:
        native = native.set_column(j, name, as_arrow(column, cells, levels))
    return nw.from_native(native)


def with_numbers(frame: Any, j: int, rows: Array, numbers: Array) -> Any:
    """A Narwhals frame with these numbers in some rows, in rising order."""
    series = frame[:, j]
    name = str(series.dtype).lower()
    numbers = in_dtype(numbers, np.dtype(name if name in np.sctypeDict else float))
    if numbers.dtype == np.float64:
        series = series.cast(nw.Float64)
    return frame.with_columns(series.scatter(rows, numbers))


def in_dtype(numbers: Array, dtype: np.dtype) -> Array:
    """The numbers in this dtype, unless it is of integers that cannot hold them all."""
    converted, exact = convert_ids(numbers, dtype)
    return converted if dtype.kind == "f" or exact.all() else numbers


def _including(categories: list[Any], trained: Array | None, cells: Array) -> list[Any]:
    """A dtype's categories, or if they lack some cell's level, the training levels and then all."""
    present = [cell for cell in dict.fromkeys(as_objects(cells)) if not is_missing(cell)]
    if set(present) <= set(categories):
        return categories
    first: Any = [] if trained is None else as_objects(trained)
    return list(dict.fromkeys([*first, *categories, *present]))


def _portable(cells: Array) -> Any:
    """What polars and Arrow take: None in the holes, and text for objects that they do not know."""
    if cells.dtype == object:
        known = str, bytes, Number, np.bool_, *TIMES
        listed: list[Any] = [cell if isinstance(cell, known) else str(cell) for cell in cells]
        for row in np.flatnonzero(list(map(is_missing, cells))):
            listed[row] = None
        times = [cell for cell in listed if isinstance(cell, np.datetime64 | np.timedelta64)]
        if not times:
            return listed
        cells = np.array(listed, times[0].dtype)
    return cells.astype(cells.dtype.str.replace("[s]", "[ms]"))  # polars has no seconds

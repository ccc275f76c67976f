"""Data frames and series of any library (pandas, polars, Arrow), read through Narwhals."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.caching import cached

# What polars and Arrow convert to NumPy without loss. Arrow's categories would lose their nulls.
_CONVERTIBLE = (
    *(nw.Int8, nw.Int16, nw.Int32, nw.Int64, nw.UInt8, nw.UInt16, nw.UInt32, nw.UInt64),
    *(nw.Float32, nw.Float64, nw.Boolean, nw.Date, nw.Datetime, nw.Duration),
)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, in its own type. ``values`` may be the caller's: never write to them.

    Numbers with holes are floats with NaN. Text, times in a zone, and booleans with holes, are
    objects. Categories are given by their values.
    """

    label: str  # for messages: the name in quotes, or the position
    values: Array
    native: Any = None  # the series of its library, if the table is a frame
    is_category: bool = False  # by its dtype
    order: list[Any] | None = None  # the levels of an ordered category, lowest first

    @cached
    def missing(self) -> Array:
        """Which cells are holes."""
        if self.values.dtype != object:
            return self.values != self.values
        return np.fromiter(map(is_missing, self.values), bool, len(self.values))


def is_missing(cell: Any) -> bool:
    """Whether a cell of an object array is None, masked, NaN, NaT or ``pd.NA``."""
    if cell is None or cell is np.ma.masked:
        return True
    differs = cell != cell
    return bool(differs) if isinstance(differs, bool | np.bool_) else differs is cell  # NA spreads


def as_frame(X: Any) -> nw.DataFrame | None:
    """``X`` as a Narwhals frame, or None if it is no frame. A query not yet run is refused."""
    if isinstance(X, np.ndarray | list | tuple):
        return None
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"X is a {type(X).__name__}, which holds no data yet. Pass X.collect().")
    if isinstance(frame, nw.DataFrame):
        return frame
    is_batch = hasattr(X, "__arrow_c_array__") and hasattr(X, "column_names")
    return nw.from_arrow(X, backend="pyarrow") if is_batch else None  # an Arrow record batch


def without_nulls(given: Any) -> Any:
    """A series, Arrow array or masked array without its holes; anything else as it is."""
    if np.ma.isMaskedArray(given):
        return given.compressed()
    if hasattr(given, "drop_null"):
        return given.drop_null()
    series = nw.from_native(given, allow_series=True, pass_through=True)
    return (
        series.drop_nulls().to_native() if isinstance(series, nw.Series | nw.DataFrame) else given
    )


def frame_columns(frame: nw.DataFrame) -> list[Column]:
    """The columns of a frame, in order."""
    return [read_series(series, name_label(series.name)) for series in frame.iter_columns()]


def read_series(series: Any, label: str) -> Column:
    """A Narwhals series as a `Column`."""
    native = series.to_native()
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):  # a pandas column held by Arrow
        series = nw.from_native(native.array.__arrow_array__(), series_only=True)
    dtype = series.dtype
    if dtype.is_nested():
        raise ValueError(
            f"Column {label} holds several values in each cell, as {dtype}. Give each a column of "
            "its own, or leave it out."
        )
    is_category = dtype in (nw.Categorical, nw.Enum)
    if series.implementation.is_pandas() and is_category and native.hasnans:
        levels = np.fromiter([*native.cat.categories, None], object)
        values = levels[native.cat.codes.to_numpy()]  # pandas would turn integers into floats
    elif series.implementation.is_pandas():
        values = np.asarray(native)  # keeps time zones, and types unknown to Narwhals
    elif dtype in _CONVERTIBLE and not getattr(dtype, "time_zone", None):
        values = series.to_numpy()
    else:
        values = np.fromiter(series.to_list(), object, len(series))
    order = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
    if series.implementation.is_pyarrow() and nw.is_ordered_categorical(series):
        order = series.to_native().combine_chunks().dictionary.to_pylist()
    return Column(label, values, native, is_category, order)


def series_subject(given: Any, argument: str) -> str:
    """How a message names an argument, with its column if it is a named series."""
    name = getattr(given, "name", None)
    if not name or is_dask(given):
        return argument
    return f"In column {name_label(name)}, {argument[0].lower()}{argument[1:]}"


def column_names(X: Any) -> list[Any] | None:
    """The labels of a frame's columns, which pandas lets be of any type. None for an array."""
    names = getattr(X, "column_names" if hasattr(X, "num_columns") else "columns", None)
    return None if names is None else list(names)


def column_label(X: Any, index: int) -> str:
    """How a message names a column: by its name in quotes, or else by its position."""
    names = column_names(X)
    return str(index) if names is None else name_label(names[index])


def name_label(name: Any) -> str:
    return repr(str(name)) if isinstance(name, str) else str(name)

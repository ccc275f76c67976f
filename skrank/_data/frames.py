"""Data frames and series of any library (pandas, polars, Arrow), read through Narwhals."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask

# What polars and Arrow convert to NumPy without loss. Arrow's categories would lose their nulls.
_CONVERTIBLE = (
    *(nw.Int8, nw.Int16, nw.Int32, nw.Int64, nw.UInt8, nw.UInt16, nw.UInt32, nw.UInt64),
    *(nw.Float32, nw.Float64, nw.Boolean, nw.String, nw.Date, nw.Datetime, nw.Duration),
)


class Column(NamedTuple):
    """One column of a table, in its own type. ``values`` may be the caller's: never write to them.

    Numbers with holes are floats with NaN. Text, and booleans with holes, are objects. Categories
    are given by their values.
    """

    label: str  # for messages: the name in quotes, or the position
    values: Array
    order: list[Any] | None = None  # the levels of an ordered category, lowest first

    @property
    def missing(self) -> Array:
        """Which cells are holes."""
        if self.values.dtype != object:
            return self.values != self.values
        return np.fromiter(map(is_missing, self.values), bool, len(self.values))

    @property
    def holds_text(self) -> bool:
        """Whether any cell is a string."""
        kind = self.values.dtype.kind
        return kind in "SUT" or (
            kind == "O" and any(isinstance(cell, str | bytes) for cell in self.values)
        )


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
    return nw.from_native(table) if (table := batch_as_table(X)) is not X else None


def batch_as_table(X: Any) -> Any:
    """An Arrow record batch, which Narwhals does not take for a frame, as a table; else ``X``."""
    is_batch = hasattr(X, "__arrow_c_array__") and hasattr(X, "column_names")
    return nw.from_arrow(X, backend="pyarrow").to_native() if is_batch else X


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
    return [read_series(series, repr(series.name)) for series in frame.iter_columns()]


def read_series(series: Any, label: str) -> Column:
    """A Narwhals series as a `Column`."""
    dtype = series.dtype
    if dtype.is_nested():
        raise ValueError(
            f"Column {label} holds several values in each cell, as {dtype}. Give each a column of "
            "its own, or leave it out."
        )
    native = series.to_native()
    if series.implementation.is_pandas() and not (dtype == nw.Unknown and _on_arrow(native)):
        values = np.asarray(native)  # keeps time zones, and types unknown to Narwhals
    elif dtype in _CONVERTIBLE:
        values = series.to_numpy()
    else:
        values = np.fromiter(series.to_list(), object, len(series))
    if isinstance(dtype, nw.Enum):
        return Column(label, values, list(dtype.categories))
    ordered = series.implementation.is_pyarrow() and nw.is_ordered_categorical(series)
    return Column(label, values, series.cat.get_categories().to_list() if ordered else None)


def _on_arrow(native: Any) -> bool:
    return hasattr(native.dtype, "pyarrow_dtype")


def series_subject(given: Any, argument: str) -> str:
    """How a message names an argument, with its column if it is a named series."""
    name = getattr(given, "name", None)
    if not name or is_dask(given):
        return argument
    return f"In column {name!r}, {argument[0].lower()}{argument[1:]}"


def column_label(X: Any, index: int) -> str:
    """How a message names a column: by its name in quotes, or else by its position."""
    names = getattr(X, "column_names" if hasattr(X, "num_columns") else "columns", None)
    return str(index) if names is None else repr(list(names)[index])

"""From every container that people hold their data in, to arrays."""

from datetime import date, time, timedelta
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask
from skrank._backend.threads import map_runs

from .entries import Observations
from .frames import Column, as_frame, frame_columns, is_missing, name_label, read_series
from .frames import column_label as column_label
from .names import check_features as check_features
from .sparse import checked_sparse, require_indexable, stored_triples

NO_COMPLEX = "Complex data not supported. Pass the real and imaginary parts as columns."
ENCODE = "Encode it as numbers, or leave it out."
TIMES = (date, time, timedelta, np.datetime64, np.timedelta64)


def as_array(given: Any, label: str = "0") -> Array:
    """``np.asarray``, but with NaN in masked cells, and without turning numbers into text.

    ``label`` names a series in messages, if it has no name of its own.
    """
    if is_dask(given):
        given = given.compute()
    if isinstance(given, list | tuple):
        if not any(map(np.ma.isMaskedArray, given)):
            array = np.asarray(given)
            return np.array(given, object) if array.dtype.kind in "SUm" else array
        given = np.ma.stack(given)
    elif not isinstance(given, np.ndarray):
        if isinstance(
            series := nw.from_native(given, allow_series=True, pass_through=True), nw.Series
        ):
            return read_series(series, name_label(series.name) if series.name else label).values
        if (frame := as_frame(given)) is not None and frame.shape[1] == 1:
            return frame_columns(frame)[0].values[:, None]
    if not (np.ma.isMaskedArray(given) and np.ma.is_masked(given)):
        return np.asarray(given)
    kind = given.dtype.kind
    cells = np.asarray(given, None if kind in "biufcmM" else object)
    return np.where(
        np.ma.getmaskarray(given), given.dtype.type("NaT") if kind in "mM" else np.nan, cells
    )


def read_columns(X: Any) -> list[Column]:
    """The columns of a frame, an array or a list of rows, each in its own type."""
    X = X.compute() if is_dask(X) else X
    if (frame := as_frame(X)) is not None:
        _check_shape(frame.shape)
        return frame_columns(frame)
    table = as_array(X)
    _check_shape(table.shape)
    return [Column(str(j), values) for j, values in enumerate(table.T)]


def read_numbers(values: Array, subject: str, remedy: str = ENCODE) -> Array:
    """A 1-D array as numbers, with NaN in the holes. Errors begin with ``subject``."""
    if values.dtype.kind in "biufc":
        return _native(values)
    times = ValueError(f"{subject} holds dates or durations. {remedy}")
    if values.dtype.kind in "mM":
        raise times
    cells = values.tolist()
    imaginary = any(isinstance(cell, complex | np.complexfloating) for cell in cells)
    kind = complex if imaginary else float
    numbers = np.full(len(cells), np.nan, kind)
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if isinstance(cell, str | bytes):
            raise ValueError(f"{subject} holds text, such as {cell!r}. {remedy}")
        if isinstance(cell, TIMES):
            raise times
        try:
            numbers[row] = kind(cell)
        except TypeError as error:
            raise TypeError(f"{subject} holds {cell!r}: {error}. {remedy}") from None
        except OverflowError:
            raise ValueError(f"{subject} holds a number too large for a float.") from None
    return numbers


def read_table(X: Any, *, allow_complex: bool = False) -> Array:
    """A 2-D numeric array with NaN in the holes, and no infinities.

    It may share memory with ``X``, and keeps a numeric dtype as it is: never write to it.
    """
    if scipy.sparse.issparse(X):
        raise TypeError("A sparse matrix was passed where dense data are needed. Use .toarray().")
    X = X.compute() if is_dask(X) else X
    frame = as_frame(X)
    table: Any = as_array(X) if frame is None else X.to_numpy() if is_plain(X) else None
    if table is None or table.dtype.kind not in "biufc":
        columns = read_columns(X if table is None else table)
        table = np.column_stack([read_numbers(c.values, f"Column {c.label}") for c in columns])
    _check_shape(table.shape)
    table = _native(table)
    if np.iscomplexobj(table) and not allow_complex:
        raise ValueError(NO_COMPLEX)
    if table.dtype.kind in "fc":
        height = max(1, 2**20 // table.shape[1])  # no mask as large as the data
        for start in range(0, len(table), height):
            if (infinite := np.isinf(table[start : start + height])).any():
                raise infinity_error(column_label(X, int(infinite.any(axis=0).argmax())))
    return np.asarray(table)


def read_sparse(X: Any) -> Any:
    """A sparse ``X``, once its shape and its structure have been checked."""
    _check_shape(X.shape)
    return checked_sparse(X)


def read_observations(X: Any) -> Observations:
    """The observed entries: all but the holes of a table, or what a sparse matrix stores."""
    if not scipy.sparse.issparse(X):
        return Observations.from_table(read_table(X))
    X = read_sparse(X)
    if np.iscomplexobj(X):
        raise ValueError(NO_COMPLEX)
    if X.format == "csr" and X.has_sorted_indices:
        count = X.indptr[-1]
        observed = Observations(X.shape, X.indptr, X.indices[:count], X.data[:count])
    else:
        observed = Observations.from_triples(X.shape, *stored_triples(X))
    observed = observed.with_values(_native(observed.values))
    if all(map_runs(lambda values: np.isfinite(values).all(), observed.values)):
        return observed
    if (infinite := np.isinf(observed.values)).any():
        raise infinity_error(str(observed.indices[infinite.argmax()]))
    return observed.picked(np.flatnonzero(np.isfinite(observed.values)))


def is_plain(X: Any) -> bool:
    """Whether its dtypes say that it has only numbers, which convert at once, often as a view."""
    if (frame := as_frame(X)) is None:
        return scipy.sparse.issparse(X) or as_array(X).dtype.kind in "biufc"
    if frame.implementation.is_polars():
        return all(dtype.is_float() for dtype in set(X.dtypes))
    return frame.implementation.is_pandas() and all(
        isinstance(dtype, np.dtype) and dtype.kind in "iufc" for dtype in set(X.dtypes)
    )


def _native(numbers: Array) -> Array:
    """Aligned, in this machine's byte order, and in a precision that BLAS and Numba have."""
    dtype = numbers.dtype.newbyteorder("=")
    dtype = np.dtype({"e": np.float32, "g": float, "G": complex}.get(dtype.char, dtype))
    if numbers.dtype == dtype and numbers.flags.aligned:
        return numbers
    with np.errstate(over="ignore"):  # infinities are reported by column
        return numbers.astype(dtype)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(
            f"Expected a 2D array, got one of shape {shape}. Reshape your data with "
            "X.reshape(len(X), -1), which puts a colour image's channels side by side, or gives "
            "each frame of a video a row. Then reshape the result back."
        )
    if len(shape) < 2:
        raise ValueError(
            f"Expected a 2D array, got one of shape {shape}. Reshape your data: X.reshape(1, -1) "
            "for a single row, or X.reshape(-1, 1) for a single column."
        )
    for size, name in zip(shape, ("sample", "feature"), strict=True):
        if not size:
            raise ValueError(
                f"Found array with 0 {name}(s) (shape={shape}) while a minimum of 1 is required."
            )
    require_indexable(shape)


def infinity_error(label: str) -> ValueError:
    return ValueError(
        f"Column {label} contains infinity. Replace it with a finite value, or with NaN if it is "
        "missing."
    )

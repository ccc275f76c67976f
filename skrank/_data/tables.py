"""From every container that people hold their data in, to arrays."""

from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils.validation import validate_data

from skrank._backend.arrays import Array
from skrank._backend.threads import map_runs

from .entries import Observations

NO_COMPLEX = "Complex data not supported. Pass the real and imaginary parts as columns."


def column_label(X: Any, index: int) -> str:
    return repr(list(X.columns)[index]) if hasattr(X, "columns") else str(index)


def is_frame(X: Any) -> bool:
    """Whether ``X`` is a data frame in memory. A query that has not been run is refused."""
    if type(X).__name__ == "LazyFrame":
        raise TypeError("X is a LazyFrame, which holds no data yet. Pass X.collect().")
    return hasattr(X, "columns") and hasattr(X, "to_numpy")


def frame_columns(frame: Any) -> list[Array]:
    """The columns of a pandas or polars frame, each of its own dtype."""
    by_position = frame.iloc if hasattr(frame, "iloc") else frame
    return [by_position[:, j].to_numpy() for j in range(frame.shape[1])]


def as_array(given: Any) -> Array:
    """``np.asarray``, but with NaN in masked cells, whose values that would uncover."""
    if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
        given = np.ma.stack(given)
    if not (np.ma.isMaskedArray(given) and np.ma.is_masked(given)):
        return np.asarray(given)
    cells = np.asarray(given, None if given.dtype.kind in "biufc" else object)
    return np.where(np.ma.getmaskarray(given), np.nan, cells)


def is_missing(cell: Any) -> bool:
    """Whether a cell of an object array is None, ``pd.NA``, masked, NaN or NaT."""
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return True
    return isinstance(differs := cell != cell, bool | np.bool_) and bool(differs)


def read_table(X: Any, *, allow_complex: bool = False) -> Array:
    """A 2-D numeric array with NaN in the holes, and no infinities.

    It may share memory with ``X``, and keeps a numeric dtype as it is: never write to it.
    """
    if is_frame(X):
        table = _read_frame(X)
    else:
        table = as_array(X)
        _check_shape(table.shape)
        if table.dtype.kind not in "biufc":
            table = np.column_stack([_read_column(c, str(j)) for j, c in enumerate(table.T)])
    if np.iscomplexobj(table) and not allow_complex:
        raise ValueError(NO_COMPLEX)
    if table.dtype.kind in "fc":
        height = max(1, 2**20 // table.shape[1])  # no mask as large as the data
        for start in range(0, len(table), height):
            if (infinite := np.isinf(table[start : start + height])).any():
                raise _infinity(X, int(infinite.any(axis=0).argmax()))
    return np.asarray(table)


def read_observations(X: Any) -> Observations:
    """The observed entries: all but the holes of a table, or what a sparse matrix stores."""
    if not scipy.sparse.issparse(X):
        return Observations.from_table(read_table(X))
    _check_shape(X.shape)
    if np.iscomplexobj(X):
        raise ValueError(NO_COMPLEX)
    if X.format == "csr" and X.has_sorted_indices:
        count = X.indptr[-1]
        observed = Observations(X.shape, X.indptr, X.indices[:count], X.data[:count])
    else:
        observed = Observations.from_triples(X.shape, *_stored_triples(X))
    if all(map_runs(lambda values: np.isfinite(values).all(), observed.values)):
        return observed
    if (infinite := np.isinf(observed.values)).any():
        raise _infinity(X, int(observed.indices[infinite.argmax()]))
    return observed.picked(np.flatnonzero(np.isfinite(observed.values)))


def check_features(estimator: Any, X: Any, shape: tuple[int, ...], *, reset: bool) -> None:
    """Record, or check, the number and names of the features."""
    described = X if hasattr(X, "shape") else np.broadcast_to(0.0, shape)
    validate_data(estimator, described, reset=reset, skip_check_array=True)


def _stored_triples(X: Any) -> tuple[Array, Array, Array]:
    if X.format != "dia":
        triples = X.tocoo(copy=False)
        return triples.row, triples.col, triples.data
    # SciPy's own conversion drops the zeros that a diagonal stores.
    columns = np.broadcast_to(np.arange(X.data.shape[1]), X.data.shape)
    rows = columns - X.offsets[:, None]
    inside = (rows >= 0) & (rows < X.shape[0]) & (columns < X.shape[1])
    return rows[inside], columns[inside], X.data[inside]


def _read_frame(frame: Any) -> Array:
    _check_shape(frame.shape)
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iufc" for dtype in dtypes):
        return frame.to_numpy()
    columns = enumerate(frame_columns(frame))
    return np.column_stack([_read_column(c, column_label(frame, j)) for j, c in columns])


def _read_column(column: Array, label: str) -> Array:
    if column.dtype.kind in "biufc":
        return column
    remedy = "Encode it as numbers, or leave it out."
    if column.dtype.kind in "mM":
        raise ValueError(f"Column {label} holds dates or durations. {remedy}")
    cells = column.tolist()
    imaginary = any(isinstance(cell, complex | np.complexfloating) for cell in cells)
    kind = complex if imaginary else float
    numbers = np.empty(len(cells), kind)
    for row, cell in enumerate(cells):
        if isinstance(cell, str | bytes):
            raise ValueError(f"Column {label} holds text, such as {cell!r}. {remedy}")
        try:
            numbers[row] = np.nan if is_missing(cell) else kind(cell)
        except TypeError as error:
            raise TypeError(f"Column {label} holds {cell!r}: {error}. {remedy}") from None
    return numbers


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"Expected a 2D array, got one of shape {shape}. Reshape your data: X.reshape(1, -1) "
            "for a single row, or X.reshape(-1, 1) for a single column."
        )
    for size, name in zip(shape, ("sample", "feature"), strict=True):
        if not size:
            raise ValueError(
                f"Found array with 0 {name}(s) (shape={shape}) while a minimum of 1 is required."
            )


def _infinity(X: Any, column: int) -> ValueError:
    return ValueError(
        f"Column {column_label(X, column)} contains infinity. Replace it with a finite value, or "
        "with NaN if it is missing."
    )

"""Long tables of ratings: reading their ids and values, and numbering the ids."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils.validation import column_or_1d

from .._input import column_label
from .._solvers.arrays import Array

NO_WEIGHT = "At least one rating is needed, so sample_weight must not be all zero."


class Ratings(NamedTuple):
    """The distinct ids, and each rating's position among them."""

    users: Array
    items: Array
    rows: Array
    columns: Array
    values: Array
    weights: Array | None


def read_ratings(X: Any, y: Any, sample_weight: Any) -> Ratings | None:
    """The ratings whose weight is not zero, or None if there are none."""
    users, items = read_ids(X)
    values, weights = read_numbers(y, len(users), "The rating y"), None
    if sample_weight is not None:
        if np.isscalar(sample_weight):
            sample_weight = np.full(len(users), sample_weight)
        weights = read_numbers(sample_weight, len(users), "sample_weight")
        if weights.min() < 0:
            raise ValueError("sample_weight must not be negative.")
        if not (kept := weights > 0).any():
            return None
        if not kept.all():
            users, items, values, weights = (a[kept] for a in (users, items, values, weights))
    (users, rows), (items, columns) = number_ids(users), number_ids(items)
    return Ratings(users, items, rows, columns, values, weights)


def read_ids(X: Any) -> list[Array]:
    """The user column and the item column, each of its own dtype."""
    if scipy.sparse.issparse(X):
        raise TypeError(
            "X is a sparse matrix, but must be two columns of ids. For a matrix of ratings, use "
            "TraceNormMatrixCompletion(center='both', scale=False)."
        )
    if hasattr(X, "columns") and hasattr(X, "to_numpy"):
        check_id_shape(X.shape)
        by_position = X.iloc if hasattr(X, "iloc") else X
        columns = [by_position[:, j].to_numpy() for j in range(2)]
    elif isinstance(X, list | tuple) and all(isinstance(row, list | tuple) for row in X):
        # NumPy would turn 1 into "1" beside a string, and unpack ids that are tuples.
        for width in {len(row) for row in X} or {2}:
            check_id_shape((len(X), width))
        columns = [np.fromiter((row[j] for row in X), object, len(X)) for j in range(2)]
    else:
        table = np.ma.getdata(X) if np.ma.isMaskedArray(X) else np.asarray(X)
        check_id_shape(table.shape)
        if np.ma.is_masked(X):
            table = np.where(np.ma.getmaskarray(X), np.array(None), table.astype(object))
        columns = list(table.T)
    for j, ids in enumerate(columns):
        _check_ids(ids, column_label(X, j))
    return columns


def read_numbers(given: Any, count: int, name: str) -> Array:
    """One finite float64 for each row of ``X``."""
    if np.ma.isMaskedArray(given):
        given = np.where(np.ma.getmaskarray(given), np.nan, np.ma.getdata(given))
    values = column_or_1d(np.asarray(given), warn=True)
    if len(values) != count:
        raise ValueError(
            f"X has {count} rows, but {name} has {len(values)}. Give one for each row."
        )
    if values.dtype.kind not in "biuf":
        cells = [np.nan if _is_missing(cell) else cell for cell in values.tolist()]
        wrong = [cell for cell in cells if isinstance(cell, str) or not hasattr(cell, "__float__")]
        if wrong:
            raise ValueError(f"{name} must hold real numbers, but holds {wrong[0]!r}.")
        values = np.array(cells, float)
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"{name} is missing (NaN) or infinite in {count - finite.sum()} rows, first at "
            f"position {finite.argmin()}. Drop those rows: a pair without a rating needs none."
        )
    return np.asarray(values, float)


def number_ids(ids: Array) -> tuple[Array, Array]:
    """The distinct ids, sorted if they can be, and the position of each id among them."""
    if ids.dtype.kind in "iu" and ids.min() >= 0 and ids.max() < 2 * len(ids):
        present = np.zeros(int(ids.max()) + 1, bool)
        present[ids] = True
        positions = np.cumsum(present, dtype=np.int32) - 1
        return np.flatnonzero(present).astype(ids.dtype), positions[ids]
    if ids.dtype != object:
        return np.unique(ids, return_inverse=True)
    distinct = list(dict.fromkeys(ids.tolist()))
    with suppress(TypeError):
        distinct = sorted(distinct)
    known = np.fromiter(distinct, object, len(distinct))
    return known, locate_ids(ids, known)


def locate_ids(ids: Array, known: Array) -> Array:
    """The position of each id among the ``known``, or -1."""
    if known.dtype.kind == "M" and ids.dtype == object and set(map(type, ids)) == {np.datetime64}:
        ids = np.array(ids.tolist())  # in older NumPy, equal dates of two types hash apart
    kinds = {ids.dtype.kind, known.dtype.kind}
    if (len(kinds) == 1 and kinds != {"O"}) or kinds == {"i", "f"}:
        positions = np.minimum(np.searchsorted(known, ids), len(known) - 1)
        return np.where(known[positions] == ids, positions, -1)
    position_of = {value: position for position, value in enumerate(_as_objects(known))}
    return np.fromiter(
        (position_of.get(value, -1) for value in _as_objects(ids)), np.intp, len(ids)
    )


def _as_objects(ids: Array) -> list[Any]:
    # In nanoseconds, dates would come out as plain integers.
    return (ids.astype("datetime64[us]") if ids.dtype.kind == "M" else ids).tolist()


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _check_ids(ids: Array, label: str) -> None:
    if ids.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {label} must hold ids.")
    if ids.dtype == object:
        try:
            any_missing = any(map(_is_missing, set(ids.tolist())))
        except TypeError as error:
            raise TypeError(f"Column {label} holds an {error}. Use numbers or strings.") from None
        missing = np.fromiter(map(_is_missing, ids), bool) if any_missing else np.zeros(1, bool)
    else:
        missing = ~np.isfinite(ids) if ids.dtype.kind in "fmM" else np.zeros(1, bool)
    if missing.any():
        raise ValueError(
            f"Column {label} has a missing id (None, NaN or inf) in {missing.sum()} rows, first at "
            f"position {missing.argmax()}. Drop those rows, or give them an id."
        )


def check_id_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[1] != 2:
        found = f"{shape[1]} feature(s)" if len(shape) == 2 else f"shape {shape}"
        raise ValueError(
            f"X must have exactly 2 columns, the user ids and the item ids, but has {found}. "
            "Reshape your data, or select those columns; the ratings go in y."
        )
    if not shape[0]:
        raise ValueError(f"Found array with 0 sample(s) (shape={shape}). At least 1 is required.")

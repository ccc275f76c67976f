"""Long tables of ratings: reading their ids and values, and numbering the ids."""

from bisect import bisect_left
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils.validation import column_or_1d

from skrank._backend.arrays import Array

from .frames import as_frame, column_label, frame_columns, is_missing
from .tables import as_array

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
    values, weights = read_values(y, sample_weight, len(users))
    if weights is not None:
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
    if (frame := as_frame(X)) is not None:
        check_id_shape(frame.shape)
        columns = [column.values for column in frame_columns(frame)]
    elif isinstance(X, list | tuple) and all(isinstance(row, list | tuple) for row in X):
        # NumPy would turn 1 into "1" beside a string, and unpack ids that are tuples.
        for width in {len(row) for row in X} or {2}:
            check_id_shape((len(X), width))
        columns = [np.fromiter((row[j] for row in X), object, len(X)) for j in range(2)]
    else:
        table = as_array(X)
        check_id_shape(table.shape)
        columns = list(table.T)
    for j, ids in enumerate(columns):
        _check_ids(ids, column_label(X, j))
    return columns


def read_values(y: Any, sample_weight: Any, count: int) -> tuple[Array, Array | None]:
    """The ratings and the weights of ``count`` rows."""
    values = _read_numbers(y, count, "y", "Drop those rows: a pair without a rating needs none.")
    if sample_weight is None:
        return values, None
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = _read_numbers(sample_weight, count, "sample_weight", "Use 0 to leave a row out.")
    if weights.min() < 0:
        raise ValueError("sample_weight must not be negative.")
    return values, weights


def _read_numbers(given: Any, count: int, name: str, if_missing: str) -> Array:
    """One finite float64 for each row of ``X``."""
    values = column_or_1d(as_array(given), warn=True)
    subject = "The rating y" if name == "y" else name
    if len(values) != count:
        raise ValueError(
            f"X has {count} rows, but {name} has {len(values)}. Give one for each row."
        )
    if values.dtype.kind not in "biuf":
        cells = [np.nan if is_missing(cell) else cell for cell in values.tolist()]
        wrong = [cell for cell in cells if isinstance(cell, str) or not hasattr(cell, "__float__")]
        if wrong:
            raise ValueError(f"{subject} must hold real numbers, but holds {wrong[0]!r}.")
        values = np.array(cells, float)
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"{subject} is missing (NaN) or infinite in {count - finite.sum()} rows, first at "
            f"position {finite.argmin()}. {if_missing}"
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
    kinds = {ids.dtype.kind, known.dtype.kind}
    if (len(kinds) == 1 and kinds != {"O"}) or kinds == {"i", "f"}:
        return _search(ids, known)
    if kinds & {"M", "m"}:  # equal times of two types need not hash alike
        ids, known = (_as_times(array, "M" if "M" in kinds else "m") for array in (ids, known))
        order = np.argsort(known, kind="stable")
        return np.append(order, -1)[_search(ids, known[order])]
    cells = ids.tolist()
    if 100 * len(cells) < len(known):  # one user must not cost a pass over millions
        with suppress(TypeError, ValueError):  # ids that have no order
            found = [bisect_left(range(len(known) - 1), cell, key=known.item) for cell in cells]
            if known[found].tolist() == cells:
                return np.array(found, np.intp)
    position_of = {cell: position for position, cell in enumerate(known.tolist())}
    return np.fromiter((position_of.get(cell, -1) for cell in cells), np.intp, len(cells))


def _search(ids: Array, ordered: Array) -> Array:
    positions = np.minimum(np.searchsorted(ordered, ids), len(ordered) - 1)
    return np.where(ordered[positions] == ids, positions, -1)


def _as_times(ids: Array, kind: str) -> Array:
    """As NumPy's dates (kind "M") or durations ("m"), with NaT for ids of any other type."""
    if ids.dtype.kind == kind:
        return ids
    make: Any = np.datetime64 if kind == "M" else np.timedelta64
    accepted = (date if kind == "M" else timedelta, make)

    def convert(cell: Any) -> Any:
        if not isinstance(cell, accepted):
            return make("NaT", "D")
        if hasattr(cell, "to_numpy"):  # pandas keeps nanoseconds
            return cell.to_numpy()
        if isinstance(cell, datetime) and cell.tzinfo:
            return make(cell.astimezone(UTC).replace(tzinfo=None))
        return make(cell)

    return np.array([convert(cell) for cell in ids], kind + "8")


def _check_ids(ids: Array, label: str) -> None:
    if ids.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {label} must hold ids.")
    if ids.dtype == object:
        try:
            any_missing = any(map(is_missing, set(ids.tolist())))
        except TypeError as error:
            raise TypeError(f"Column {label} holds an {error}. Use numbers or strings.") from None
        missing = np.fromiter(map(is_missing, ids), bool) if any_missing else np.zeros(1, bool)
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

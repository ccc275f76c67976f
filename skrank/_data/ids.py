"""Long tables of ratings: reading their ids and values."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils.validation import column_or_1d

from skrank._backend.arrays import Array
from skrank._backend.blocks import is_dask

from .frames import (
    Column,
    as_frame,
    column_label,
    frame_columns,
    is_missing,
    series_subject,
    without_nulls,
)
from .id_index import IdIndex, as_objects, number_ids
from .spelling import SAMPLE, as_text, parsed
from .tables import as_array, read_numbers

NO_WEIGHT = "At least one rating is needed, so sample_weight must not be all zero."
_KINDS = {"users": "user", "items": "item", "seen": "item"}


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
            "X is a sparse matrix, but must be two columns of ids: with M = X.tocoo(), pass "
            "np.column_stack([M.row, M.col]) and M.data. TraceNormMatrixCompletion takes a matrix."
        )
    X = X.compute() if is_dask(X) else X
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
    return [_checked_ids(ids, f"Column {column_label(X, j)}") for j, ids in enumerate(columns)]


def read_values(
    y: Any, sample_weight: Any, count: int, noun: str = "rating"
) -> tuple[Array, Array | None]:
    """The ratings and the weights of ``count`` rows."""
    values = _read_numbers(y, count, f"The {noun} y", f"Drop those rows, or give them a {noun}.")
    if sample_weight is None:
        return values, None
    if np.isscalar(sample_weight):
        sample_weight = np.full(count, sample_weight)
    weights = _read_numbers(sample_weight, count, "sample_weight", "Use 0 to leave a row out.")
    if weights.min() < 0:
        raise ValueError("sample_weight must not be negative.")
    return values, weights


def _read_numbers(given: Any, count: int, title: str, if_missing: str) -> Array:
    """One finite float64 for each row of ``X``. ``title`` ends in the argument's name."""
    name = title.split()[-1]
    values = as_array(given, name)
    if values.ndim != 1:
        column_or_1d(np.empty(values.shape, bool), warn=True)
    subject = series_subject(given, title)
    if values.size != count:
        raise ValueError(
            f"X has {count} rows, but {name} has {values.size}. Give one for each row."
        )
    values = read_numbers(values.ravel(), subject, "It must hold real numbers.")
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}, which must be real.")
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"{subject} is missing (NaN) or infinite in {count - finite.sum()} rows, first at "
            f"position {finite.argmin()}. {if_missing}"
        )
    return np.asarray(values, float)


def read_id_list(given: Any, name: str) -> Array:
    """The ids in a list, set, array or series. Lists of items may have holes, as padding."""
    if isinstance(given, str | bytes) or not (is_dask(given) or np.iterable(given)):
        raise ValueError(f"{name}={given!r} is not valid. Use a list of {_KINDS[name]} ids.")
    given = given.compute() if is_dask(given) else given
    given = given if name == "users" else without_nulls(given)  # they would make integers floats
    ids = as_array(given) if hasattr(given, "__array__") else np.fromiter(given, object)
    if ids.ndim != 1 and ids.shape[1:] != (1,):
        raise ValueError(f"{name} has shape {ids.shape}. Use a list of {_KINDS[name]} ids.")
    ids = ids.ravel()
    if ids.dtype == object and len(ids) and all(isinstance(id_, bool | np.bool_) for id_ in ids):
        ids = ids.astype(bool)  # a mask, most likely
    return _checked_ids(ids if name == "users" else ids[~Column(name, ids).missing], name)


def refuse_rounded(ids: Array, subject: str) -> None:
    """Raise for ids so large that their floating-point type may have merged neighbours."""
    if ids.dtype == object:
        floats = float, np.floating
        ids = np.array([cell for cell in ids.tolist() if isinstance(cell, floats)])
    if ids.dtype.kind == "f" and ids.size:
        digits = np.finfo(ids.dtype).nmant + 1
        if float(np.abs(ids).max()) >= 2**digits:
            raise ValueError(
                f"{subject} holds {ids.dtype} ids that reach 2**{digits}, where that type cannot "
                "tell neighbouring whole numbers apart: different ids may have been merged. Read "
                "them from their source as integers or strings."
            )


def refuse_other_type(unknown: Array, index: IdIndex, where: str) -> None:
    """Raise if unknown ids would be known as text, or as the values that their text spells."""
    cells = as_objects(unknown[:SAMPLE]).tolist()
    others = [parsed(cell) if isinstance(cell, str) else as_text(cell) for cell in cells]
    if (found := index.locate(np.fromiter(others, object)) >= 0).any():
        cell, other = cells[found.argmax()], others[found.argmax()]
        raise ValueError(
            f"The ids in {where} are of type {type(cell).__name__}, such as {cell!r}, but the "
            f"training ids are of type {type(other).__name__}, such as {other!r}. Convert them."
        )


def _checked_ids(ids: Array, subject: str) -> Array:
    if ids.dtype.kind == "T":  # NumPy's strings of any length
        ids = ids.astype(object)
    elif not ids.dtype.isnative:
        ids = ids.astype(ids.dtype.newbyteorder("="))
    if ids.dtype.kind == "c":
        raise ValueError(f"Complex data not supported. {subject} must hold ids.")
    if ids.dtype == object:
        try:
            distinct = np.fromiter(set(ids.tolist()), object)
        except TypeError as error:
            raise TypeError(f"{subject} holds an {error}. Use numbers or strings.") from None
        any_missing = any(map(is_missing, distinct))
        missing = np.fromiter(map(is_missing, ids), bool) if any_missing else np.zeros(1, bool)
    else:
        missing = ~np.isfinite(ids) if ids.dtype.kind in "fmM" else np.zeros(1, bool)
    if missing.any():
        raise ValueError(
            f"{subject} has a missing id (None, NaN or inf) in {missing.sum()} rows, first at "
            f"position {missing.argmax()}. Drop those rows, or give them an id."
        )
    refuse_rounded(distinct if ids.dtype == object else ids, subject)
    return ids


def check_id_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[1] != 2:
        found = f"{shape[1]} feature(s)" if len(shape) == 2 else f"shape {shape}"
        raise ValueError(
            f"X must have exactly 2 columns, the user ids and the item ids, but has {found}. "
            "Reshape your data, or select those columns; ratings or strengths go in y."
        )
    if not shape[0]:
        raise ValueError(f"Found array with 0 sample(s) (shape={shape}). At least 1 is required.")

"""Which columns of a table are categorical, and their levels."""

import re
from collections import Counter
from numbers import Integral, Number
from typing import Any

import numpy as np
import scipy.sparse

from skrank._backend.arrays import Array
from skrank._backend.warnings import warn
from skrank._data.frames import Column, as_frame
from skrank._data.tables import as_array

from .table import dense_columns

# Limits on the columns that become categories unasked. Named columns are taken as they are.
FEW_LEVELS = 10  # so few are plausible categories, whatever they look like
MAX_LEVELS = 100
ID_SHARE = 0.8  # a column with more levels than this for each cell names its rows
HOLE_MARKS = {"", "n/a", "#n/a", "nan", "null", "?"}
NUMERIC_HOLE_MARKS = HOLE_MARKS | {"na", "-", "--", "."}  # among words these can be levels
NUMERAL = re.compile(r"\s*[-+<>$€£]?\s*[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*[%$€£]?\s*", re.IGNORECASE)


def find_levels(X: Any, wanted: Any) -> tuple[dict[int, Array], list[int]]:
    """The levels of each categorical column, by position, and which of those are ordered."""
    automatic = isinstance(wanted, str) and wanted == "from_dtype"
    named = [] if automatic or wanted is None else list(wanted)
    if not (named or _may_hold_text(X)):
        return {}, []
    columns, frame = dense_columns(X), as_frame(X)
    chosen = _positions(named, [] if frame is None else frame.columns, len(columns))
    for j, column in enumerate(columns):
        if j in chosen or not (column.holds_text or _has_ordered_objects(column)):
            continue
        if not (automatic and frame is not None and column.holds_text):
            cell = next(
                cell
                for cell in column.values[~column.missing].tolist()
                if not isinstance(cell, Number)
            )
            raise ValueError(
                f"Column {column.label} holds text or levels, such as {cell!r}. Name it in "
                "categorical_features, encode it as numbers, or leave it out."
            )
        chosen.append(j)
    levels = {j: _levels(columns[j], automatic) for j in chosen}
    return levels, [j for j in chosen if columns[j].order is not None]


def _may_hold_text(X: Any) -> bool:
    """False for arrays and pandas frames of numbers, which may have very many columns."""
    if scipy.sparse.issparse(X):
        return False
    if (frame := as_frame(X)) is None:
        return as_array(X).dtype.kind not in "biufc"
    plain = frame.implementation.is_pandas() and all(d.kind in "biufc" for d in set(X.dtypes))
    return not plain


def _has_ordered_objects(column: Column) -> bool:
    """Such as the intervals of ``pandas.cut``."""
    return any(not isinstance(v, Number) for v in column.order or ()) and not column.missing.all()


def _positions(items: list[Any], names: list[Any], width: int) -> list[int]:
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != width:
            raise ValueError(
                f"categorical_features is a mask of {len(items)} columns, and X has {width}."
            )
        return np.flatnonzero(items).tolist()
    by_name, positions = {name: j for j, name in enumerate(names)}, set()
    for item in items:
        if isinstance(item, Integral) and -width <= int(item) < width:
            positions.add(int(item) % width)
        elif isinstance(item, str) and item in by_name:
            positions.add(by_name[item])
        else:
            raise ValueError(
                f"categorical_features holds {item!r}, which is not a column of X. Use "
                f"{'its names, or ' if names else ''}positions from 0 to {width - 1}."
            )
    return sorted(positions)


def _levels(column: Column, automatic: bool) -> Array:
    """The distinct values of a column: in their declared order, or else sorted."""
    cells = column.values[~column.missing]
    try:
        counts = Counter(cells.tolist())
    except TypeError as error:
        raise TypeError(
            f"Column {column.label} holds values that cannot be levels: {error}."
        ) from None
    if not counts:
        raise ValueError(
            f"Column {column.label} is categorical and empty, so there is no level to fill it "
            "with. Leave it out."
        )
    if cells.dtype.kind == "f" and np.abs(cells).max() >= 2 / np.finfo(cells.dtype).eps:
        raise ValueError(
            f"Column {column.label} has codes too large for floats to tell apart. Convert it to "
            "text."
        )
    if automatic and column.order is None:
        _refuse_non_categories(column.label, counts)
    _warn_of_near_duplicates(column.label, counts)
    if marks := _spelt_as(HOLE_MARKS, counts):
        warn(
            f"Column {column.label} has the level {marks[0]!r}, which is kept, and may fill holes. "
            "If it marks a hole, replace it with None."
        )
    if column.order is not None:
        ranks = {level: rank for rank, level in enumerate(column.order)}
        levels = sorted(counts, key=ranks.__getitem__)
    else:
        levels = sorted(counts, key=lambda v: ("", v) if isinstance(v, Number) else ("~", str(v)))
    return (
        np.array(levels, cells.dtype) if cells.dtype.kind in "mM" else np.fromiter(levels, object)
    )


def _refuse_non_categories(label: str, counts: Counter) -> None:
    """Raise for a column of numbers spoilt by text, or of ids."""
    remedy = "If they are categories, name the column in categorical_features."
    text = [level for level in counts if isinstance(level, str | bytes)]
    numerals = [level for level in text if isinstance(level, str) and NUMERAL.fullmatch(level)]
    stray = [level for level in text if not _is_float(level)]
    # A few whole numbers written as text are codes, such as "1", "2", "3+".
    measured = len(counts) > FEW_LEVELS or not all(level.strip().isdigit() for level in numerals)
    measured = measured or bool(_spelt_as(NUMERIC_HOLE_MARKS, counts))
    mixed = any(isinstance(level, Number) and not isinstance(level, bool) for level in counts)
    if mixed or (measured and 2 * len(numerals) >= len(counts)):
        raise ValueError(
            f"Column {label} holds text, such as {(stray or text)[0]!r}, but looks numeric. "
            "Convert it to numbers, with NaN for a hole (pandas.read_csv has na_values and "
            f"decimal). {remedy}"
        )
    if len(counts) > min(MAX_LEVELS, max(FEW_LEVELS, ID_SHARE * counts.total())):
        raise ValueError(
            f"Column {label} holds text with {len(counts):,} different values in "
            f"{counts.total():,} cells, such as {text[0]!r}. If they are ids or free text, leave "
            f"the column out. {remedy}"
        )


def _spelt_as(marks: set[str], counts: Counter) -> list[str]:
    return [level for level in counts if isinstance(level, str) and level.strip().lower() in marks]


def _is_float(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _warn_of_near_duplicates(label: str, counts: Counter) -> None:
    spellings: dict[str, str] = {}
    for level in counts:
        if isinstance(level, str):
            first = spellings.setdefault(level.strip().casefold(), level)
            if first != level:
                return warn(
                    f"Column {label} has levels that differ only by case or outer spaces, such as "
                    f"{first!r} and {level!r}. They are kept apart: merge them if they are one."
                )
    return None

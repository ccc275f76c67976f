"""Which columns of a table are categorical, and their levels."""

import re
from collections import Counter
from numbers import Integral, Number
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.warnings import warn
from skrank._data.frames import Column, as_frame

from .table import dense_columns

# Limits on the columns that become categories unasked. Named columns are taken as they are.
FEW_LEVELS = 10  # so few are plausible categories, whatever they look like
MAX_LEVELS = 100
ID_SHARE = 0.8  # a column with more levels than this for each cell names its rows
NUMERAL = re.compile(r"\s*[-+<>$€£]?\s*[.,]?\d[\d.,' ]*(e[-+]?\d+)?\s*[%$€£]?\s*", re.IGNORECASE)


def find_levels(X: Any, wanted: Any) -> tuple[dict[int, Array], list[int]]:
    """The levels of each categorical column, by position, and which of those are ordered."""
    automatic = isinstance(wanted, str) and wanted == "from_dtype"
    if wanted is None or (automatic and not _may_hold_text(X)):
        return {}, []
    if not (automatic or len(wanted)):
        return {}, []
    columns = dense_columns(X)
    if automatic:
        chosen = [j for j, column in enumerate(columns) if column.holds_text]
    else:
        frame = as_frame(X)
        chosen = _positions(wanted, frame.columns if frame is not None else [], len(columns))
    levels = {j: _levels(columns[j], automatic) for j in chosen}
    return levels, [j for j in chosen if columns[j].order is not None]


def _may_hold_text(X: Any) -> bool:
    """False for arrays, and for frames of plain numbers, which may have very many columns."""
    frame = as_frame(X)
    if frame is None or not frame.implementation.is_pandas():
        return frame is not None
    return any(dtype.kind not in "biufc" for dtype in set(X.dtypes))


def _positions(wanted: Any, names: list[Any], width: int) -> list[int]:
    items = list(wanted)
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
    if automatic and column.order is None:
        _refuse_non_categories(column.label, counts)
    _warn_of_near_duplicates(column.label, counts)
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

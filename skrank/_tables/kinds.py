"""What each column of a training table holds: numbers, levels, ids, or nothing to learn from."""

import re
from collections.abc import Iterator
from itertools import filterfalse
from numbers import Integral
from typing import Any

import numpy as np

from skrank._backend.warnings import warn
from skrank._data.frames import Column, is_missing
from skrank._data.spelling import SAMPLE, folded, parsed
from skrank._data.tables import TIMES

from .encoding import Encoding
from .levels import HOLE_MARKS, Distinct, find_levels, is_mark, is_number

# Limits on the columns that become categories unasked. Named columns are taken as they are.
FEW_LEVELS = 10  # so few are plausible categories, whatever they look like
MAX_LEVELS = 100
ID_SHARE = 0.8  # a column with more levels than this for each cell names its rows
DATE = re.compile(r"\s*(\d{4}([-/.]\d\d?){2}|(\d\d?[-/.]){2}\d{4}|(\d\d?/){2}\d\d)([ T].*)?")
# A number as people write it, such as "1,5", "$1,200.50", "<0.1" or "12 kg".
NUMERAL = re.compile(
    r"(?P<bound>[<>≤≥]=? ?)?[-+−$€£ ]{0,3}"
    r"(\d+([,' ]\d{2,3})*(\.\d*)?|\d+([.' ]\d{3})*(,\d*)?|[.,]\d+)(e[-+]?\d+)?"
    r"\s*([%$€£]|(?P<unit>[^\d\s]{1,5}))?"
)


def find_encoding(columns: list[Column], names: list[Any] | None, wanted: Any) -> Encoding:
    """``wanted`` is ``categorical_features``, and ``names`` is None unless the table is a frame."""
    automatic = isinstance(wanted, str)
    named = [] if automatic or wanted is None else _positions(list(wanted), names, len(columns))
    encoding = Encoding(len(columns))
    for j, column in enumerate(columns):
        declared = automatic and names is not None and _is_declared(column)
        if not (j in named or declared or _holds_more_than_numbers(column)):
            continue
        if j not in named and (names is None or wanted is None):
            _refuse_unnamed(column)
            continue  # to the message about its dates, or other objects
        distinct = Distinct.of(column)
        if not (j in named or declared) and _passes_through(column, distinct):
            encoding.passed.append(j)
        elif not len(levels := find_levels(distinct, column.order)):
            if j in named:
                raise ValueError(
                    f"Column {column.label} is categorical and empty, so there is no level to "
                    "fill it with. Leave it out."
                )
            encoding.passed.append(j)
        elif len(levels) > MAX_LEVELS and j not in named and column.order is None:
            encoding.ids[j] = levels
        else:
            if not (automatic or j in named):
                _refuse_unnamed(column)
            _warn_of_marks(column, distinct)
            encoding.levels[j] = levels
            encoding.ordered.extend([] if column.order is None else [j])
    if not len(encoding.sources):
        raise ValueError(
            "X has only ids, dates or free text. Add columns of numbers or categories."
        )
    return encoding


def _positions(items: list[Any], names: list[Any] | None, width: int) -> list[int]:
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != width:
            raise ValueError(
                f"categorical_features is a mask of {len(items)} columns, and X has {width}."
            )
        return np.flatnonzero(items).tolist()
    by_name, positions = {name: j for j, name in enumerate(names or ())}, set()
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


def _is_declared(column: Column) -> bool:
    """Whether it is a category or boolean. A CSV reader gives booleans with holes as objects."""
    if column.is_category or column.values.dtype != object:
        return column.is_category or column.values.dtype == bool
    is_bool = (isinstance(cell, bool | np.bool_) for cell in _present(column))
    return next(is_bool, False) and all(is_bool)


def _holds_more_than_numbers(column: Column) -> bool:
    if column.values.dtype != object:
        return column.values.dtype.kind not in "biufc"
    return not all(map(is_number, _present(column)))


def _present(column: Column) -> Iterator[Any]:
    """The cells that are not holes, one by one, since the first often settles a question."""
    return filterfalse(is_missing, column.values)


def _passes_through(column: Column, distinct: Distinct) -> bool:
    """Whether it holds dates, unique keys or free text. Raises if it holds spoilt numbers."""
    cells, count = distinct.cells, len(distinct.values)
    sample = cells[:: count // SAMPLE + 1]
    if 2 * sum(map(_is_date, sample)) >= sum(not is_mark(cell) for cell in sample):
        return True
    unique = count > max(FEW_LEVELS, ID_SHARE * distinct.counts.sum())
    if not column.is_category and _looks_numeric(
        column, cells, sample, unique or count > MAX_LEVELS
    ):
        text = [cell for cell in cells if not is_number(cell)]
        stray = next((cell for cell in text if not is_number(parsed(str(cell)))), text[0])
        raise ValueError(
            f"Column {column.label} holds text, such as {stray!r}, but looks numeric. Convert it "
            "to numbers, with NaN for a hole (pandas.read_csv has na_values and decimal). If they "
            "are categories or ids, give it a category dtype, or name it in the imputer's "
            "categorical_features."
        )
    return unique


def _looks_numeric(column: Column, cells: list[Any], sample: list[Any], many: bool) -> bool:
    """Whether most values are numerals, and are not codes, bands such as "<25", or ids."""
    if any(is_number(cell) and not isinstance(cell, bool) for cell in cells):
        return True
    texts, few = [str(folded(cell)) for cell in sample], len(cells) <= FEW_LEVELS
    numerals = [
        text
        for text in texts
        if (match := NUMERAL.fullmatch(text))
        and not (match["bound"] and few)
        and not (match["unit"] and (text.isalnum() or not many))  # "12b" is a name
    ]
    if 2 * len(numerals) < len(texts):
        return False
    if not all(map(str.isdigit, numerals)):
        return True
    if few:  # codes, such as "1", "2" and "3+", unless a mark of a hole alone made them text
        others = set(texts) - set(numerals)
        return bool(others) and others <= HOLE_MARKS | {"na", "-", "--", "."}
    if any(text.startswith("0") and text != "0" for text in numerals):
        return False
    # Whole numbers that someone turned into text are ids, unless there are holes to fill.
    return bool(column.missing.any()) or not all(str(cell).isdigit() for cell in cells)


def _is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return DATE.fullmatch(cell) is not None
    return isinstance(cell, TIMES) or hasattr(cell, "strftime")  # as pandas' periods have


def _refuse_unnamed(column: Column) -> None:
    for cell in column.values[~column.missing].tolist():
        if isinstance(cell, str | bytes) or (column.is_category and not is_number(cell)):
            raise ValueError(
                f"Column {column.label} holds text or levels, such as {cell!r}. Name it in the "
                "imputer's categorical_features, encode it as numbers, or leave it out."
                + (" A data frame's text is read unasked." if column.native is None else "")
            )


def _warn_of_marks(column: Column, distinct: Distinct) -> None:
    if marks := [cell for cell in distinct.cells if is_mark(cell)]:
        warn(
            f"Column {column.label} holds {marks[0]!r}, which is not taken for a level: such cells "
            "inform nothing, and stay as they are. If they are holes, replace them with None."
        )

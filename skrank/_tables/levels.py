"""The levels of a column of categories or ids, and finding cells among them."""

from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.frames import Column, is_missing
from skrank._data.id_index import IdIndex, as_objects
from skrank._data.ids import refuse_rounded
from skrank._data.spelling import as_text, folded, parsed

HOLE, UNSEEN = -1, -2  # the codes of cells that have no level
HOLE_MARKS = {"", "n/a", "#n/a", "nan", "null", "?"}


class Distinct(NamedTuple):
    """The distinct values of a column, and each cell's position among them, or `HOLE`."""

    values: Array
    positions: Array

    @classmethod
    def of(cls, column: Column) -> "Distinct":
        cells = column.values
        if cells.dtype.kind in "biufmM":
            values, inverse = np.unique(cells, return_inverse=True)
        else:
            first: dict[Any, int] = {}
            try:
                inverse = np.array([first.setdefault(cell, len(first)) for cell in cells.tolist()])
            except TypeError as error:
                raise TypeError(
                    f"Column {column.label} holds values that cannot be levels: {error}."
                ) from None
            values = np.fromiter(first, object, len(first))
        present = ~np.fromiter(map(is_missing, values), bool, len(values))
        return cls(values[present], np.where(present, present.cumsum() - 1, HOLE)[inverse])

    @property
    def cells(self) -> list[Any]:
        return as_objects(self.values).tolist()

    @property
    def counts(self) -> Array:
        return np.bincount(self.positions + 1)[1:]


def is_mark(cell: Any) -> bool:
    """Whether it is text that stands for no value."""
    return isinstance(cell, str) and folded(cell) in HOLE_MARKS


def find_levels(distinct: Distinct, order: list[Any] | None) -> Array:
    """The levels, in their declared order or else sorted. A mark of a hole is none.

    Values that differ only by case or outer spaces are one level, in its commonest spelling. They
    stay apart where an order ranks them, or where nothing else tells any levels apart, as in the
    genotypes AA, Aa and aa.
    """
    cells = distinct.cells
    if order is not None:
        ranks = IdIndex(np.fromiter(order, object)).locate(distinct.values)
        levels = [cells[k] for k in np.argsort(ranks) if not is_mark(cells[k])]
    else:
        counted = [
            pair for pair in zip(cells, distinct.counts, strict=True) if not is_mark(pair[0])
        ]
        counted.sort(key=lambda pair: (pair[1], -len(str(pair[0])), str(pair[0])))
        pooled = {folded(cell): cell for cell, _ in counted}
        if len(pooled) == 1:
            pooled = {str(cell).strip(): cell for cell, _ in counted}
        levels = sorted(pooled.values(), key=lambda v: (0, v) if is_number(v) else (1, str(v)))
    is_time = distinct.values.dtype.kind in "mM"
    return np.array(levels, distinct.values.dtype) if is_time else np.fromiter(levels, object)


def find_codes(column: Column, levels: Array) -> Array:
    """Each cell's position among the levels, or `HOLE` or `UNSEEN`.

    A cell that equals no level takes one in another spelling or type, if only one can be meant.
    """
    distinct = Distinct.of(column)
    refuse_rounded(distinct.values, f"Column {column.label}")
    codes, cells = IdIndex(levels).locate(distinct.values), distinct.cells
    codes[codes < 0] = UNSEEN
    codes[[k for k in np.flatnonzero(codes == UNSEEN) if is_mark(cells[k])]] = HOLE
    known = as_objects(levels).tolist() if UNSEEN in codes else []
    # Between two texts only the spelling may differ: "007" is not "7".
    all_text = all(isinstance(cell, str) for cell in (*cells, *known))
    for key in (str.strip, folded) if all_text else (_meaning,):
        if len(unseen := np.flatnonzero(codes == UNSEEN)):
            meant: dict[Any, int] = {}
            for code, spelling in enumerate(map(key, known)):
                meant[spelling] = UNSEEN if spelling in meant else code
            codes[unseen] = [meant.get(key(cells[k]), UNSEEN) for k in unseen]
    return np.append(codes, HOLE)[distinct.positions]


def in_type_of_levels(column: Column, codes: Array, levels: Array) -> Array:
    """A copy of the cells as objects, of the levels' type even if a reader guessed another.

    So a batch that was read as 1 and 2 can take the fill "3+". Text keeps its own spelling.
    """
    cells, known = as_objects(column.values), as_objects(levels)
    is_text, was_text = (np.array([isinstance(v, str) for v in vs]) for vs in (cells, known))
    matched = (codes >= 0) & ~(is_text & was_text[codes.clip(0)])
    cells[matched] = known[codes[matched]]
    if was_text.all():
        unseen = (codes == UNSEEN) & ~is_text
        cells[unseen] = list(map(as_text, cells[unseen]))
    return cells


def is_number(cell: Any) -> bool:
    return isinstance(cell, Number | np.bool_) and not isinstance(cell, np.timedelta64)


def _meaning(cell: Any) -> Any:
    """What is left of a value once it has been written to a file and read back."""
    value = parsed(as_text(cell))
    return f"{value:.7g}" if isinstance(value, float) and not value.is_integer() else value

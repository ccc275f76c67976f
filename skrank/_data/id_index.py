"""Finding ids among known ones, in time that does not grow with how many are known."""

from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from itertools import count
from numbers import Number
from typing import Any
from uuid import UUID

import numpy as np

from skrank._backend.arrays import Array

TABLE_RATIO = 8  # a table this many times longer than the query still beats a binary search


class IdIndex:
    """The positions of distinct ids. Equal values match whatever their types: 7 is 7.0, not "7"."""

    def __init__(self, ids: Array) -> None:
        self._dtype, self._count = ids.dtype, len(ids)
        self._times: dict[str, IdIndex] = {}
        # Objects, and ids that are appended, are hashed. The others are searched.
        hashed = ids.dtype == object
        self._hashed = dict(zip(ids.tolist(), count())) if hashed else {}
        self._sorted, self._order = ids[:0] if hashed else ids, None
        if not (self._sorted[1:] > self._sorted[:-1]).all():
            self._order = np.argsort(ids, kind="stable")
            self._sorted = ids[self._order]

    def locate(self, ids: Array) -> Array:
        """The position of each id, or -1."""
        if self._dtype.kind == "O":
            return self._locate_objects(ids)
        # A query of another dtype would make NumPy convert all the known ids.
        ids, exact = convert_ids(ids, self._dtype)
        positions = self._search(ids)
        if self._hashed:
            missed = np.flatnonzero(positions < 0)
            positions[missed] = [self._hashed.get(cell, -1) for cell in ids[missed].tolist()]
        positions[~exact] = -1
        return positions

    def append(self, ids: Array) -> None:
        """Give the next positions to new ids, which have the dtype of the known ones."""
        self._hashed.update(zip(ids.tolist(), count(self._count)))
        self._count, self._times = self._count + len(ids), {}

    def _locate_objects(self, ids: Array) -> Array:
        if (kind := ids.dtype.kind) in "mM":  # equal times of two types need not hash alike
            if kind not in self._times:
                self._times[kind] = IdIndex(_as_times(np.fromiter(self._hashed, object), kind))
            return self._times[kind].locate(ids)
        find = self._hashed.get
        positions = np.fromiter((find(cell, -1) for cell in ids.tolist()), np.intp, len(ids))
        for k in np.flatnonzero(positions < 0).tolist():
            if isinstance(ids[k], UUID):  # by default, Dask turns them into text as it reads
                positions[k] = find(str(ids[k]), -1)
        return positions

    def _search(self, ids: Array) -> Array:
        known = self._sorted
        if known.dtype.kind in "iu" and int(known[-1]) - int(known[0]) < TABLE_RATIO * len(ids):
            offsets = _offsets(known, known[0])
            table = np.full(offsets[-1] + 2, -1)
            table[offsets] = np.arange(len(known)) if self._order is None else self._order
            # As unsigned numbers, the ids below the first are beyond the last too.
            wanted = np.minimum(_offsets(ids, known[0]).view(np.uint64), np.uint64(len(table) - 1))
            return table.take(wanted.view(np.int64))
        found = np.minimum(np.searchsorted(known, ids), len(known) - 1)
        return np.where(
            known[found] == ids, found if self._order is None else self._order[found], -1
        )


def number_ids(ids: Array) -> tuple[Array, Array]:
    """The distinct ids, sorted if they can be, and the position of each id among them."""
    if ids.dtype.kind in "iu":
        ids = np.ascontiguousarray(ids)
        least = ids.min()
        if (span := int(ids.max()) - int(least) + 1) < TABLE_RATIO * len(ids):
            offsets, present = _offsets(ids, least), np.zeros(span, bool)
            present[offsets] = True
            positions = np.cumsum(present, dtype=np.int32) - 1
            return np.flatnonzero(present).astype(ids.dtype) + least, positions.take(offsets)
    if ids.dtype != object:
        return np.unique(ids, return_inverse=True)
    distinct = list(dict.fromkeys(ids.tolist()))
    with suppress(TypeError):
        distinct = sorted(distinct)
    known = np.fromiter(distinct, object, len(distinct))
    return known, IdIndex(known).locate(ids)


def convert_ids(ids: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The ids in ``dtype``, and which of them it holds unchanged."""
    kinds = {ids.dtype.kind, dtype.kind}
    if ids.dtype == dtype:
        return ids, np.ones(len(ids), bool)
    if dtype.kind == "O":
        return as_objects(ids), np.ones(len(ids), bool)
    if dtype.kind in "mM":
        ids = _as_times(ids, dtype.kind)
    elif ids.dtype == object:
        return _convert_objects(ids, dtype)
    elif len(kinds) > 1 and not kinds <= set("biuf"):
        return np.zeros(len(ids), dtype), np.zeros(len(ids), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        converted = ids.astype(dtype)
        exact = converted.astype(ids.dtype) == ids
    return converted, exact & ((converted < 0) == (ids < 0)) if "u" in kinds else exact


def as_objects(ids: Array) -> Array:
    """``astype(object)``, which would turn times in nanoseconds into integers."""
    return np.fromiter(ids, object) if ids.dtype.kind in "mM" else ids.astype(object)


def _convert_objects(ids: Array, dtype: np.dtype) -> tuple[Array, Array]:
    converted, exact = np.zeros(len(ids), dtype), np.zeros(len(ids), bool)
    accepted: Any = {"U": str, "S": bytes}.get(dtype.kind, (int, Number, np.bool_))
    limits = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None
    with np.errstate(over="ignore"):
        for k, cell in enumerate(ids.tolist()):
            if isinstance(cell, accepted) and not isinstance(cell, np.timedelta64):
                value = cell.item() if isinstance(cell, np.generic) else cell
                try:
                    converted[k] = value if limits is None or limits[0] <= value <= limits[1] else 0
                except (TypeError, ValueError, ArithmeticError):
                    continue
                exact[k] = converted.item(k) == value
    return converted, exact


def _offsets(ids: Array, first: Any) -> Array:
    """``ids - first`` in 64 bits, wrapping round."""
    return np.subtract(ids, first, dtype=np.int64, casting="unsafe")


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

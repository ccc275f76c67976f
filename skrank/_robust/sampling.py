"""Samples of a table's entries that do not depend on how its rows are split into blocks."""

from functools import partial

import numpy as np

from .._solvers.arrays import Array
from .._solvers.tables import Table


def entries_at(table: Table, places: Array) -> Array:
    """The entries at these ascending flat positions."""
    return table.map_rows(partial(_entries_at, places=places), range(table.shape[0]))


def nonzero_sample(table: Table, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The flat positions and values of ``count`` nonzero observed entries, or of all there are."""
    in_row = table.map_rows(_count_nonzero)
    ends = np.cumsum(in_row)
    ordinals = np.sort(rng.choice(ends[-1], min(ends[-1], count), replace=False))
    task = partial(_nonzero_at, ordinals=ordinals)
    places, values = table.total(task, range(table.shape[0]), ends - in_row)
    return np.concatenate(places), np.concatenate(values)


def _within(positions: Array, start: int, length: int) -> Array:
    first, last = np.searchsorted(positions, [start, start + length])
    return positions[first:last] - start


def _entries_at(rows: Array, numbers: range, places: Array) -> Array:
    return rows.reshape(-1)[_within(places, numbers.start * rows.shape[1], rows.size)]


def _count_nonzero(rows: Array) -> Array:
    return np.count_nonzero((rows > 0) | (rows < 0), axis=1)


def _nonzero_at(
    rows: Array, numbers: range, before: Array, ordinals: Array
) -> tuple[list[Array], list[Array]]:
    places = np.flatnonzero((rows > 0) | (rows < 0))
    places = places[_within(ordinals, before[0], len(places))]
    return [places + numbers.start * rows.shape[1]], [rows.reshape(-1)[places]]

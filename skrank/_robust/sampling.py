"""Samples of a table's entries that do not depend on how its rows are split into blocks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks

SAMPLE, LEAST_SAMPLE = 10_000, 30  # cells: a median of the first is good to about 1%
SAMPLED_ROWS = 256


class Cells(NamedTuple):
    """A sample of the cells that can show the noise, and the shape of the part that has any."""

    rows: Array
    columns: Array
    values: Array
    zero_share: float  # of all cells
    noisy_shape: tuple[int, int]  # without the constant rows and columns
    longest: int  # the longer side, without its rows or columns of zeros


def sample_cells(table: Blocks, rng: np.random.Generator, whitened: bool) -> Cells:
    """Without zeros and constant rows or columns, which are fitted exactly whatever the noise.

    In a ``whitened`` table the noise is known, and any cell will do.
    """
    count = SAMPLE
    while True:
        places = np.sort(rng.choice(table.size, min(count, table.size), replace=False))
        values = table.stack(partial(_entries_at, places=places), range(table.shape[0]))
        kept = ~np.isnan(values) if whitened else np.abs(values) > 0
        if 4 * kept.sum() >= SAMPLE or count >= min(table.size, 100 * SAMPLE):
            break
        count *= 5
    rows, columns = np.divmod(places, table.shape[1])
    if whitened:
        return Cells(rows[kept], columns[kept], values[kept], 0.0, table.shape, table.shape[0])
    constants = _constants(table)
    varying = kept & np.isnan(constants[0][rows]) & np.isnan(constants[1][columns])
    kept = varying if varying.sum() >= LEAST_SAMPLE else kept
    height, width = (int(np.isnan(c).sum()) or len(c) for c in constants)
    longest = max(1, *(int(np.count_nonzero(c)) for c in constants))
    zero_share = float(np.mean(values == 0))
    return Cells(rows[kept], columns[kept], values[kept], zero_share, (height, width), longest)


def sample_rows(table: Blocks) -> tuple[Array, Array]:
    """The numbers of some rows, and their values."""
    height = table.shape[0]
    rows = np.sort(np.random.default_rng(0).choice(height, min(height, SAMPLED_ROWS), False))
    return rows, table.stack(partial(_rows_at, rows=rows), range(height))


def with_holes(table: Blocks, places: Array) -> Blocks:
    """A copy that lacks the entries at these ascending flat positions."""
    return table.map(partial(_with_holes, places=places), range(table.shape[0]))


def _constants(table: Blocks) -> list[Array]:
    """For each row, and for each column, its one observed value; NaN if it has more, or none."""
    by_row, by_column = table.sum(_ranges)
    ranges = np.hstack(by_row), _range(np.vstack(by_column), 0)
    return [np.where(lowest == highest, lowest, np.nan) for lowest, highest in ranges]


def _range(values: Array, axis: int) -> Array:
    return np.array([np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)])


def _ranges(rows: Array) -> tuple[list[Array], list[Array]]:
    return [_range(rows, 1)], [_range(rows, 0)]


def _within(positions: Array, start: int, length: int) -> Array:
    first, last = np.searchsorted(positions, [start, start + length])
    return positions[first:last] - start


def _entries_at(rows: Array, numbers: range, places: Array) -> Array:
    return rows.reshape(-1)[_within(places, numbers.start * rows.shape[1], rows.size)]


def _with_holes(rows: Array, numbers: range, places: Array) -> Array:
    copy = np.array(rows, order="C")
    copy.reshape(-1)[_within(places, numbers.start * rows.shape[1], rows.size)] = np.nan
    return copy


def _rows_at(block: Array, numbers: range, rows: Array) -> Array:
    return block[_within(rows, numbers.start, len(block))]

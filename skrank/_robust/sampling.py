"""Samples of a table's entries that do not depend on how its rows are split into blocks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks

SAMPLE, LEAST_SAMPLE = 10_000, 30  # cells: a median of the first is good to about 1%
SAMPLED_ROWS = 256


class Cells(NamedTuple):
    """A sample of the cells that can show the noise, and what the table's lines are like."""

    rows: Array
    columns: Array
    values: Array
    zero_share: float  # of all cells
    noisy_shape: tuple[int, int]  # without the constant rows and columns
    longest: int  # the longer side, without its lines of zeros


def sample_cells(table: Blocks, rng: np.random.Generator, whitened: bool) -> Cells:
    """Without zeros and constant lines, which a low rank fits exactly whatever the noise is.

    In a ``whitened`` table the noise is known, and any cell will do.
    """
    places = np.sort(rng.integers(table.size, size=SAMPLE))
    values = entries_at(table, places)
    if whitened:
        seen = ~np.isnan(values)
        rows, columns = np.divmod(places[seen], table.shape[1])
        return Cells(rows, columns, values[seen], 0.0, table.shape, table.shape[0])
    zero_share, nonzero = float(np.mean(values == 0)), np.abs(values) > 0
    places, values = places[nonzero], values[nonzero]
    if table.size <= SAMPLE or len(places) < SAMPLE / 4:
        places, values = nonzero_sample(table, SAMPLE, rng)
    constants = constant_lines(table)
    kept = ~in_stuck_lines(table, constants, places, values)
    height, width = (int(np.isnan(c).sum()) or len(c) for c in constants)
    longest = max(1, *(int(np.count_nonzero(c)) for c in constants))
    rows, columns = np.divmod(places[kept], table.shape[1])
    return Cells(rows, columns, values[kept], zero_share, (height, width), longest)


def sample_rows(table: Blocks) -> tuple[Array, Array]:
    """The numbers of some rows, and their values."""
    height = table.shape[0]
    rows = np.sort(np.random.default_rng(0).choice(height, min(height, SAMPLED_ROWS), False))
    return rows, table.stack(partial(_rows_at, rows=rows), range(height))


def entries_at(table: Blocks, places: Array) -> Array:
    """The entries at these ascending flat positions."""
    return table.stack(partial(_entries_at, places=places), range(table.shape[0]))


def with_holes(table: Blocks, places: Array) -> Blocks:
    """A copy that lacks the entries at these ascending flat positions."""
    return table.map(partial(_with_holes, places=places), range(table.shape[0]))


def nonzero_sample(table: Blocks, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The flat positions and values of ``count`` nonzero observed entries, or of all there are."""
    in_row = table.stack(_count_nonzero)
    ends = np.cumsum(in_row)
    ordinals = np.sort(rng.choice(ends[-1], min(ends[-1], count), replace=False))
    task = partial(_nonzero_at, ordinals=ordinals)
    places, values = table.sum(task, range(table.shape[0]), ends - in_row)
    return np.concatenate(places), np.concatenate(values)


def constant_lines(table: Blocks) -> list[Array]:
    """For each row, and for each column, its one observed value; NaN if it has more, or none."""
    by_row, by_column = table.sum(_ranges)
    ranges = np.hstack(by_row), _range(np.vstack(by_column), 0)
    return [np.where(lowest == highest, lowest, np.nan) for lowest, highest in ranges]


def in_stuck_lines(table: Blocks, constants: list[Array], places: Array, values: Array) -> Array:
    """Which sampled entries lie in constant rows or columns, among others that are noisy.

    If the others mostly repeat one value too, as in a still video, there really is no noise.
    """
    position, stuck = np.array(np.divmod(places, table.shape[1])), np.zeros(len(places), bool)
    for axis, constant in enumerate(constants):
        varies = np.isnan(constant[position[axis]])
        if varies.all() or not varies.any():
            continue
        far = position[:, varies]  # half a line away
        far[1 - axis] += table.shape[1 - axis] // 2
        partners = np.ravel_multi_index(tuple(far), table.shape, mode="wrap")
        order = np.argsort(partners)
        if np.mean(entries_at(table, partners[order]) == values[varies][order]) < 0.5:
            stuck |= ~varies
    return stuck & (np.count_nonzero(~stuck) >= LEAST_SAMPLE)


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


def _count_nonzero(rows: Array) -> Array:
    return np.count_nonzero((rows > 0) | (rows < 0), axis=1)


def _nonzero_at(
    rows: Array, numbers: range, before: Array, ordinals: Array
) -> tuple[list[Array], list[Array]]:
    places = np.flatnonzero((rows > 0) | (rows < 0))
    places = places[_within(ordinals, before[0], len(places))]
    return [places + numbers.start * rows.shape[1]], [rows.reshape(-1)[places]]

"""A fitted imputer, which answers for each row from that row's own cells."""

from dataclasses import dataclass
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._data.entries import Observations
from skrank._entries.model import sample_product
from skrank._entries.offsets import standardize
from skrank._fitting.family import FittedModel
from skrank._tables.encoding import Encoding

from .columns import Columns
from .members import Member, Rows, average, completed, is_linear, linear_law

WILD = 8  # standard deviations from what the rest of its row predicts
MOST_WILD = 3  # cells of one row
FAR = 0.1  # of a column's range: a row with a cell so far beyond it is extrapolated linearly
TIE = 1e-6  # in a column's standard deviations

Codes = dict[int, Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class ImputerModel(FittedModel):
    """A row is ``offsets_ + scales_ * (its offset + its coordinates @ components_)``.

    The methods take the encoded cells, with their lags, and the codes of the rows' groups.
    """

    categories_: list[Array | None]
    offsets_: Array
    scales_: Array
    encoding: Encoding
    lags: int
    indicated: Array  # the source columns that get an indicator
    checksums: Array  # of the training rows, if there are groups
    columns: Columns
    linear: Member  # it places a row's observed cells, and finds the wild ones
    members: list[Member]  # none in a model that the first release saved
    for_draws: list[Member]
    row_offsets: Array  # of the training rows
    row_coordinates: Array

    def predicted(self, observed: Observations, codes: Codes) -> Array:
        """The whole table that the model predicts, within the limits."""
        size = 8.0 * observed.shape[0] * observed.shape[1]
        require_memory(size, "The filled matrix", "Use predict_entries, or fewer rows at a time.")
        if is_linear(self.members):
            return self.from_coordinates(*self.fold_in(observed, codes))
        rows = self.rows(observed, codes)
        return self.columns.restored(completed(self.members, rows, self.columns))

    def fold_in(self, observed: Observations, codes: Codes) -> tuple[Array, Array]:
        """The rows' offsets and coordinates."""
        centred = tamed(self.columns, self.linear, observed)
        return self.coordinates(fit_rows(self.columns, self.linear, self.members, centred, codes))

    def coordinates(self, fitted: "FittedRows") -> tuple[Array, Array]:
        unit = self.columns.scales[0] / self.scales_[0]
        turn = self.components_ if fitted.right is None else self.components_ @ fitted.right
        return unit * fitted.offsets, fitted.left @ (unit * turn.T)

    def from_coordinates(self, offsets: Array, coordinates: Array) -> Array:
        left = np.column_stack([coordinates, offsets, np.ones(len(offsets))])
        table = left @ np.vstack([self.components_ * self.scales_, self.scales_, self.offsets_])
        limits = self.columns.limits
        return np.clip(table, *limits, out=table) if np.isfinite(limits).any() else table

    def at(self, rows: Array, columns: Array) -> Array:
        """Some cells of the fitted training table."""
        values = sample_product(self.row_coordinates, self.components_.T, rows, columns)
        values = self.offsets_[columns] + self.scales_[columns] * (values + self.row_offsets[rows])
        return np.clip(values, *self.columns.limits[:, columns])

    def left_out(self, observed: Observations, codes: Codes) -> Array:
        """Each entry, as predicted from the other entries of its row."""
        columns, law, at = self.columns, linear_law(self.linear), (observed.rows, observed.indices)
        centred = standardize(observed, self.offsets_, columns.scales)
        if is_linear(self.members) and not len(_wild_entries(columns, self.linear, centred)):
            errors = law.left_out(centred)[0] * columns.scales[at[1]]
            return np.clip(observed.values - errors, *columns.limits[:, at[1]])
        rows, limits = self.rows(observed, codes), columns.standardized(columns.possible)
        found = average(self.members, rows, lambda member: np.clip(member.left_out(rows), *limits))
        fills = completed(self.members, rows, columns)  # for the wild cells
        return columns.restored(np.where(np.isnan(rows.table), fills, found))[at]

    def interval(self, rows: Rows, coverage: float) -> list[Array]:
        means = completed(self.members, rows, self.columns)
        ends = [self._interval_end(rows, means, coverage, side) for side in (-1, 1)]
        if (far := np.flatnonzero(rows.far)).size:
            # No held-out cell was so far out. The row's own cells show how well the model holds.
            cells = Observations.from_table(self.linear.centred(rows.select(far)))
            errors, variances = linear_law(self.linear).left_out(cells)
            squares = np.bincount(cells.rows, errors**2 / variances) / np.diff(cells.indptr)
            misfits = np.maximum(np.sqrt(squares) / self.linear.calibration.scale, 1)[:, None]
            fills = self.columns.restored(means[far])
            for end in ends:
                end[far] = np.clip(fills + misfits * (end[far] - fills), *self.columns.limits)
        return ends

    def _interval_end(self, rows: Rows, means: Array, coverage: float, side: int) -> Array:
        """The table with each hole at the lower (−1) or the upper (1) end of its interval.

        An end is the average of the members' own, and at least as far out as ``means``. Many cells
        may tie at a column's extreme, so it reaches that if members with a third of the weight do.
        """
        columns, outer = self.columns, np.fmax if side > 0 else np.fmin
        ends = {id(member): member.quantiles(rows, coverage, side) for member in self.members}
        end = outer(average(self.members, rows, lambda member: ends[id(member)]), means)
        extreme, end = columns.ranges[int(side > 0)], columns.restored(end)
        reach = side * columns.standardized(extreme) - TIE * columns.spreads / columns.scales
        tied = average(self.members, rows, lambda member: side * ends[id(member)] >= reach) > 1 / 3
        return np.where(tied, np.clip(outer(end, extreme), *columns.limits), end)

    def rows(self, observed: Observations, codes: Codes) -> Rows:
        """As a standardised table, with holes in place of the wild cells."""
        return _as_rows(
            self.columns, self.linear, tamed(self.columns, self.linear, observed), codes
        )


class FittedRows(NamedTuple):
    """Standardised rows, as ``linear.centres + offsets[:, None] + left @ right.T``.

    The holes are those of the average, and the observed cells are smoothed by ``linear``.
    """

    offsets: Array
    left: Array
    right: Array | None  # None stands for the identity
    completed: Array | None = None  # of an average: the rows with their observed cells


def fit_rows(
    columns: Columns, linear: Member, members: list[Member], centred: Observations, codes: Codes
) -> FittedRows:
    law = linear_law(linear)
    if is_linear(members):
        return FittedRows(*law.fold_in(centred), law.loadings)
    rows = _as_rows(columns, linear, centred, codes)
    table = completed(members, rows, columns)
    factors = law.posterior(linear.filled(rows) - linear.centres)[0]
    offsets, fills = factors[:, : len(law.level)] @ law.level, table * ~columns.constant
    fitted = np.where(np.isnan(rows.table), fills - linear.centres, factors @ law.design.T)
    return FittedRows(offsets, fitted - offsets[:, None], None, table)


def _as_rows(columns: Columns, linear: Member, centred: Observations, codes: Codes) -> Rows:
    table, (lowest, highest) = (
        centred.table() + linear.centres,
        columns.standardized(columns.ranges),
    )
    margins = FAR * (highest - lowest) + TIE
    return Rows(
        table, codes, np.any((table < lowest - margins) | (table > highest + margins), axis=1)
    )


def checksums(observed: Observations, codes: Codes) -> Array:
    """A number for each row, by which a training row is known again. Only groups need that."""
    if not codes:
        return np.arange(0)
    table = np.column_stack([observed.table(), *(codes[j] for j in sorted(codes))])
    return np.array([crc32(row.tobytes()) for row in table])


def tamed(columns: Columns, linear: Member, observed: Observations) -> Observations:
    """The entries about the centres of ``linear``, without the wild ones."""
    centres = columns.centres + columns.scales * linear.centres
    centred = standardize(observed, centres, columns.scales)
    for _ in range(MOST_WILD):
        if not len(wild := _wild_entries(columns, linear, centred)):
            break
        centred = centred.without(wild)
    return centred


def _wild_entries(columns: Columns, linear: Member, centred: Observations) -> Array:
    """The position of the wildest entry of each row that has one.

    Such an entry is beyond the training range, and far from what the rest of its row predicts.
    A row that is mostly beyond the range is a new kind of row, and is taken as it is.
    """
    lowest, highest = columns.standardized(columns.ranges) - linear.centres + [[-TIE], [TIE]]
    summary = centred.summary if np.isfinite(lowest).any() else None
    if not (summary and np.any((summary.lowest < lowest) | (summary.highest > highest))):
        return np.arange(0)
    rows, indices, counts = centred.rows, centred.indices, np.diff(centred.indptr)
    beyond = (centred.values < lowest[indices]) | (centred.values > highest[indices])
    suspects = np.bincount(rows, beyond, len(counts))
    if not (checked := (suspects > 0) & (2 * suspects <= counts)).any():
        return np.arange(0)
    entries = np.flatnonzero(checked[rows])
    errors, variances = linear_law(linear).left_out(centred.of_rows(np.flatnonzero(checked)))
    sizes = beyond[entries] * np.abs(errors) / np.sqrt(variances) / linear.calibration.scale
    worst = entries[order := np.argsort(-sizes)][sizes[order] > WILD]
    return worst[np.unique(rows[worst], return_index=True)[1]]


def read_positions(rows: Any, cols: Any, height: int, encoding: Encoding) -> list[Array]:
    """Positions in the training table, as positions in the encoded one, broadcast together."""
    rows, cols = _read_side(rows, height, "rows"), _read_side(cols, encoding.width, "cols")
    if not encoding.numeric[cols].all():
        raise ValueError("cols holds a categorical column, which has no number. Use transform.")
    try:
        return list(np.broadcast_arrays(rows, encoding.starts[:-1][cols]))
    except ValueError:
        raise ValueError(
            f"rows has shape {rows.shape} and cols {cols.shape}. Give one of each per entry."
        ) from None


def _read_side(given: Any, length: int, name: str) -> Array:
    positions = np.asarray(given)
    if positions.size and positions.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integer positions, not {positions.dtype} values.")
    if (outside := (positions < -length) | (positions >= length)).any():
        raise IndexError(
            f"{name} holds {positions[outside][0]}, but the training matrix has {length} {name}, "
            "counted from 0. For new rows, use transform."
        )
    return positions.astype(np.intp)

"""Filling rows from a fitted imputer's arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.memory import require_memory
from skrank._data.entries import Observations
from skrank._entries.model import sample_product
from skrank._entries.offsets import standardize
from skrank._fitting.family import FittedModel
from skrank._gaussian.mixture import Mixture
from skrank._gaussian.row_model import RowModel
from skrank._tables.encoding import Encoding


@dataclass(frozen=True, eq=False, kw_only=True)
class ImputerModel(FittedModel):
    """A row is ``offsets_ + scales_ * (its offset + its coordinates @ components_)``, encoded."""

    categories_: list[Array | None]
    offsets_: Array
    scales_: Array
    encoding: Encoding
    indicated: Array
    limits: Array
    means: Array
    unit: float  # the two models describe (X - offsets_) / (scales_ * unit)
    row_model: RowModel
    mixture: Mixture | None
    predictive: Any
    row_offsets: Array
    row_coordinates: Array

    def fold_in(self, observed: Observations) -> tuple[Array, Array]:
        """The rows' offsets and coordinates."""
        centred, loadings = self._centred(observed), self.row_model.loadings
        offsets, factors = self.row_model.fold_in(centred)
        if self.mixture is None:
            return offsets * self.unit, self.coordinates(factors, loadings)
        fitted = self.mixture.over(factors @ loadings.T + offsets[:, None], centred.table())
        return offsets * self.unit, self.unit * (fitted - offsets[:, None]) @ self.components_.T

    def coordinates(self, factors: Array, loadings: Array) -> Array:
        return factors @ (self.unit * (self.components_ @ loadings).T)

    def predicted(self, observed: Observations) -> Array:
        """The whole table that the model predicts from these entries, within the limits."""
        size = 8.0 * observed.shape[0] * observed.shape[1]
        require_memory(size, "The filled matrix", "Use predict_entries, or fewer rows at a time.")
        offsets, coordinates = self.fold_in(observed)
        filled = coordinates @ self.components_
        filled += offsets[:, None]
        filled *= self.scales_
        filled += self.offsets_
        return np.clip(filled, *self.limits, out=filled)

    def at(self, offsets: Array, coordinates: Array, rows: Array, columns: Array) -> Array:
        """Some cells of the rows that have these offsets and coordinates."""
        values = sample_product(coordinates, self.components_.T, rows, columns) + offsets[rows]
        values = self.offsets_[columns] + self.scales_[columns] * values
        return np.clip(values, *self.limits[:, columns])

    def left_out(self, observed: Observations, encoding: Encoding) -> Array:
        """Each numeric entry, as predicted from the other entries of its row."""
        centred, columns = self._centred(observed), observed.indices
        if self.mixture is None:
            errors = self.row_model.left_out_errors(centred)
        else:
            numeric = encoding.starts[:-1][encoding.numeric]
            errors = self.mixture.left_out_errors(centred.table(), numeric)[centred.rows, columns]
        predicted = observed.values - errors * self.unit * self.scales_[columns]
        return np.clip(predicted, *self.limits[:, columns])

    def _centred(self, observed: Observations) -> Observations:
        return standardize(observed, self.offsets_, self.scales_ * self.unit)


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

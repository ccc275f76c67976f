"""A model of a partly observed matrix: offsets plus a low-rank part."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations
from skrank._fitting.row_model import RowModel
from skrank._solvers.linalg.low_rank import LowRank

from .offsets import Offsets, without_offsets


@dataclass(frozen=True, eq=False)
class EntryModel:
    """Predicts ``offsets.rows[i] + offsets.columns[j] + matrix[i, j]``, in standardised units."""

    offsets: Offsets
    matrix: LowRank
    row_model: RowModel  # folds in rows that the fit has not seen

    @classmethod
    def convex(cls, offsets: Offsets, matrix: LowRank, alpha: float) -> EntryModel:
        """At the optimum, a ridge of ``alpha`` on the balanced factor reproduces each row."""
        ridge = max(alpha, 1e-9 * matrix.values[0]) if matrix.rank else 1.0
        loadings, noise = matrix.right * np.sqrt(matrix.values), np.full(matrix.shape[1], ridge)
        level = np.zeros(matrix.rank)
        return cls(offsets, matrix, RowModel(loadings, level, noise, offsets.row_ridge))

    @classmethod
    def folded_in(
        cls, observed: EntryData, columns: Array, row_model: RowModel, rank: int
    ) -> EntryModel:
        """The model whose training rows are folded in exactly as new rows will be."""
        centred = Offsets(np.zeros(observed.shape[0]), columns).removed_from(observed)
        rows, factors = row_model.fold_in(centred.blocks.whole)
        matrix = LowRank.from_factors(factors, row_model.loadings).select(slice(rank))
        return cls(Offsets(rows, columns), matrix, row_model)

    def error(self, observed: EntryData) -> float:
        return mean_square_error(observed, self.offsets, self.matrix)


def mean_square_error(observed: EntryData, offsets: Offsets, matrix: LowRank) -> float:
    """Of the predictions ``offsets + matrix``, under the entries' weights."""
    squares = partial(_squared_errors, offsets.columns, matrix.values, matrix.right)
    return observed.blocks.sum(squares, offsets.rows, matrix.left) / observed.total_weight


def _squared_errors(
    columns: Array, values: Array, right: Array, part: Observations, rows: Array, left: Array
) -> float:
    errors = part.pattern().measure(LowRank(left, values, right))
    errors -= without_offsets(columns, part, rows).values
    return part.sum_squares(errors)


def sample_product(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Entries of ``left @ right.T``, without gathering all their factors at once."""
    out = np.empty(len(rows))
    size = 2**18 // (left.shape[1] + 1) + 1
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        out[part] = np.einsum("ek,ek->e", left[rows[part]], right[columns[part]])
    return out

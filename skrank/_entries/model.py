"""A model of a partly observed matrix: offsets plus a low-rank part."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend.arrays import Array
from skrank._data.entries import EntryData, Observations
from skrank._gaussian.loadings import FactorModel
from skrank._solvers.linalg.low_rank import LowRank

from .offsets import Offsets, without_offsets


class RowPrior(NamedTuple):
    """What a row's pattern says of its offset and factors, before its values are known.

    Both are linear in a constant, the log of the row's count, and a term for each of its columns.
    """

    offsets: Array  # (2 + columns,)
    factors: Array  # (2 + columns, factors)
    loadings: Array  # (columns, factors)


@dataclass(frozen=True, eq=False)
class LowRankFit:
    """Predicts ``offsets.rows[i] + offsets.columns[j] + matrix[i, j]``, in standardised units."""

    offsets: Offsets
    matrix: LowRank
    row_model: FactorModel  # folds in rows that the fit has not seen
    row_prior: RowPrior | None = None

    @classmethod
    def convex(cls, offsets: Offsets, matrix: LowRank, alpha: float) -> LowRankFit:
        """At the optimum, a ridge of ``alpha`` on the balanced factor reproduces each row."""
        ridge = max(alpha, 1e-9 * matrix.values[0]) if matrix.rank else 1.0
        loadings, noise = matrix.right * np.sqrt(matrix.values), np.full(matrix.shape[1], ridge)
        level = np.zeros(matrix.rank)
        return cls(offsets, matrix, FactorModel(loadings, level, noise, offsets.row_ridge))


def entry_losses(observed: EntryData, offsets: Offsets, matrix: LowRank) -> Array:
    """Each entry's squared error under ``offsets + matrix``, times its weight over the mean."""
    task = partial(_block_losses, offsets.columns, matrix.values, matrix.right)
    losses = observed.blocks.stack(task, offsets.rows, matrix.left)
    return losses * (observed.count / observed.total_weight)


def _block_losses(
    columns: Array, values: Array, right: Array, part: Observations, rows: Array, left: Array
) -> Array:
    errors = part.pattern().measure(LowRank(left, values, right))
    errors -= without_offsets(columns, part, rows).values
    return errors**2 if part.weights is None else part.weights * errors**2


def sample_product(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """Entries of ``left @ right.T``, without gathering all their factors at once."""
    out = np.empty(len(rows))
    size = 2**18 // (left.shape[1] + 1) + 1
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        out[part] = np.einsum("ek,ek->e", left[rows[part]], right[columns[part]])
    return out

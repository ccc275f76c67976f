"""A table in blocks of rows as low rank plus sparse: its datafit, and measures of its residual."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skrank._backend import kernels
from skrank._backend.arrays import Array, inner, read_only
from skrank._backend.blocks import Blocks
from skrank._solvers.linalg.low_rank import LowRank
from skrank._solvers.terms.losses import Absolute, Loss
from skrank._solvers.terms.sparse_blocks import Envelope, Norm, SparseBlock
from skrank._solvers.terms.sparse_norms import GroupNorm

from .base import ArrayDatafit, Datafit
from .dense import DenseDatafit, DenseEntries, Layered, WithEntries, cache_slices, residual_of
from .dense_partitioned import RemoteDenseDatafit


def table_datafit(
    table: Blocks, loss: Loss, block: SparseBlock | None, entry_alpha: float, psd: bool
) -> tuple[Datafit, SparseBlock | None]:
    """The data term, and the block unless it had to be minimised out."""
    if not table.in_memory and block is not None:
        return RemoteDenseDatafit(table, Envelope(block)), None
    datafit = DenseDatafit.of(table.whole, loss, psd)
    if not entry_alpha:
        return datafit, block
    layers = Layered((Envelope(block) if block else loss, Absolute(entry_alpha)))
    measurement = WithEntries(DenseEntries.of(table.whole, psd))
    targets = np.stack([datafit.targets, np.zeros(datafit.shape)])
    return ArrayDatafit(measurement, layers, targets), None


class SparsePart(NamedTuple):
    """The S of the convex fit."""

    values: Array | None  # if they were asked for
    norm: float
    squares: float
    weights: tuple[float, float]  # the penalties on those two that give the same optimum
    remainder: float  # the sum of squares of what it leaves of the residual
    largest: float  # and the largest size there, if no one threshold sets that


def sparse_part(
    table: Blocks,
    norm: Norm,
    block: SparseBlock | None,
    matrix: LowRank,
    solved: Array | None,
    keep: bool,
) -> SparsePart:
    """The S that is optimal beside ``matrix``, or that a solver has ``solved`` for."""
    right = np.ascontiguousarray((matrix.right * matrix.values).T)
    measure = partial(_measure_sparse, right=right, block=block, norm=norm, keep=keep)
    shared = not keep and (block is None or block.entry_limit is not None)
    each = [matrix.left] if solved is None else [matrix.left, solved]
    kept, totals, weights, largest = table.sum(
        measure, *each, work=shared * table.size * matrix.rank
    )
    return SparsePart(kept[0], totals[0], totals[1], max(weights), totals[2], max(largest))


def _measure_sparse(
    table: Array,
    left: Array,
    solved: Array | None = None,
    *,
    right: Array,
    block: SparseBlock | None,
    norm: Norm,
    keep: bool,
) -> tuple[list[Array | None], Array, list[tuple[float, float]], list[float]]:
    everything = slice(0, len(table))
    entrywise = block is None or block.entry_limit is not None
    sparse = np.empty(table.shape) if keep else None
    totals, largest = np.zeros(3), 0.0
    weights = 1.0, 0.0  # under the absolute loss, S is the whole residual
    for rows in cache_slices(everything, table.shape[1]) if entrywise else [everything]:
        part = residual_of(table[rows], np.dot(left[rows], right))
        if block is not None:
            remainder = block.remainder(part, 1.0)
            part = np.subtract(part, remainder, out=part) if solved is None else solved[rows]
            weights, largest = (
                block.weights(remainder),
                0.0 if entrywise else norm.largest(remainder),
            )
            totals[2] += inner(remainder, remainder)
        totals[:2] += norm.value(part), inner(part, part) if weights[1] else 0.0
        if sparse is not None:
            sparse[rows] = part
    return [sparse], totals, [weights], [largest]


def inlier_totals(table: Blocks, matrix: LowRank, cutoff: float) -> tuple[Array, Array]:
    """For the columns and for the rows: the counts, and the sums, of residuals within a cutoff."""
    task = partial(_add_inliers, right=(matrix.right * matrix.values).T, cutoff=float(cutoff))
    by_column, by_row = table.sum(task, matrix.left, work=table.size * (matrix.rank + 1))
    return by_column, np.vstack(by_row).T


def _add_inliers(rows: Array, left: Array, right: Array, cutoff: float) -> tuple[Array, list]:
    by_row, by_column = np.zeros((len(rows), 2)), np.zeros((2, rows.shape[1]))
    for part in cache_slices(slice(0, len(rows)), rows.shape[1]):
        fit = np.dot(left[part], right)
        kernels.add_inliers(read_only(rows[part]), fit, cutoff, by_row[part], *by_column)
    return by_column, [by_row]


def group_lengths(table: Blocks, matrix: LowRank, axis: int) -> Array:
    """The lengths of ``table − matrix`` along an axis."""
    task = partial(residual_lengths, right=matrix.right * matrix.values, axis=axis)
    return table.stack(task, matrix.left)


def residual_lengths(rows: Array, left: Array, right: Array, axis: int) -> Array:
    return GroupNorm(axis).lengths(residual_of(rows, left @ right.T)).ravel()

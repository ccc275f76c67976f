"""The principal components of the cleaned data, which are X without its gross errors and holes."""

from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skrank._backend.arrays import TINY, Array, column_inners, inner
from skrank._solvers.datafits.dense import cache_slices
from skrank._solvers.linalg import lapack

from .data import in_blocks
from .new_rows import RobustRowModel, by_blocks


class Components(NamedTuple):
    directions: Array  # as rows: the model's own, then any further ones
    variances: Array
    ratios: Array


def principal_components(
    model: RobustRowModel, rows: Any, coordinates: Array, wanted: float | None
) -> Components:
    """As many as ``wanted`` asks for: None for the rank, a count, or a share of the variance."""
    height, directions = rows.shape[0], model.components
    typical = coordinates.mean(axis=0)  # sums of squares about it do not cancel
    task = partial(_moments, model=model, typical=typical)
    sums, along, squares = in_blocks(rows).sum(task, coordinates)
    mean, divisor = sums / height, max(height - 1, 1)
    variances = np.maximum(along - height * (directions @ mean) ** 2, 0) / divisor
    total = max(squares - height * inner(mean, mean), 0) / divisor + TINY

    def count(available: Array) -> int:
        if wanted is None or isinstance(wanted, Integral):
            return len(directions) if wanted is None else int(wanted)
        return min(int(np.searchsorted(np.cumsum(available), wanted * total)) + 1, min(rows.shape))

    if count(variances) > len(directions):
        outside = partial(_outside, model=model, mean=mean)
        table = in_blocks(by_blocks(outside, rows, coordinates), height < rows.shape[1])
        values, vectors = lapack.eigh(table.sum(_gram))
        variances = np.append(variances, np.maximum(values, 0) / divisor)
        vectors = vectors[:, : count(variances) - len(directions)]
        if height < rows.shape[1]:
            vectors = table.stack(partial(_times, vectors=vectors))
        # Where no variance is left, QR supplies directions that are at least orthogonal.
        further = np.linalg.qr(np.hstack([directions.T, vectors]))[0].T[len(directions) :]
        further *= np.sign(further[np.arange(len(further)), np.abs(further).argmax(axis=1), None])
        directions = np.vstack([directions, further])
    kept = count(variances)
    return Components(directions[:kept].copy(), variances[:kept], variances[:kept] / total)


def _moments(
    rows: Array, coordinates: Array, model: RobustRowModel, typical: Array
) -> tuple[Array, Array, float]:
    """Of the cleaned rows less a typical one: their sum, and their squares along each component
    and in all.
    """
    sums, along, squares = np.zeros(rows.shape[1]), np.zeros(len(typical)), 0.0
    for part in cache_slices(slice(0, len(rows)), rows.shape[1]):
        remainder, own = model.remainder(rows[part], coordinates[part]), coordinates[part] - typical
        within = remainder @ model.components.T
        sums += np.ones(len(own)) @ remainder + own.sum(axis=0) @ model.components
        along += column_inners(own + within, own + within)
        squares += inner(remainder, remainder) + inner(own, own + 2 * within)
    return sums, along, squares


def _outside(rows: Array, coordinates: Array, model: RobustRowModel, mean: Array) -> Array:
    """The centred, cleaned rows without their share in the model's components."""
    centred = model.remainder(rows, coordinates) - mean
    return centred - centred @ model.components.T @ model.components


def _gram(block: Array) -> Array:
    return block.T @ block


def _times(block: Array, vectors: Array) -> Array:
    return block @ vectors

"""Products with the sparse matrices of ``weight · value**k``, for k = 0, 1, 2, in one visit."""

from functools import partial

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import stacked
from skrank._data.entries import EntryData, Observations
from skrank._solvers.datafits.entries import SparseMap


def row_sums(observed: EntryData, *blocks: Array) -> list[Array]:
    """For each k, the matrix of power k times ``blocks[k]``, which has a row for each column."""
    parts = observed.blocks.gather(partial(_forward, blocks))
    return [stacked(list(part)) for part in zip(*parts, strict=True)]


def column_sums(observed: EntryData, *blocks: Array) -> list[Array]:
    """The same with the matrices transposed."""
    return list(observed.blocks.sum(_backward, *blocks))


def _forward(blocks: tuple[Array, ...], part: Observations) -> list[Array]:
    return [_weighted_power(part, power).matmat(block) for power, block in enumerate(blocks)]


def _backward(part: Observations, *blocks: Array) -> tuple[Array, ...]:
    return tuple(_weighted_power(part, power).rmatmat(block) for power, block in enumerate(blocks))


def _weighted_power(part: Observations, power: int) -> SparseMap:
    entries = part.weights
    if power:
        values = np.asarray(part.values, float)
        values = values if power == 1 else values**power
        entries = values if entries is None else entries * values
    return SparseMap(part.pattern(), np.zeros(0) if entries is None else entries)

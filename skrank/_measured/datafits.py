"""Datafits that sample the same residuals, whether the rows are in memory or on Dask workers."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._solvers.datafits.base import ArrayDatafit
from skrank._solvers.datafits.measurement import Measurement
from skrank._solvers.datafits.partitioned import SAMPLE_SIZE, RemoteDatafit
from skrank._solvers.linalg.low_rank import LowRank


@dataclass(frozen=True)
class BlockPosition:
    """Where a block lies among all the rows."""

    weight_before: float
    total_weight: float
    total_rows: int


def sample_rows(length: int, weights: Array | None, position: BlockPosition | None = None) -> Array:
    """A block's part of a fixed sample, in which a row appears in proportion to its weight."""
    totals = np.arange(1.0, length + 1) if weights is None else np.cumsum(weights)
    position = position or BlockPosition(0.0, totals[-1], length)
    repeats = min(1 if weights is None else 8, SAMPLE_SIZE // position.total_rows)
    size = repeats * position.total_rows or SAMPLE_SIZE
    if weights is None and size == position.total_rows:
        return np.arange(length)
    strata = np.arange(size) + np.random.default_rng(0).random(size)
    levels = strata * (position.total_weight / size) - position.weight_before
    return np.searchsorted(totals, levels[(levels >= 0) & (levels < totals[-1])], side="right")


@dataclass(eq=False)
class WeightedDatafit(ArrayDatafit):
    """A datafit in which a measurement counts, for the noise level too, as much as its weight."""

    sampled: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loss.weights is not None:
            self.count = int(np.count_nonzero(self.loss.weights))

    def residual_sample(self, matrix: LowRank) -> Array:
        return self.measurement.measure(matrix)[self.sampled] - self.targets[self.sampled]

    def changed(self, change: Callable[[ArrayDatafit], ArrayDatafit]) -> ArrayDatafit:
        return change(self)


class SummedDatafit(RemoteDatafit):
    """The sum of `WeightedDatafit` blocks. ``outline`` has the column energies of them all."""

    def __init__(self, blocks: Blocks, outline: Measurement) -> None:
        super().__init__(blocks)
        self._outline = outline

    def factor_curvatures(self, left: Array, right: Array, typical: float) -> tuple[Array, Array]:
        return self._outline.factor_curvatures(None, left, right, typical)

    def residual_sample(self, matrix: LowRank) -> Array:
        return np.concatenate(self.blocks.gather(methodcaller("residual_sample", matrix)))


RowDatafit = WeightedDatafit | SummedDatafit

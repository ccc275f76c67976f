"""Observed entries that stay on Dask workers, in blocks of whole rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skrank._backend.arrays import Array
from skrank._backend.blocks import Blocks
from skrank._solvers.datafits.base import Datafit
from skrank._solvers.datafits.partitioned import StackedRemoteDatafit

from .entries import EntryData, Observations


@dataclass(frozen=True, eq=False)
class RemoteObservations(EntryData):
    shape: tuple[int, int]
    blocks: Blocks  # of `Observations`
    edges: Array  # the first row of each block but the first

    def apply(self, function: Callable[..., Observations], *by_row: Array) -> Self:
        return self._with(self.blocks.map(function, *self._shares(by_row)))

    def gather(self, function: Callable[..., Any], *by_row: Array) -> list[Any]:
        return self.blocks.gather(function, *self._shares(by_row))

    def total(self, function: Callable[..., Any], *by_row: Array) -> Any:
        return self.blocks.reduce(function, *self._shares(by_row))

    def picked(self, positions: Array) -> Self:
        return self._with(self.blocks.map(Observations.picked, self._within_blocks(positions)))

    def without(self, positions: Array) -> Self:
        return self._with(self.blocks.map(Observations.without, self._within_blocks(positions)))

    def datafit(self) -> Datafit:
        return StackedRemoteDatafit(self.blocks.map(Observations.datafit))

    def _with(self, blocks: Blocks) -> Self:
        return type(self)(self.shape, blocks, self.edges)

    def _shares(self, by_row: tuple[Array, ...]) -> list[list[Array]]:
        return [np.split(array, self.edges) for array in by_row]

    def _within_blocks(self, positions: Array) -> list[Array]:
        starts = self.row_counts.cumsum()[self.edges - 1]
        shares = np.split(positions, np.searchsorted(positions, starts))
        return [share - start for share, start in zip(shares, [0, *starts], strict=True)]

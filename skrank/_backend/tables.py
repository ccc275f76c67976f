"""A dense matrix of data that is visited a block of rows at a time, wherever it is kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array, add_up
from .blocks import Blocks
from .threads import map_blocks, split


class Table(ABC):
    """Its entries are float64, with NaN where they are missing."""

    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def array(self) -> Array:
        """All of it at once."""
        raise ValueError("This needs the data in memory. Pass X.compute().")

    @abstractmethod
    def total(self, task: Callable[..., tuple], *by_row: Any, work: float = 0.0) -> tuple:
        """Add, item by item, the results of ``task(rows, *their part of each of by_row)``.

        Lists add end to end. In memory, the rows are split only if ``work`` multiplications
        repay the threads.
        """

    def map_rows(self, task: Callable[..., Array], *by_row: Any) -> Array:
        """The results of ``task``, one under the other."""
        return stacked(self.total(partial(_listed, task), *by_row)[0])


def stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _listed(task: Callable[..., Array], *arguments: Any) -> tuple[list[Array]]:
    return ([task(*arguments)],)


class LocalTable(Table):
    def __init__(self, array: Array) -> None:
        self._array, self.shape = array, (len(array), array.shape[1])

    @property
    def array(self) -> Array:
        return self._array

    def total(self, task: Callable[..., tuple], *by_row: Any, work: float = 0.0) -> tuple:
        def on(part: slice) -> tuple:
            return task(*(whole[part] for whole in (self._array, *by_row)))

        return add_up(*map_blocks(on, split(self.shape[0], work)))


class RemoteTable(Table):
    """On Dask workers. Each call of `total` is one round trip."""

    def __init__(self, blocks: Blocks, heights: tuple[int, ...], width: int) -> None:
        self.blocks, self.shape = blocks, (sum(heights), width)
        ends = np.cumsum(heights).tolist()
        self._parts = [slice(end - height, end) for end, height in zip(ends, heights, strict=True)]

    def total(self, task: Callable[..., tuple], *by_row: Any, work: float = 0.0) -> tuple:
        return self.blocks.reduce(task, *([each[part] for part in self._parts] for each in by_row))

"""Data in blocks of rows: one block in memory, or many on Dask workers.

On Dask every task is a pure function of the data's own graph, so the scheduler can replay what a
lost worker held. Dask is imported only once it is needed.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .arrays import Array, add_up
from .threads import map_blocks, split

FAN_IN = 8


def is_dask(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] in ("dask", "dask_expr")


@dataclass(frozen=True, eq=False)
class _Held:
    """Shields a value from Dask's traversal, and tells the scheduler what moving it costs."""

    value: Any
    size: int = 0

    def __sizeof__(self) -> int:
        return self.size


def _call(function: _Held, *arguments: Any) -> Any:
    return function.value(*(a.value if type(a) is _Held else a for a in arguments))


def _hold(function: _Held, *arguments: Any) -> _Held:
    from dask.sizeof import sizeof

    # As heavy as what it was made from, which it usually refers to.
    return _Held(_call(function, *arguments), sizeof(arguments[0]))


class Blocks:
    """One value for each block of the rows of some data. In memory there is a single block.

    The methods call ``function`` with a block's value, and then with the block's share of each
    other argument: its rows of an array or range, or its item of a list or of other `Blocks`. Bind
    shared arguments with ``partial``. Code written that way runs in memory and on Dask alike.
    """

    in_memory = True

    def __init__(self, parts: Sequence[Any], heights: Sequence[int] = (), width: int = 0) -> None:
        self.parts, self.heights = list(parts), tuple(heights)
        self.shape = sum(self.heights), width
        self.size = self.shape[0] * width

    @staticmethod
    def of(value: Any) -> Blocks:
        """A single block in memory, of anything that has a two-dimensional ``shape``."""
        return Blocks([value], value.shape[:1], value.shape[1])

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def whole(self) -> Any:
        """The single block, for code that needs all the data at once."""
        if not self.in_memory:
            raise ValueError("This needs the data in memory. Pass X.compute().")
        return self.parts[0]

    def map(self, function: Callable[..., Any], *each: Any) -> Blocks:
        """The results as new blocks, which stay where the data are."""
        return Blocks(self.gather(function, *each), self.heights, self.shape[1])

    def gather(self, function: Callable[..., Any], *each: Any) -> list[Any]:
        """The results as a list, in the order of the rows. On Dask they must be small."""
        return list(map(function, self.parts, *map(self._shares, each)))

    def sum(
        self, function: Callable[..., Any], *each: Any, combine: Any = add_up, work: float = 0.0
    ) -> Any:
        """The sum of the results: of tuples item by item, of lists end to end.

        An array in memory is shared among threads, if ``work`` multiplications repay them.
        """
        if len(runs := split(self.shape[0], work)) == 1:
            return combine(*self.gather(function, *each))
        arrays = self.whole, *each
        return combine(*map_blocks(lambda rows: function(*(a[rows] for a in arrays)), runs))

    def stack(self, function: Callable[..., Array], *each: Any) -> Array:
        """The results, one under the other."""
        return stacked(self.gather(function, *each))

    def _shares(self, argument: Any) -> list[Any]:
        if isinstance(argument, Blocks):
            return argument.parts
        if isinstance(argument, list):
            return argument
        return [argument[first:last] for first, last in pairwise([0, *accumulate(self.heights)])]


def sum_over_runs(task: Callable[[slice], Any], length: int, step: int, work: float) -> Any:
    """The `add_up` of ``task`` on runs of at most ``step`` rows, which the threads share."""

    def add(share: slice) -> Any:
        starts = range(share.start, share.stop, step)
        return reduce(add_up, (task(slice(k, min(k + step, share.stop))) for k in starts))

    return add_up(*map_blocks(add, split(length, work)))


def stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class DaskBlocks(Blocks):
    """Blocks on Dask workers, as delayed objects. Each call of a method is one round trip."""

    in_memory = False

    def map(self, function: Callable[..., Any], *each: Any) -> DaskBlocks:
        import dask

        with _quiet():
            parts = dask.persist(*self._tasks(_hold, function, each))
        return DaskBlocks(parts, self.heights, self.shape[1])

    def lazy(self, function: Callable[..., Any], *each: Any) -> list[Any]:
        """The results as delayed objects, for building a Dask collection."""
        return self._tasks(_call, function, each)

    def gather(self, function: Callable[..., Any], *each: Any) -> list[Any]:
        import dask

        with _quiet():
            return list(dask.compute(*self.lazy(function, *each)))

    def sum(
        self, function: Callable[..., Any], *each: Any, combine: Any = add_up, work: float = 0.0
    ) -> Any:
        """Added up on the workers, in a fixed order."""
        import dask

        terms, merge = self.lazy(function, *each), dask.delayed(combine, pure=False)
        while len(terms) > 1:
            terms = [merge(*terms[k : k + FAN_IN]) for k in range(0, len(terms), FAN_IN)]
        with _quiet():
            return terms[0].compute()

    def _tasks(self, runner: Any, function: Callable[..., Any], each: Sequence[Any]) -> list[Any]:
        import dask

        def ship(value: Any) -> Any:
            return dask.delayed(_Held(value), traverse=False, pure=False)

        shared, run = ship(function), dask.delayed(runner, pure=False)  # sent once, not per block
        columns = [c.parts if isinstance(c, Blocks) else map(ship, self._shares(c)) for c in each]
        return [run(shared, *row) for row in zip(self.parts, *columns, strict=True)]


@contextmanager
def _quiet() -> Iterator[None]:
    """The factors travel inside the graph, which Dask would remark on at every step.

    ``catch_warnings`` would restore the whole list of filters, and so undo other threads' changes.
    """
    filters: Any = warnings.filters
    filters.insert(0, ours := ("ignore", re.compile("Sending large graph"), UserWarning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(ours)

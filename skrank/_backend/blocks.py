"""Values that stay on Dask workers, one for each block of the data.

Every task is a pure function of the data's own graph, so the scheduler can replay what a lost
worker held. Dask is imported only once it is needed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .arrays import add_up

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
    """One value for each block of the data, kept on the workers.

    In the methods, ``function`` is called with a block's value and then one item from each of
    ``each``, which are `Blocks` or plain sequences. Bind shared arguments with ``partial``.
    """

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = list(parts)  # Dask delayed objects

    def __len__(self) -> int:
        return len(self.parts)

    def map(self, function: Callable[..., Any], *each: Any) -> Blocks:
        """Compute the results, and leave them on the workers."""
        import dask

        with _quiet():
            return Blocks(dask.persist(*self._tasks(_hold, function, each)))

    def lazy(self, function: Callable[..., Any], *each: Any) -> list[Any]:
        """The results as delayed objects, for building a Dask collection."""
        return self._tasks(_call, function, each)

    def gather(self, function: Callable[..., Any], *each: Any) -> list[Any]:
        """Bring each result to the client. They must be small."""
        import dask

        with _quiet():
            return list(dask.compute(*self.lazy(function, *each)))

    def reduce(self, function: Callable[..., Any], *each: Any, combine: Any = add_up) -> Any:
        """Add the results (tuples item by item) on the workers, in a fixed order."""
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
        columns = [c.parts if isinstance(c, Blocks) else map(ship, c) for c in (self, *each)]
        return [run(shared, *row) for row in zip(*columns, strict=True)]


@contextmanager
def _quiet() -> Iterator[None]:
    """The factors travel inside the graph, which Dask would remark on at every step."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield

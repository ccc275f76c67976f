"""Values that are computed once."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

Value = TypeVar("Value")
_derived: WeakKeyDictionary[Any, dict[str, tuple[Any, Any]]] = WeakKeyDictionary()


class cached(Generic[Value]):
    """``functools.cached_property`` without its lock, which in Python 3.11 all instances share.

    A client that held the lock while waiting for a Dask worker in its own process would hang.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def derived(owner: Any, name: str, source: Any, build: Callable[[], Value]) -> Value:
    """``build()``, kept while ``owner`` lives and ``source`` is the same object.

    It is kept outside the owner, and so is neither saved nor copied with it.
    """
    kept = _derived.get(owner, {}).get(name)
    return kept[1] if kept and kept[0] is source else keep(owner, name, source, build())


def keep(owner: Any, name: str, source: Any, value: Value) -> Value:
    """Set what `derived` returns."""
    _derived.setdefault(owner, {})[name] = source, value
    return value

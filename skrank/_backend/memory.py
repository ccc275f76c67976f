"""Refusing, at once, a request that cannot fit in memory."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def memory_limit() -> float:
    """The machine's memory in bytes, or its container's if that is less; infinite if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(size: float, what: str, alternative: str) -> None:
    """Raise `MemoryError` if ``size`` bytes exceed the machine's memory."""
    if size > 2**28 and size > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and this machine has {limit / 1e9:,.1f} GB. "
            f"{alternative}"
        )

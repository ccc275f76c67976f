"""Refusing, at once, a request that cannot fit in memory."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from math import inf
from pathlib import Path

import psutil

SMALL = 2**24  # bytes that are not worth asking the system about
# Libraries that find no address space end the process, or fail with an error that does not say so.
LIBRARY_SPACE = {"Loading Numba": 2e8, "Compiling a loop": 5e7, "Starting BLAS": 8e7}
THREAD_SPACE = 3e8  # twice a thread's stack, heap and BLAS buffers, which leaves half for the work


def memory_limit() -> float:
    """In bytes, the least of the machine's memory, its container's, and the address space left."""
    return min(_installed_memory(), _free_address_space())


def require_memory(size: float, what: str, alternative: str) -> None:
    """Raise `MemoryError` if ``size`` bytes exceed `memory_limit`."""
    if size > SMALL and size > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs {_amount(size)}, and this process may use {_amount(limit)}. "
            f"{alternative}"
        )


def require_address_space(step: str) -> None:
    """Raise `MemoryError` if ``ulimit -v`` leaves too little for a step in `LIBRARY_SPACE`."""
    if LIBRARY_SPACE[step] > _free_address_space():
        require_memory(LIBRARY_SPACE[step], step, "Raise ulimit -v, or use less data.")


def affordable_threads(count: int) -> int:
    """As many of ``count`` threads as ``ulimit -v`` leaves room for."""
    return int(min(count, 1 + _free_address_space() / THREAD_SPACE)) if count > 1 else count


@contextmanager
def explain_exhaustion(what: str, alternative: str) -> Iterator[None]:
    """Give a remedy for an allocation that fails although `require_memory` foresaw no trouble."""
    try:
        yield
    except MemoryError as error:
        if "this process may use" in str(error):
            raise
        raise MemoryError(
            f"{what} needs more memory than this process may use. {alternative}"
        ) from error


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


@cache
def _installed_memory() -> float:
    return min(psutil.virtual_memory().total, cgroup_limit(Path("/")))


def _free_address_space() -> float:
    """What ``ulimit -v`` leaves: libraries and data count against it."""
    if sys.platform == "win32":
        return inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return inf
    return max(limit - psutil.Process().memory_info().vms, 0)


def cgroup_limit(root: Path) -> float:
    """The least limit of this process's control group and of those above it, in either version."""
    groups, limits = [], [inf]
    with suppress(OSError):
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        # A container sees its own group at the top, whatever the path says.
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such group here, or "max"
                limits.append(
                    int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())
                )
    return min(limits)

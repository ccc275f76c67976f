"""The package's locks. ``fork`` waits for them: in a child, no thread would release them."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import RLock, current_thread, main_thread
from typing import Any

COMPILING = RLock()  # covers the locks that Numba and its import take
BLAS_LIMITS = RLock()
ADDING_USERS = RLock()

if hasattr(os, "register_at_fork"):  # Windows does not fork
    for lock in (BLAS_LIMITS, COMPILING, ADDING_USERS):  # taken last to first, as they nest
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


def uninterrupted(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function to its end, off the main thread, which is the only one that Ctrl-C reaches.

    Numba does not recover from an interrupt while it imports its parts, as it does on first use.
    """
    if current_thread() is not main_thread():
        return function(*arguments)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()
